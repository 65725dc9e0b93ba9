"""Data that act at the nodes of the finest mesh: bounds and Dirichlet values."""
from typing import Any

import firedrake as fd
import numpy as np

from .. import _internals
from ..fields import Field, is_continuous
from ..infinities import guarded
from ..model import Model
from ..parallel import anywhere, largest
from .cells import Cells
from .level import Level


def vertex_space(mesh: fd.MeshGeometry) -> fd.FunctionSpace:
    """Discontinuous functions with a value at each vertex of each cell."""
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", 1, variant="equispaced")


def interpolate_on(space: fd.FunctionSpace, expression: Any) -> np.ndarray:
    """The values at the owned nodes. The common cases need no kernel."""
    if isinstance(expression, fd.Constant):
        return np.full(_internals.node_numbering(space)[0], float(expression))
    if isinstance(expression, fd.Function) and expression.function_space() == space:
        return expression.dat.data_ro.copy()
    return fd.Function(space).interpolate(guarded(expression)).dat.data_ro.copy()


def _at_nodes(expression: Any, cells: Cells, everywhere: bool) -> np.ndarray | None:
    """The values at the owned nodes, or None if they may depend on the cell that sees them.

    `everywhere` tells whether the expression is needed on all cells.
    """
    if not is_continuous(expression):
        return None
    values = interpolate_on(cells.space, expression)
    # A NaN spreads to all vertices of its cell, which may be one where the field is not needed.
    return values if everywhere or not anywhere(cells.comm, np.isnan(values)) else None


def _at_vertices(expression: Any, cells: Cells, everywhere: bool) -> np.ndarray:
    if (values := _at_nodes(expression, cells, everywhere)) is not None:
        return cells.at_vertices(values)
    space = vertex_space(cells.mesh)
    return interpolate_on(space, expression)[_internals.cell_nodes(space)]


def _highest(field: Field, sign: int, cells: Cells, region: np.ndarray | None) -> np.ndarray:
    """At each node, the largest value of sign × field that a cell of the region sees, or NaN if one sees that."""
    if field.parts[0][0] is None:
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
    return np.where(cells.nodal_maximum(undefined.astype(float)) > 0, np.nan, cells.nodal_maximum(values))


def bounds(model: Model, level: Level) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bound. Where cells disagree about a node, the tighter holds."""
    found = []
    for field, sign in ((model.lower, 1), (model.upper, -1)):
        values = (np.full(level.size, -np.inf) if field is None
                  else _highest(field, sign, level.cells, model.control_region.cells))
        values[~level.controlled] = 0
        if field is not None:
            field.require_finite(values, infinity_allowed=True)
            if anywhere(level.comm, values == np.inf):
                raise ValueError(f"{field.name} is {sign * np.inf}, which no control can meet")
        found.append(sign * values + 0.0)
    lower, upper = found
    # Bounds that meet, such as sin(pi x) and 0, may cross by a rounding error.
    # Their usual size is a median, since a few nodes may have 1e20 for no bound.
    finite = [np.abs(values[np.isfinite(values) & level.controlled]) for values in found]
    usual = [largest(level.comm, np.median(values) if values.size else 0.0) for values in finite]
    size = min(max(usual), 1e6 * min(usual) or np.inf)
    if anywhere(level.comm, lower - upper > 1e-14 * np.maximum(size, np.abs(upper))):
        excess = largest(level.comm, lower - upper)
        raise ValueError(f"lower exceeds upper at some nodes, by up to {excess:.3g}")
    return np.minimum(lower, upper), upper


def dirichlet_values(model: Model, level: Level, nodes: list[np.ndarray]) -> np.ndarray:
    """The values at the fixed nodes. Where two conditions meet, the later holds, as in Firedrake."""
    values = np.zeros(level.size)
    for condition, chosen in zip(model.dirichlet, nodes):
        # A discontinuous value counts with the middle of its range at a node.
        high, low = (_highest(condition.value, sign, level.cells, None)[chosen] for sign in (1, -1))
        condition.value.require_finite(np.stack([high, low]))
        values[chosen] = (high - low) / 2
    return values[level.fixed]
