"""With control_memory_limit, the steps that do not fit are kept on disk."""

import errno
import gc
import os
import re
import tracemalloc

import numpy as np
import pytest
import time_problems as problems
from firedrake import *  # noqa: F403
from form_problems import as_if_huge, mesh_of
from form_reference import flat
from time_problems import SHARING, solve_and_check, solve_in_time

import madmm_fd
from madmm_fd.results.on_disk import FunctionsOnDisk
from madmm_fd.tuning import Learning


def least_limit(arguments):
    with pytest.raises(ValueError, match="control_memory_limit is 10 bytes.* need") as refusal:
        solve_in_time(arguments, {"control_memory_limit": 10})
    return {"control_memory_limit": float(re.search(r"need (\S+)", str(refusal.value))[1])}


KINDS = ["initial state in J and final", "constant field", "mixed initial state", "two starts"]


@pytest.mark.full_size
@pytest.mark.parametrize("kind", [*KINDS, "every kind"])
def test_the_size_that_a_refusal_names_is_enough(kind):
    arguments = SHARING[kind](mesh_of(levels=1))
    result = solve_and_check(arguments, least_limit(arguments))
    assert isinstance(result.state[0] if kind == "two starts" else result.state, FunctionsOnDisk)


def test_with_multigrid():
    arguments = problems.tomography(mesh_of(levels=1))
    with as_if_huge():
        solve_and_check(arguments, least_limit(arguments))


def test_state_bounds_cannot_go_to_disk():
    arguments = problems.spill(mesh_of(levels=1))
    with pytest.raises(ValueError, match="bounds on the state .* need"):
        solve_in_time({**arguments, "state_upper": 0.45}, least_limit(arguments))


@pytest.fixture
def usual_collector():
    """The suite's rare collections would leave Firedrake's cycles of references to pile up."""
    before = gc.get_threshold()
    gc.set_threshold(700, 10, 10)
    yield
    gc.set_threshold(*before)


@pytest.mark.full_size
def test_memory_does_not_grow_with_the_states(tmp_path, monkeypatch, usual_collector):
    """Through the solve, reading, saving and loading."""
    # tracemalloc would count the room that Lanczos's method reserves and never touches.
    monkeypatch.setattr(Learning, "many_modes", 0)
    mesh, peaks = UnitSquareMesh(80, 80), []
    for count in (2, 17, 97):
        arguments = problems.spill(mesh, count, alpha=10)
        limit = least_limit(arguments)
        tracemalloc.start()
        result = solve_in_time(arguments, limit)
        result.save(tmp_path / "long.h5")
        loaded = madmm_fd.load(tmp_path / "long.h5")
        sums = [[flat(state).sum() for state in own.state] for own in (result, loaded)]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_allclose(*sums)
    assert peaks[2] - peaks[1] < 80 * flat(result.state[0]).nbytes / 2


def test_a_result_on_disk_outlives_later_solves():
    arguments = problems.spill(mesh_of(levels=1), alpha=Constant(1e-2))
    problem = madmm_fd.TimeDependentControlProblem(**arguments)
    solver = madmm_fd.ControlSolver(problem, solver_parameters=least_limit(arguments))
    early = []
    first = solver.solve(callback=lambda record, result: early.append(result().objective))
    states = [flat(state) for state in first.state]
    np.testing.assert_allclose([early[-1], solver.solve().objective], first.objective, rtol=1e-8)
    arguments["alpha"].assign(1)
    assert solver.solve(initial_guess=first).objective > first.objective
    np.testing.assert_equal([flat(state) for state in first.state], states)
    np.testing.assert_equal(flat(first.state[1:][-2]), states[-2])


def test_a_full_disk(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    arguments = problems.spill(mesh_of(levels=1))
    limit = least_limit(arguments)
    monkeypatch.setattr(os, "posix_fallocate", refuse)
    with pytest.raises(OSError, match="no room on disk for .* MB .* No space left.* TMPDIR"):
        solve_in_time(arguments, limit)
