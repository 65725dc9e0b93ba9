"""Moves the user's forms and formulas to another mesh."""

from collections.abc import Callable

import firedrake as fd
import ufl

from madmm_fd.base.restricted import whole_space_on
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.statement.form_checks import terminals_of


def moved(
    thing: Unchecked,
    mesh: fd.MeshGeometry,
    counterpart: Callable[[Expression], Expression] = lambda terminal: terminal,
) -> Unchecked:
    """Its geometry and its test and trial functions become the mesh's, and any other terminal
    becomes its `counterpart`. What is no form or formula stays as it is."""
    if isinstance(thing, ufl.Form):
        integrals = [
            own.reconstruct(integrand=moved(own.integrand(), mesh, counterpart), domain=mesh)
            for own in thing.integrals()
        ]
        return ufl.Form(integrals)
    if not isinstance(thing, ufl.classes.Expr):
        return thing

    def on_mesh(terminal: Expression) -> Expression:
        if isinstance(terminal, ufl.classes.Argument):
            return fd.Argument(whole_space_on(mesh, terminal.function_space()), terminal.number())
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            is_there = ufl.domain.extract_unique_domain(terminal) is mesh
            return terminal if is_there else type(terminal)(mesh)
        return counterpart(terminal)

    replacements = {terminal: on_mesh(terminal) for terminal in terminals_of(thing)}
    changed = {old: new for old, new in replacements.items() if new is not old}
    return ufl.replace(thing, changed) if changed else thing
