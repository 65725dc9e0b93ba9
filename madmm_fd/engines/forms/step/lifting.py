"""The derivative by the controls of Dirichlet values, or of the initial state."""

from collections.abc import Callable

from madmm_fd.engines.forms.step.given import GivenValues
from madmm_fd.engines.forms.step.step import Point, Step
from madmm_fd.linear.matrices import Operator

Enter = Callable[[Point], None]


class Lifting:
    """It takes one link's controls to its state. `enter` sets the Functions for the formulas."""

    def __init__(self, step: Step, given: GivenValues, enter: Enter) -> None:
        self._step, self.given, self.enter = step, given, enter
        self._follows_clock = step.follows_clock(given.all_slopes)
        self._is_kept = not (given.is_curved or (self._follows_clock and step.is_on_disk))
        self._kept: dict[int, Operator] = {}

    @classmethod
    def of(cls, step: Step, given: GivenValues | None, enter: Enter) -> "Lifting | None":
        return cls(step, given, enter) if given is not None and given.is_controlled else None

    def __call__(self, point: Point) -> Operator:
        key = point.index if self._follows_clock else 0
        if key in self._kept:
            return self._kept[key]
        self.enter(point)
        parts = [self.given.derivative(control) for control in self._step.forms.controls]
        operator = Operator(self._step.layout.beside(parts))
        if self._is_kept:
            self._kept[key] = operator
        return operator
