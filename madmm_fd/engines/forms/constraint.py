"""The state's bounds on one mesh: `madmm_fd.contract.reduced.StateConstraint`."""

from functools import partial

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.controls.bounds import at_nodes
from madmm_fd.engines.forms.step.step import Step
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.statement.fields import Field
from madmm_fd.statement.nodes import Bounds, checked_bounds
from madmm_fd.statement.state_bounds import (
    StateBounds,
    bound_on,
    place_of_largest,
    require_fixed_values_within,
)


def state_bounds_on(step: Step, given: StateBounds) -> Bounds:
    """In one step on the finest mesh."""
    parts = []
    for part, lower, upper in zip(step.space, given.lower, given.upper):
        space, size = part.collapse(), arrays.size_of(part)

        def values(field: Field, sign: int) -> Vector:
            return at_nodes(field, sign, space, None)[:size]  # noqa: B023

        everywhere, place = np.ones(size, dtype=bool), partial(place_of_largest, space=space)
        parts.append(checked_bounds(lower, upper, values, everywhere, step.comm, place))
    return Bounds(np.hstack([own.lower for own in parts]), np.hstack([own.upper for own in parts]))


def require_boundary_values_within(chain: Chain, bounds: Bounds) -> None:
    step, rest = chain.step, chain.rest()
    for point in chain.along(rest):
        chain.impose_boundary_values(point)
    fixed, steps = (
        step.dirichlet.beyond_control,
        map(chain.rows, (bounds.lower, bounds.upper, rest.y)),
    )
    for index, (lower, upper, state) in enumerate(zip(*steps)):
        when = step.clock.when(index)
        require_fixed_values_within(Bounds(lower, upper), state, fixed, step.space, when)


class FormConstraint:
    def __init__(self, chain: Chain, bounds: Bounds) -> None:
        step = chain.step
        self._comm, self._count = chain.comm, len(step.space)
        sizes = [arrays.size_of(part) for part in step.space]
        self._parts = np.tile(np.repeat(np.arange(self._count), sizes), chain.links)
        self.bounds = Bounds(bounds.lower.copy(), bounds.upper.copy())
        # These have been checked, and would leave the bounds no inside.
        chain.rows(self.bounds.lower)[:, step.dirichlet.beyond_control] = -np.inf
        chain.rows(self.bounds.upper)[:, step.dirichlet.beyond_control] = np.inf
        self.multiplier = np.zeros(chain.size)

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
        room = bound_on(self.bounds, self.multiplier) - state
        return abs(total(self._comm, self.multiplier @ room))
