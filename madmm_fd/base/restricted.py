"""Spaces that are restricted, and the whole spaces behind them."""

import firedrake as fd


def unrestricted(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """The space with the nodes that a RestrictedFunctionSpace hides from PETSc."""
    if not any(part.boundary_set for part in space):
        return space
    parts = [fd.FunctionSpace(own.mesh(), own.ufl_element(), name=own.name) for own in space]
    return fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]


def in_whole_space(function: fd.Function) -> fd.Function:
    """A copy if its space is restricted, which Firedrake cannot save. Otherwise the Function."""
    space = function.function_space()
    if not any(part.boundary_set for part in space):
        return function
    return fd.Function(unrestricted(space), name=function.name()).assign(function)
