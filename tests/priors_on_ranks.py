"""Priors and posteriors on any number of ranks. As a script, it prints what the test checks."""

import json
from unittest.mock import patch

import firedrake as fd
import numpy as np
from form_reference import listed
from prior_problems import ALL, aquifer, solver_for, wells

import madmm_fd
from madmm_fd.tuning import Posteriors

KINDS = ["several", "numbers with a prior", "seminorm"]


def mesh_on(comm):
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, comm=comm), 1)[-1]


def summary(arguments):
    solver = solver_for(arguments)
    posterior = solver.posterior(solver.solve())
    mean, std = listed(posterior.mean), listed(posterior.std)
    of_state = listed(posterior.std_of(arguments["state"] * fd.dx))
    values = [*map(fd.norm, mean + std), *of_state, posterior.eigenvalues[1]]
    return values, posterior


def survey(mesh):
    found = {kind: summary(ALL[kind](mesh))[0] for kind in KINDS}
    found["bounds"] = summary(aquifer(mesh, lower=-0.3, upper=0.4))[0]
    found["own class"] = summary(ALL["own class"](mesh))[0]
    with patch.multiple(Posteriors, few_entries=0, batch=8):
        found["sampled"] = summary(aquifer(mesh))[0]
    return found


def spread_of_samples(mesh):
    """Over what `std_of` says."""
    arguments = ALL["seminorm"](mesh)
    posterior, x = summary(arguments)[1], fd.SpatialCoordinate(mesh)
    sample = fd.Function(arguments["control"].function_space())
    values = []
    for seed in range(100):
        sample.assign(posterior.sample(seed))
        values.append(fd.assemble(fd.cos(9 * x[0]) * sample * fd.dx))
    return np.std(values) / posterior.std_of(fd.cos(9 * x[0]) * arguments["control"] * fd.dx)


def flat_error(mesh):
    try:
        summary({**ALL["numbers"](mesh), "measurements": wells(mesh, count=2)})
    except ValueError as error:
        return str(error)


if __name__ == "__main__":
    world = fd.COMM_WORLD
    mesh = mesh_on(world)
    report = {**survey(mesh), "spread": spread_of_samples(mesh)}
    report["errors"] = world.allgather(flat_error(mesh))
    posterior = summary(ALL["several"](mesh))[1]
    posterior.save("posterior.h5"), madmm_fd.plot(posterior, "posterior.png")

    ensemble = fd.Ensemble(world, world.size // 2)
    arguments = {**ALL["experiments"](mesh_on(ensemble.comm)), "ensemble": ensemble}
    values, posterior = summary(arguments)
    report["members"] = world.allgather([values, fd.norm(posterior.sample())])
    if world.rank == 0:
        print(json.dumps(report))
