"""How far to go along a step toward the minimiser of a model."""

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import Gradient, ReducedProblem, StateEquationError
from madmm_fd.methods.line_search import Length, Trial, line_search, zero_of_slope
from madmm_fd.tuning import Searching


class StepSearch:
    """Moves the iterate in place. Each trial solves its equations to `reduction`."""

    def __init__(
        self, problem: ReducedProblem, iterate: Iterate, target: Vector, reduction: float
    ) -> None:
        self._problem, self._controls, self._reduction = problem, problem.controls, reduction
        self._iterate, self.start = iterate, iterate.copy()
        self._target, self._step = target, target - iterate.z
        # The L¹ term is convex, so its chord bounds it along the step.
        self._chord = self._controls.costs @ (np.abs(target) - np.abs(iterate.z))
        #: At the last length that was tried, if the state exists there.
        self.gradient: Gradient | None = None
        #: Whether the model promised much, and a short step gained little. That is how it goes
        #: near a fold, where the state's branch ends.
        self.is_blocked = False

    def move_to(self, length: float, states_from: Iterate | None = None) -> Gradient | None:
        iterate = self._iterate
        iterate.assign(states_from or self.start)
        iterate.z[:] = self._target if length == 1 else self.start.z + length * self._step
        self._controls.shrink_and_clip(iterate.z, 0.0)
        try:
            self.gradient = self._problem.evaluate(iterate, self._reduction)
        except (StateEquationError, FloatingPointError):
            self.gradient = None
        return self.gradient

    def whole_step(self) -> Gradient:
        self._iterate.z[:] = self._target
        return self._problem.evaluate(self._iterate, self._reduction)

    def least_of_parabola(self, at_start: Gradient, at_end: Gradient) -> Gradient:
        """After the whole step, for a quadratic objective. It needs no further solve."""
        length, iterate = zero_of_slope(self._slope(at_start), self._slope(at_end)), self._iterate
        if length is None or length > Searching.unfinished:
            return at_end
        for name in "zyp":
            now, before = getattr(iterate, name), getattr(self.start, name)
            now[:] = before + length * (now - before)
        self._controls.shrink_and_clip(iterate.z, 0.0)
        return Gradient(
            at_start.values + length * (at_end.values - at_start.values),
            (1 - length) * np.abs(at_start.error) + length * np.abs(at_end.error),
        )

    def backtrack(
        self, at_start: Gradient, data_size: float, most_gain: float, *, is_patient: bool
    ) -> Gradient | None:
        """For any objective. The first trial aims to gain no more than `most_gain`.

        If it finds no step, it returns None, with the iterate at its start.
        """
        slope, objective, may_go_on = self._slope(at_start), self._merit(self.start, 0.0), False
        noise = Searching.objective_noise * abs(objective) + Searching.data_noise * data_size**2

        def judge(length: float) -> Trial:
            nonlocal may_go_on
            if (found := self.move_to(length)) is None:
                return Trial(Length.FAILED)
            rise, end_slope = self._merit(self._iterate, length) - objective, self._slope(found)
            is_lower = rise <= Searching.sufficient_decrease * length * slope - noise
            is_level = rise <= noise and (slope >= 0 or end_slope <= -Searching.overshoot * slope)
            may_go_on = is_lower and length == 1 and end_slope < Searching.unfinished * slope < 0
            small = Searching.small
            self.is_blocked = length < small and -rise < small * abs(objective) < -slope
            return Trial(Length.GOOD if is_lower or is_level else Length.TOO_LONG, end_slope)

        first = min(1.0, most_gain / (abs(slope) or 1.0))
        rises = np.inf if is_patient else Searching.few_rises
        if slope <= noise and line_search(judge, slope, first=first, most_too_long=rises):
            return self._extended() if may_go_on else self.gradient
        self._iterate.assign(self.start)
        self.is_blocked = False
        return None

    def _extended(self) -> Gradient:
        """A model that had to be made convex can be far too stiff. This goes on along its step,
        and along the bounds, for as long as the objective falls."""
        problem, iterate = self._problem, self._iterate
        best, lowest = iterate.copy(), problem.objective(iterate)

        def judge(length: float) -> Trial:
            nonlocal lowest
            if self.move_to(length, best) and (objective := problem.objective(iterate)) < lowest:
                best.assign(iterate)
                lowest = objective
                return Trial(Length.TOO_SHORT)
            return Trial(Length.TOO_LONG)

        line_search(
            judge, first=Searching.growth, most_trials=Searching.most_growths, most_too_long=1
        )
        iterate.assign(best)
        return problem.evaluate(iterate, self._reduction)

    def _merit(self, iterate: Iterate, length: float) -> float:
        return self._problem.objective(iterate)

    def _slope(self, gradient: Gradient) -> float:
        return total(self._controls.comm, gradient.values @ self._step + self._chord)
