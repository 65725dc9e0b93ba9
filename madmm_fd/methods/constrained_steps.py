"""Steps on a model when the state has bounds: sequential quadratic programming."""

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import (
    ConstrainedProblem,
    Gradient,
    StateBoundsError,
    StateEquationError,
)
from madmm_fd.methods.constrained_model import ConstrainedMinimiser, ConstrainedModel
from madmm_fd.methods.line_search import MOST_TRIALS
from madmm_fd.methods.model_steps import ReducedMethod
from madmm_fd.methods.saddles import leave_saddle
from madmm_fd.statement.state_bounds import violation

# A step this short beside the control is taken whole. Near the answer a good step can raise the
# merit function, by the curvature of the equation (the Maratos effect).
_SHORT = 0.01
# The multiplier magnifies errors in the state, so its solves leave almost none.
_EXACT = 1e-8


class ConstrainedSteps(ReducedMethod):
    phase, name = "newton", "interior"

    def __init__(self, problem: ConstrainedProblem) -> None:
        super().__init__(problem)
        self._constrained, self._constraint = problem, problem.constraint
        self._next: ConstrainedMinimiser | None = None
        self._last_length = np.inf

    def step(self, iterate: Iterate, count: int) -> Distance:
        problem, controls = self._problem, self._controls
        if self._next is None:
            self._next = self._minimiser(iterate, problem.evaluate_start(iterate, _EXACT))
        found, before = self._next, self._violation(iterate)
        if not found.is_feasible and problem.is_affine:
            raise StateBoundsError(np.abs(found.multiplier))
        gradient = self._line_search(iterate, found)
        iterate.u[:] = iterate.z
        # The linearised bounds may conflict far from the answer, but then steps reduce the excess.
        if not found.is_feasible and self._violation(iterate) > 0.99 * before:
            raise StateBoundsError(np.abs(found.multiplier))

        size = controls.least_size(iterate.z)
        outside = violation(self._constraint.bounds, iterate.y) / self._constraint.sizes(iterate.y)
        distance = Distance(size * largest(controls.comm, outside), 0.0, 0.0, size, 0.0)
        model = self._constrained.constrained_model(iterate)
        distance.rounding = self._rounding_error(problem.data_size(iterate), model)
        if problem.is_quadratic and distance.primal + found.error <= problem.settings.rtol * size:
            # The model was the problem itself. The true gradient confirms its answer.
            distance.dual = found.error
            if controls.alpha:
                unbalanced = controls.distance_to_balance(-gradient.values, iterate.z)
                distance.linear = unbalanced / controls.alpha
            if distance.bound <= problem.settings.rtol * size:
                return distance
        self._next = self._minimiser(iterate, gradient)
        length = controls.largest_change(self._next.control - iterate.z, iterate.z)
        contraction = 0.0 if problem.is_quadratic else min(length / (self._last_length or 1), 0.9)
        distance.dual, distance.linear = length / (1 - contraction), self._next.error
        self._last_length = length
        is_near = distance.bound <= max(1e-3 * size, distance.rounding)
        if is_near and not problem.is_quadratic and self._has_left_saddle(iterate, gradient):
            distance.dual = distance.size = controls.least_size(iterate.z)
        return distance

    def _has_left_saddle(self, iterate: Iterate, gradient: Gradient) -> bool:
        excess = self._violation(iterate)

        def is_allowed(trial: Iterate) -> bool:
            return self._violation(trial) <= excess

        trial = leave_saddle(self._problem, iterate, gradient, iterate.z, is_allowed)
        if trial is None:
            return False
        iterate.z[:], iterate.y[:], iterate.p[:], iterate.u[:] = trial.z, trial.y, trial.p, trial.z
        self._next = self._minimiser(iterate, self._problem.evaluate(iterate, _EXACT))
        return True

    def _minimiser(self, iterate: Iterate, gradient: Gradient) -> ConstrainedMinimiser:
        problem = self._constrained
        model = ConstrainedModel(
            self._controls,
            problem.constrained_model(iterate),
            self._constraint,
            iterate.z,
            iterate.y,
            gradient.values,
            energy=problem.data_size(iterate) ** 2,
        )
        found = model.minimise(problem.settings.rtol / 10)
        self._model_iterations += found.iterations
        return found

    def _violation(self, iterate: Iterate) -> float:
        return largest(self._controls.comm, violation(self._constraint.bounds, iterate.y))

    def _line_search(self, iterate: Iterate, found: ConstrainedMinimiser) -> Gradient:
        """On the objective plus a multiple of the largest violation, which is an exact penalty."""
        problem, controls, start = self._problem, self._controls, iterate.copy()
        price = 2 * total(controls.comm, np.abs(found.multiplier).sum())
        old_multiplier, step = self._constraint.multiplier, found.control - start.z

        def merit(point: Iterate) -> float:
            if not found.is_feasible:
                return self._violation(point)
            return problem.objective(point) + price * self._violation(point)

        is_safe = problem.is_quadratic or controls.norm(step) <= _SHORT * controls.norm(start.z)
        before, length = np.inf if is_safe else merit(start), 1.0
        for _ in range(MOST_TRIALS):
            iterate.z[:] = found.control if length == 1 else start.z + length * step
            iterate.y[:], iterate.p[:] = start.y, start.p
            controls.shrink_and_clip(iterate.z, 0.0)
            if found.is_feasible:
                change = found.multiplier - old_multiplier
                self._constraint.multiplier = old_multiplier + length * change
            try:
                gradient = problem.evaluate(iterate, _EXACT)
                if is_safe or merit(iterate) <= before or length < 1e-3:
                    return gradient
            except (StateEquationError, FloatingPointError):
                pass
            length /= 2
        iterate.z[:], iterate.y[:], iterate.p[:] = start.z, start.y, start.p
        raise LinearSolveError("the state equation has no solution along the step")
