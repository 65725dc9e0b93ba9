"""The augmented Lagrangian that holds the rows of constraints within their limits.

A spring of stiffness κ ties each *held* row to its limit, on top of its last price:

    new price = price + κ (value − limit)

After each Newton step, rows whose price has the wrong sign are freed, and rows beyond a limit are
held. A stiff spring would force the control far out to hold a row that should be free. So κ starts
soft, and grows from step to step. The answer does not depend on it.
"""

import numpy as np

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.constraints import Standing
from madmm_fd.statement.state_bounds import bound_on, violation
from madmm_fd.tuning import Constraining


class Springs:
    """`reach` is about how far a unit price moves each row alone, and κ is `stiffness` over that.
    A few rows that each act on the whole control need no soft start."""

    def __init__(self, start: Standing, prices: Vector, reach: Vector, are_few: bool) -> None:
        self._comm, self._bounds, self._sizes = start.comm, start.bounds, start.sizes
        self._reach, self._is_equation = reach, self._bounds.lower == self._bounds.upper
        #: 1 at the upper limit, −1 at the lower, and 0 if the row is free. An interpolated state
        #: misses a curved limit, so prices tell it better than values do.
        self.side = np.sign(prices) * np.isfinite(bound_on(self._bounds, prices))
        self._is_cold = not anywhere(self._comm, self.side)
        if self._is_cold:
            self.side = self._outside(start.values, -Constraining.touching)
        self.side[self._is_equation] = 1
        self.stiffness, self._last_step = Constraining.stiffest, np.inf
        if not are_few:
            is_met = not self.is_slack and self.mismatch(start.values) < Constraining.nearly_met
            self.stiffness = Constraining.firm if is_met else Constraining.soft
            self._soften_if_cold()

    @property
    def weights(self) -> Vector:
        """κ, and 0 at the free rows."""
        return (self.side != 0) * self.stiffness / self._reach

    @property
    def limits(self) -> Vector:
        return bound_on(self._bounds, self.side)

    @property
    def is_slack(self) -> bool:
        """Whether no row is held."""
        return not anywhere(self._comm, self.side)

    def admissible(self, prices: Vector) -> Vector:
        """Without those that pull a row toward its limit."""
        return prices * ((prices * self.side > 0) | self._is_equation)

    def choose(self, values: Vector, prices: Vector) -> bool:
        """Returns whether any row has changed sides."""
        stays = (prices * self.side > 0) | self._is_equation
        entering = self._outside(values, Constraining.rounding) * (self.side == 0)
        before, self.side = self.side, np.where(stays, self.side, entering)
        self._soften_if_cold()
        return anywhere(self._comm, before != self.side)

    def stiffen(self, step: float, is_settled: bool) -> None:
        """After a step of this length. A longer one than the last shows that the rows still have
        far to go."""
        if is_settled or step < self._last_step:
            growth = Constraining.growth_if_settled if is_settled else Constraining.growth
            self.stiffness = min(growth * self.stiffness, Constraining.stiffest)
        self._last_step = step

    def mismatch(self, values: Vector) -> float:
        """The most that a row is outside its limits, or off the one that holds it."""
        off = np.abs(values - self.limits) * (self.side != 0)
        return largest(self._comm, np.maximum(off, violation(self._bounds, values)) / self._sizes)

    def _soften_if_cold(self) -> None:
        """A stiff spring frees one layer of nodes in each step, and here many may have to go."""
        if self._is_cold and self.stiffness < Constraining.firm:
            if count := total(self._comm, np.count_nonzero(self.side)):
                self.stiffness = min(self.stiffness, Constraining.cold / count**2)
                self._is_cold = False

    def _outside(self, values: Vector, share: float) -> Vector:
        margin, bounds = share * self._sizes, self._bounds
        below = values < bounds.lower - margin
        return np.where(values > bounds.upper + margin, 1.0, -1.0 * below)
