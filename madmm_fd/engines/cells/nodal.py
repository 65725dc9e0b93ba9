"""Data that act at the nodes of the finest mesh: bounds and Dirichlet values."""

from functools import partial

import numpy as np

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.cells.level import Level
from madmm_fd.engines.cells.loops import Cells
from madmm_fd.statement.elliptic import EllipticStatement
from madmm_fd.statement.fields import Field, is_continuous
from madmm_fd.statement.nodes import Bounds, checked_bounds, interpolate_on, vertex_space
from madmm_fd.statement.state_bounds import place_of_largest, require_fixed_values_within


def _at_nodes(expression: Expression, cells: Cells, everywhere: bool) -> np.ndarray | None:
    """The values at the owned nodes, or None if they may depend on the cell that sees them.

    `everywhere` tells whether the expression is needed on all cells.
    """
    if not is_continuous(expression):
        return None
    values = interpolate_on(cells.space, expression)
    # A NaN spreads to all vertices of its cell, which may be one where the field is not needed.
    return values if everywhere or not anywhere(cells.comm, np.isnan(values)) else None


def _at_vertices(expression: Expression, cells: Cells, everywhere: bool) -> np.ndarray:
    if (values := _at_nodes(expression, cells, everywhere)) is not None:
        return cells.at_vertices(values)
    space = vertex_space(cells.mesh)
    return interpolate_on(space, expression)[internals.cell_nodes(space)]


def _highest(field: Field, sign: int, cells: Cells, region: np.ndarray | None) -> np.ndarray:
    """At each node, the largest value of sign × field that a cell of the region sees.

    It is NaN if one of those cells sees NaN.
    """
    if field.parts[0].cells is None:
        nodal = _at_nodes(field.expression, cells, everywhere=region is None)
        if nodal is not None:
            return sign * nodal
    values = np.full(cells.nodes.shape, -np.inf)
    for mask, part in field.parts:
        chosen = slice(None) if mask is None else mask
        everywhere = mask is None and region is None
        values[chosen] = sign * _at_vertices(part, cells, everywhere)[chosen]
    if region is not None:
        values[~region] = -np.inf
    undefined = np.isnan(values)
    values[undefined] = -np.inf
    sees_nan = cells.nodal_maximum(undefined.astype(float)) > 0
    return np.where(sees_nan, np.nan, cells.nodal_maximum(values))


def bounds(statement: EllipticStatement, level: Level) -> Bounds:
    """Where cells disagree about a node, the tighter bound holds."""

    def at_nodes(field: Field, sign: int) -> Vector:
        return sign * _highest(field, sign, level.cells, statement.control_region.cells)

    return checked_bounds(statement.lower, statement.upper, at_nodes, level.controlled, level.comm)


def dirichlet_values(
    statement: EllipticStatement, level: Level, nodes: list[np.ndarray]
) -> np.ndarray:
    """The values at the fixed nodes.

    Where two conditions meet, the later holds, as in Firedrake.
    """
    values = np.zeros(level.size)
    for condition, chosen in zip(statement.dirichlet, nodes):
        # A discontinuous value counts with the middle of its range at a node.
        high, low = (_highest(condition.value, sign, level.cells, None)[chosen] for sign in (1, -1))
        condition.value.require_finite(np.stack([high, low]))
        values[chosen] = (high - low) / 2
    return values[level.fixed]


def state_bounds(statement: EllipticStatement, level: Level, boundary_values: Vector) -> Bounds:
    """Where cells disagree about a node, the tighter bound holds."""
    lower, upper = statement.state_lower, statement.state_upper

    everywhere = np.ones(level.size, dtype=bool)

    def at_nodes(field: Field, sign: int) -> Vector:
        return sign * _highest(field, sign, level.cells, None)

    place = partial(place_of_largest, space=level.cells.space)
    bounds = checked_bounds(lower, upper, at_nodes, everywhere, level.comm, place)
    state = np.zeros(level.size)
    state[level.fixed] = boundary_values
    require_fixed_values_within(bounds, state, level.fixed, level.cells.space)
    return bounds
