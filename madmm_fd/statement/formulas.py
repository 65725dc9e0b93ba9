"""What can be read from a constraint's formula, and one change that makes it safe to derive."""

from functools import partial

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrands

from madmm_fd.base import internals
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.statement.form_checks import depends_on, terminals_of

# Its root, and the cube of that, are still numbers.
_LEAST_SQUARE = 1e-100


def by_parts(
    formula: Expression, unknowns: list[fd.Function | None]
) -> tuple[list[Expression], list[fd.Function]]:
    """Its components, with each mixed Function taken apart; and the unknowns' parts in them."""
    replacements = {}
    for function in terminals_of(formula):
        if isinstance(function, fd.Function) and len(function.subfunctions) > 1:
            entries = [
                part[index] if index else part
                for part in function.subfunctions
                for index in np.ndindex(part.ufl_shape)
            ]
            replacements[function] = ufl.as_vector(entries)
    whole = expand_derivatives(ufl.replace(formula, replacements))
    pieces = [expand_indices(whole[i] if i else whole) for i in np.ndindex(whole.ufl_shape)]
    parts = [
        part
        for function in unknowns
        if function is not None
        for part in (function.subfunctions if len(function.subfunctions) > 1 else [function])
    ]
    return pieces, [part for part in parts if any(depends_on(own, [part]) for own in pieces)]


def is_uniform(formula: Expression) -> bool:
    """Whether it has one value over the whole mesh."""
    return not any(
        isinstance(own, classes.GeometricQuantity)
        or (isinstance(own, fd.Function) and own.ufl_element().family() != "Real")
        for own in terminals_of(formula)
    )


def needs_facets(formula: Expression) -> bool:
    kinds = (classes.GeometricFacetQuantity, classes.Restricted)
    return any(extract_type(formula, kind) for kind in kinds)


def degree_in_cells(formula: Expression) -> int:
    return int(np.max(estimate_total_polynomial_degree(formula)))


def with_safe_roots(thing: Unchecked) -> Unchecked:
    """A speed or a stress is the root of a square. Where that is 0, its derivative would be 0/0,
    and here it is 0."""
    return map_integrands(partial(_with_safe_roots, known={}), thing)


def _with_safe_roots(node: Expression, known: dict[Expression, Expression]) -> Expression:
    if isinstance(node, classes.Terminal):
        return node
    if node not in known:
        operands = [_with_safe_roots(own, known) for own in node.ufl_operands]
        is_power = isinstance(node, classes.Power) and isinstance(operands[1], classes.FloatValue)
        if isinstance(node, classes.Sqrt) or (is_power and float(operands[1]) == 0.5):
            known[node] = ufl.sqrt(ufl.max_value(operands[0], _LEAST_SQUARE))
        else:
            known[node] = internals.with_operands(node, operands)
    return known[node]
