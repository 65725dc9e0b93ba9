"""The values that the user's Functions and Constants hold: to read, lend and put back."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.parallel import anywhere, shared_errors
from madmm_fd.base.types import Unchecked
from madmm_fd.statement.watch import Live

#: The values of a Constant, or of each part of a Function.
Values = list[np.ndarray]


def parts_of(datum: Live) -> list[Live]:
    return [datum] if isinstance(datum, fd.Constant) else list(datum.subfunctions)


def values_of(datum: Live) -> Values:
    return [part.dat.data_ro.copy() for part in parts_of(datum)]


def fill(datum: Live, values: Values) -> None:
    for part, own in zip(parts_of(datum), values):
        part.dat.data_wo[...] = own


@contextmanager
def restored(data: list[Live]) -> Iterator[None]:
    """Gives the user's Functions and Constants their values back after the block."""
    kept = [values_of(datum) for datum in data]
    try:
        yield
    finally:
        for datum, values in zip(data, kept):
            fill(datum, values)


def name_of(key: Live) -> str:
    return "a Constant" if isinstance(key, fd.Constant) else f"the Function {key.name()!r}"


def value_for(key: Live, item: Unchecked, where: str, mesh: fd.MeshGeometry) -> Values:
    """From a Function, a formula or numbers. `where` names the item in an error. Collective."""
    is_formula = isinstance(item, ufl.classes.Expr | fd.Cofunction)
    if is_formula and getattr(item, "ufl_shape", None) != getattr(key, "ufl_shape", None):
        raise ValueError(f"{where} has another shape")
    is_uniform = isinstance(key, fd.Constant) or key.ufl_element().family() == "Real"
    if isinstance(item, fd.Function | fd.Cofunction) and not is_uniform:
        is_alike = item.function_space() == key.function_space()
        values = values_of(item if is_alike else _interpolated(key, item))
    elif is_formula and not is_uniform:
        values = values_of(_interpolated(key, item))
    else:
        with shared_errors(mesh.comm):
            values = _numbers(key, item, where)
    if anywhere(mesh.comm, [np.isnan(own).any() for own in values]):
        raise ValueError(f"{where} has NaN values")
    return values


def _interpolated(key: fd.Function, item: Unchecked) -> fd.Function:
    return fd.Function(key.function_space()).interpolate(item)


def _numbers(key: Live, item: Unchecked, where: str) -> Values:
    try:
        if isinstance(item, fd.Constant | fd.Function):
            item = item.dat.data_ro.reshape(item.ufl_shape)
        numbers = np.array(float(item) if isinstance(item, ufl.classes.Expr) else item, dtype=float)
        shapes = [part.dat.data_ro.shape for part in parts_of(key)]
        fitted = [numbers.reshape(s) if numbers.size == np.prod(s) else numbers for s in shapes]
        return [np.broadcast_to(own, shape) for own, shape in zip(fitted, shapes)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where} does not fit it") from error
