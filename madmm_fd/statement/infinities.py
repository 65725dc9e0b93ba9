"""Functions with infinite coefficients, which is how a bound is lifted in part of the domain.

Firedrake evaluates a Function as a sum of coefficients times basis functions, where 0 × ∞ and
∞ − ∞ give NaN. So the infinite coefficients are kept apart. A Function is infinite wherever the
basis function of one of them is not zero, and elsewhere has the value that the others give it.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from madmm_fd.base.parallel import anywhere
from madmm_fd.statement.watch import live_terminals

# Stands for infinity in a result's bounds, since users' kernels assume finite numbers.
HUGE = 1e300
# A formula of that is still beyond this.
_INFINITE_FROM = 1e100
# A basis function below this is zero but for rounding.
_NEGLIGIBLE = 1e-8


def with_infinities(bound: np.ndarray) -> np.ndarray:
    """In place of the values that stand for them."""
    return np.where(np.abs(bound) >= _INFINITE_FROM, np.copysign(np.inf, bound), bound)


@dataclass
class Split:
    """A Function with 0 for its infinite coefficients, and their reach.

    `reach` maps a sign to a Function that is not zero just where the value is that sign × ∞.
    """

    finite: fd.Function
    reach: dict[int, fd.Function]


def split(function: fd.Function) -> Split:
    """Without infinite coefficients, `finite` is the Function itself. Collective."""
    comm = function.function_space().mesh().comm
    arrays = [part.dat.data_ro for part in function.subfunctions]
    reach = {}
    for sign in (1, -1):
        masks = [values == sign * np.inf for values in arrays]
        if anywhere(comm, [mask.any() for mask in masks]):
            # Uneven weights, so that basis functions of opposite signs do not cancel.
            random = np.random.default_rng(0)
            weights = [mask * random.uniform(1, 1.1, mask.shape) for mask in masks]
            reach[sign] = with_values(function, weights)
    if not reach:
        return Split(function, {})
    finite = [np.where(np.isinf(values), 0, values) for values in arrays]
    return Split(with_values(function, finite), reach)


def with_values(function: fd.Function, arrays: list[np.ndarray]) -> fd.Function:
    """A new Function like this one, with an array of coefficients for each subfunction."""
    # Not function.copy, which fails on a component of a vector Function.
    space = fd.FunctionSpace(function.function_space().mesh(), function.ufl_element())
    made = fd.Function(space)
    for part, values in zip(made.subfunctions, arrays):
        part.dat.data[...] = values
    return made


def copy_of(function: fd.Function) -> fd.Function:
    return with_values(function, [part.dat.data_ro for part in function.subfunctions])


def infinite_where_reached(sign: int, reach: np.ndarray) -> np.ndarray:
    """What to add to the finite part's values, given those of a reach at the same points."""
    return np.where(np.abs(reach) > _NEGLIGIBLE, sign * np.inf, 0.0)


def guarded(expression: Expr, infinity: float = np.inf) -> Expr:
    """The expression in a form that Firedrake can evaluate, for its present values. Collective."""
    replacements = {}
    for terminal in live_terminals(expression):
        if isinstance(terminal, fd.Function) and (parts := split(terminal)).reach:
            replacements[terminal] = parts.finite + sum(
                _where_reached(reach, fd.Constant(sign * infinity))
                for sign, reach in parts.reach.items()
            )
    return ufl.replace(expression, replacements) if replacements else expression


def _where_reached(reach: Expr, value: fd.Constant) -> Expr:
    if not reach.ufl_shape:
        return fd.conditional(abs(reach) > _NEGLIGIBLE, value, 0.0)
    rest = (slice(None),) * (len(reach.ufl_shape) - 1)
    rows = [reach[(row, *rest)] for row in range(reach.ufl_shape[0])]
    return ufl.as_tensor([_where_reached(row, value) for row in rows])
