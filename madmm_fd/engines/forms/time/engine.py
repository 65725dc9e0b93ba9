"""What the forms engine does differently over time, toward the solver and the tables."""

import math

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Expression, Parameters
from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms.engine import FormBackend, FormEngine
from madmm_fd.engines.forms.last_check import Claim, LastCheck
from madmm_fd.engines.forms.solutions import Answer, SolutionMaker
from madmm_fd.engines.forms.time.discretisation import TimeDiscretisation
from madmm_fd.engines.forms.time.reduced import TimeFamily
from madmm_fd.options.chosen import Options
from madmm_fd.results.over_time import result_over_time
from madmm_fd.results.result import ControlResult, Outcome


class TimeBackend(FormBackend):
    kind = TimeDiscretisation
    _discretisation: TimeDiscretisation

    def engine(self, options: Options, appctx: Parameters | None) -> FormEngine:
        return TimeEngine(self._discretisation, options, appctx)

    def distance(self, first: Expression, second: Expression) -> float:
        """In L² over space and time, of two lists with an item for each step."""
        stepping, in_space = self._discretisation.stepping, super().distance
        if not len(first) == len(second) == stepping.steps:
            raise ValueError(f"the problem has {stepping.steps} steps, and a control has not")
        square = sum(in_space(one, other) ** 2 for one, other in zip(first, second))
        return math.sqrt(stepping.step_length() * square)


class TimeEngine(FormEngine):
    family = TimeFamily
    _discretisation: TimeDiscretisation

    def guess(self, result: ControlResult) -> Iterate | None:
        iterate = super().guess(result)
        if iterate is not None:
            iterate.p *= self._discretisation.time_levels[-1].time_step
        return iterate

    def _verify_claims(self, check: LastCheck, iterate: Iterate) -> None:
        """In the first step, the middle one and the last; with a null space, also in the step
        that is furthest from its balance."""
        discretisation = self._discretisation
        level, stepping = discretisation.time_levels[-1], discretisation.stepping
        trajectory, last = level.trajectory, level.steps - 1
        level.move_to(iterate)
        indices = {0, last // 2, last}
        for vector in level.step.transpose_null_vectors:
            imbalances = total(level.comm, trajectory.rows(level.residual()) @ vector)
            indices.add(int(np.abs(imbalances).argmax()))
        initial = stepping.previous.copy(deepcopy=True)
        with stepping.borrowed(discretisation.series) as move_to:
            for index in sorted(indices):
                move_to(index)
                claim = Claim(
                    state=self._state(trajectory.states[index]),
                    controls=discretisation.scattered(trajectory.controls[index], "control"),
                    residual=level.residual_in(index),
                    objective=level.functional(),
                    previous=self._state(trajectory.states[index - 1]) if index else initial,
                    final=level.final() if index == last else None,
                    when=", " + trajectory.when(index),
                )
                check.verify(claim)

    def _result(self, outcome: Outcome, objective: float, answer: Answer) -> ControlResult:
        discretisation, solutions = self._discretisation, []
        level, maker = discretisation.time_levels[-1], SolutionMaker(discretisation)
        answer.adjoint = answer.adjoint / level.time_step
        level.set_adjoint(answer.adjoint)
        trajectory, bounds = level.trajectory, maker.bounds()
        with discretisation.stepping.borrowed(discretisation.series) as move_to:
            for index in trajectory.each_step():
                if discretisation.has_moving_bounds:
                    move_to(index)
                    bounds = maker.bounds()
                solutions.append(maker.solution(answer.in_step(index, level.steps), bounds))
        return result_over_time(
            outcome,
            objective=objective,
            alpha=maker.as_given(discretisation.alphas),
            beta=maker.as_given(discretisation.betas),
            times=trajectory.times.copy(),
            solutions=solutions,
        )
