"""From the arrays of an answer to the Functions of a result."""

from dataclasses import dataclass, replace
from typing import TypeVar

import firedrake as fd

from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.recovery import pull_on
from madmm_fd.results.details import ControlDetails, MeasureTerm
from madmm_fd.results.solution import Solution
from madmm_fd.statement.fields import snapshot

Item = TypeVar("Item")
#: For each control, its lower and upper bound.
BoundsAsUfl = list[list[Expression | None]]


@dataclass
class Answer:
    control: Vector
    control_multiplier: Vector
    active_set: Vector
    state: Vector
    adjoint: Vector
    state_multiplier: Vector | None

    def in_step(self, index: int, steps: int) -> "Answer":
        def part(values: Vector) -> Vector:
            return values.reshape(steps, values.size // steps)[index]

        present = {name: values for name, values in vars(self).items() if values is not None}
        return replace(self, **{name: part(values) for name, values in present.items()})


class SolutionMaker:
    """For one time step on the finest mesh, whose level must stand at that step's answer."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._statement, self._scattered = discretisation.statement, discretisation.scattered
        self._level = level = discretisation.step_levels[-1]
        blocks = {block.owner: block for block in level.forms.blocks}
        self._pulls = [
            pull_on(blocks[index], level) if alpha else None
            for index, alpha in enumerate(discretisation.alphas)
        ]

    def as_given(self, items: list[Item]) -> Item | list[Item]:
        return items if self._statement.has_list else items[0]

    def bounds(self) -> BoundsAsUfl:
        """With their present values."""
        pairs = [(control.lower, control.upper) for control in self._statement.controls]
        return [[None if field is None else field.snapshot() for field in pair] for pair in pairs]

    def solution(self, answer: Answer, bounds: BoundsAsUfl) -> Solution:
        space, state_multiplier = self._statement.state.function_space(), None
        if answer.state_multiplier is not None:
            state_multiplier = fd.Cofunction(self._level.space.dual(), name="state_multiplier")
            arrays.write(state_multiplier, answer.state_multiplier)
        state = arrays.write_state(fd.Function(space, name="state"), answer.state)
        if len(space) > 1:
            for part, given in zip(state.subfunctions, self._statement.state.subfunctions):
                # Unless the user named it, Firedrake names a part after the whole.
                if not given.name().startswith(self._statement.state.name() + "["):
                    part.rename(given.name())
        return Solution(
            controls=self._scattered(answer.control, "control"),
            control_multipliers=self._scattered(answer.control_multiplier, "control_multiplier"),
            details=self._details(answer, bounds),
            has_list=self._statement.has_list,
            state=state,
            adjoint=arrays.write_state(fd.Function(space, name="adjoint"), answer.adjoint),
            state_multiplier=state_multiplier,
        )

    def _details(self, answer: Answer, bounds: BoundsAsUfl) -> list[ControlDetails]:
        active_sets, details = self._scattered(answer.active_set, "active_set"), []
        for index, control in enumerate(self._statement.controls):
            pull, (lower, upper) = self._pulls[index], bounds[index]
            own = ControlDetails(
                active_set=active_sets[index],
                lower=lower,
                upper=upper,
                terms=[MeasureTerm(m.integral_type(), m.subdomain_id()) for m in control.measures],
                indicator=control.region.indicator,
                pull=None if pull is None else snapshot(pull, self._statement.mesh),
            )
            details.append(own)
        return details
