"""How far to go along a step toward the minimiser of a model."""

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import Gradient, ReducedProblem, StateEquationError

#: The most trials in one search, and the most rises before the gradient is doubted.
MOST_TRIALS, _FEW_RISES = 30, 6
# A small share of a step, or of the objective.
_SHORT = 1e-2


class LineSearch:
    """Moves the iterate in place. Each trial solves its equations to `reduction`."""

    def __init__(
        self,
        problem: ReducedProblem,
        iterate: Iterate,
        gradient: Gradient,
        target: Vector,
        reduction: float,
    ) -> None:
        self._problem, self._controls, self._reduction = problem, problem.controls, reduction
        self._iterate, self.start, self._gradient = iterate, iterate.copy(), gradient
        self._target, self._step = target, target - iterate.z
        # The L¹ term is convex, so its chord bounds it along the step.
        self._chord = self._controls.costs @ (np.abs(target) - np.abs(iterate.z))
        self._slope = self._slope_of(gradient)
        #: Whether the model promised much, and a short step gained little. That is how it goes
        #: near a fold, where the state's branch ends.
        self.is_blocked = False

    def whole_step(self) -> Gradient:
        self._iterate.z[:] = self._target
        return self._problem.evaluate(self._iterate, self._reduction)

    def least_of_parabola(self, at_end: Gradient) -> Gradient:
        """After the whole step, for a quadratic objective. It needs no further solve."""
        slope, end_slope, iterate = self._slope, self._slope_of(at_end), self._iterate
        length = slope / (slope - end_slope) if slope < 0 < end_slope else 1.0
        if length > 0.8:
            return at_end
        for now, before in zip((iterate.z, iterate.y, iterate.p), self._unknowns(self.start)):
            now[:] = before + length * (now - before)
        self._controls.shrink_and_clip(iterate.z, 0.0)
        at_start = self._gradient
        return Gradient(
            at_start.values + length * (at_end.values - at_start.values),
            (1 - length) * np.abs(at_start.error) + length * np.abs(at_end.error),
        )

    def backtrack(self, data_size: float, most_gain: float, *, is_patient: bool) -> Gradient | None:
        """For any objective. A control without a state is a step too long.

        The first trial aims to gain no more than `most_gain`. If it finds no step, it returns
        None, with the iterate at its start.
        """
        problem, slope, rises = self._problem, self._slope, 0
        objective, length = problem.objective(self.start), min(1.0, most_gain / (abs(slope) or 1.0))
        # Inexact solves and quadrature blur a change of the objective below this.
        blur = 1e-6 * abs(objective) + 1e-10 * data_size**2
        for _ in range(MOST_TRIALS if slope <= blur else 0):
            found = self._tried(self._iterate, length, self.start)
            if found is None:
                length /= 4
                continue
            rise, end_slope = problem.objective(self._iterate) - objective, self._slope_of(found)
            is_lower = rise <= 1e-4 * length * slope - blur
            is_level = rise <= blur and (slope >= 0 or end_slope <= -0.5 * slope)
            if is_lower and length == 1 and end_slope < 0.8 * slope < 0:
                return self._extend()
            if is_lower or is_level:
                self.is_blocked = length < _SHORT and -rise < _SHORT * abs(objective) < -slope
                return found
            if (rises := rises + 1) == _FEW_RISES and not is_patient:
                break
            by_slopes = slope / (slope - end_slope) if slope < 0 < end_slope else 0.5
            length *= float(np.clip(by_slopes, 0.1, 0.7))
        self._copy(self.start, self._iterate)
        return None

    def _extend(self) -> Gradient:
        """A model that had to be made convex can be far too stiff. This goes on along its step,
        and along the bounds, for as long as the objective falls."""
        problem, iterate = self._problem, self._iterate
        objective, trial = problem.objective(iterate), iterate.copy()
        for length in 3.0 ** np.arange(1, 8):
            if self._tried(trial, length, iterate) is None:
                break
            if not (lower := problem.objective(trial)) < objective:
                break
            self._copy(trial, iterate)
            objective = lower
        # The engine must stand at the iterate again.
        return problem.evaluate(iterate, self._reduction)

    def _tried(self, trial: Iterate, length: float, states_from: Iterate) -> Gradient | None:
        trial.z[:] = self._target if length == 1 else self.start.z + length * self._step
        trial.y[:], trial.p[:] = states_from.y, states_from.p
        self._controls.shrink_and_clip(trial.z, 0.0)
        try:
            return self._problem.evaluate(trial, self._reduction)
        except (StateEquationError, FloatingPointError):
            return None

    def _slope_of(self, gradient: Gradient) -> float:
        return total(self._controls.comm, gradient.values @ self._step + self._chord)

    @staticmethod
    def _unknowns(iterate: Iterate) -> tuple[Vector, Vector, Vector]:
        return iterate.z, iterate.y, iterate.p

    def _copy(self, source: Iterate, to: Iterate) -> None:
        to.z[:], to.y[:], to.p[:] = self._unknowns(source)
