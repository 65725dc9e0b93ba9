"""Sweeps that must give back all their memory. Run by test_host.py on one rank and on two."""

import ctypes
import gc
import json
import signal
import sys
from contextlib import suppress
from unittest.mock import patch

import firedrake as fd
from firedrake.petsc import PETSc

from madmm_fd import BlockJacobi, ControlProblem, ControlSolver

COMM = fd.COMM_WORLD
ASSEMBLED_PC = {
    "pc_type": "python",
    "pc_python_type": "firedrake.AssembledPC",
    "assembled_pc_type": "lu",
}


class Heap(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_size_t)
        for name in (
            "arena ordblks smblks hblks mapped usmblks fsmblks allocated free keepcost"
        ).split()
    ]


def bytes_in_use():
    for _ in range(3):
        gc.collect()
        PETSc.garbage_cleanup(COMM)
    libc = ctypes.CDLL(None)
    libc.mallinfo2.restype = Heap
    heap = libc.mallinfo2()
    return COMM.allreduce(heap.mapped + heap.allocated)


def bytes_lost(step):
    """By one call. Caches and MPI's buffers grow in bursts, and a leak in every round."""
    sizes = []
    for _ in range(4):
        for _ in range(3):
            step()
        sizes.append(bytes_in_use())
    return min(after - before for before, after in zip(sizes, sizes[1:])) / 3


def stopped(solver, stop):
    """Solves, while the last rank calls `stop` in mid-cycle. Returns the error's name."""
    apply, calls = BlockJacobi.apply, []

    def apply_and_stop(self, *arguments):
        calls.append(None)
        if len(calls) == 3 and COMM.rank == COMM.size - 1:
            stop(self)
        apply(self, *arguments)

    with patch.object(BlockJacobi, "apply", apply_and_stop):
        try:
            solver.solve()
        except (KeyboardInterrupt, TypeError) as error:
            return type(error).__name__


def ctrl_c(smoother):
    signal.raise_signal(signal.SIGINT)


def fault(smoother):
    smoother._inverse = smoother._inverse.astype(int)  # The wrapper of the C loop refuses this.


def survey(names):
    hierarchy, diffusion = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 2), fd.Constant(1)

    def problem(alpha=1e-2):
        return ControlProblem(hierarchy, desired_state=1, alpha=alpha, upper=3, diffusion=diffusion)

    def solve(parameters, alpha=1e-2):
        ControlSolver(problem(alpha), solver_parameters=parameters).solve()

    def new_data():
        diffusion.assign(3 - float(diffusion))
        solver.solve()

    def failure():
        with suppress(fd.ConvergenceError):
            solve({"control_max_it": 1})

    kept = problem()
    solver, errors = ControlSolver(kept), set()
    sweeps = {
        "new problems": lambda: solve({}),
        "new solvers": lambda: ControlSolver(kept).solve(),
        "new data": new_data,
        "Newton": lambda: solve({"control_newton": "always"}, 1e-3),
        "assembled": lambda: solve({"mat_type": "aij"}),
        "AssembledPC": lambda: solve(ASSEMBLED_PC),
        "no convergence": failure,
        "Ctrl-C": lambda: errors.add(stopped(ControlSolver(problem()), ctrl_c)),
        "error": lambda: errors.add(stopped(ControlSolver(problem()), fault)),
    }
    lost = {name: bytes_lost(sweeps[name]) for name in names or sweeps}
    return {"lost": lost, "errors": COMM.allgather(sorted(map(str, errors)))}


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    PETSc.Sys.Print(json.dumps(survey(sys.argv[1:])))
