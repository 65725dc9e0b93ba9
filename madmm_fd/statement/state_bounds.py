"""Bounds on the state: their checks, and errors that say where they cannot hold."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere, largest
from madmm_fd.base.types import Unchecked, Vector
from madmm_fd.statement.fields import Field
from madmm_fd.statement.nodes import Bounds, is_nodal, require_nodal

# A fixed value may be outside its bounds by this share of the values' size, for rounding.
_ROUNDING = 1e-12


@dataclass
class StateBounds:
    """For each part of the state, a field or None."""

    lower: list[Field | None]
    upper: list[Field | None]

    @property
    def fields(self) -> list[Field]:
        return [field for field in (*self.lower, *self.upper) if field is not None]


def checked_state_bounds(
    lower: Unchecked, upper: Unchecked, space: fd.FunctionSpace
) -> StateBounds | None:
    """From the arguments `state_lower` and `state_upper`. None if there is no bound."""
    bounds = StateBounds(
        _fields("state_lower", lower, space, -np.inf), _fields("state_upper", upper, space, np.inf)
    )
    return bounds if bounds.fields else None


def _fields(
    name: str, given: Unchecked, space: fd.FunctionSpace, absent: float
) -> list[Field | None]:
    values = [given] * len(space)
    if len(space) > 1 and given is not None:
        if not isinstance(given, list | tuple) or len(given) != len(space):
            raise ValueError(
                f"{name} must be a list with an item for each of the state's {len(space)} parts; "
                "None leaves a part free"
            )
        values = list(given)
    fields: list[Field | None] = []
    for index, (value, part) in enumerate(zip(values, space)):
        label = f"{name}[{index}]" if len(space) > 1 else name
        if value is not None:
            require_nodal(label, part)
        if isinstance(value, list | tuple):
            value = [absent if component is None else component for component in value]
        shapes, mesh = dict.fromkeys([(), part.value_shape]), part.mesh()
        fields.append(
            None if value is None else Field(label, value, mesh, shapes=shapes, absent=absent)
        )
    return fields


def bound_on(bounds: Bounds, side: Vector) -> Vector:
    """The upper bound where `side` is positive, the lower where negative, and otherwise 0."""
    return np.where(side > 0, bounds.upper, np.where(side < 0, bounds.lower, 0.0))


def violation(bounds: Bounds, state: Vector) -> Vector:
    return np.maximum(np.maximum(bounds.lower - state, state - bounds.upper), 0.0)


def require_fixed_values_within(
    bounds: Bounds, state: Vector, fixed: np.ndarray, space: fd.FunctionSpace, when: str = ""
) -> None:
    """`fixed` are the entries of the state that no control can move. Collective."""
    excess = np.zeros(state.size)
    excess[fixed] = violation(bounds, state)[fixed]
    finite = [np.abs(values[np.isfinite(values)]) for values in (bounds.lower, bounds.upper)]
    usual = min((np.median(values) for values in finite if values.size), default=0.0)
    size = largest(space.comm, np.append(np.abs(state[fixed]), usual))
    if anywhere(space.comm, excess > _ROUNDING * size):
        raise ValueError(
            "no control can meet the state bounds: a Dirichlet value is outside them by "
            f"{largest(space.comm, excess):.3g} {place_of_largest(excess, space)}{when}"
        )


def infeasibility_error(conflict: Vector, space: fd.FunctionSpace, when: str = "") -> ValueError:
    """`conflict` is largest at the entry of the state that is hardest to keep within its bounds."""
    return ValueError(
        "no control can meet the state bounds: they conflict with the equation, or with the "
        f"control's bounds, most of all {place_of_largest(conflict, space)}{when}"
    )


def place_of_largest(values: Vector, space: fd.FunctionSpace) -> str:
    """Such as "at (0.5, 1)", for an array with this rank's entries of each part. Collective."""
    mesh, best, start = space.mesh().unique(), (-np.inf, ""), 0
    for index, part in enumerate(space):
        which = f" in part {index} of the state" if len(space) > 1 else ""
        is_real = part.ufl_element().family() == "Real"
        size = (mesh.comm.rank == 0) if is_real else fd.Function(part).dat.data_ro.size
        own, start = values[start : start + size], start + size
        if is_real or not is_nodal(part):
            best = max(best, (own.max(initial=-np.inf), which.strip()))
            continue
        element = part.ufl_element().sub_elements[0] if part.value_shape else part.ufl_element()
        points = fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(mesh.coordinates)
        if own.size:
            point = np.atleast_1d(points.dat.data_ro[own.argmax() // part.value_size])
            text = ", ".join(f"{round(x, 12) + 0:.4g}" for x in point)
            best = max(best, (own.max(), f"at ({text}){which}"))
    return max(mesh.comm.allgather(best))[1]
