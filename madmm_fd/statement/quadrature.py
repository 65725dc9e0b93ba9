"""Gives a form's derivatives the quadrature rules of the form itself.

Firedrake guesses a rule for each form that it assembles. Unless an integrand is a polynomial, a
derivative with a rule of its own is then the derivative of another discrete problem.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.sorting import canonicalize_metadata

from madmm_fd.base import internals
from madmm_fd.base.types import Expression, Parameters

#: By the type of integral and its metadata, the rule on each marker and "otherwise".
_Rules = dict[tuple[str, object], dict[object, Parameters]]

_KEEP_POLYNOMIALS = (
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Conj,
    classes.Restricted,
    classes.Variable,
)


def with_rules_fixed(form: ufl.Form | None) -> ufl.Form | None:
    """The same discrete form, which names its rule wherever the rule matters."""
    if form is None or _has_rule(fd.parameters["form_compiler"]):
        return form
    # Firedrake guesses for each part of a mixed test function.
    rules = {index: _rules_of(block) for index, block in internals.blocks_of(form)}
    integrals, is_changed = [], False
    for index, own in rules.items():
        for integral in _for_part(form, index).integrals():
            fixed = list(_fixed(integral, own))
            is_changed |= fixed != [integral]
            integrals += fixed
    return ufl.Form(integrals) if is_changed else form


def with_lowest_exact_rules(form: ufl.Form) -> ufl.Form:
    """A derivative may be a polynomial of lower degree, which fewer points integrate as well."""
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        if list(metadata) == ["quadrature_degree"] and _is_polynomial(integral):
            needed = estimate_total_polynomial_degree(integral.integrand())
            degree = min(needed, metadata["quadrature_degree"])
            integral = integral.reconstruct(metadata={"quadrature_degree": degree})
        integrals.append(integral)
    return ufl.Form(integrals)


def _has_rule(options: Parameters) -> bool:
    has_points = not isinstance(options.get("quadrature_rule"), str | None)
    return has_points or options.get("quadrature_degree") not in (None, "auto", "default", -1)


def _for_part(form: ufl.Form, index: int | None) -> ufl.Form:
    """With zero for the other parts of a mixed test function."""
    if index is None or len(space := form.arguments()[0].function_space()) == 1:
        return form
    test, parts = form.arguments()[0], np.repeat(range(len(space)), [V.value_size for V in space])
    kept = ufl.as_vector([test[i] if part == index else 0 for i, part in enumerate(parts)])
    return expand_derivatives(ufl.replace(form, {test: kept}))


def _rules_of(block: ufl.Form) -> _Rules:
    """Firedrake adds up the integrands that share a place and metadata, and guesses for the sum."""
    grouped = group_form_integrals(preprocess_form(block, False), block.ufl_domains()).integrals()
    rules: _Rules = {}
    for integral in grouped:
        place = (integral.integral_type(), integral.subdomain_id())
        beside = [own for own in grouped if (own.integral_type(), own.subdomain_id()) == place]
        rule = _rule_of_data(beside) or {"quadrature_degree": _guessed_degree(integral)}
        rules.setdefault(_kind(integral), {}).update(dict.fromkeys(integral.subdomain_id(), rule))
    return rules


def _kind(integral: ufl.Integral) -> tuple[str, object]:
    return integral.integral_type(), canonicalize_metadata(integral.metadata())


def _guessed_degree(integral: ufl.Integral) -> int | tuple[int, ...]:
    degree = estimate_total_polynomial_degree(integral.integrand())
    most = {**fd.parameters["form_compiler"], **integral.metadata()}.get("max_quadrature_degree")
    return degree if most is None else min(degree, most)


def _rule_of_data(integrals: list[ufl.Integral]) -> Parameters | None:
    """A Function with values at quadrature points imposes its own rule."""
    for integral in integrals:
        for function in extract_coefficients(integral):
            for element in (part.ufl_element() for part in function.function_space()):
                if element.family() in ("Quadrature", "Boundary Quadrature"):
                    scheme = element.quadrature_scheme() or "default"
                    return {"quadrature_degree": element.degree(), "quadrature_rule": scheme}
    return None


def _fixed(integral: ufl.Integral, rules: _Rules) -> Iterator[ufl.Integral]:
    by_marker, markers = rules.get(_kind(integral), {}), integral.subdomain_id()
    if _has_rule(integral.metadata()) or not by_marker:
        yield integral
        return
    if _is_polynomial(integral):
        needed = estimate_total_polynomial_degree(integral.integrand())
        if all(rule["quadrature_degree"] >= needed for rule in by_marker.values()):
            yield integral
            return

    def on(marker: object, rule: Parameters) -> ufl.Integral:
        return integral.reconstruct(subdomain_id=marker, metadata={**integral.metadata(), **rule})

    if markers != "everywhere":
        listed = markers if isinstance(markers, tuple) else (markers,)
        yield from (on(marker, by_marker[marker]) for marker in listed if marker in by_marker)
    elif (usual := by_marker.get("otherwise")) is not None:
        yield on(markers, usual)
        # No measure stands for the unmarked cells alone, so the usual rule is taken back.
        for marker, rule in by_marker.items():
            if rule != usual:
                yield from (on(marker, rule), -on(marker, usual))


def _is_polynomial(integral: ufl.Integral) -> bool:
    """Whether the integrand is one on the reference cell, with its derivatives worked out."""
    if not integral.ufl_domain().is_piecewise_linear_simplex_domain():
        return False
    constant: set[Expression] = set()
    polynomial: set[Expression] = set()
    for node in unique_post_traversal(integral.integrand()):
        operands = node.ufl_operands
        if isinstance(node, classes.Terminal):
            is_constant = isinstance(node, classes.MultiIndex) or node.is_cellwise_constant()
            is_polynomial = isinstance(node, classes.FormArgument | classes.SpatialCoordinate)
        else:
            is_constant = all(operand in constant for operand in operands)
            is_polynomial = all(operand in polynomial for operand in operands)
            is_polynomial &= _keeps_polynomials(node, constant)
        if is_constant:
            constant.add(node)
        if is_constant or is_polynomial:
            polynomial.add(node)
    return integral.integrand() in polynomial


def _keeps_polynomials(node: Expression, constant: set[Expression]) -> bool:
    if isinstance(node, classes.Division):
        return node.ufl_operands[1] in constant
    if isinstance(node, classes.Conditional):
        return node.ufl_operands[0] in constant
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, classes.IntValue) and int(exponent) >= 0
    return isinstance(node, _KEEP_POLYNOMIALS)
