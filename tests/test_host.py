"""The program that calls us finds its memory, signals, options and tape as it left them."""

import ctypes
import json
import signal
from concurrent.futures import ThreadPoolExecutor

import firedrake as fd
import leaks
import pytest
from common import TESTS, python, standard, unit
from firedrake.petsc import PETSc
from reference import Reference

from madmm_fd import ControlProblem, ControlSolver
from madmm_fd.base import interrupts


@pytest.mark.full_size
@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc's mallinfo2")
@pytest.mark.parametrize(
    "ranks, sweeps",
    [
        (2, ["Ctrl-C", "error", "new problems"]),
        *(pytest.param(ranks, [], id=f"{ranks}-all") for ranks in (1, 2)),
    ],
)
def test_sweeps_and_interrupts_lose_no_memory(ranks, sweeps):
    report = json.loads(python(TESTS / "leaks.py", *sweeps, ranks=ranks).stdout)
    # One vector of the state-adjoint system has 17 kB.
    assert {name: lost for name, lost in report["lost"].items() if lost > 8000} == {}
    assert report["errors"] == [["KeyboardInterrupt", "TypeError"]] * ranks


@pytest.fixture
def handle():
    """Installs a handler of SIGINT for one test."""
    previous = signal.getsignal(signal.SIGINT)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_leaves_everything_as_it_was():
    arguments, options = standard(unit()[-1]), PETSc.Options().getAll()
    solver = ControlSolver(ControlProblem(unit(), **arguments))
    assert leaks.stopped(solver, leaks.ctrl_c) == "KeyboardInterrupt"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert PETSc.Options().getAll() == options
    Reference(unit()[-1], **arguments).check(solver.solve())


def test_a_handler_that_does_not_raise_does_not_stop_the_solve(handle):
    seen, arguments = [], standard(unit()[-1])
    handle(lambda number, frame: seen.append(number))
    solver = ControlSolver(ControlProblem(unit(), **arguments))
    assert leaks.stopped(solver, leaks.ctrl_c) is None
    assert seen == [signal.SIGINT]


def test_a_second_ctrl_c_does_not_wait():
    survived = 0
    with pytest.raises(KeyboardInterrupt), interrupts.held(fd.COMM_WORLD):
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
            survived += 1
    assert survived == 1 and not interrupts.is_pending()


def test_a_solve_in_another_thread():
    arguments = standard(unit()[-1])
    solver = ControlSolver(ControlProblem(unit(), **arguments))
    with ThreadPoolExecutor(1) as pool:
        Reference(unit()[-1], **arguments).check(pool.submit(solver.solve).result())
