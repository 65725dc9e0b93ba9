"""Topology optimisation by densities. Each takes a mesh of the unit square."""

from firedrake import *  # noqa: F403
from ufl.domain import extract_unique_domain

from madmm_fd import Constraint


def _filtered(mesh, space, control, radius):
    """The state, its test function and the filtered density, with that filter's equation."""
    W = space * FunctionSpace(mesh, "CG", 1)
    w, density = Function(W), Function(FunctionSpace(mesh, *control)).assign(0.4)
    (y, smooth), (v, s) = split(w), TestFunctions(W)
    w.sub(1).assign(0.4)
    F = (Constant(radius) ** 2 * inner(grad(smooth), grad(s)) + (smooth - density) * s) * dx
    return w, y, v, density, smooth, F


def _arguments(F, J, state, density, bcs, volume=0.4):
    limits = {"lower": 0, "upper": 1, "constraints": [Constraint(density * dx, upper=volume)]}
    return {"F": F, "J": J, "state": state, "control": density, "bcs": bcs, **limits}


def _heat(y, v, density):
    x = SpatialCoordinate(extract_unique_domain(y))
    return ((1e-2 + density**3) * inner(grad(y), grad(v)) - (1 + x[1] ** 2) * v) * dx(degree=3)


def _beam(y, v, density):
    x = SpatialCoordinate(extract_unique_domain(y))
    stiffness = 2 * inner(sym(grad(y)), sym(grad(v))) + div(y) * div(v)
    load = as_vector([0, -conditional(abs(x[1] - 0.5) < 0.125, 1, 0)])
    return (1e-3 + density**3) * stiffness * dx(degree=3) - dot(load, v) * ds(2), load


def heat_with_filter(mesh, control=("DG", 0), radius=0.03):
    w, y, v, density, smooth, F = _filtered(mesh, FunctionSpace(mesh, "CG", 1), control, radius)
    bcs = DirichletBC(w.function_space().sub(0), 0, 1)
    return _arguments(F + _heat(y, v, smooth), y * dx, w, density, bcs)


def heat_with_cost(mesh, weight=1e-3):
    V = FunctionSpace(mesh, "CG", 1)
    y, density = Function(V), Function(V).assign(0.4)
    J = (y + Constant(weight) / 2 * inner(grad(density), grad(density))) * dx
    return _arguments(_heat(y, TestFunction(V), density), J, y, density, DirichletBC(V, 0, 1))


def beam_with_filter(mesh, control=("DG", 0), radius=0.03):
    space = VectorFunctionSpace(mesh, "CG", 1)
    w, y, v, density, smooth, F = _filtered(mesh, space, control, radius)
    equation, load = _beam(y, v, smooth)
    bcs = DirichletBC(w.function_space().sub(0), 0, 1)
    return _arguments(F + equation, dot(load, y) * ds(2), w, density, bcs)


def beam_with_cost(mesh, weight=1e-2):
    V = VectorFunctionSpace(mesh, "CG", 1)
    y, density = Function(V), Function(FunctionSpace(mesh, "CG", 1)).assign(0.4)
    F, load = _beam(y, TestFunction(V), density)
    J = dot(load, y) * ds(2) + Constant(weight) / 2 * inner(grad(density), grad(density)) * dx
    return _arguments(F, J, y, density, DirichletBC(V, 0, 1))


def double_pipe(mesh, control=("CG", 1), q=0.1):
    """Borrvall and Petersson's. The density is 1 in the fluid."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, density = Function(W), Function(FunctionSpace(mesh, *control)).assign(1 / 3)
    (y, p), (v, r), x, q = split(w), TestFunctions(W), SpatialCoordinate(mesh), Constant(q)
    drag = 2.5e4 * (1 - density) * q / (density + q)
    F = drag * dot(y, v) * dx(degree=4) + (inner(grad(y), grad(v)) - p * div(v) - r * div(y)) * dx
    J = drag * dot(y, y) / 2 * dx(degree=4) + inner(grad(y), grad(y)) / 2 * dx
    speed = sum(max_value(1 - (12 * (x[1] - centre)) ** 2, 0) for centre in (0.25, 0.75))
    bcs = DirichletBC(W.sub(0), as_vector([speed, 0]), "on_boundary")
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), constants])
    return {**_arguments(F, J, w, density, bcs, 1 / 3), "nullspace": nullspace}
