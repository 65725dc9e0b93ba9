"""From the arrays of an answer to the Functions of a result."""

from dataclasses import dataclass
from typing import TypeVar

import firedrake as fd

from madmm_fd.base.types import Expression, Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.results.recovery import pull_on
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


class SolutionMaker:
    def __init__(self, discretisation: Discretisation) -> None:
        self._statement, self._scattered = discretisation.statement, discretisation.scattered
        self._schedule, self._chain = discretisation.schedule, discretisation.chains[-1]
        self._step = step = discretisation.finest
        blocks = {block.owner: block for block in step.forms.blocks}
        self._pulls = [
            pull_on(blocks[index], step) if alpha else None
            for index, alpha in enumerate(discretisation.alphas)
        ]

    def as_given(self, items: list[Item]) -> Item | list[Item]:
        return items if self._statement.has_list else items[0]

    def solutions(self, answer: Answer) -> list[Solution]:
        """One for each step."""
        chain, controls = self._chain, self._statement.controls
        moves = self._schedule.moves([f for own in controls for f in (own.lower, own.upper)])
        along = chain.along(Iterate(answer.control, answer.control, answer.state, answer.adjoint))
        multipliers, active_sets = map(
            chain.controls.in_steps, (answer.control_multiplier, answer.active_set)
        )
        solutions, bounds = [], self._bounds()
        with self._schedule.borrowed() as move_to:
            for point, multiplier, active_set in zip(along, multipliers, active_sets):
                if moves:
                    move_to(point.index)
                    bounds = self._bounds()
                prices = answer.state_multiplier
                prices = None if prices is None else chain.rows(prices)[point.index]
                own = Answer(
                    point.control, multiplier, active_set, point.state, point.adjoint, prices
                )
                # Each control's formula is copied from the step's Functions.
                self._step.enter(point)
                solutions.append(self._solution(own, bounds))
        return solutions

    def _bounds(self) -> BoundsAsUfl:
        """With their present values."""
        pairs = [(control.lower, control.upper) for control in self._statement.controls]
        return [[None if field is None else field.snapshot() for field in pair] for pair in pairs]

    def _solution(self, answer: Answer, bounds: BoundsAsUfl) -> Solution:
        space, state_multiplier = self._statement.state.function_space(), None
        if answer.state_multiplier is not None:
            state_multiplier = fd.Cofunction(self._step.space.dual(), name="state_multiplier")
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
