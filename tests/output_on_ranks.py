"""Run by test_output_mpi.py on two ranks. Rank 0 prints what each rank saw."""

import json
import os
import resource
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from common import TESTS, five_on_the_left, nodal, solve
from constrained_results import constrained, summary

from madmm_fd import ControlProblem, ControlSolver, load, plot, table

WORLD = fd.COMM_WORLD


def failed_writes(result):
    """The errors when one rank may write only a few bytes, as on a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for name, rank, limit in (
        ("a.pvd", 0, 50),
        ("a.pvd", 1, 500),
        ("a.h5", 0, 50_000),
        ("a.h5", 1, 50_000),
    ):
        result.save(name)
        before = Path(name).read_bytes()
        if WORLD.rank == rank:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        try:
            result.save(name)
        except OSError:
            yield Path(name).read_bytes() == before
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def moved_data(comm):
    """The objective with data from a mesh that moves, and a bound that is infinite in places."""
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, comm=comm), 1)
    other = fd.RectangleMesh(8, 8, 3, 3, originX=-1, originY=-1, comm=comm)
    points = other.coordinates.dat.data
    solver = ControlSolver(
        ControlProblem(
            hierarchy,
            desired_state=nodal(other, lambda x, y: x + 2),
            alpha=1e-3,
            upper=five_on_the_left(hierarchy[0], "DG", 1),
        )
    )
    solver.solve()
    points += 0.8
    return solver.solve().objective


def on_the_last_rank_alone():
    """Everything that writes, while rank 0 takes no part."""

    def problem(levels):
        mesh = fd.UnitSquareMesh(4, 4, comm=fd.COMM_SELF)
        return ControlProblem(fd.MeshHierarchy(mesh, levels), desired_state=1, alpha=1e-3)

    rows = table(problem, 1)
    os.environ["MADMM_FD_RENEW_TABLES"] = "1"
    rows.assert_matches("alone.json")
    rows.plot().savefig("alone-table.png")
    result = ControlSolver(problem(1)).solve()
    result.save("alone.pvd")
    result.save("alone.h5")
    plot(load("alone.h5", comm=fd.COMM_SELF)).savefig("alone.png")
    return moved_data(fd.COMM_SELF)


def drawn_on_a_periodic_line():
    result = solve(fd.PeriodicUnitIntervalMesh(8), desired_state=1, alpha=1, reaction=1)
    return [np.asarray(axes.lines[0].get_xdata()).tolist() for axes in plot(result).axes[:1]]


def constraints_from_one_rank():
    constrained().save("constrained.h5")
    loaded = load(TESTS / "results" / "format-4.h5")
    marks = {axes.get_title(): axes.lines for axes in plot(loaded, experiment=1).axes}
    return summary(loaded), [
        own.get_xydata().tolist() for own in marks.get("t = 1.75: constraint 1", [])
    ]


if __name__ == "__main__":
    result = solve(fd.UnitSquareMesh(8, 8), desired_state=1, alpha=1e-3)
    result.save("R&D é.pvd")
    seen = WORLD.gather(
        {
            "kept": list(failed_writes(result)),
            "objective": moved_data(WORLD),
            "line": drawn_on_a_periodic_line(),
            "constraints": constraints_from_one_rank(),
            "alone": on_the_last_rank_alone() if WORLD.rank else None,
        }
    )
    if WORLD.rank == 0:
        json.dump(seen, sys.stdout)
