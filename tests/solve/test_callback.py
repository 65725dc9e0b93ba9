"""solve(callback=...), for each class of problem."""

import json

import firedrake as fd
import form_problems
import pytest
import time_problems
from common import python, unit

import madmm_fd
from madmm_fd import ControlProblem, ControlSolver

PROBLEMS = {
    "cells": lambda: ControlProblem(unit(), desired_state=1, alpha=1e-2, upper=3),
    "forms": lambda: madmm_fd.VariationalControlProblem(
        **form_problems.semilinear(form_problems.mesh_of())
    ),
    "time": lambda: madmm_fd.TimeDependentControlProblem(
        **time_problems.heat(form_problems.mesh_of(levels=1))
    ),
}


def stop(record, result):
    raise StopIteration


@pytest.mark.parametrize("name", PROBLEMS)
def test_watching_changes_nothing(name):
    problem, seen = PROBLEMS[name](), []
    plain = ControlSolver(problem).solve()
    watched = ControlSolver(problem).solve(callback=lambda row, now: seen.append((row, now())))
    assert [row for row, _ in seen] == watched.history
    assert [row["residual"] for row, _ in seen] == [row["residual"] for row in plain.history]
    for count, (_, result) in enumerate(seen, 1):
        assert result.mesh is problem.mesh and result.iterations == len(result.history) == count
        assert result.converged_reason == "ITERATING"
    assert seen[-1][1].objective == pytest.approx(plain.objective, rel=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_stopping_returns_a_result_to_go_on_from(name):
    solver = ControlSolver(problem := PROBLEMS[name]())
    stopped = solver.solve(callback=stop)
    assert not stopped.converged and stopped.converged_reason == "STOPPED_BY_CALLBACK"
    assert stopped.iterations == 1 and stopped.mesh is problem.mesh
    expected = pytest.approx(ControlSolver(problem).solve().objective, rel=1e-6)
    assert solver.solve(initial_guess=stopped).objective == expected


@pytest.mark.parametrize("kind", [ValueError, FloatingPointError, fd.ConvergenceError])
@pytest.mark.parametrize("options", [{}, {"control_adapt_rtol": 0.05}])
def test_its_error_is_not_taken_for_the_solvers(kind, options):
    def fail(record, result):
        raise kind("my own")

    with pytest.raises(kind, match="my own"):
        ControlSolver(PROBLEMS["cells"](), solver_parameters=options).solve(callback=fail)


def test_each_iteration_of_each_round_is_told_once():
    solver, seen = (
        ControlSolver(PROBLEMS["cells"](), solver_parameters={"control_adapt_rtol": 0.05}),
        [],
    )
    result = solver.solve(callback=lambda record, result: seen.append(record))
    assert [record["iteration"] for record in seen] == list(range(1, result.iterations + 1))
    assert seen[-1] == result.history[-1]
    assert solver.solve(callback=stop).converged_reason == "STOPPED_BY_CALLBACK"


def test_misuse():
    solver, kept = ControlSolver(PROBLEMS["cells"]()), []
    with pytest.raises(TypeError, match="callback must be a function"):
        solver.solve(callback=1)
    solver.solve(callback=lambda record, result: kept.append(result))
    with pytest.raises(RuntimeError, match="before the callback returns"):
        kept[0]()


ON_RANKS = """
import json, firedrake as fd, madmm_fd
problem = madmm_fd.ControlProblem(fd.UnitSquareMesh(4, 4), desired_state=1, alpha=1e-2, upper=3)
solver, comm = madmm_fd.ControlSolver(problem), problem.mesh.comm

def on_last_rank(kind):
    def callback(record, result):
        if comm.rank == comm.size - 1:
            raise kind("mine")
    return callback

seen = [solver.solve(callback=on_last_rank(StopIteration)).converged_reason]
try:
    solver.solve(callback=on_last_rank(ValueError))
except ValueError as error:
    seen.append(str(error))
seen = comm.gather(seen)
if comm.rank == 0:
    print(json.dumps(seen))
"""


@pytest.mark.full_size
def test_one_rank_ends_it_for_all():
    assert (
        json.loads(python("-c", ON_RANKS, ranks=4).stdout) == [["STOPPED_BY_CALLBACK", "mine"]] * 4
    )
