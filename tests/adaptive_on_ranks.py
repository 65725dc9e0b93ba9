"""Adaptive refinement on any number of ranks. As a script, it prints what its test checks."""

import json
import sys

import firedrake as fd
import numpy as np
from closed_forms import adapt, by_keywords, corner, in_forms, plate, true_error

from madmm_fd import ControlProblem, load, plot
from madmm_fd.tuning import Balancing


def summary(result):
    mesh = result.mesh
    cells = mesh.comm.allgather(len(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).dat.data_ro))
    return {
        "objective": result.objective,
        "estimate": result.recovered_error_estimate,
        "imbalance": max(cells) / np.mean(cells),
        "perimeter": fd.assemble(1 * fd.ds(mesh)),
        "iterations": result.fine_iterations,
    }


def lopsided():
    """The singular corner is far from the middle, so one rank would get most of the new cells."""
    mesh = fd.RectangleMesh(24, 6, 4, 1)
    return ControlProblem(mesh, desired_state=lambda x: fd.exp(-20 * x[0] ** 2), alpha=1e-3)


def survey(everything):
    problems = {"lopsided": lopsided(), "corner": by_keywords(*corner())}
    if everything:
        hierarchy, arguments = plate(1)
        problems["plate"] = ControlProblem(hierarchy, **arguments)
        problems["forms"] = in_forms(*corner(), degree=2)
    return problems, {
        name: adapt(own, 1e-4 if name == "forms" else 3e-3) for name, own in problems.items()
    }


def main(everything):
    if everything:  # Spreads the meshes anew in nearly every round.
        Balancing.tolerated = 1.0
    problems, results = survey(everything)
    report = {name: summary(result) for name, result in results.items()}
    report["error"] = true_error(results["corner"], problems["corner"].exact_control)[0]
    results["lopsided"].save("lopsided.h5")
    plot(results["lopsided"], "lopsided.png")
    report["loaded"] = fd.norm(load("lopsided.h5").control) / fd.norm(results["lopsided"].control)
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1] == "all")
