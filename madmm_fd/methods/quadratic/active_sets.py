"""The primal-dual active set method, which is semismooth Newton on u without a line search.

It needs only products and solves with the Hessian, so it serves any model. u may pass its bounds,
and z is u put back within them. The rows of constraints are held by `Springs`.
"""

from dataclasses import replace

import numpy as np

from madmm_fd.base.parallel import anywhere
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.methods.method import Method, free_nodes
from madmm_fd.methods.quadratic.model import QuadraticModel
from madmm_fd.methods.quadratic.springs import Springs
from madmm_fd.tuning import Accuracy, Constraining


class ActiveSets(Method):
    phase = name = "newton"
    problem: QuadraticModel
    #: The nodes that may move, and the sign that each has in the L¹ term.
    _is_free: np.ndarray
    _signs: np.ndarray

    def __init__(self, problem: QuadraticModel) -> None:
        super().__init__(problem)
        #: Of the solves with the Hessian.
        self.reduction = Accuracy.good_model
        self._last = problem.z
        self.linear = self._solver = problem.direct_solver()
        self._springs: Springs | None = None
        if (limits := problem.limits) is not None:
            start = replace(limits.standing, bounds=limits.bounds)
            self._springs = Springs(start, limits.prices, limits.rows.reach, limits.are_few)

    def step(self, iterate: Iterate, count: int) -> Distance:
        is_first = count == 1
        if is_first:
            iterate.u[:] = iterate.z
            self._is_free, self._signs = free_nodes(self.controls, iterate.z), np.sign(iterate.z)
            self._choose_by_signs(iterate)
        error = self._move(iterate, is_first)
        return Distance(error, 0.0, 0.0, 0.0, 0.0)

    def _move(self, iterate: Iterate, is_first: bool) -> float:
        """Takes one step, chooses the sets for the next, and returns the error."""
        self._solve(iterate)
        iterate.z[:] = self.controls.shrink_and_clip(iterate.u.copy(), 0.0)
        # From before the strays were put back, since that may be all that a step does.
        moved, self._last = self.controls.norm(iterate.u - self._last), iterate.u.copy()
        if self._springs is not None:
            return self._choose_with_rows(iterate, moved, is_first)
        if not self._choose_by_signs(iterate):
            return 0.0
        # Nodes still change sides, so the error may well be more than the step.
        return np.inf if is_first else moved / Accuracy.of_tolerance

    def _solve(self, iterate: Iterate) -> None:
        solver, springs, limits = self._solver, self._springs, self.problem.limits
        solver.reduction, weights, on_rows = Accuracy.in_active_sets * self.reduction, None, None
        if springs is not None and limits is not None:
            weights, prices = springs.weights, limits.prices_of(iterate) * (springs.side != 0)
            on_rows = -prices - weights * (iterate.y - springs.limits)
            with_few_rows = Accuracy.with_few_rows * self.reduction
            solver.reduction = with_few_rows if limits.are_few else Constraining.in_step
        solver.set_diagonal(np.where(self._is_free, 0.0, np.inf), weights)
        force = -(self.problem.gradient(iterate) + self.controls.costs * self._signs)
        solver.solve(iterate, force * self._is_free, on_rows).add_to(iterate)

    def _choose_with_rows(self, iterate: Iterate, moved: float, is_first: bool) -> float:
        """Returns the error: what the solve, the springs and any change of sides have left."""
        springs, limits = self._springs, self.problem.limits
        assert springs is not None and limits is not None
        iterate.y[:], prices = limits.values(iterate), limits.prices_of(iterate)
        iterate.prices = springs.admissible(prices)
        is_settled = not springs.choose(iterate.y, prices) | self._choose_by_signs(iterate)
        left = self._solver.reduction + (0.0 if springs.is_slack else 1 / springs.stiffness)
        springs.stiffen(moved, is_settled)
        if is_first and not is_settled:
            return np.inf
        error = moved * (left + (0.0 if is_settled else 1 / Accuracy.of_tolerance))
        if (outside := springs.mismatch(iterate.y)) > Constraining.rounding:
            error += outside * (self.controls.norm(iterate.z) or np.inf)
        return error

    def _choose_by_signs(self, iterate: Iterate) -> bool:
        """Free nodes that have crossed a bound, or 0, are held there. Held ones that the gradient
        pulls away are freed. Returns whether any has changed."""
        controls, u, is_held = self.controls, iterate.u, ~self._is_free
        lower, upper, costs = controls.lower, controls.upper, controls.costs
        gradient = self.problem.gradient(iterate)
        held_at = np.clip(np.where((costs > 0) & (u * self._signs < 0), 0.0, u), lower, upper)
        strays = held_at != u
        rises = is_held & (u < upper) & (gradient + np.where(u < 0, -costs, costs) < 0)
        falls = is_held & (u > lower) & (gradient + np.where(u > 0, costs, -costs) > 0)
        self._is_free = (self._is_free & ~strays) | rises | falls
        self._signs = np.where(held_at == 0, 1.0 * rises - falls, np.sign(held_at))
        u[:] = held_at
        return anywhere(controls.comm, strays | rises | falls)
