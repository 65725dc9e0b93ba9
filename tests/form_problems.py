"""Problems in forms that several test files use. Each takes a mesh and returns the arguments."""

from contextlib import ExitStack, contextmanager
from functools import cache
from unittest.mock import patch

import numpy as np
from firedrake import *  # noqa: F403
from form_reference import FormReference

from madmm_fd import ControlSolver, VariationalControlProblem
from madmm_fd.engines.forms.curvature import supply
from madmm_fd.tuning import Sizes


@contextmanager
def as_if_huge(is_wanted=True):
    """Small meshes get algebraic multigrid and blocks, and a finer model is as dear as in 3D."""
    few = dict.fromkeys((1, 2, 3), 30)
    tables = ("direct_over_time", "small", "algebraic", "blocks", "algebraic_cost")
    tables += ("cycle_from", "cycle_down_to")
    patches = [
        patch.multiple(Sizes, first_model=60, first_model_over_time=30),
        patch.multiple(Sizes, **dict.fromkeys(tables, few)),
        patch.object(supply, "price_of_model", lambda *chains: 150),
    ]
    with ExitStack() as stack:
        for own in patches if is_wanted else []:
            stack.enter_context(own)
        yield


@cache
def mesh_of(shape="triangle", levels=2):
    coarse = {
        "interval": lambda: UnitIntervalMesh(6),
        "triangle": lambda: UnitSquareMesh(4, 4),
        "quadrilateral": lambda: UnitSquareMesh(4, 4, quadrilateral=True),
        "tetrahedron": lambda: UnitCubeMesh(2, 2, 2),
        "hexahedron": lambda: UnitCubeMesh(2, 2, 2, hexahedral=True),
        "extruded": lambda: UnitSquareMesh(2, 2),
    }[shape]()
    hierarchy = MeshHierarchy(coarse, levels)
    if shape == "extruded":
        hierarchy = ExtrudedMeshHierarchy(hierarchy, 1, base_layer=2)
    return hierarchy[-1]


def solve_forms(arguments, parameters=None, **solver_arguments):
    problem = VariationalControlProblem(**arguments)
    return ControlSolver(problem, solver_parameters=parameters, **solver_arguments).solve()


def solve_and_check(arguments, parameters=None, tolerance=1e-5, **solver_arguments):
    result = solve_forms(arguments, parameters, **solver_arguments)
    FormReference(**arguments).check(result, tolerance)
    return result


def target_on(mesh):
    x = SpatialCoordinate(mesh)
    wave = sin(2 * pi * x[0]) * cos(3 * x[len(x) - 1]) + x[0] / 2
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(wave)


def scalar(mesh, state=("CG", 1), control=("CG", 1)):
    V = FunctionSpace(mesh, *state)
    return V, Function(V), Function(FunctionSpace(mesh, *control)), TestFunction(V)


def tracking(F, y, u, bcs, **others):
    J = (y - target_on(y.function_space().mesh())) ** 2 / 2 * dx
    return {"F": F, "J": J, "state": y, "control": u, "bcs": bcs, **others}


def poisson(mesh, state=("CG", 1), control=("CG", 1), **others):
    V, y, u, v = scalar(mesh, state, control)
    F = (inner(grad(y), grad(v)) - u * v) * dx
    bcs = DirichletBC(V, 0, "on_boundary")
    return tracking(F, y, u, bcs, **{"alpha": 1e-4, "lower": -15, "upper": 20, **others})


def convection(mesh, diffusion=0.05):
    V, y, u, v = scalar(mesh, ("CG", 2))
    x = SpatialCoordinate(mesh)
    wind = as_vector([1 + x[1], 0.5 - x[0]])
    F = (Constant(diffusion) * inner(grad(y), grad(v)) + (dot(wind, grad(y)) + y - u) * v) * dx
    return tracking(F, y, u, DirichletBC(V, 0.2, 1), alpha=2e-3, lower=-4, upper=x[1] + 3, beta=0)


