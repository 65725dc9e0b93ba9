"""Checks of the user's forms, and what can be read from them without assembling."""

from collections.abc import Iterable

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from madmm_fd.base import internals
from madmm_fd.base.types import Expression, Measure, Unchecked
from madmm_fd.statement.markers import Markers
from madmm_fd.statement.quadrature import with_lowest_exact_rules

# Boundaries that have no marker.
_NAMED_BOUNDARIES = ("on_boundary", "top", "bottom", "everywhere", "otherwise")
# The form compiler does not know a Constant's value.
_OPAQUE_ONE = fd.Constant(1.0)


def terminals_of(*things: ufl.Form | Expression | None) -> list[Expression]:
    """Of forms and expressions, each once and in a fixed order."""
    found: list[Expression] = []
    for thing in things:
        if isinstance(thing, ufl.Form):
            for integral in thing.integrals():
                found += traverse_unique_terminals(integral.integrand())
        elif thing is not None:
            found += traverse_unique_terminals(thing)
    return list(dict.fromkeys(found))


def depends_on(thing: ufl.Form | Expression | None, functions: Iterable[fd.Function]) -> bool:
    return not set(terminals_of(thing)).isdisjoint(functions)


def derivative(
    form: ufl.Form | None, function: fd.Function | None, *, for_richer_space: bool = False
) -> ufl.Form | None:
    """With one more argument, or None if it is zero.

    It takes fewer quadrature points where those are as exact. They would not be, if its arguments
    were then replaced by those of a richer space.
    """
    if form is None or function is None or not depends_on(form, [function]):
        return None
    result = expand_derivatives(fd.derivative(form, function))
    if result.empty():
        return None
    return _uncancelled(result if for_richer_space else with_lowest_exact_rules(result))


def _uncancelled(form: ufl.Form) -> ufl.Form:
    """The same form, with a factor that keeps the compiler from cancelling its terms.

    In v*dx - v*dx(2), nothing is left on the marker. Firedrake then forgets the marker, and
    integrates the first term there too.
    """
    integrals = form.integrals()
    whole = {own.integral_type() for own in integrals if own.subdomain_id() == "everywhere"}
    return ufl.Form(
        [
            own.reconstruct(_OPAQUE_ONE * own.integrand())
            if own.integral_type() in whole and own.subdomain_id() != "everywhere"
            else own
            for own in integrals
        ]
    )


def by_pairs(functional: ufl.Form | None, functions: list[fd.Function]) -> list[ufl.Form | None]:
    """All second derivatives, row by row."""
    firsts = [derivative(functional, function) for function in functions]
    return [derivative(first, function) for first in firsts for function in functions]


def split_loads(F: Unchecked) -> tuple[ufl.Form, list[tuple[Expression, fd.Cofunction]]]:
    """The integrals of a residual, and the Cofunctions that are added to them, with weights."""
    terms = zip(F.weights(), F.components()) if isinstance(F, ufl.FormSum) else [(1, F)]
    forms, loads = [], []
    for weight, term in terms:
        if isinstance(term, ufl.Form):
            forms.append(term if weight == 1 else weight * term)
        elif isinstance(term, fd.Cofunction):
            loads.append((weight, term))
        else:
            hint = "; pass the residual a - L" if isinstance(term, ufl.equation.Equation) else ""
            raise TypeError(f"F must be a UFL form, not {type(term).__name__}{hint}")
    if not forms:
        raise TypeError("F must be a UFL form in the state, not a Cofunction alone")
    return sum(forms[1:], forms[0]), loads


def checked_form(name: str, form: Unchecked, rank: int, mesh: fd.MeshGeometry) -> ufl.Form:
    """With the derivatives that it contains worked out."""
    if not isinstance(form, ufl.Form):
        hint = "; multiply it by a measure such as dx" if isinstance(form, ufl.classes.Expr) else ""
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}{hint}")
    if len(form.arguments()) != rank:
        wanted = "a test function and no trial function" if rank else "no test or trial function"
        raise ValueError(
            f"{name} must be a form of rank {rank}, with {wanted}, "
            f"but it has rank {len(form.arguments())}"
        )
    for integral in form.integrals():
        if integral.ufl_domain().unique() is not mesh:
            raise ValueError(f"{name} integrates over another mesh than the state's")
        require_markers(name, mesh, integral.integral_type() == "cell", integral.subdomain_id())
    require_on_mesh(name, form, mesh)
    return expand_derivatives(form)


def require_on_mesh(name: str, thing: ufl.Form | Expression, mesh: fd.MeshGeometry) -> None:
    for terminal in terminals_of(thing):
        domains = ufl.domain.extract_domains(terminal)
        if any(domain is not mesh for domain in domains):
            what = terminal.name() if isinstance(terminal, fd.Function) else type(terminal).__name__
            raise ValueError(
                f"{name} contains {what}, which is on another mesh than the state's; "
                "interpolate it onto that mesh"
            )


def require_markers(name: str, mesh: fd.MeshGeometry, of_cells: bool, markers: Unchecked) -> None:
    """Firedrake takes a marker that the mesh lacks for an empty set. Collective."""
    given = markers if isinstance(markers, tuple | list) else (markers,)
    numbers = [m for m in given if not isinstance(m, tuple) and m not in _NAMED_BOUNDARIES]
    if numbers:
        Markers(mesh, "cell" if of_cells else "facet").resolve(numbers, name)


def checked_measure(name: str, measure: Unchecked, mesh: fd.MeshGeometry) -> list[Measure]:
    """Its terms, such as the two of ds(1) + ds(2), each with the mesh for its domain."""
    if measure is None:
        return [fd.dx(domain=mesh)]
    terms = internals.measure_terms(measure)
    if not all(isinstance(term, ufl.Measure) for term in terms):
        raise TypeError(
            f"{name} must be a measure, such as dx or ds(1), not {type(measure).__name__}"
        )
    for term in terms:
        if term.ufl_domain() is not None and term.ufl_domain().unique() is not mesh:
            raise ValueError(f"{name} is on another mesh than the state's")
        require_markers(name, mesh, term.integral_type() == "cell", term.subdomain_id())
    return [term.reconstruct(domain=mesh) for term in terms]


def integrated(integrand: Expression, measures: list[Measure]) -> ufl.Form:
    """Over the sum of the measures. On interior facets it is the mean of the two sides."""
    forms = [
        (fd.avg(integrand) if "interior_facet" in measure.integral_type() else integrand) * measure
        for measure in measures
    ]
    return sum(forms[1:], forms[0])


def has_jumps(form: ufl.Form | Expression | None, variables: list[fd.Function]) -> bool:
    """Whether the form compares a variable, as abs, max_value and conditional do."""
    kinds = (classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue)
    integrands = [] if form is None else [form]
    if isinstance(form, ufl.Form):
        integrands = [integral.integrand() for integral in form.integrals()]
    nodes = (node for integrand in integrands for node in unique_pre_traversal(integrand))
    return any(isinstance(node, kinds) and depends_on(node, variables) for node in nodes)
