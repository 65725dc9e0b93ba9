"""The state's bounds on one mesh: `madmm_fd.contract.reduced.StateConstraint`."""

from functools import partial

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.bounds import at_nodes
from madmm_fd.engines.forms.level import Level
from madmm_fd.statement.fields import Field
from madmm_fd.statement.nodes import Bounds, checked_bounds
from madmm_fd.statement.state_bounds import (
    StateBounds,
    place_of_largest,
    require_fixed_values_within,
)


def state_bounds_on(level: Level, given: StateBounds) -> Bounds:
    """On the finest level."""
    parts = []
    for part, lower, upper in zip(level.space, given.lower, given.upper):
        space, size = part.collapse(), arrays.size_of(part)

        def values(field: Field, sign: int) -> Vector:
            return at_nodes(field, sign, space, None)[:size]  # noqa: B023

        everywhere, place = np.ones(size, dtype=bool), partial(place_of_largest, space=space)
        parts.append(checked_bounds(lower, upper, values, everywhere, level.comm, place))
    return Bounds(np.hstack([own.lower for own in parts]), np.hstack([own.upper for own in parts]))


def require_boundary_values_within(level: Level, bounds: Bounds, when: str = "") -> None:
    state, fixed = np.zeros(level.size), level.dirichlet.beyond_control
    level.impose_boundary_values(state)
    require_fixed_values_within(bounds, state, fixed, level.space, when)


class FormConstraint:
    def __init__(self, level: Level, bounds: Bounds) -> None:
        self._comm, self._count = level.comm, len(level.space)
        sizes = [arrays.size_of(part) for part in level.space]
        self._parts = np.tile(np.repeat(np.arange(self._count), sizes), level.steps)
        self.bounds = Bounds(bounds.lower.copy(), bounds.upper.copy())
        # These have been checked, and would leave the bounds no inside.
        self.bounds.lower[level.dirichlet.beyond_control] = -np.inf
        self.bounds.upper[level.dirichlet.beyond_control] = np.inf
        self.multiplier = np.zeros(level.size)

    def sizes(self, state: Vector) -> Vector:
        nearest = np.clip(state, self.bounds.lower, self.bounds.upper)
        values = np.maximum(np.abs(state), np.abs(nearest))
        rooms, sizes = np.minimum(-self.bounds.lower, self.bounds.upper), []
        for part in range(self._count):
            is_own = self._parts == part
            # A state of zero takes its scale from the nearest bound.
            fallback = -largest(self._comm, -rooms[is_own & (rooms > 0)])
            fallback = fallback if fallback < np.inf else 1.0
            sizes.append(largest(self._comm, values[is_own]) or fallback)
        return np.array(sizes)[self._parts]

    def slackness(self, state: Vector) -> float:
        """Σ μ (bound − y): by how much the Lagrangian is below the objective."""
        mu = self.multiplier
        bound = np.where(mu > 0, self.bounds.upper, np.where(mu < 0, self.bounds.lower, 0.0))
        return abs(total(self._comm, mu @ (bound - state)))
