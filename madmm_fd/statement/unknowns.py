"""The Functions whose values a solve changes, under all the names that forms may give them.

`w.sub(0)`, `w.subfunctions[0]` and `w.copy()` hold w's own values, but to UFL they are other
Functions. Left so, they would pass for data.
"""

from collections.abc import Hashable

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators

from madmm_fd.base import internals
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.statement.form_checks import depends_on, terminals_of


class Unknowns:
    """`solved` are the state, the controls and `previous`, and `clocked` the time and the keys
    of a series. Each comes with the words for it in a message."""

    def __init__(self, solved: dict[fd.Function, str], clocked: dict[Expression, str]) -> None:
        self._solved, self._names = solved, {**solved, **clocked}
        self._owners: dict[Hashable, tuple[fd.Function, Expression]] = {}
        for function, name in self._names.items():
            if not isinstance(function, fd.Function):
                continue
            coordinates = internals.storage_of(
                function.function_space().mesh().unique().coordinates
            )
            for place, component in zip(internals.storage_of(function), _components(function)):
                owner, _ = self._owners.setdefault(place, (function, component))
                if owner is not function or place in coordinates:
                    other = "the mesh's coordinates" if owner is function else self._names[owner]
                    raise ValueError(
                        f"{name} shares its values with {other}; use a Function of its own"
                    )

    def resolved(self, name: str, thing: Unchecked) -> Unchecked:
        """A form or a formula, in which each unknown has only its own name."""
        replacements = {}
        for terminal in terminals_of(thing):
            if isinstance(terminal, fd.Function) and terminal not in self._names:
                if (formula := self._formula_for(terminal)) is not None:
                    replacements[terminal] = formula
        if replacements:
            thing = expand_derivatives(ufl.replace(thing, replacements))
        for operator in [] if thing is None else extract_base_form_operators(thing):
            if inside := self.found_in(*operator.ufl_operands):
                raise ValueError(
                    f"{name} has an interpolation or an external operator of {inside}, which "
                    "cannot be differentiated here. Write it as a formula, or make it one more "
                    "part of a mixed state, with an equation of its own"
                )
        return thing

    def found_in(self, *formulas: Expression) -> str | None:
        """The words for a Function that is solved for, if any formula has its values."""
        for terminal in terminals_of(*formulas):
            for place in (
                internals.storage_of(terminal) if isinstance(terminal, fd.Function) else ()
            ):
                if place in self._owners and self._owners[place][0] in self._solved:
                    return self._solved[self._owners[place][0]]
        return None

    def require_data(self, name: str, formula: Unchecked, cure: str = "") -> None:
        """For an argument that is read before the solve."""
        if isinstance(formula, ufl.classes.Expr) and (inside := self.found_in(formula)):
            raise ValueError(
                f"{name} contains {inside}, but must be known before the solve. For the present "
                f"values, use a copy(deepcopy=True){cure}"
            )

    def follows(self, formula: Unchecked, functions: list[Expression]) -> bool:
        """Whether it is a formula of any of these, under any name."""
        is_formula = isinstance(formula, ufl.classes.Expr)
        return is_formula and depends_on(self.resolved("a formula", formula), functions)

    def _formula_for(self, function: fd.Function) -> Expression | None:
        places = internals.storage_of(function)
        if not any(place in self._owners for place in places):
            return None
        entries = np.empty(len(places), dtype=object)
        for index, (place, own) in enumerate(zip(places, _components(function))):
            entries[index] = self._owners[place][1] if place in self._owners else own
        nested = entries.reshape(function.ufl_shape).tolist()
        return ufl.as_tensor(nested) if function.ufl_shape else nested


def _components(function: fd.Function) -> list[Expression]:
    return [function[index] if index else function for index in np.ndindex(function.ufl_shape)]
