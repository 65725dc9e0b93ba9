"""Algebraic multigrid on any number of ranks. As a script, it prints what test_one_mesh checks."""

import json
from unittest.mock import patch

import firedrake as fd
import form_problems as problems
from common import solve, standard

from madmm_fd.tuning import Sizes


def survey():
    """The mesh is large enough for GAMG to coarsen."""
    mesh = fd.UnitSquareMesh(26, 25)
    cases = {
        "small alpha": problems.poisson(mesh, alpha=1e-6),
        "quadratic": problems.poisson(mesh, ("CG", 2)),
        "flux": problems.wall(mesh),
        "smooth": problems.smooth(mesh),
        "elasticity": problems.elasticity(mesh),
        "stokes": problems.stokes(mesh, enclosed=True),
    }
    with problems.as_if_huge(), patch.dict(Sizes.algebraic_coupled, {2: 30}):
        results = {name: problems.solve_forms(arguments) for name, arguments in cases.items()}
        results["cells"] = solve(mesh, **standard(mesh))
    return {name: [found.objective, fd.norm(found.control)] for name, found in results.items()}


if __name__ == "__main__":
    report = survey()
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(report))