def supg(mesh):
    V, y, u, v = scalar(mesh)
    wind = Constant([1, 0.4])
    tested = v + CellDiameter(mesh) / 3 * dot(wind, grad(v))
    F = (1e-4 * inner(grad(y), grad(v)) + (dot(wind, grad(y)) - u) * tested) * dx
    return tracking(F, y, u, DirichletBC(V, 0, (1, 3)), alpha=1e-2, lower=-2, upper=3, beta=0.01)


def discontinuous(mesh):
    V, y, u, v = scalar(mesh, ("DG", 1), ("DG", 0))
    n, penalty = FacetNormal(mesh), 10 / CellDiameter(mesh)
    F = (inner(grad(y), grad(v)) - u * v) * dx
    F += (avg(penalty) * jump(y) * jump(v) - dot(avg(grad(y)), jump(v, n))) * dS
    F += (penalty * y * v - dot(grad(y), n) * v) * ds
    return tracking(F, y, u, None, alpha=1e-4, lower=-15, upper=20)


def elasticity(mesh):
    """Steel, in SI units."""
    V = VectorFunctionSpace(mesh, "CG", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    F = (1.6e11 * inner(sym(grad(y)), grad(v)) + 1.2e11 * div(y) * div(v) - dot(u, v)) * dx
    miss = y - 1e-4 * as_vector([x[0] * x[1], -(x[0] ** 2)])
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V.sub(0), 1e-5, 3)]
    arguments = {"F": F, "J": dot(miss, miss) / 2 * dx, "state": y, "control": u, "bcs": bcs}
    return {**arguments, "alpha": 1e-25, "lower": (-1e7, -2e7), "upper": 3e7}


def stokes(mesh, enclosed=False, reynolds=0):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, u, x = Function(W), Function(VectorFunctionSpace(mesh, "CG", 1)), SpatialCoordinate(mesh)
    (y, q), (v, r) = split(w), TestFunctions(W)
    F = (inner(grad(y), grad(v)) - q * div(v) - r * div(y) - inner(u, v)) * dx
    if reynolds:
        F += Constant(reynolds) * dot(dot(grad(y), y), v) * dx
    miss = y - as_vector([4 * x[1] * (1 - x[1]) * (x[1] - 0.5), x[0] * (0.5 - x[0])])
    arguments = {"F": F, "J": dot(miss, miss) / 2 * dx, "state": w, "control": u, "alpha": 1e-4}
    arguments["bcs"] = DirichletBC(W.sub(0), 0, "on_boundary" if enclosed else (1, 3, 4))
    if enclosed:
        constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
        arguments["nullspace"] = MixedVectorSpaceBasis(W, [W.sub(0), constants])
    return {**arguments, "lower": -5, "upper": 5}


def mixed_poisson(mesh):
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    w, u = Function(W), Function(FunctionSpace(mesh, "DG", 0))
    (flux, y), (tau, v) = split(w), TestFunctions(W)
    F = (dot(flux, tau) + y * div(tau) + (div(flux) + u) * v) * dx
    J = (y - target_on(mesh)) ** 2 / 2 * dx
    bcs = DirichletBC(W.sub(0), Constant([0.5, 0]), 1)
    return {"F": F, "J": J, "state": w, "control": u, "bcs": bcs, "alpha": 1e-3, "upper": 6}


