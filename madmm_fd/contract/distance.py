"""What a method reports after each step, for the decision to stop."""

from dataclasses import dataclass

import numpy as np

from madmm_fd.options.settings import Settings
from madmm_fd.tuning import Rounding, Stopping


@dataclass
class Gap:
    """How far the objective is above its minimum, which is all there is to go by without a cost."""

    proven: float
    complementarity: float
    #: The squared change of the state that putting nodes on their bounds makes.
    shift: float
    objective: float
    data_size: float
    #: How far the state is outside its bounds, as a share of its size.
    violation: float = 0.0

    @property
    def bound(self) -> float:
        """With the rounding error of the objective itself."""
        return self.proven + Rounding.clear * np.finfo(float).eps * self.data_size

    def relative(self, rtol: float) -> float:
        return max(self.proven / self._scale(rtol), self.violation)

    def is_within(self, rtol: float) -> bool:
        """The state's error is like the root of the complementarity, so that must go further."""
        return self.relative(rtol) <= rtol and self.complementarity <= rtol**2 * self._scale(rtol)

    def is_settled(self, rtol: float) -> bool:
        """Whether the reported state and adjoint are those of the reported control, amply."""
        return self.shift <= (Stopping.settled * rtol) ** 2 * self._scale(rtol)

    def _scale(self, rtol: float) -> float:
        """The objective may be 0, so this is at least a share of the data's size."""
        return max(self.objective, rtol * self.data_size) or 1.0


@dataclass
class Distance:
    """How far an iterate is from the discrete answer, in the units of the control.

    The error is at most the sum of three parts: one for u ≠ z, one for the gradient that the
    bounds do not balance, and one for unfinished linear solves.
    """

    primal: float
    dual: float
    linear: float
    #: The norm of z, and the error in it that rounding alone can cause.
    size: float
    rounding: float
    gap: Gap | None = None
    #: Under `control_stop paper`, its η₁ … η₅ and R.
    paper: dict[str, float] | None = None
    #: With constraints, the most that one is outside its limits, as a share of its size.
    violation: float | None = None

    @property
    def bound(self) -> float:
        return self.primal + self.dual + self.linear

    def relative(self, error: float) -> float:
        return error / (max(self.size, self.rounding) or 1.0)

    def add_mismatch(self, share: float, settings: Settings) -> None:
        """Of the constraints, as a share of their size. It is scaled so that the stopping rule
        passes only if that share is within the tolerance."""
        atol = self.rounding if settings.atol is None else settings.atol
        self.primal += share * (max(self.size, atol / (settings.rtol or 1.0)) or 1.0)


@dataclass
class Check:
    """The distance after an accurate solve for y and p, and whether that solve converged."""

    distance: Distance
    is_reliable: bool
