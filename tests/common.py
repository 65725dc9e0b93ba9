"""Meshes, data and subprocesses that several test files use."""

import os
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

import cores
import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from reference import Reference

from madmm_fd import ControlProblem, ControlSolver

TESTS = Path(__file__).parent
ROOT, MESHES = TESTS.parent, TESTS / "meshes"
LEFT, RIGHT, CORNER, MIDDLE = 11, 12, 21, 22


def with_regions(mesh):
    """Marks the halves x < ½ and x > ½, and within them a corner and a central strip."""
    x = fd.SpatialCoordinate(mesh)
    last = x[len(x) - 1]
    conditions = [
        x[0] < 0.5,
        x[0] > 0.5,
        fd.And(x[0] < 0.25, last < 0.5),
        fd.And(x[0] > 0.5, x[0] < 0.75),
    ]
    flags = [
        fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(c, 1, 0))
        for c in conditions
    ]
    return fd.RelabeledMesh(mesh, flags, [LEFT, RIGHT, CORNER, MIDDLE])


@cache
def unit(shape="triangle", levels=2):
    """A hierarchy on the unit interval, square or cube, with regions."""
    coarse = {
        "interval": lambda: fd.UnitIntervalMesh(16),
        "triangle": lambda: fd.UnitSquareMesh(8, 8),
        "quadrilateral": lambda: fd.UnitSquareMesh(8, 8, quadrilateral=True),
        "tetrahedron": lambda: fd.UnitCubeMesh(4, 4, 4),
        "hexahedron": lambda: fd.UnitCubeMesh(4, 4, 4, hexahedral=True),
    }[shape]()
    return fd.MeshHierarchy(with_regions(coarse), levels)


@cache
def small():
    """Coarse enough for classical ADMM, whose iterations grow like 1/h²."""
    return fd.MeshHierarchy(with_regions(fd.UnitSquareMesh(4, 4)), 1)


def nodal(mesh, values):
    """The P1 function with these values, or those of a function of the array of coordinates."""
    function = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    function.dat.data[:] = values(*points.T) if callable(values) else values
    return function


def by_cell(mesh, values):
    """The piecewise constant function with a value for each cell marker."""
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    for marker, value in values.items():
        function.dat.data_with_halos[mesh.cell_subset(marker).indices] = value
    return function


def wave(*x):
    return np.prod([np.sin(2 * np.pi * axis) for axis in x], axis=0)


def step(*x):
    return np.where(x[0] < 0.45, 1.0, -0.5)


def standard(mesh, target=wave, alpha=1e-4):
    """Arguments of a problem with both bounds active, on finite element data."""
    return {
        "desired_state": nodal(mesh, target),
        "alpha": alpha,
        "lower": nodal(mesh, lambda *x: 50 * (x[0] - 1)),
        "upper": nodal(mesh, lambda *x: 50 * x[0]),
    }


def solve(hierarchy, parameters=None, **arguments):
    return ControlSolver(
        ControlProblem(hierarchy, **arguments), solver_parameters=parameters
    ).solve()


def solve_and_check(hierarchy, parameters=None, *, plain=None, **arguments):
    """Solves, and compares with the reference.

    `plain` restates arguments that the reference cannot read.
    """
    result = solve(hierarchy, parameters, **arguments)
    Reference(result.mesh, **{**arguments, **(plain or {})}).check(result)
    return result


def distance(first, second, measure=fd.dx):
    return np.sqrt(fd.assemble((first - second) ** 2 * measure(degree=6)))


def environment():
    # Without this process's MPI settings, which would make a child take itself for one of its
    # ranks.
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("OMPI_", "PMIX_", "PMI_"))
        or name.startswith(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_CC", "OMPI_CXX"))
    }
    kept.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each child would compile the package again.
    return {
        **kept,
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(TESTS)]),
        "MPLBACKEND": "agg",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        # Looking for a network takes a second.
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "^ofi,uct,openib,tcp",
    }


def python(*words, ranks=1, cwd=None, status=0):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    with cores.all_taken() if ranks > 1 else nullcontext():
        done = subprocess.run(
            [*launcher, sys.executable, *map(str, words)],
            env=environment(),
            cwd=cwd,
            text=True,
            capture_output=True,
            timeout=400,
        )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def command(*words, **options):
    return python("-m", "madmm_fd", *words, **options)


@contextmanager
def command_line(options):
    """Puts options in PETSc's database, and checks that the block leaves it as it was."""
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    try:
        before = database.getAll()
        yield
        assert database.getAll() == before
        assert all(database.getString(name) == str(value or "") for name, value in options.items())
    finally:
        for name in options:
            del database[name]


def five_on_the_left(mesh, family, degree):
    """5 up to x = ½, and infinite beyond."""
    space = fd.FunctionSpace(mesh, family, degree)
    x = fd.SpatialCoordinate(mesh)[0]
    if family in ("DG", "DQ"):
        x = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(x)
    function = fd.Function(space).interpolate(x)
    function.dat.data[:] = np.where(function.dat.data_ro < 0.5 + 1e-9, 5, np.inf)
    return function