def coupled(mesh):
    """Two species, and controls of three kinds, each with its own cost and bounds."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    w, controls = Function(V * V), [Function(V), Function(V), Function(R)]
    (a, b), (s, t), (source, flux, heater) = split(w), TestFunctions(V * V), controls
    F = (inner(grad(a), grad(s)) + (3 * a - b - source) * s) * dx
    F += (inner(grad(b), grad(t)) + (b - 5 * a - heater) * t) * dx + (b - flux) * t * ds(2)
    return {
        "F": F,
        "J": ((a - target_on(mesh)) ** 2 + (b - 1) ** 2) / 2 * dx,
        "state": w,
        "control": controls,
        "bcs": DirichletBC(w.function_space().sub(0), 0, 1),
        "alpha": [1e-3, 1e-1, 1e-2],
        "beta": [1e-3, 0, 0],
        "lower": [-5, None, 0],
        "upper": [5, 0.5, None],
        "control_measure": [dx, ds(2), dx],
    }


def wall(mesh, **others):
    V, y, u, v = scalar(mesh)
    F = inner(grad(y), grad(v)) * dx - u * v * ds((2, 4))
    arguments = {"alpha": 1e-2, "lower": -0.2, "upper": 0.6, "control_measure": ds((2, 4))}
    return tracking(F, y, u, DirichletBC(V, 0, 1), **{**arguments, **others})


def wall_to_wall(mesh):
    arguments = wall(mesh, alpha=1e-6, lower=-3, upper=3)
    return {**arguments, "J": (arguments["state"] - target_on(mesh)) ** 2 / 2 * ds(3)}


def dirichlet(mesh, **others):
    V, y, u, v = scalar(mesh)
    bcs = [DirichletBC(V, u, (2, 4)), DirichletBC(V, 0.3, 1)]
    arguments = {"alpha": 1e-2, "lower": 0, "upper": 0.7, "control_measure": ds((2, 4))}
    return tracking(inner(grad(y), grad(v)) * dx, y, u, bcs, **{**arguments, **others})


def lid(mesh, reynolds=0):
    """One component of the velocity at a wall."""
    arguments, u = stokes(mesh, reynolds=reynolds), Function(FunctionSpace(mesh, "CG", 2))
    velocities = arguments["state"].function_space().sub(0)
    F = replace(arguments["F"], {arguments["control"]: Constant([0, 0])})
    bcs = [DirichletBC(velocities, as_vector([u, 0]), 4), DirichletBC(velocities, 0, (1, 3))]
    changes = {"F": F, "control": u, "bcs": bcs, "alpha": 1e-2, "control_measure": ds(4)}
    return {**arguments, **changes, "lower": 0, "upper": 0.3}


def heaters(mesh, **others):
    """A vector of numbers, and one that is a boundary value."""
    V, y, _, v = scalar(mesh)
    powers = Function(VectorFunctionSpace(mesh, "R", 0, dim=2))
    level, x = Function(FunctionSpace(mesh, "R", 0)), SpatialCoordinate(mesh)
    F = (inner(grad(y), grad(v)) - (powers[0] * x[0] + powers[1] * x[1] ** 2) * v) * dx
    bcs = [DirichletBC(V, level * x[1], 1), DirichletBC(V, 0, 2)]
    return tracking(F, y, [powers, level], bcs, **{"alpha": 1e-3, "lower": [-0.5, None], **others})


def smooth(mesh, **others):
    """An H¹ seminorm for the only cost."""
    arguments = poisson(mesh, **{"alpha": 0, **others})
    u = arguments["control"]
    return {**arguments, "J": arguments["J"] + Constant(1e-6) / 2 * dot(grad(u), grad(u)) * dx}


def prior(mesh):
    """A gradient is tracked on a part, and the cost is a distance from a prior."""
    arguments = poisson(mesh, alpha=0, lower=None, beta=1e-3)
    y, u, x = arguments["state"], arguments["control"], SpatialCoordinate(mesh)
    part = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x[0] < 0.5, 1, 0))
    miss = grad(y - target_on(mesh))
    return {**arguments, "J": part * dot(miss, miss) / 2 * dx + 1e-3 * (u - 3) ** 2 / 2 * dx}


def sensors(mesh, **others):
    points = np.random.default_rng(0).uniform(0, 1, (12, mesh.geometric_dimension))
    measurements = (points, np.sin(5 * points[:, 0]), np.linspace(0.5, 2, 12))
    return {**poisson(mesh, **{"alpha": 1e-3, **others}), "J": None, "measurements": measurements}


def insulated(mesh):
    """The state is fixed only up to a constant. The control is a flux, so it adds no net source."""
    V, y, u, v = scalar(mesh)
    F = (inner(grad(y), grad(v)) - u * v.dx(0)) * dx
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    return tracking(F, y, u, None, alpha=1e-3, lower=-15, upper=20, nullspace=constants)


def semilinear(mesh, **others):
    V, y, u, v = scalar(mesh)
    F = (inner(grad(y), grad(v)) + 100 * y**3 * v - (u + 10) * v) * dx
    arguments = {"alpha": 1e-4, "lower": -30, "upper": 30, **others}
    return tracking(F, y, u, DirichletBC(V, 0, "on_boundary"), **arguments)
