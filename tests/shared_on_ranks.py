"""Shared controls on any number of ranks. As a script, it prints what test_shared_mpi checks."""

import json
import re

import firedrake as fd
import time_problems as problems
from form_problems import as_if_huge
from form_reference import listed
from time_problems import SHARING, solve_in_time

import madmm_fd
from madmm_fd.engines.forms.system.sweeps import Sweeps

ALONE = ["every kind"]
SPREAD = ["tomography", "two winds"]
ON_DISK = {"control_memory_limit": 1e5}


def mesh_on(comm):
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, comm=comm), 1)[-1]


def summary(result, arguments):
    controls = [own for u in listed(arguments["control"]) for own in listed(result[u])]
    last = result.state
    while not isinstance(last, fd.Function):
        last = last[-1]
    return [result.objective, *map(fd.norm, controls), fd.norm(last)]


def survey(mesh, kinds, parameters=None, **others):
    found = {}
    for kind in kinds:
        arguments = {**SHARING[kind](mesh), **others}
        with as_if_huge():
            found[kind] = summary(solve_in_time(arguments, parameters), arguments)
    return found


def error_of(arguments):
    try:
        solve_in_time(arguments)
    except ValueError as error:
        return str(error)


def taylor_order(arguments):
    problem = madmm_fd.TimeDependentControlProblem(**arguments)
    engine = madmm_fd.ControlSolver(problem)._engine
    engine.refresh()
    return float(re.search(r"order ([\d.]+)", engine.check_gradient()[-1])[1])


def in_ensemble(world):
    ensemble = fd.Ensemble(world, world.size // 2)
    mesh, solved, improve = mesh_on(ensemble.comm), set(), Sweeps._improve_step

    def noted(self, point, reduction):
        solved.add(point.index // self._chain.steps)
        return improve(self, point, reduction)

    Sweeps._improve_step = noted
    report = survey(mesh, SPREAD, {"control_view": ":view.txt"}, ensemble=ensemble)
    report["solved"] = sorted(solved)
    report["on disk"] = survey(mesh, ["two winds"], ON_DISK, ensemble=ensemble)
    spoilt = problems.loads(mesh, ensemble=ensemble)
    spoilt["experiments"][next(iter(spoilt["experiments"]))][1] = float("inf")
    elsewhere = problems.loads(mesh_on(world), ensemble=ensemble)
    report["errors"] = [error_of(spoilt), error_of(elsewhere)]
    return world.allgather(report)


if __name__ == "__main__":
    mesh = mesh_on(fd.COMM_WORLD)
    report = survey(mesh, ALONE)
    report["order"] = taylor_order(problems.every_kind(mesh))
    arguments = problems.two_winds(mesh)
    solve_in_time(arguments, ON_DISK).save("winds.h5")
    report["members"] = in_ensemble(fd.COMM_WORLD)
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(report))
