"""From the arrays of an answer to the Functions of a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import firedrake as fd

from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.results.constraints import state_multiplier, with_null_part
from madmm_fd.engines.forms.results.recovery import pull_on
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.results.details import ControlDetails, MeasureTerm
from madmm_fd.results.on_disk import SolutionsOnDisk
from madmm_fd.results.solution import Solution
from madmm_fd.statement.fields import snapshot

Item = TypeVar("Item")
#: A control's lower and upper bound.
BoundsAsUfl = list[Expression | None]


@dataclass
class Optimum:
    along: Trajectory
    control_multiplier: Vector
    active_set: Vector


@dataclass
class _Control:
    """One control in one step."""

    function: fd.Function
    multiplier: fd.Function
    details: ControlDetails


class SolutionMaker:
    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._statement = discretisation, discretisation.statement
        self._chain, self._step = discretisation.chains[-1], discretisation.finest
        self._pulls = [self._pull(index) for index in range(len(self._statement.controls))]

    def _pull(self, index: int) -> Expression | None:
        """Only a control that one link has to itself follows from that link's adjoint."""
        block = {own.owner: own for own in self._step.forms.blocks}[index]
        has_other_cost = self._discretisation.rates[index] or self._statement.controls[index].prior
        if has_other_cost or self._chain.controls.is_shared(block):
            return None
        return pull_on(block, self._step) if self._discretisation.alphas[index] else None

    def as_given(self, items: list[Item]) -> Item | list[Item]:
        return items if self._statement.has_list else items[0]

    def solutions(self, answer: Optimum) -> Sequence[Solution]:
        """One for each link. Links that share a control share its Functions."""
        chain, in_steps = self._chain, self._controls_in_steps(answer)
        solutions: list[Solution] | SolutionsOnDisk
        solutions = SolutionsOnDisk() if self._step.is_on_disk else []
        for point in answer.along:
            solutions.append(self._solution(point, in_steps[point.index % chain.steps], answer))
        return solutions

    def _controls_in_steps(self, answer: Optimum) -> list[list[_Control]]:
        controls = self._statement.controls
        in_steps: list[list[_Control]] = []
        moves = self._discretisation.moves([f for own in controls for f in (own.lower, own.upper)])
        with self._discretisation.clock.borrowed() as clock:
            for point in answer.along.of(0):
                clock.set(point.index)
                if moves or not in_steps:
                    bounds = self._bounds()
                in_steps.append(
                    [
                        in_steps[0][index]
                        if in_steps and own.is_constant
                        else self._control(index, point, answer, bounds[index])
                        for index, own in enumerate(controls)
                    ]
                )
        return in_steps

    def _bounds(self) -> list[BoundsAsUfl]:
        """With their present values."""
        pairs = [(control.lower, control.upper) for control in self._statement.controls]
        return [[None if field is None else field.snapshot() for field in pair] for pair in pairs]

    def _control(self, index: int, point: Point, answer: Optimum, bounds: BoundsAsUfl) -> _Control:
        control, pull = self._statement.controls[index], self._pulls[index]

        def function(name: str, values: Vector) -> fd.Function:
            in_link = self._chain.controls.in_link(values, point.index)
            return self._discretisation.function_of(index, in_link, name)

        if pull is not None:
            length = self._step.clock.length(point.index)
            prices = [own / length for own in point.prices]
            self._step.enter(
                replace(point, adjoint=self._as_users_see(point, answer), prices=prices)
            )
            pull = snapshot(pull, self._statement.mesh)
        details = ControlDetails(
            active_set=function("active_set", answer.active_set),
            lower=bounds[0],
            upper=bounds[1],
            terms=[MeasureTerm(m.integral_type(), m.subdomain_id()) for m in control.measures],
            indicator=control.region.indicator,
            pull=pull,
            is_constant=control.is_constant,
        )
        multiplier = function("control_multiplier", answer.control_multiplier)
        return _Control(function("control", answer.along.z), multiplier, details)

    def _as_users_see(self, point: Point, answer: Optimum) -> Vector:
        adjoint = with_null_part(self._chain, answer.along, point.index)
        return adjoint / self._step.clock.length(point.index)

    def _solution(self, point: Point, controls: list[_Control], answer: Optimum) -> Solution:
        space = self._statement.state.function_space()
        state = arrays.write_state(fd.Function(space, name="state"), point.state)
        if len(space) > 1:
            for part, given in zip(state.subfunctions, self._statement.state.subfunctions):
                # Unless the user named it, Firedrake names a part after the whole.
                if not given.name().startswith(self._statement.state.name() + "["):
                    part.rename(given.name())
        adjoint = fd.Function(space, name="adjoint")
        return Solution(
            controls=[own.function for own in controls],
            control_multipliers=[own.multiplier for own in controls],
            details=[own.details for own in controls],
            has_list=self._statement.has_list,
            state=state,
            adjoint=arrays.write_state(adjoint, self._as_users_see(point, answer)),
            state_multiplier=state_multiplier(self._chain, answer.along.prices, point.index),
        )
