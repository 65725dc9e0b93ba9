"""Steps on a model for a problem with constraints: sequential quadratic programming.

Each model has the linearised rows, and its minimiser comes with new prices. With those prices the
Lagrangian takes the objective's place, and the step is searched, learnt from and judged as any
other is.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.constraints import ConstrainedProblem, Standing
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import Gradient
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.methods.outer.minimiser import ModelMinimiser, Proposal
from madmm_fd.methods.outer.search import StepSearch
from madmm_fd.methods.outer.steps import ModelSteps
from madmm_fd.methods.quadratic.model import ModelLimits, QuadraticModel
from madmm_fd.tuning import Accuracy, Conflicts, Constraining, Models, Searching


def lagrangian(problem: ConstrainedProblem, iterate: Iterate, standing: Standing) -> float:
    assert iterate.prices is not None
    priced = total(standing.comm, iterate.prices @ standing.beyond(iterate.prices))
    return problem.objective(iterate) + priced


class ConstrainedSearch(StepSearch):
    """It lowers the Lagrangian, less a credit for the violation that the step removes. The rows
    may not stray far from their linearisation, since the prices know nothing of that."""

    def __init__(
        self,
        problem: ConstrainedProblem,
        iterate: Iterate,
        target: Vector,
        gradient: Gradient,
        reduction: float,
        limits: ModelLimits,
    ) -> None:
        super().__init__(problem, iterate, target, reduction)
        self._limits, standing = limits, limits.standing
        assert iterate.prices is not None
        self._constrained, self._credit = problem, 0.0
        credit = total(standing.comm, np.abs(iterate.prices) @ (standing.excess * standing.sizes))
        if standing.violation > problem.settings.rtol:
            # A model that is convex only along the limits may have to climb to reach them.
            credit += Searching.price_margin * max(self._slope(gradient), 0.0)
        self._credit = credit

    def _merit(self, iterate: Iterate, length: float) -> float:
        before = self._limits.standing
        standing = self._constrained.constraints.standing(iterate) if length else before
        old, new = self._limits.violation(before), self._limits.violation(standing)
        if new > max(old, Constraining.straying):
            return np.inf
        earned = np.clip(1 - new / old, 0, length) if old > Constraining.straying else length
        return lagrangian(self._constrained, iterate, standing) - earned * self._credit

    def _slope(self, gradient: Gradient) -> float:
        return super()._slope(gradient) - self._credit

    def _extended(self) -> Gradient:
        """A longer step would leave the limits."""
        assert self.gradient is not None
        return self.gradient

    def least_of_parabola(self, at_start: Gradient, at_end: Gradient) -> Gradient:
        """The start's adjoint was for other prices, so a shorter step needs a solve."""
        if super().least_of_parabola(at_start, at_end) is at_end:
            return at_end
        return self._problem.evaluate(self._iterate, self._reduction)


