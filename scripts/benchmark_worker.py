"""Times contestants in turns for benchmark.py, and prints a JSON record for each."""

import ctypes
import gc
import json
import re
import signal
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path
from time import perf_counter
from typing import TypeVar

import firedrake as fd
import rivals
from pyadjoint.optimization.optimization import SciPyConvergenceError
from pyadjoint.optimization.tao_solver import TAOConvergenceError

from madmm_fd import ControlProblem, ControlResult, ControlSolver
from madmm_fd.base.types import Expression, Parameters, Record

T = TypeVar("T")
FAILURES = (fd.ConvergenceError, SciPyConvergenceError, TAOConvergenceError)


def solver_for(
    case: rivals.Case,
    hierarchy: fd.HierarchyBase,
    parameters: Parameters | None = None,
    alpha: Expression = None,
    factor: Expression = 1,
) -> ControlSolver:
    target, source, _ = case.data(hierarchy[-1])
    problem = ControlProblem(
        hierarchy,
        desired_state=factor * target,
        source=source,
        alpha=case.alpha if alpha is None else alpha,
        lower=rivals.LOWER,
        upper=rivals.UPPER,
    )
    return ControlSolver(problem, solver_parameters=parameters)


def contestant(name: str, case: rivals.Case, hierarchy: fd.HierarchyBase) -> Callable[[], object]:
    if name in ("madmm", "madmm_mesh_stop"):
        return lambda: solver_for(
            case, hierarchy, {"control_stop": "residual" if name == "madmm" else "mesh"}
        ).solve()
    if name == "madmm_ceiling":
        arguments = rivals.ceiling(case, hierarchy[-1])
        return lambda: ControlSolver(ControlProblem(hierarchy, **arguments)).solve()
    if hasattr(rivals, name):
        return partial(getattr(rivals, name), case, hierarchy)
    alpha, factor = fd.Constant(case.alpha), fd.Constant(1)
    solver = solver_for(case, hierarchy, alpha=alpha, factor=factor)
    solver.solve()
    changes = cycle([(0.5, 1.05), (1, 1)])

    def solve_again() -> ControlResult:
        alpha_change, target_change = next(changes)
        alpha.assign(case.alpha * (alpha_change if name == "new_alpha" else 1))
        factor.assign(target_change if name == "new_target" else 1)
        return solver.solve()

    return solve_again


def memory(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(found[1]) if found else 0


def timed(run: Callable[[], T], limit: float | None) -> tuple[float, T]:
    gc.collect()
    fd.COMM_WORLD.barrier()
    # The signal's default action ends the process, even inside a factorisation.
    signal.setitimer(signal.ITIMER_REAL, limit or 0)
    start = perf_counter()
    outcome = run()
    fd.COMM_WORLD.barrier()
    signal.setitimer(signal.ITIMER_REAL, 0)
    return perf_counter() - start, outcome


def errors(name: str, outcome: object, exact: Expression) -> Record:
    def error(control: Expression) -> float:
        return float(fd.assemble((control - exact) ** 2 * fd.dx(degree=6))) ** 0.5

    if isinstance(outcome, ControlResult) and outcome.state_multiplier is not None:
        return {
            "active": float((outcome.state_multiplier.dat.data_ro != 0).mean()),
            "iterations": list(Counter(record["level"] for record in outcome.history).values()),
        }
    if isinstance(outcome, ControlResult):
        return {
            "error": error(outcome.control),
            "second_order_error": error(outcome.recovered_control),
            "iterations": list(Counter(record["level"] for record in outcome.history).values()),
        }
    return (
        {}
        if outcome is None
        else {"second_order_error" if name.startswith("newton") else "error": error(outcome)}
    )


def main(job: Record) -> None:
    case = rivals.Case(job["alpha"], job["dimension"])
    small = case.hierarchy(2 if case.dimension == 2 else 1)
    for name in job["names"]:
        try:
            timed(contestant(name, case, small), None)
        except FAILURES:
            continue  # Its kernels are compiled all the same.
    mesh_seconds, hierarchy = timed(partial(case.hierarchy, job["levels"]), None)
    vertices = fd.FunctionSpace(hierarchy[-1], "CG", 1).dim()
    # Returns what building the mesh freed, and resets the peak, so that neither hides what a solve
    # needs.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    held = memory("VmRSS")
    runs = {name: contestant(name, case, hierarchy) for name in job["names"]}
    records = {
        name: {"name": name, "vertices": vertices, "mesh_seconds": mesh_seconds} for name in runs
    }
    for repeat in range(job["repeats"]):
        for name, record in records.items():
            if "failure" in record:
                continue
            try:
                seconds, outcome = timed(runs[name], job["limit"])
            except FAILURES as error:
                reason = re.search(r"DIVERGED_\w+", str(error))
                record["failure"] = reason[0] if reason else "did not converge"
            else:
                record["seconds"] = min(seconds, record.get("seconds", seconds))
                if repeat == 0:
                    record.update(first_seconds=seconds, peak_bytes=memory("VmHWM") - held)
                    record.update(errors(name, outcome, case.data(hierarchy[-1])[2]))
                del outcome
            if fd.COMM_WORLD.rank == 0:
                print(json.dumps(record), flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
