"""Which rows of a model's constraints the active set method holds on their limits."""

import numpy as np

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import Controls
from madmm_fd.methods.quadratic.model import ModelLimits
from madmm_fd.statement.state_bounds import bound_on, violation
from madmm_fd.tuning import Constraining


class ActiveRows:
    """A spring holds each, on top of its last price: that is an augmented Lagrangian. A stiff one
    would force the control far out to hold a row that should be free, so it stiffens step by step.
    """

    def __init__(self, controls: Controls, limits: ModelLimits) -> None:
        self._comm, self._limits, self._bounds = controls.comm, limits, limits.bounds
        self._is_equation, self._sizes = (
            self._bounds.lower == self._bounds.upper,
            limits.standing.sizes,
        )
        #: 1 at the upper limit, −1 at the lower, and 0 if it is free.
        self._side = np.sign(limits.prices) * np.isfinite(bound_on(self._bounds, limits.prices))
        if is_cold := not anywhere(self._comm, self._side):
            self._side = self._outside(limits.standing.values, -Constraining.touching)
        self._side[self._is_equation] = 1
        self.stiffness, self._last_step = self._first_stiffness(is_cold), np.inf

    def _first_stiffness(self, is_cold: bool) -> float:
        limits = self._limits
        if limits.are_few:
            return Constraining.stiffest
        count = total(self._comm, np.count_nonzero(self._side))
        if count and limits.standing.mismatch(self._side) < Constraining.nearly_met:
            return Constraining.firm
        return min(Constraining.soft, Constraining.cold / (count or 1) ** 2 if is_cold else np.inf)

    def stiffen(self, step: float, is_settled: bool) -> None:
        """After a step of this length."""
        if is_settled or step < self._last_step:
            growth = Constraining.growth_if_settled if is_settled else Constraining.growth
            self.stiffness = min(growth * self.stiffness, Constraining.stiffest)
        self._last_step = step

    @property
    def is_slack(self) -> bool:
        """Whether none is held."""
        return not anywhere(self._comm, self._side)

    @property
    def weights(self) -> Vector:
        return (self._side != 0) * self.stiffness / self._limits.rows.reach

    def force(self, iterate: Iterate) -> Vector:
        """For the next solve."""
        beyond = iterate.y - bound_on(self._bounds, self._side)
        return -(self._limits.prices_of(iterate) + self.weights * beyond) * (self._side != 0)

    def choose(self, iterate: Iterate) -> bool:
        """Rows that pull on their limit are freed, and those beyond one are held. It sets the
        iterate's y and prices, and returns whether any row has changed."""
        iterate.y[:], prices = self._limits.values(iterate), self._limits.prices_of(iterate)
        stays = (prices * self._side > 0) | self._is_equation
        iterate.prices = prices * stays
        entering = self._outside(iterate.y, Constraining.rounding) * (self._side == 0)
        before, self._side = self._side, np.where(stays, self._side, entering)
        return anywhere(self._comm, before != self._side)

    def mismatch(self, iterate: Iterate) -> float:
        """The most that a row is outside its limits, or off the one that holds it."""
        off = np.abs(iterate.y - bound_on(self._bounds, self._side)) * (self._side != 0)
        return largest(
            self._comm, np.maximum(off, violation(self._bounds, iterate.y)) / self._sizes
        )

    def _outside(self, values: Vector, share: float) -> Vector:
        margin, bounds = share * self._sizes, self._bounds
        return np.where(
            values > bounds.upper + margin, 1.0, -1.0 * (values < bounds.lower - margin)
        )