class ConstrainedSteps(ModelSteps):
    phase = name = "newton"
    _problem: ConstrainedProblem
    _limits: ModelLimits

    def __init__(self, problem: ConstrainedProblem) -> None:
        super().__init__(problem)
        self._constraints = problem.constraints
        # How far the last step may have ended from the minimiser of its model.
        self._model_error = np.inf

    @property
    def _is_model_the_problem(self) -> bool:
        return self._problem.is_quadratic and self._hessian.is_exact

    @property
    def _needs_exact_states(self) -> bool:
        """With no cost, a model is dear enough to deserve them."""
        problem = self._problem
        return self._constraints.needs_exact_states or not (
            problem.has_cost or problem.wants_secants
        )

    def _is_answer(self, iterate: Iterate, gradient: Gradient) -> bool:
        return False

    def _first_reduction(self) -> float:
        return Accuracy.exact if self._needs_exact_states else Accuracy.tight

    def _reduction(self, z: Vector, gradient: Gradient) -> float:
        if self._needs_exact_states:
            return Accuracy.exact
        return super()._reduction(z, gradient)

    def _minimise(
        self, model: QuadraticModel, iterate: Iterate, reduction: float, tolerance: float
    ) -> Proposal:
        if self._is_model_the_problem:
            reduction = 0.0
        shaped = self._shaped(model)
        found = self._minimise_with_rows(shaped, iterate, reduction, tolerance)
        if not found.is_feasible and shaped.controls is not model.controls:
            # The nodes that were held may be needed to meet the limits.
            found = self._minimise_with_rows(model, iterate, reduction, tolerance)
        return found

    def _minimise_with_rows(
        self, model: QuadraticModel, iterate: Iterate, reduction: float, tolerance: float
    ) -> Proposal:
        self._limits = ModelLimits(self._constraints, iterate, model.hessian, model.controls)
        minimisation = ModelMinimiser(replace(model, limits=self._limits), reduction, tolerance)
        return minimisation.run(iterate.multiplier)

    def _step_toward(
        self, proposal: Proposal, iterate: Iterate, gradient: Gradient
    ) -> Gradient | None:
        assert proposal.prices is not None and iterate.prices is not None
        self._model_error = proposal.error
        if not proposal.is_feasible:
            return self._restore(proposal, iterate)
        if not self._is_model_the_problem:
            pull = self._limits.rows.transposed(proposal.prices - iterate.prices)
            gradient = Gradient(gradient.values + pull, gradient.error)
        before, iterate.prices = iterate.prices, proposal.prices.copy()
        if (found := super()._step_toward(proposal, iterate, gradient)) is None:
            iterate.prices = before
            is_outside = self._limits.standing.violation > self._problem.settings.rtol
            if is_outside and self._reductions.is_utmost:
                return self._restore(proposal, iterate)
        return found

    def _search(
        self, iterate: Iterate, target: Vector, gradient: Gradient, reduction: float
    ) -> StepSearch:
        return ConstrainedSearch(self._problem, iterate, target, gradient, reduction, self._limits)

    def _restore(self, proposal: Proposal, iterate: Iterate) -> Gradient:
        """Linearised limits may conflict far from the answer. Then a step reduces the violation."""
        assert proposal.prices is not None
        before, constraints = self._limits.standing, self._constraints
        search = StepSearch(self._problem, iterate, proposal.control, Accuracy.exact)

        def judge(length: float) -> Trial:
            if search.move_to(length) is None:
                return Trial(Length.FAILED)
            violation = replace(constraints.standing(iterate), sizes=before.sizes).violation
            is_less = violation < Conflicts.unmoved * before.violation
            return Trial(Length.GOOD if is_less else Length.TOO_LONG)

        is_certain = constraints.are_affine and proposal.is_proven_infeasible
        if is_certain or not line_search(judge, most_too_long=Searching.few_rises):
            iterate.assign(search.start)
            raise self._conflict(proposal.prices, is_certain)
        assert search.gradient is not None
        self._pace.restart()
        return search.gradient

    def _conflict(self, prices: Vector, is_proven: bool) -> Exception:
        before = self._limits.standing
        blame = np.abs(prices) * before.sizes
        is_priced = anywhere(before.comm, blame) and self._limits.violation(before) > 0
        return self._constraints.conflict_error(blame if is_priced else before.excess, is_proven)

    def _merit(self, start: Iterate) -> Callable[[Iterate], float]:
        assert start.prices is not None
        prices = start.prices
        allowed = max(self._constraints.standing(start).mismatch(prices), Models.near**2)

        def merit(trial: Iterate) -> float:
            standing = self._constraints.standing(trial)
            is_allowed = standing.mismatch(prices) <= max(allowed, bent(trial))
            return lagrangian(self._problem, trial, standing) if is_allowed else np.inf

        def bent(trial: Iterate) -> float:
            """A move along curved limits leaves them, but by far less than its length."""
            share = self._controls.norm(trial.z - z) / (self._controls.norm(z) or np.inf)
            return Constraining.bending * min(share, 1.0) * (not self._constraints.are_affine)

        z = start.z.copy()
        return merit

    def _is_gradient_enough(self, found: Distance) -> bool:
        """The gradient does not show how far the rows' mismatch moves the control."""
        if not super()._is_gradient_enough(found):
            return False
        tolerance = self._problem.settings.rtol * found.size
        if self._is_model_the_problem and self._model_error <= tolerance:
            found.dual += self._model_error
            return True
        return not self._problem.has_cost or found.bound > max(tolerance, found.rounding)

    def _distance(self, iterate: Iterate, gradient: Gradient) -> Distance:
        assert iterate.prices is not None
        found, standing = super()._distance(iterate, gradient), self._constraints.standing(iterate)
        found.violation = standing.violation
        mismatch = standing.mismatch(iterate.prices) + standing.noise
        found.add_mismatch(mismatch, self._problem.settings)
        if found.gap is not None:
            found.gap.proven += standing.slackness(iterate.prices)
            found.gap.violation = standing.violation + standing.noise
        self._require_movable(standing, iterate.z)
        return found

    def _require_movable(self, standing: Standing, z: Vector) -> None:
        """A nonlinear row may be outside its limits where no control moves it."""
        outside = standing.excess * ~self._limits.rows.is_movable
        is_at_rest = min(self._pace.lengths, default=np.inf) <= self._tolerance(z)
        if is_at_rest and total(standing.comm, outside.sum()) > self._problem.settings.rtol:
            raise self._constraints.conflict_error(outside, False)
