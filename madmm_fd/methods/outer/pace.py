"""How fast the steps that one model proposes are shrinking, and what they have cost."""

import numpy as np

from madmm_fd.tuning import Accuracy, Models


class Pace:
    def __init__(self) -> None:
        self.lengths: list[float] = []
        #: In gradients.
        self.spent = 0.0
        #: Steps below this are rounding errors, and say nothing.
        self.rounding = 0.0

    def restart(self) -> None:
        self.lengths = []

    def contractions(self, count: int) -> list[float]:
        """How much each of the last steps was shorter than the one before."""
        pairs = zip(self.lengths, self.lengths[1:])
        found = [after / before for before, after in pairs if after > self.rounding and before]
        return found[-count:]

    @property
    def is_slow(self) -> bool:
        """In the last step."""
        return min(self.contractions(1), default=0) > Models.poor

    @property
    def is_poor(self) -> bool:
        """Slow for long enough to blame the model."""
        recent = self.contractions(2)
        is_slow_twice = len(recent) == 2 and min(recent) > Models.poor
        return is_slow_twice or (bool(recent) and recent[-1] > Models.very_poor)

    def still_to_spend(self, tolerance: float) -> float:
        """If the steps go on shrinking as they have."""
        fall = -np.mean(np.log(self.contractions(Accuracy.forecast_steps)))
        if fall <= 0 or not tolerance:
            return np.inf
        steps = np.log(max(self.lengths[-1] / tolerance, 1)) / fall
        return steps * self.spent / len(self.lengths)
