"""Steps on a model when the state has bounds: sequential quadratic programming."""

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import ConstrainedProblem, Gradient
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.methods.outer import judging
from madmm_fd.methods.outer.minimiser import Minimisation, Minimiser
from madmm_fd.methods.outer.saddles import has_left_saddle
from madmm_fd.methods.outer.search import StepSearch
from madmm_fd.methods.outer.steps import OuterMethod
from madmm_fd.methods.quadratic.model import Model, ModelLimits
from madmm_fd.statement.state_bounds import violation
from madmm_fd.tuning import Accuracy, Conflicts, Models, Searching


class ConstrainedSteps(OuterMethod):
    """The multiplier magnifies errors in the state, so all solves are as exact as can be."""

    phase, name = "newton", "interior"
    _problem: ConstrainedProblem

    def __init__(self, problem: ConstrainedProblem) -> None:
        super().__init__(problem)
        self._constraint = problem.constraint
        self._next: Minimiser | None = None
        self._last_length = np.inf

    def step(self, iterate: Iterate, count: int) -> Distance:
        problem = self._problem
        if self._next is None:
            self._next = self._minimiser(iterate, problem.evaluate_start(iterate, Accuracy.exact))
        found, before = self._next, self._violation(iterate)
        assert found.state_multiplier is not None
        if not found.is_feasible and problem.is_affine:
            raise problem.conflict_error(np.abs(found.state_multiplier))
        gradient = self._step_toward(found, iterate)
        iterate.u[:] = iterate.z
        # The linearised bounds may conflict far from the answer, but then steps reduce the excess.
        if not found.is_feasible and self._violation(iterate) > Conflicts.unmoved * before:
            raise problem.conflict_error(np.abs(found.state_multiplier))
        return self._distance(iterate, gradient, found.error)

    def _distance(self, iterate: Iterate, gradient: Gradient, model_error: float) -> Distance:
        problem, controls = self._problem, self._controls
        size, hessian = controls.least_size(iterate.z), problem.constrained_model(iterate)
        outside = violation(self._constraint.bounds, iterate.y) / self._constraint.sizes(iterate.y)
        rounding = judging.rounding_error(controls, hessian, problem.data_size(iterate))
        found = Distance(size * largest(controls.comm, outside), model_error, 0.0, size, rounding)
        if problem.is_quadratic and found.bound <= problem.settings.rtol * size:
            # The model was the problem itself. The true gradient confirms its answer.
            if controls.alpha:
                unbalanced = controls.distance_to_balance(-gradient.values, iterate.z)
                found.linear = unbalanced / controls.alpha
            if found.bound <= problem.settings.rtol * size:
                return found

        self._next = self._minimiser(iterate, gradient)
        length = controls.largest_change(self._next.control - iterate.z, iterate.z)
        contraction = min(length / (self._last_length or 1), Models.crawling)
        found.dual = length if problem.is_quadratic else length / (1 - contraction)
        found.linear, self._last_length = self._next.error, length
        is_near = found.bound <= max(Models.near * size, found.rounding)
        if is_near and not problem.is_quadratic and self._has_left_saddle(iterate, gradient):
            found.dual = found.size = controls.least_size(iterate.z)
        return found

    def _has_left_saddle(self, iterate: Iterate, gradient: Gradient) -> bool:
        excess = self._violation(iterate)

        def is_allowed(trial: Iterate) -> bool:
            return self._violation(trial) <= excess

        if not has_left_saddle(self._problem, iterate, gradient, iterate.z, is_allowed):
            return False
        self._next = self._minimiser(iterate, self._problem.evaluate(iterate, Accuracy.exact))
        return True

    def _minimiser(self, iterate: Iterate, gradient: Gradient) -> Minimiser:
        problem, controls, settings = self._problem, self._controls, self._problem.settings
        hessian, size = problem.constrained_model(iterate), problem.data_size(iterate)
        limits = ModelLimits(self._constraint, hessian, controls, iterate.y)
        model = Model(controls, hessian, iterate.z, gradient.values, settings, True, size, limits)
        found = Minimisation(model, 0.0, Accuracy.of_tolerance * settings.rtol).run(0 * iterate.z)
        self._model_iterations += found.iterations
        return found

    def _violation(self, iterate: Iterate) -> float:
        return largest(self._controls.comm, violation(self._constraint.bounds, iterate.y))

    def _step_toward(self, found: Minimiser, iterate: Iterate) -> Gradient:
        """It lowers the objective plus a multiple of the largest violation: an exact penalty."""
        problem, controls, constraint = self._problem, self._controls, self._constraint
        old, new = constraint.multiplier, found.state_multiplier
        assert new is not None
        price = Searching.price_margin * total(controls.comm, np.abs(new).sum())

        def merit() -> float:
            excess = self._violation(iterate)
            return problem.objective(iterate) + price * excess if found.is_feasible else excess

        step, size = controls.norm(found.control - iterate.z), controls.norm(iterate.z)
        is_safe = problem.is_quadratic or step <= Searching.small * size
        before = np.inf if is_safe else merit()
        search = StepSearch(problem, iterate, found.control, Accuracy.exact)

        def judge(length: float) -> Trial:
            if found.is_feasible:
                constraint.multiplier = old + length * (new - old)
            if search.move_to(length) is None:
                return Trial(Length.TOO_LONG)
            is_good = is_safe or length < Searching.shortest or merit() <= before
            return Trial(Length.GOOD if is_good else Length.TOO_LONG)

        if line_search(judge) is None or search.gradient is None:
            iterate.assign(search.start)
            raise LinearSolveError("the state equation has no solution along the step")
        return search.gradient
