"""Solves with checkpoints in the working directory, for tests/solve/test_checkpoint.py.

    resuming_on_ranks.py ACTION CASE...

`kill` and `kill_writing` end in SIGKILL, and `finish` prints a report.
"""

import json
import os
import resource
import signal
import sys
from unittest.mock import patch

import firedrake as fd
import form_problems
import time_problems
from mpi4py import MPI

from madmm_fd import (
    Constraint,
    ControlProblem,
    ControlSolver,
    TimeDependentControlProblem,
    VariationalControlProblem,
)
from madmm_fd.results.result import listed, solutions_of


def square(levels=1, comm=MPI.COMM_WORLD, **options):
    """A new mesh each time, as a restarted program has."""
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, comm=comm, **options), levels)


def elliptic(hierarchy=None, **others):
    hierarchy = hierarchy or square(2)
    own = {"desired_state": form_problems.target_on(hierarchy[-1]), "alpha": 1e-3, "upper": 9}
    return ControlProblem(hierarchy, **{**own, **others})


def in_forms(arguments):
    kind = TimeDependentControlProblem if "steps" in arguments else VariationalControlProblem
    return kind(**arguments)


def ensemble():
    members = fd.Ensemble(MPI.COMM_WORLD, max(MPI.COMM_WORLD.size // 2, 1))
    return in_forms(time_problems.loads(square(comm=members.comm)[-1], ensemble=members))


def periodic():
    mesh = fd.PeriodicUnitSquareMesh(6, 6, direction="x")
    arguments, (x, y) = form_problems.poisson(mesh), fd.SpatialCoordinate(mesh)
    target = fd.Function(arguments["state"].function_space())
    target.interpolate(fd.cos(2 * fd.pi * x + 1) * y)
    return in_forms({**arguments, "J": (arguments["state"] - target) ** 2 / 2 * fd.dx})


def constrained(mesh):
    """Rows of every kind: a number, nodes, cells, and those of a bound on the state."""
    arguments = form_problems.poisson(mesh, state_lower=-0.12)
    y, u = arguments["state"], arguments["control"]
    limits = [
        Constraint(u * fd.dx, upper=0.4),
        Constraint(y + 0.002 * u, upper=0.2),
        Constraint(fd.grad(y), lower=-1, upper=1),
    ]
    return {**arguments, "constraints": limits}


def case_of(make, **options):
    return lambda: in_forms(make(square(**options)[-1]))


CASES = {
    "elliptic": elliptic,
    "adaptive": lambda: elliptic(square(), desired_state=lambda x: x[0] * x[1], alpha=1e-2),
    "semilinear": case_of(form_problems.semilinear),
    "coupled": case_of(form_problems.coupled),
    "constrained": case_of(constrained),
    "discontinuous": case_of(form_problems.discontinuous),
    "stokes": case_of(lambda mesh: form_problems.stokes(mesh, enclosed=True)),
    "fluxes": case_of(form_problems.mixed_poisson),
    "extruded": lambda: in_forms(form_problems.poisson(form_problems.mesh_of("extruded", 1))),
    "periodic": periodic,
    "heat": case_of(time_problems.heat),
    "every_kind": case_of(time_problems.every_kind),
    "ensemble": ensemble,
}
OPTIONS = {"adaptive": {"control_adapt_rtol": 2e-2}}


def solver_of(problem, path, **options):
    return ControlSolver(problem, solver_parameters={"control_checkpoint": path, **options})


def on_level(level, action, count=1):
    """A callback that acts after so many iterations on that level."""
    seen = []

    def callback(record, result):
        seen.append(record["level"])
        if seen.count(level) == count:
            action()

    return callback


def stop():
    raise StopIteration


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def report(result):
    """Sums that do not depend on the numbering."""
    controls = [f for step in solutions_of(result) for f in listed(step.controls)]
    squares = []
    for function in controls:
        with function.dat.vec_ro as vector:
            squares.append(vector.norm())
    return {"iterations": result.iterations, "values": [result.objective, *squares]}


def errors():
    """A full disk, another problem, and a folder that is not there."""

    def error_of(path, **changes):
        try:
            solver_of(elliptic(**changes), path).solve()
        except (OSError, ValueError) as error:
            return f"{type(error).__name__} {error}"

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
    full = error_of("elliptic")
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    found = [full, error_of("elliptic", alpha=1), error_of("missing/elliptic")]
    return MPI.COMM_WORLD.allgather(found)


def run(action, name):
    if name == "errors":
        return errors()
    solver = solver_of(CASES[name](), name, **OPTIONS.get(name, {}))
    if action == "kill":
        solver.solve(callback=on_level(2, die))
    if action == "kill_writing":
        # The draft is then whole, but has not taken the checkpoint's place.
        with patch("os.fsync", die):
            solver.solve()
    return report(solver.solve())


if __name__ == "__main__":
    action, *names = sys.argv[1:]
    found = {name: run(action, name) for name in names}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
