"""The function whose pointwise projection is the control, where the forms have one."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from madmm_fd.base.types import Expression
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.rewriting import ControlBlock
from madmm_fd.engines.forms.step.step import Step
from madmm_fd.statement.form_checks import depends_on, derivative


def pull_on(block: ControlBlock, step: Step) -> Expression | None:
    """−(J_u + F_uᵀ p) as UFL in the step's own Functions: p, for a source.

    There is one if the control enters without derivatives, over just its own measure, and not in
    Dirichlet values; and if the formula does not need the control itself. J includes the priced
    integrals.
    """
    control = block.function
    if arrays.is_real(control.function_space()) or step.dirichlet.slopes(control):
        return None
    # The price of a null space's balance is part of the adjoint.
    stated = [own for own in step.constraints if own.given.null_vector is None]
    if any(depends_on(own.form, [control]) and not own.is_number for own in stated):
        return None
    functionals = (step.forms.J, step.tested, *(own.priced for own in stated))
    slopes = [derivative(form, control) for form in functionals]
    integrals = [integral for slope in slopes if slope for integral in slope.integrals()]
    by_place: dict[tuple[str, object], list[Expression]] = {}
    for integral in integrals:
        for place in _places(integral):
            by_place.setdefault(place, []).append(integral.integrand())
    wanted = {place for measure in block.measures for place in _places(measure)}
    if any("interior_facet" in kind for kind, _ in wanted):
        return None
    sums = [_on(place, by_place) for place in sorted(wanted, key=str)]
    if sums[0] is None or any(other != sums[0] for other in sums[1:]):
        return None
    kinds = {kind for kind, marker in wanted if marker == "everywhere"}
    if any(kind in kinds and marker != "everywhere" for kind, marker in by_place):
        return None
    if {kind for kind, _ in by_place} != {kind for kind, _ in wanted}:
        return None
    return _coefficient(sums[0], control)


def _places(thing: ufl.Measure | ufl.Integral) -> list[tuple[str, object]]:
    markers = thing.subdomain_id()
    listed = markers if isinstance(markers, tuple) else (markers,)
    return [(thing.integral_type(), marker) for marker in listed]


def _on(
    place: tuple[str, object], by_place: dict[tuple[str, object], list[Expression]]
) -> Expression:
    """The sum of the integrands that hold there, or None."""
    places = dict.fromkeys([place, (place[0], "everywhere")])
    terms = [term for own in places for term in by_place.get(own, [])]
    return sum(terms[1:], terms[0]) if terms else None


def _coefficient(integrand: Expression, control: fd.Function) -> Expression | None:
    """Minus what multiplies the test function."""
    integrand, test = expand_derivatives(integrand), fd.TestFunction(control.function_space())
    derivatives = (
        n for n in unique_pre_traversal(integrand) if isinstance(n, ufl.classes.Derivative)
    )
    if any(depends_on(node, [test]) for node in derivatives) or depends_on(integrand, [control]):
        return None
    shape = control.ufl_shape
    if len(shape) > 1:
        return None
    units = [ufl.as_vector(row.tolist()) for row in np.eye(*shape)] if shape else [ufl.as_ufl(1.0)]
    components = [-ufl.replace(integrand, {test: unit}) for unit in units]
    return ufl.as_vector(components) if shape else components[0]
