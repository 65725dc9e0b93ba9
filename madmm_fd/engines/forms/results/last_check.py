"""Puts an answer into the user's own F, J and bcs, before it may be called converged.

The engine works on rewritten copies of those. This check uses the originals and Firedrake's
`assemble`, so it does not share the rewriting's mistakes.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.restricted import unrestricted
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.statement.state_bounds import place_of_largest
from madmm_fd.statement.values import fill, restored, values_of
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.tuning import Verifying

_ADVICE = (
    "So madmm-fd has misread the problem, and returns no result. Look for a Function or a "
    "condition that is tied to the unknowns in an unusual way, and please report this"
)


class UnsolvedStateError(ValueError):
    """The forms were read correctly, but the state does not make F vanish."""


@dataclass
class Claim:
    """One step of an answer, and what the engine takes F, J and final to be there."""

    state: fd.Function
    controls: list[fd.Function]
    residual: Vector
    objective: float
    previous: fd.Function | None = None
    final: float | None = None
    #: Such as ", in step 3, at time 0.3".
    when: str = ""


class LastCheck:
    """`tolerance` is the share of its terms that the state equation may leave."""

    def __init__(
        self, statement: VariationalStatement, null_vectors: list[Vector], tolerance: float
    ) -> None:
        self._statement, self._null_vectors, self._tolerance = statement, null_vectors, tolerance
        self._comm, self._state = statement.mesh.comm, statement.state
        self._space = unrestricted(self._state.function_space())
        self._inputs = [control.function for control in statement.controls]
        if statement.stepping is not None:
            self._inputs.append(statement.stepping.previous)
        marks = fd.Function(self._state.function_space())
        for bc in statement.bcs:
            bc.set(marks, 1)
        self._is_free = arrays.read_state(marks) == 0
        self._parts = arrays.parts_of(self._space)
        # By step. A state that is zero but for errors keeps the scale of its first check.
        self._terms: dict[str, Vector] = {}

    def verify(self, claim: Claim) -> None:
        """Raises a ValueError that says what differs. Over time, the user's clock must stand at
        the claim's step. Collective."""
        untouched = self._statement.untouched
        with restored([self._state, *self._inputs]):
            self._enter(claim)
            self._verify_boundary_values(claim)
            self._verify_functional("J", untouched.J, claim.objective, claim)
            self._verify_equation(claim)
            if claim.final is not None:
                # There `previous` is the control, if it is one.
                at_end = replace(claim, previous=None)
                self._enter(at_end)
                self._verify_functional("final", untouched.final, claim.final, at_end)

    def initial_state(self, controls: list[fd.Function]) -> fd.Function:
        """From the user's own Functions, whose clock must stand at the start."""
        stepping = self._statement.stepping
        assert stepping is not None
        initial = stepping.previous.copy(deepcopy=True)
        with restored(self._inputs):
            for own, source in zip(self._inputs, controls):
                fill(own, values_of(source))
            for part, formula in zip(initial.subfunctions, stepping.initial or []):
                arrays.interpolate(formula, part)
        return initial

    def _enter(self, claim: Claim, state_by: Vector | float = 0.0, inputs_by: float = 0.0) -> None:
        """Gives the user's Functions the claim's values, changed by these shares."""
        arrays.write_state(self._state, arrays.read_state(claim.state) * (1 + state_by))
        for own, source in zip(self._inputs, [*claim.controls, claim.previous]):
            if source is not None:
                fill(own, [(1 + inputs_by) * values for values in values_of(source)])

    def _residual(self) -> Vector:
        values = arrays.read_state(fd.assemble(self._statement.untouched.F))
        return np.where(self._is_free, values, 0.0)

    def _by_part(self, values: Vector) -> Vector:
        """At each entry, the largest magnitude in its part of the state."""
        sizes = np.empty(values.size)
        for part in self._parts:
            sizes[part] = max(largest(self._comm, np.abs(values[part])), 0.0)
        return sizes

    def _describe(self, values: Vector, allowed: Vector, claim: Claim) -> str | None:
        """How far and where the values are beyond what is allowed, if anywhere."""
        excess = np.where(np.abs(values) <= allowed, 0.0, np.nan_to_num(np.abs(values), nan=np.inf))
        if not anywhere(self._comm, excess):
            return None
        place = place_of_largest(excess, self._space)
        return f"by {largest(self._comm, excess):.3g} {place}{claim.when}"

    def _verify_boundary_values(self, claim: Claim) -> None:
        imposed = self._state.copy(deepcopy=True)
        for bc in self._statement.bcs:
            bc.apply(imposed)
        state, wanted = arrays.read_state(claim.state), arrays.read_state(imposed)
        if miss := self._describe(
            state - wanted, Verifying.agreement * self._by_part(state), claim
        ):
            raise ValueError(f"the last check failed: the state misses bcs {miss}. {_ADVICE}")

    def _verify_functional(
        self, name: str, form: ufl.Form | None, claimed: float, claim: Claim
    ) -> None:
        value = 0.0 if form is None else float(fd.assemble(form))
        if abs(value - claimed) <= Verifying.agreement * abs(value):
            return
        # Its terms may cancel.
        self._enter(claim, state_by=Verifying.nudge)
        terms = abs(float(fd.assemble(form)) - value) / Verifying.nudge
        self._enter(claim)
        if not abs(value - claimed) <= Verifying.agreement * terms:
            raise ValueError(
                f"the last check failed: at the answer{claim.when}, assemble({name}) is "
                f"{value:.9g}, where the solver had {claimed:.9g}. {_ADVICE}"
            )

    def _verify_equation(self, claim: Claim) -> None:
        residual = self._residual()
        # Random, so that the terms of a row do not cancel as they do at the answer.
        random = np.random.default_rng(self._comm.rank).normal(size=residual.size)
        self._enter(claim, state_by=Verifying.nudge * random, inputs_by=Verifying.nudge)
        terms = self._terms[claim.when] = np.maximum(
            self._response(residual), self._terms.get(claim.when, 0.0)
        )
        largest_terms = self._by_part(terms)

        difference = np.where(self._is_free, residual - claim.residual, 0.0)
        allowed = Verifying.agreement * terms + Verifying.rounding * largest_terms
        if miss := self._describe(difference, allowed, claim):
            raise ValueError(
                f"the last check failed: assemble(F) differs from the solver's F {miss}. {_ADVICE}"
            )
        if self._null_vectors:
            self._verify_balance(claim, residual, terms)
        allowed = self._tolerance * largest_terms + Verifying.rounding * largest(self._comm, terms)
        if miss := self._describe(residual, allowed, claim):
            raise UnsolvedStateError(
                f"the last check failed: the state misses F = 0 {miss}. The state equation's "
                "solver claims more than it achieves; choose another in the state_ options"
            )

    def _response(self, residual: Vector) -> Vector:
        change = np.abs(self._residual() - residual) / Verifying.nudge
        return np.where(np.isfinite(change), change, 0.0)

    def _verify_balance(self, claim: Claim, residual: Vector, terms: Vector) -> None:
        """A solver with a null space drops the part of the sources that no state can balance."""
        self._enter(claim, state_by=Verifying.nudge * self._is_free)
        sources = self._response(residual)
        for vector in self._null_vectors:
            weights = np.abs(vector)
            sums = [vector @ residual, weights @ sources, weights @ terms]
            net, gross, all_terms = total(self._comm, sums)
            if abs(net) > self._tolerance * gross + Verifying.rounding * all_terms:
                raise UnsolvedStateError(
                    f"F = 0 has no solution for the control that was found{claim.when}: along a "
                    f"vector of nullspace, {abs(net) / (gross + abs(net)):.2g} of the sources and "
                    "boundary flows do not balance. Write them so that they balance for every "
                    "control, or add a Real part to the state that takes up the difference; or "
                    "drop nullspace, if the equation has none"
                )
