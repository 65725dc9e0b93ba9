"""Notices when a quantity that should fall has stopped falling."""

from dataclasses import dataclass
from math import inf


@dataclass
class Progress:
    """A value counts as progress if it is below `factor` times the last one that did."""

    factor: float
    best: float = inf
    #: How many values in a row have not.
    stalled: int = 0

    def record(self, value: float) -> None:
        if value < self.factor * self.best:
            self.best, self.stalled = value, 0
        else:
            self.stalled += 1
