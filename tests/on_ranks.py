"""Run by test_mpi.py on two ranks. `survey` also runs there on one, for comparison."""

import json
import sys

import firedrake as fd
import numpy as np
from common import MESHES, TESTS, nodal, solve, standard, step, unit

from madmm_fd import ControlProblem, load, meshes, plot


def summary(result):
    moments = [
        fd.assemble(f * result.control * result.control_measure)
        for f in (result.control, result.state, result.mesh.coordinates[0])
    ]
    return {"numbers": [result.objective, *moments], "iterations": result.fine_iterations}


def survey():
    plate = meshes.from_file(
        MESHES / "plate.msh", 2, curved={"hole": meshes.circle((1.4, 0.5), 0.2)}
    )
    everything = {
        "desired_state": nodal(fd.RectangleMesh(7, 5, 2, 1), lambda x, y: 1 + x * y),
        "beta": 1e-3,
        "lower": 0,
        "upper": {"heater": 60},
        "diffusion": {"heater": 100, "plate": 1},
        "dirichlet": {"left": 0.5},
        "robin": {"walls": (0.2, 0.0)},
        "neumann": {"hole": 0.1},
        "control_region": "heater",
        "observation_region": "plate",
    }
    cube, tiny = unit("tetrahedron", 1), fd.MeshHierarchy(fd.UnitSquareMesh(1, 1), 4)
    no_overlap = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    lean = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8, distribution_parameters=no_overlap), 2)
    # Vertices, of which some lie between the ranks, and points inside cells.
    points = np.r_[np.mgrid[1:8, 1:8].reshape(2, -1).T / 8, np.random.default_rng(0).random((9, 2))]
    return {
        "measured": solve(unit(levels=3), measurements=(points, step(*points.T)), alpha=1e-3),
        "measured once": solve(lean, measurements=([[0.1, 0.2]], [1]), alpha=0, lower=0, upper=1),
        "ceiling": solve(unit(levels=3), **standard(unit(levels=3)[-1]), state_upper=0.2),
        "ceiling, no cost": solve(
            unit(levels=1), desired_state=1, alpha=0, lower=0, upper=9, state_upper=0.4
        ),
        "no overlap": solve(lean, **standard(lean[-1], step)),
        "default": solve(unit(), **standard(unit()[-1], step)),
        "plate": solve(plate, alpha=1e-3, **everything),
        "plate, Newton": solve(plate, alpha=1e-6, **everything),
        "cube": solve(cube, **standard(cube[-1], step, 1e-6)),
        "two cells": solve(tiny, **standard(tiny[-1])),
        "no cost": solve(unit(), **{**standard(unit()[-1], step), "alpha": 0, "beta": 1e-4}),
        "anisotropic": solve(
            unit(levels=3), **standard(unit(levels=3)[-1], step), diffusion=[[1, 0], [0, 1e-3]]
        ),
        "direct": solve(unit(), {"pc_type": "lu"}, **standard(unit()[-1])),
        "one mesh": solve(unit()[-1], **standard(unit()[-1])),
        "admm": solve(
            unit(levels=1),
            {"control_type": "admm", "control_stop": "paper", "control_rtol": 1e-4},
            desired_state=1,
            alpha=1e-2,
            upper=2,
        ),
        "saved on one rank": load(TESTS / "results" / "format-1.h5"),
    }


def errors_seen_by_one_rank():
    last = fd.COMM_WORLD.rank == 1
    spoilt = nodal(unit()[-1], 1.0)
    spoilt.dat.data[:last] = np.nan
    for arguments in (
        {"desired_state": spoilt},
        {"upper": spoilt},
        {"alpha": -1 if last else 1},
        {"lower": 2 if last else 0, "upper": 1},
        {"source": lambda x: x[2 * last]},
    ):
        try:
            ControlProblem(unit(), **{"desired_state": 1, "alpha": 1, **arguments})
        except ValueError as error:
            yield str(error)
    floor = nodal(unit()[-1], lambda x, y: np.where((x == 0.25) & (y == 0.125), 1, -1))
    for bounds in ({"state_lower": floor, "upper": 1}, {"state_lower": floor, "state_upper": 0}):
        try:
            solve(unit(), desired_state=1, alpha=1, **bounds)
        except ValueError as error:
            yield str(error)


if __name__ == "__main__":
    results = survey()
    results["plate"].save("plate.h5")
    results["plate"].save("plate.pvd")
    plot(results["plate"]).savefig("plate.png")
    logs = {name: ":shared log" for name in ("control_converged_reason", "ksp_converged_reason")}
    results["logged"] = solve(unit(), logs, desired_state=1, alpha=1e-2)
    report = {
        "results": {name: summary(result) for name, result in results.items()},
        "errors": fd.COMM_WORLD.gather(list(errors_seen_by_one_rank())),
    }
    if fd.COMM_WORLD.rank == 0:
        json.dump(report, sys.stdout)
