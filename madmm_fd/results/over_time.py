"""What an engine needs for problems over time: to make their results, and to take them apart."""

import numpy as np

from madmm_fd.results.result import ControlResult, Outcome, PerControl, ResultOverTime, solutions_of
from madmm_fd.results.solution import Solution

__all__ = ["result_over_time", "solutions_of"]


def result_over_time(
    outcome: Outcome,
    *,
    objective: float,
    alpha: PerControl[float],
    beta: PerControl[float],
    times: np.ndarray,
    solutions: list[Solution],
) -> ControlResult:
    """`solutions` has an item for each of `times`."""
    values = {**vars(outcome), "objective": objective, "alpha": alpha, "beta": beta}
    return ResultOverTime.of(values, times, solutions)
