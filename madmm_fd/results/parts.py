"""A result's Functions taken apart, since files and pictures take one field at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

import firedrake as fd
import numpy as np
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricFacetQuantity

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression
from madmm_fd.statement.infinities import with_infinities

Item = TypeVar("Item")
#: One for a single control, and a list for a list of them.
PerControl: TypeAlias = Item | list[Item]


def listed(items: PerControl[Item]) -> list[Item]:
    return list(items) if isinstance(items, list | tuple) else [items]


def is_real(function: fd.Function) -> bool:
    return function.ufl_element().family() == "Real"


def as_constant(real: fd.Function) -> fd.Constant:
    return fd.Constant(real.dat.data_ro.reshape(real.ufl_shape))


def degree_of(function: fd.Function) -> int:
    """The highest in any part and direction."""
    degrees = [part.ufl_element().embedded_superdegree for part in function.subfunctions]
    return int(max(np.max(degree) for degree in degrees))


def named_parts(name: str, function: fd.Function) -> dict[str, fd.Function]:
    """Parts of a mixed Function go by the names of their spaces, or else by their numbers."""
    if len(function.subfunctions) == 1:
        return {name: function}
    labels = [space.name or str(index) for index, space in enumerate(function.function_space())]
    if len(set(labels)) < len(labels):
        labels = [str(index) for index in range(len(labels))]
    return {f"{name}_{label}": part for label, part in zip(labels, function.subfunctions)}


def components_of(expression: Expression) -> list[Expression]:
    return [
        expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)
    ]


def has_values_in_cells(formula: Expression) -> bool:
    """One with a facet's normal or area has none."""
    return not extract_type(formula, GeometricFacetQuantity)


def coefficients_of(cofunction: fd.Cofunction) -> fd.Function:
    """The Function whose value at each node is the Cofunction's entry there."""
    function = fd.Function(cofunction.function_space().dual())
    for part, source in zip(function.subfunctions, cofunction.subfunctions):
        part.dat.data[...] = source.dat.data_ro
    return function


def cofunction_of(coefficients: fd.Function, name: str) -> fd.Cofunction:
    """The inverse of `coefficients_of`."""
    cofunction = fd.Cofunction(coefficients.function_space().dual(), name=name)
    for part, source in zip(cofunction.subfunctions, coefficients.subfunctions):
        part.dat.data[...] = source.dat.data_ro
    return cofunction


def uniform_values(expression: Expression, mesh: fd.MeshGeometry) -> np.ndarray:
    """The value of a bound that is the same everywhere, with its infinities. Collective."""
    if isinstance(expression, fd.Constant):
        values = expression.values().reshape(expression.ufl_shape)
    else:
        in_cells = broken_function(mesh, expression, 0).dat.data_ro
        values = next(own[0] for own in mesh.comm.allgather(in_cells[:1]) if len(own))
    return with_infinities(values)


def broken_function(
    mesh: fd.MeshGeometry, expression: Expression, degree: int, variant: str | None = None
) -> fd.Function:
    """The discontinuous interpolant. With the variant "equispaced" it has nodes on the facets."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = space_of_shape(mesh, family, degree, expression.ufl_shape, variant if degree else None)
    return fd.Function(space).interpolate(expression)


def space_of_shape(
    mesh: fd.MeshGeometry,
    family: str,
    degree: int,
    shape: tuple[int, ...],
    variant: str | None = None,
) -> fd.FunctionSpace:
    space = fd.FunctionSpace(mesh, family, degree, variant=variant)
    if len(shape) > 1:
        return fd.TensorFunctionSpace(mesh, space.ufl_element(), shape=shape)
    return fd.VectorFunctionSpace(mesh, space.ufl_element(), dim=shape[0]) if shape else space


@contextmanager
def mesh_at(mesh: fd.MeshGeometry, earlier: np.ndarray) -> Iterator[None]:
    """For the block, gives a mesh that has moved its earlier coordinates again. Collective."""
    coordinates = mesh.coordinates.dat
    if not anywhere(mesh.comm, coordinates.data_ro != earlier):
        yield
        return
    present = coordinates.data_ro.copy()
    try:
        coordinates.data[...] = earlier
        yield
    finally:
        coordinates.data[...] = present
