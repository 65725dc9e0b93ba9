"""The benchmark's problems as engineers bring them: one mesh, 3D, systems and coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import log2

import firedrake as fd
import numpy as np
from firedrake import cos, div, ds, dx, exp, grad, inner, pi, sin, sym
from form_cases import MULTIGRID, Builder, FormCase, scalar_unknowns
from form_contestants import Answer, adjoint_scipy, quasi_newton

from madmm_fd import Constraint
from madmm_fd.base.types import Expression, Parameters

ALGEBRAIC: Parameters = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"}
_CYCLE = {name: MULTIGRID[name] for name in ("pc_type", "mg_levels", "mg_coarse")}
BLOCKS: Parameters = {
    "mat_type": "nest",
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_0": {"ksp_type": "preonly", **_CYCLE},
    "fieldsplit_1": {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": "field_cases.PressureMass",
        "aux_pc_type": "sor",
    },
}


class PressureMass(fd.AuxiliaryOperatorPC):
    def form(self, pc: object, test: Expression, trial: Expression) -> tuple[Expression, None]:
        return -inner(trial, test) * dx, None


@dataclass(frozen=True)
class FieldCase:
    build: Builder
    #: From a factor for the cells along each side.
    mesh: Callable[[float], fd.MeshGeometry]
    #: Whether we are given the forward solve's options.
    has_own_solver: bool = False
    #: It takes the case and a time limit.
    rival: Callable[..., Answer] | None = None


def shaken(dimension: int, cells: int, size: float) -> fd.MeshGeometry:
    """The inner vertices are moved, so that no coarser mesh lies within it."""
    cells = max(round(cells * size), 16 // dimension)
    mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[cells] * dimension)
    points = mesh.coordinates.dat.data
    is_inside = ((points > 1e-9) & (points < 1 - 1e-9)).all(axis=1)
    mixer = np.random.default_rng(1).uniform(size=(dimension, dimension))
    points[is_inside] += 0.15 / cells * np.sin(1e4 * points[is_inside] @ mixer)
    return mesh


def refined(coarse: Callable[[], fd.MeshGeometry], levels: int, size: float) -> fd.MeshGeometry:
    return fd.MeshHierarchy(coarse(), max(levels + round(log2(size)), 1))[-1]


def target_in(space: fd.FunctionSpace) -> fd.Function:
    x = fd.SpatialCoordinate(space.mesh())
    return fd.Function(space).interpolate(sin(2 * pi * x[0]) * sin(pi * x[1]) + x[len(x) - 1] / 2)


def _misfit(state: fd.Function) -> Expression:
    return (state - target_in(state.function_space())) ** 2 / 2 * dx


def heated(mesh: fd.MeshGeometry) -> FormCase:
    """A source in a body whose conductivity varies, and which loses heat through one wall."""
    space, y, u, v = scalar_unknowns(mesh)
    conductivity = 1 + fd.SpatialCoordinate(mesh)[0]
    F = (conductivity * inner(grad(y), grad(v)) - u * v) * dx + 5 * y * v * ds(2)
    return FormCase(
        F, _misfit(y), y, u, [fd.DirichletBC(space, 0, (1, 3))], 1e-4, (-25, 35), ALGEBRAIC
    )


def inclusion(mesh: fd.MeshGeometry, degree: int, contrast: float) -> FormCase:
    """A source in a body whose core may conduct far better than the rest."""
    space, x = fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    y, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    in_core = fd.conditional(abs(x[0] - 0.5) + abs(x[1] - 0.4) < 0.3, contrast, 1)
    conductivity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(in_core)
    F, bcs = (conductivity * inner(grad(y), grad(v)) - u * v) * dx, fd.DirichletBC(space, 0, (1, 3))
    return FormCase(F, _misfit(y), y, u, [bcs], 1e-4, (-25, 35), ALGEBRAIC)


def bracket(mesh: fd.MeshGeometry) -> FormCase:
    """A steel cantilever, bent to a shape by a traction on its top."""
    space, x = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    shape = fd.as_vector([0, 1e-5 * x[0] * (x[2] - 0.5), 2e-5 * sin(1.2 * x[0])])
    miss = y - fd.Function(space).interpolate(shape)
    energy = 1.6e11 * inner(sym(grad(y)), sym(grad(v))) + 1.2e11 * div(y) * div(v)
    return FormCase(
        F=(energy + 7.7e4 * v[2]) * dx - inner(u, v) * ds(6),
        J=inner(miss, miss) / 2 * dx,
        state=y,
        control=u,
        bcs=[fd.DirichletBC(space, 0, 1)],
        alpha=1e-22,
        bounds=(-4e5, 4e5),
        parameters={**MULTIGRID, "ksp_type": "cg"},
        measure=ds(6),
    )


def tank(mesh: fd.MeshGeometry) -> FormCase:
    """Stokes flow in a cube with an open top, stirred by a force."""
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    state, u = fd.Function(space), fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    (y, p), (v, q), x = fd.split(state), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)
    flow = fd.as_vector([sin(2 * pi * x[1]) * sin(pi * x[0]), cos(3 * x[0]) * x[2], x[0] - 0.5])
    miss = y - fd.Function(u.function_space()).interpolate(flow)
    F = (inner(grad(y), grad(v)) - p * div(v) - q * div(y) - inner(u, v)) * dx
    walls = [fd.DirichletBC(space.sub(0), 0, (1, 2, 3, 4, 5))]
    return FormCase(F, inner(miss, miss) / 2 * dx, state, u, walls, 1e-4, (-25, 25), BLOCKS)


def lid(mesh: fd.MeshGeometry) -> FormCase:
    """The control is the Dirichlet value on three walls."""
    (space, y, u, v), walls = scalar_unknowns(mesh), (1, 2, 4)
    F, bcs = inner(grad(y), grad(v)) * dx, [fd.DirichletBC(space, u, walls)]
    return FormCase(F, _misfit(y), y, u, bcs, 1e-3, (-1, 1.5), MULTIGRID, measure=ds(walls))


def cheap(mesh: fd.MeshGeometry) -> FormCase:
    """A source that costs next to nothing."""
    space, y, u, v = scalar_unknowns(mesh)
    F = (inner(grad(y), grad(v)) + (3 * y.dx(0) - u) * v) * dx
    bcs = [fd.DirichletBC(space, 0, "on_boundary")]
    return FormCase(F, _misfit(y), y, u, bcs, 1e-7, (-60, 80), MULTIGRID)


def aquifer(mesh: fd.MeshGeometry) -> FormCase:
    """The logarithm of a conductivity, from noisy heads in 100 wells, with an H¹ cost."""
    (space, y, u, v), random = scalar_unknowns(mesh), np.random.default_rng(3)
    wells = random.uniform(0.05, 0.95, (100, 2))
    heads = wells[:, 1] + 0.1 * np.sin(np.pi * wells[:, 1]) * np.cos(4 * wells[:, 0])
    return FormCase(
        F=exp(u) * inner(grad(y), grad(v)) * dx(degree=2),
        J=(1e-3 * inner(grad(u), grad(u)) + 1e-2 * u**2) / 2 * dx,
        state=y,
        control=u,
        bcs=[fd.DirichletBC(space, 0, 3), fd.DirichletBC(space, 1, 4)],
        alpha=0,
        bounds=(None, None),
        parameters=MULTIGRID,
        measurements=(wells, heads + random.normal(0, 0.005, 100)),
    )


def basin(mesh: fd.MeshGeometry) -> FormCase:
    """`aquifer` under a Matérn prior, with the wells weighed by their noise."""
    from firedrake.adjoint import AutoregressiveCovariance

    case = aquifer(mesh)
    assert case.measurements is not None
    space, measurements = case.control.function_space(), (*case.measurements, np.array(0.005**-2))
    prior = (fd.Function(space), AutoregressiveCovariance(space, 0.2, 0.5, 4))
    return replace(case, J=None, measurements=measurements, others={"prior": prior})


def ceiling(mesh: fd.MeshGeometry) -> FormCase:
    """A bound on the state, with convection."""
    space, y, u, v = scalar_unknowns(mesh)
    F = (0.2 * inner(grad(y), grad(v)) + (y.dx(0) - u) * v) * dx
    bcs, others = [fd.DirichletBC(space, 0, "on_boundary")], {"state_upper": 0.5}
    return FormCase(F, _misfit(y), y, u, bcs, 1e-3, (None, None), MULTIGRID, others=others)


def tissue(mesh: fd.MeshGeometry) -> FormCase:
    """`heated`, with a bound on the state too."""
    return replace(heated(mesh), parameters=MULTIGRID, others={"state_upper": 0.6})


def sink(mesh: fd.MeshGeometry) -> FormCase:
    """Where to put a limited amount of a good conductor."""
    space, y, u, v = scalar_unknowns(mesh)
    return FormCase(
        F=((0.02 + u) * inner(grad(y), grad(v)) - v) * dx,
        J=(y + 1e-3 * inner(grad(u), grad(u)) / 2) * dx,
        state=y,
        control=u.assign(0.3),
        bcs=[fd.DirichletBC(space, 0, (1, 3))],
        alpha=0,
        bounds=(0, 1),
        parameters=MULTIGRID,
        others={"constraints": [Constraint(u * dx, upper=0.4)]},
    )


square = partial(refined, partial(fd.UnitSquareMesh, 16, 16))
_cube = partial(refined, partial(fd.UnitCubeMesh, 4, 4, 4))
_beam = partial(refined, partial(fd.BoxMesh, 12, 3, 3, 4.0, 1.0, 1.0), 3)

CASES = {
    "sheet": FieldCase(heated, partial(shaken, 2, 400), rival=quasi_newton),
    "block": FieldCase(heated, partial(shaken, 3, 40), rival=quasi_newton),
    "quadratic": FieldCase(partial(inclusion, degree=2, contrast=1), partial(shaken, 3, 20)),
    "materials": FieldCase(partial(inclusion, degree=1, contrast=1e3), partial(shaken, 3, 40)),
    "bracket": FieldCase(bracket, _beam, rival=quasi_newton),
    "tank": FieldCase(tank, partial(_cube, 2), has_own_solver=True, rival=quasi_newton),
    "tank_default": FieldCase(tank, partial(_cube, 2)),
    "lid": FieldCase(lid, partial(square, 5)),
    "cheap": FieldCase(cheap, partial(square, 5)),
    "aquifer": FieldCase(aquifer, partial(square, 4)),
    "basin": FieldCase(basin, partial(square, 4)),
    "ceiling": FieldCase(ceiling, partial(square, 4)),
    "tissue": FieldCase(tissue, partial(_cube, 3)),
    "sink": FieldCase(sink, partial(square, 4), rival=adjoint_scipy),
}
