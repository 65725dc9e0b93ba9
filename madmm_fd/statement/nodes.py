"""Values at the nodes of a function space, and bounds that hold there."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere, largest
from madmm_fd.base.types import Expression, Vector
from madmm_fd.statement.fields import Field
from madmm_fd.statement.infinities import guarded

_NODAL_FAMILIES = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Real")


def vertex_space(mesh: fd.MeshGeometry) -> fd.FunctionSpace:
    """Discontinuous functions with a value at each vertex of each cell."""
    return fd.FunctionSpace(
        mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", 1, variant="equispaced"
    )


def interpolate_on(space: fd.FunctionSpace, expression: Expression) -> np.ndarray:
    """The values at the owned nodes. The common cases need no kernel."""
    if isinstance(expression, fd.Constant):
        return np.full(internals.node_numbering(space)[0], float(expression))
    if isinstance(expression, fd.Function) and expression.function_space() == space:
        return expression.dat.data_ro.copy()
    return fd.Function(space).interpolate(guarded(expression)).dat.data_ro.copy()


@dataclass
class Bounds:
    lower: Vector
    upper: Vector


def checked_bounds(
    lower: Field | None,
    upper: Field | None,
    at_nodes: Callable[[Field, int], Vector],
    acts: np.ndarray,
    comm: MPI.Comm,
    place: Callable[[Vector], str] | None = None,
) -> Bounds:
    """The bounds where the control `acts`, and 0 elsewhere. Collective.

    `at_nodes(field, sign)` gives a field's values, with sign 1 for a lower bound and −1 for an
    upper. `place(values)` says where they are largest.
    """

    def values_of(field: Field | None, sign: int) -> Vector:
        values = np.where(acts, -sign * np.inf if field is None else at_nodes(field, sign), 0.0)
        if field is not None:
            field.require_finite(values, infinity_allowed=True)
            if anywhere(comm, values == sign * np.inf):
                raise ValueError(f"{field.name} is {sign * np.inf}, which no control can meet")
        return values + 0.0

    low, high = values_of(lower, 1), values_of(upper, -1)
    if lower is not None and upper is not None and anywhere(comm, low > high):
        # Bounds that meet, such as sin(pi x) and 0, may cross by a rounding error. Their usual
        # size is a median, and one may be 1e20 for no bound.
        finite = [np.abs(values[np.isfinite(values) & acts]) for values in (low, high)]
        usual = [largest(comm, np.median(values) if values.size else 0.0) for values in finite]
        size = min(max(usual), 1e6 * min(usual) or np.inf)
        if anywhere(comm, low - high > 1e-14 * np.maximum(size, np.abs(high))):
            excess = largest(comm, low - high)
            where = "" if place is None else " " + place(low - high)
            how = f"at some nodes, by up to {excess:.3g}{where}"
            how = f"by {excess:.3g}" if where == " " else how  # A single number has no place.
            raise ValueError(f"{lower.name} exceeds {upper.name} {how}")
    return Bounds(np.minimum(low, high), high)


def is_lagrange(space: fd.FunctionSpace) -> bool:
    """Continuous or not, of any shape and variant; or Real."""
    element = space.ufl_element()
    scalar = element.sub_elements[0] if space.value_shape and element.sub_elements else element
    factors = getattr(scalar, "factor_elements", None) or [scalar]
    return all(factor.family() in _NODAL_FAMILIES for factor in factors)


def is_nodal(space: fd.FunctionSpace) -> bool:
    """Whether its unknowns are values at points. Those of variant="integral" are moments."""
    is_real = space.ufl_element().family() == "Real"
    return is_real or (is_lagrange(space) and internals.has_point_values(space))


def require_nodal(name: str, space: fd.FunctionSpace) -> None:
    if not is_nodal(space):
        family = space.ufl_element().family()
        cure = "; use its default variant" if is_lagrange(space) else ""
        which = f"this variant of the {family} element" if cure else f"a {family} element"
        raise ValueError(f"{name} needs values at nodes, and {which} has none{cure}")
