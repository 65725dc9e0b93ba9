"""Rows for the rounds of adaptive refinement."""

import math
from collections.abc import Callable
from time import perf_counter

import firedrake as fd

from madmm_fd.base.types import Parameters, Record
from madmm_fd.options.chosen import Options
from madmm_fd.problems.problem import Problem, seconds_to_state
from madmm_fd.results.result import ControlResult
from madmm_fd.solve.callbacks import Present
from madmm_fd.solve.rounds import Round
from madmm_fd.tables import timed_solve


def is_asked_for(parameters: Parameters) -> bool:
    return Options(parameters, "").settings.adapt_rtol is not None


def added_columns(problem: Problem, estimate: float | None = None) -> Record:
    """What every row has, in a table with adaptive refinement."""
    vertices = fd.FunctionSpace(problem.mesh, "CG", 1).dim()
    return {"vertices": vertices, "recovered_error_estimate": estimate}


def measure_rounds(
    name: str,
    parameters: Parameters,
    problem: Problem,
    mesh_seconds: float,
    on_row: Callable[[Record], None],
) -> None:
    """From the coarsest mesh of the problem's hierarchy. A row's time is that of all so far."""
    start, before = perf_counter() - seconds_to_state(problem), None

    def add_row(record: Record, present: Present) -> None:
        nonlocal start, before
        if (finished := present.finished_round) is None:
            return
        paused = perf_counter()
        row = _row(name, finished, finished.ended - start, mesh_seconds)
        if before is not None:
            for prefix in ("", "recovered_"):
                row[prefix + "eoc"] = _order(before, row, prefix + "error", problem)
        on_row(before := row)
        start += perf_counter() - paused

    timed_solve.solve(problem, parameters, solver=timed_solve.TableSolver, callback=add_row)


def measure_last_round(problem: Problem, mesh_seconds: float) -> tuple[Record, ControlResult]:
    start, last = perf_counter() - seconds_to_state(problem), list[Round]()

    def keep_round(record: Record, present: Present) -> None:
        last[:] = [present.finished_round]

    result = timed_solve.solve(problem, {}, callback=keep_round)
    return _row(None, last[0], perf_counter() - start, mesh_seconds), result


def _row(name: str | None, finished: Round, seconds: float, mesh_seconds: float) -> Record:
    result, problem, level = finished.result, finished.problem, finished.hierarchy.level
    row = timed_solve.row_of(name, result, problem, level, seconds, mesh_seconds)
    return row | added_columns(problem, result.recovered_error_estimate)


def _order(coarse: Record, fine: Record, key: str, problem: Problem) -> float | None:
    """In the h of a uniform mesh with as many vertices. The largest cell may never be refined."""
    if not (coarse[key] and fine[key]):
        return None
    halvings = math.log(fine["vertices"] / coarse["vertices"]) / problem.mesh.topological_dimension
    return math.log(coarse[key] / fine[key]) / halvings
