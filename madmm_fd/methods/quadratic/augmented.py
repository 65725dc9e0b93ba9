"""Bounds on the state of a problem whose y and p are unknowns of their own.

`Springs` hold the state's nodes. For fixed springs the problem has control bounds only, and those
nodes are measured points, so `NewtonOnPde` solves it.
"""

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.constraints import Standing
from madmm_fd.contract.distance import Check, Distance
from madmm_fd.contract.engine import Checker
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.limits import Penalty
from madmm_fd.contract.quadratic import PdeProblem
from madmm_fd.methods.inexact import InexactMethod
from madmm_fd.methods.quadratic.feasibility import Feasibility
from madmm_fd.methods.quadratic.newton_on_pde import NewtonOnPde
from madmm_fd.methods.quadratic.springs import Springs
from madmm_fd.statement.state_bounds import violation
from madmm_fd.tuning import Augmented, Constraining


class AugmentedNewton(InexactMethod):
    phase = name = "newton"
    problem: PdeProblem
    feasibility: Feasibility

    def __init__(self, problem: PdeProblem) -> None:
        super().__init__(problem)
        assert problem.limits is not None
        self.limits, self.comm = problem.limits, problem.controls.comm
        self.feasibility = Feasibility(problem, problem.limits)
        self._newton = NewtonOnPde(problem)
        self.linear = self._newton.linear
        #: The share of each Newton step that was taken.
        self.lengths: list[float] = []
        self._last_update, self._patience = np.inf, Augmented.stuck

    def step(self, iterate: Iterate, count: int) -> Distance:
        if not self.lengths:
            self._start(iterate)
        elif self._has_solved_for_springs(iterate):
            self._choose_springs(iterate)
        elif len(self._newton.lengths) >= self._patience and not self._springs.is_slack:
            # This restarts Newton's method, which may only have needed more steps.
            self._patience *= 2
            self._springs.stiffness /= Constraining.growth_if_settled
            self._impose(self._penalty.offset, iterate)
        before = iterate.z.copy()
        found = self._newton.step(iterate, count)
        self.lengths.append(self._newton.lengths[-1])
        self._newton_error, self._moved = found.primal, self.controls.norm(iterate.z - before)
        return self._with_state_bounds(found, iterate)

    def _start(self, iterate: Iterate) -> None:
        assert iterate.prices is not None
        limits = self.limits
        self.feasibility.try_coarser_proof(iterate)
        prices = self.feasibility.admissible(iterate.prices)
        if self.feasibility.suspects_conflict:
            # A multiplier that was growing without limit is of no use as a start.
            prices[:] = 0
            self.problem.reset(iterate)
        sizes = np.full(prices.size, limits.size(iterate.y))
        start = Standing(self.comm, iterate.y, limits.bounds, sizes)
        self._springs = Springs(start, prices, 1 / limits.stiffness, are_few=False)
        self._impose(prices, iterate)

    def _impose(self, prices: Vector, iterate: Iterate) -> None:
        springs = self._springs
        self._penalty = penalty = Penalty(
            springs.weights, springs.limits, springs.admissible(prices)
        )
        self.limits.impose(penalty)
        self._newton.lengths.clear()
        self._imposed_at = iterate.u.copy()
        # Each held node moves alone toward its balance. Otherwise the springs dominate the
        # residual, and a solve that reduces it has done little.
        residual = self.problem.residuals(iterate).adjoint - penalty.force(iterate.y)
        iterate.y += (springs.side != 0) * residual / (penalty.weights + self.limits.stiffness)

    def _has_solved_for_springs(self, iterate: Iterate) -> bool:
        if self.lengths[-1] < 1:
            return False  # The state equation holds only after a full step.
        progress = self.controls.norm(iterate.u - self._imposed_at)
        tolerance = self.problem.settings.rtol * self.controls.norm(iterate.z)
        negligible = tolerance / Augmented.below_rtol
        return bool(self._newton_error <= max(Augmented.solved * progress, negligible))

    def _choose_springs(self, iterate: Iterate) -> None:
        springs, force = self._springs, self._penalty.force(iterate.y)
        prices = springs.admissible(force)
        change = prices - self._penalty.offset
        update = self._dual_norm(change)
        if springs.stiffness >= Constraining.firm and update > self._last_update:
            # Without a feasible control the prices grow for ever, and this is their direction.
            self.feasibility.raise_if_conflict(iterate, self.feasibility.admissible(change))
        self._last_update, is_settled = update, not springs.choose(iterate.y, force)
        if len(self._newton.lengths) <= Augmented.easy:
            springs.stiffen(self.controls.norm(iterate.u - self._imposed_at), is_settled)
        # The springs multiply the state's rounding errors, which must not drown the prices.
        noise = np.finfo(float).eps * self.limits.size(iterate.y) * self.limits.stiffness
        signal, noise = total(self.comm, [np.abs(prices).sum(), noise @ (prices != 0)])
        clear = Augmented.drowning * signal / noise if noise else 0.0
        springs.stiffness = min(springs.stiffness, max(clear, Constraining.firm))
        self._impose(prices, iterate)

    def _dual_norm(self, force: Vector) -> float:
        return float(np.sqrt(total(self.comm, (force**2 / self.limits.stiffness).sum())))

    def _with_state_bounds(self, found: Distance, iterate: Iterate) -> Distance:
        """Adds the distance from their minimiser to the answer. See docs/method.md."""
        limits, y, alpha = self.limits, iterate.y, self.problem.alpha
        force = self._penalty.force(y)
        iterate.prices = multiplier = self._springs.admissible(force)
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
        return {"state penalty": self._springs.stiffness} if self.lengths else {}

    def check(self, iterate: Iterate) -> Check:
        check = self._newton.check(iterate)
        return Check(self._with_state_bounds(check.distance, iterate), check.is_reliable)

    def for_zero(self, iterate: Iterate) -> Checker:
        self._newton.linearise(iterate.z)
        return self
