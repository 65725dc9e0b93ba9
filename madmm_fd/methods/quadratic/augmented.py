"""Bounds on the state, by an augmented Lagrangian with semismooth Newton steps inside.

With an estimate μ̄ of the multiplier and a penalty κ at each node, the bounds push back with

    μ(y) = max(μ̄ + κ (y − upper), 0) + min(μ̄ + κ (y − lower), 0)

A *model* fixes the nodes at which that is not zero. It is a problem with control bounds only, in
which those nodes are measured points, so `Newton` solves it. An *anchor* moves toward each model's
minimiser by a line search, and chooses the next model. Once the two agree, μ̄ becomes μ(y).
"""

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Check, Distance
from madmm_fd.contract.engine import Checker
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.limits import Penalty
from madmm_fd.contract.quadratic import PdeProblem
from madmm_fd.methods.inexact import InexactMethod
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.methods.quadratic.feasibility import Feasibility
from madmm_fd.methods.quadratic.newton import Newton
from madmm_fd.statement.state_bounds import bound_on, violation
from madmm_fd.tuning import Augmented


class AugmentedNewton(InexactMethod):
    phase = name = "newton"
    problem: PdeProblem
    feasibility: Feasibility

    def __init__(self, problem: PdeProblem) -> None:
        super().__init__(problem)
        assert problem.limits is not None
        self.limits, self.comm = problem.limits, problem.controls.comm
        self.feasibility = Feasibility(problem, problem.limits)
        self._newton = Newton(problem)
        self.linear = self._newton.linear
        #: The share of each Newton step that was taken.
        self.lengths: list[float] = []
        self._factor, self._last_update = Augmented.first, np.inf
        self._has_anchor = False
        self._bold_steps = Augmented.bold_steps

    def step(self, iterate: Iterate, count: int) -> Distance:
        if not self.lengths:
            self._start(iterate)
        elif self._has_solved_model(iterate):
            self._choose_next_model(iterate)
        elif len(self._newton.lengths) >= Augmented.stuck and self._factor > Augmented.first:
            self._factor /= Augmented.fast_growth
            self._set_model(self._side)
        if not self._newton.lengths:
            self._relax(iterate)
        before = iterate.z.copy()
        found = self._newton.step(iterate, count)
        self.lengths.append(self._newton.lengths[-1])
        self._model_error = found.primal
        self._moved = self.controls.norm(iterate.z - before)
        return self._with_state_bounds(found, iterate)

    def _start(self, iterate: Iterate) -> None:
        assert iterate.prices is not None
        self.feasibility.try_coarser_proof(iterate)
        self._estimate = self.feasibility.admissible(iterate.prices)
        if self.feasibility.suspects_conflict:
            # A multiplier that was growing without limit is of no use as a start.
            self._estimate[:] = 0
            self.problem.reset(iterate)
        self._anchor_u, self._anchor_y = iterate.u.copy(), iterate.y.copy()
        # An interpolated state misses a curved bound, so the multiplier alone says where it is.
        self._set_model(np.sign(self._estimate))

    def _set_model(self, side: Vector) -> None:
        self._side, is_active = side, side != 0
        weights = self._factor * self.limits.stiffness * is_active
        self._penalty = Penalty(
            weights, bound_on(self.limits.bounds, side), self._estimate * is_active
        )
        self.limits.impose(self._penalty)
        self._newton.restart()

    def _relax(self, iterate: Iterate) -> None:
        """Moves each penalised node alone toward its balance.

        Otherwise the penalty dominates the residual, and a solve that reduces it has done little.
        """
        penalty = self._penalty
        residual = self.problem.residuals(iterate).adjoint - penalty.force(iterate.y)
        iterate.y += (self._side != 0) * residual / (penalty.weights + self.limits.stiffness)

    def _force(self, state: Vector, nodes: np.ndarray | slice = slice(None)) -> Vector:
        """μ(y), for a state that is given at these nodes."""
        bounds, estimate = self.limits.bounds, self._estimate[nodes]
        kappa = self._factor * self.limits.stiffness[nodes]
        above = np.maximum(estimate + kappa * (state - bounds.upper[nodes]), 0)
        return above + np.minimum(estimate + kappa * (state - bounds.lower[nodes]), 0)

    def _curvature(self, iterate: Iterate) -> float:
        """The objective's, from the anchor to the iterate, without the penalty."""
        problem, change = self.problem, iterate.y - self._anchor_y
        cost = problem.alpha * self.controls.norm(iterate.u - self._anchor_u) ** 2
        return cost + problem.state_norm(change) ** 2

    def _has_solved_model(self, iterate: Iterate) -> bool:
        if self.lengths[-1] < 1:
            return False  # The state equation holds only after a full step.
        progress = np.sqrt(self._curvature(iterate) / self.problem.alpha)
        tolerance = self.problem.settings.rtol * self.controls.norm(iterate.z)
        negligible = tolerance / Augmented.below_rtol
        return bool(self._model_error <= max(Augmented.solved * progress, negligible))

    def _choose_next_model(self, iterate: Iterate) -> None:
        if not self._has_anchor and not total(self.comm, np.count_nonzero(self._estimate)):
            self._soften_for_cold_start(iterate.y)
        # The start does not solve the state equation, so there is no objective to lower from it.
        length = self._best_length(iterate) if self._has_anchor else 1.0
        if length < 1 and self._bold_steps > 0:
            length = 1.0
            self._bold_steps -= 1
        self._has_anchor = True
        self._anchor_u += length * (iterate.u - self._anchor_u)
        self._anchor_y += length * (iterate.y - self._anchor_y)

        force = self._force(self._anchor_y)
        mismatch = self._dual_norm(force - self._penalty.force(self._anchor_y))
        update = self._dual_norm(force - self._estimate)
        if length > Augmented.long_step and mismatch <= update:
            is_easy = mismatch <= Augmented.clean * update or self._factor < Augmented.first
            growth = Augmented.fast_growth if is_easy else Augmented.slow_growth
            if len(self._newton.lengths) > Augmented.easy:
                growth = 1
            self._update_estimate(iterate, force, update, growth)
        self._set_model(np.sign(force))

    def _soften_for_cold_start(self, state: Vector) -> None:
        """A stiff penalty frees one layer of nodes in each step, and here many may have to go."""
        outside = total(self.comm, np.count_nonzero(violation(self.limits.bounds, state)))
        self._factor = min(Augmented.first, Augmented.cold / (outside or 1) ** 2)

    def _dual_norm(self, force: Vector) -> float:
        return float(np.sqrt(total(self.comm, (force**2 / self.limits.stiffness).sum())))

    def _update_estimate(
        self, iterate: Iterate, force: Vector, update: float, growth: float
    ) -> None:
        if self._factor >= Augmented.first and update > self._last_update:
            # Without a feasible control the multiplier grows for ever, and this is its direction.
            direction = self.feasibility.admissible(force - self._estimate)
            self.feasibility.raise_if_conflict(iterate, direction)
        self._estimate, self._last_update = force, update
        self._bold_steps = Augmented.bold_steps
        # The penalty multiplies the state's rounding errors, which must not drown the multiplier.
        noise = np.finfo(float).eps * self.limits.size(iterate.y) * self.limits.stiffness
        signal, noise = total(self.comm, [np.abs(force).sum(), noise @ (force != 0)])
        clear = Augmented.drowning * signal / noise if noise else 0.0
        self._factor = min(growth * self._factor, np.clip(clear, Augmented.first, Augmented.most))

    def _best_length(self, iterate: Iterate) -> float:
        """The minimum from the anchor to the iterate: that of the model, but for the nodes that
        change sides on the way."""
        sides = [np.sign(self._force(state)) for state in (self._anchor_y, iterate.y)]
        nodes = np.flatnonzero((sides[0] != self._side) | (sides[1] != self._side))
        start, change = self._anchor_y[nodes], (iterate.y - self._anchor_y)[nodes]
        model_start = self._penalty.force(self._anchor_y)[nodes]
        model_change = self._penalty.weights[nodes] * change
        curvature = self._curvature(iterate)
        curvature += total(self.comm, self._penalty.weights @ (iterate.y - self._anchor_y) ** 2)

        def slope(length: float) -> float:
            force = self._force(start + length * change, nodes)
            unmodelled = change @ (force - model_start - length * model_change)
            return (length - 1) * curvature + total(self.comm, unmodelled)

        def judge(length: float) -> Trial:
            here = slope(length)
            if abs(here) <= Augmented.flat * abs(first) or (length == 1 and here <= 0):
                return Trial(Length.GOOD)
            tried.append(length)
            return Trial(Length.TOO_SHORT if here < 0 else Length.TOO_LONG, here)

        first, tried = slope(0.0), list[float]()
        return line_search(judge, first) or tried[-1]

    def _with_state_bounds(self, found: Distance, iterate: Iterate) -> Distance:
        """Adds what separates the model's minimiser from the answer. See docs/method.md."""
        limits, y, alpha = self.limits, iterate.y, self.problem.alpha
        force = self._penalty.force(y)
        iterate.prices = multiplier = np.where(force * self._side > 0, force, 0.0)
        noise = Augmented.noise * limits.size(y)
        apart = np.maximum(np.abs(y - self._penalty.bound) - noise, 0)
        outside = max(largest(self.comm, violation(limits.bounds, y)) - noise, 0)
        slackness = total(self.comm, np.abs(multiplier) @ (apart + outside))
        found.dual += np.sqrt(slackness / alpha) / Augmented.slackness_allowance
        found.dual += self._dual_norm(force - multiplier) / np.sqrt(alpha)
        found.linear += self._moved
        self.feasibility.add_violation(found, y)
        return found

    def parameters(self) -> dict[str, object]:
        return {"state penalty": self._factor}

    def check(self, iterate: Iterate) -> Check:
        check = self._newton.check(iterate)
        return Check(self._with_state_bounds(check.distance, iterate), check.is_reliable)

    def for_zero(self, iterate: Iterate) -> Checker:
        self._newton.linearise(iterate.z)
        return self
