"""Spaces that are restricted, and the whole spaces behind them."""

import firedrake as fd


def unrestricted(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """The space with the nodes that a RestrictedFunctionSpace hides from PETSc."""
    return whole_space_on(space.mesh().unique(), space)


def whole_space_on(mesh: fd.MeshGeometry, space: fd.FunctionSpace) -> fd.FunctionSpace:
    """The same on any mesh."""
    if space.mesh().unique() is mesh and not any(part.boundary_set for part in space):
        return space
    parts = [fd.FunctionSpace(mesh, own.ufl_element(), name=own.name) for own in space]
    is_mixed = type(space.ufl_element()) is fd.MixedElement
    return fd.MixedFunctionSpace(parts) if is_mixed else parts[0]


def in_whole_space(function: fd.Function) -> fd.Function:
    """A copy if its space is restricted, which Firedrake cannot save. Otherwise the Function."""
    space = function.function_space()
    if not any(part.boundary_set for part in space):
        return function
    return fd.Function(unrestricted(space), name=function.name()).assign(function)
