"""The result of a problem over time, which has a solution for each step."""

from dataclasses import dataclass, field

import numpy as np

from madmm_fd.base.types import Expression
from madmm_fd.results.result import ControlResult, Outcome, PerControl, listed, solutions_of
from madmm_fd.results.solution import Solution

__all__ = ["result_over_time", "solutions_of"]


@dataclass(repr=False, eq=False)
class ResultOverTime(ControlResult):
    """A ControlResult whose functions are lists, with an item for each of `times`."""

    _solutions: list[Solution] = field(kw_only=True)

    @property
    def recovered_control(self) -> list[Expression]:
        """For each step, the pointwise projection of adjoint/α, as UFL."""
        weights = listed(self.alpha), listed(self.beta)
        return [own.as_given(own.recovered(*weights)) for own in self._solutions]

    def _steps(self) -> list[Solution]:
        return self._solutions


def result_over_time(
    outcome: Outcome,
    *,
    objective: float,
    alpha: PerControl[float],
    beta: PerControl[float],
    times: np.ndarray,
    solutions: list[Solution],
) -> ControlResult:
    first = solutions[0]
    prices = [own.state_multiplier for own in solutions]
    return ResultOverTime(
        **vars(outcome),
        control=[own.as_given(own.controls) for own in solutions],
        state=[own.state for own in solutions],
        adjoint=[own.adjoint for own in solutions],
        control_multiplier=[own.as_given(own.control_multipliers) for own in solutions],
        state_multiplier=None if first.state_multiplier is None else prices,
        objective=objective,
        alpha=alpha,
        beta=beta,
        times=np.array(times, dtype=float),
        _details=first.details,
        _solutions=list(solutions),
    )
