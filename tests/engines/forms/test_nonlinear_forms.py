"""Nonlinear equations, unknown coefficients, and objectives that are not quadratic."""

import re
from functools import partial

import form_problems as problems
import numpy as np
import pytest
from firedrake import *
from form_problems import mesh_of, scalar, solve_and_check, solve_forms, target_on, tracking
from form_reference import FormReference, flat

pytestmark = pytest.mark.usefixtures("as_if_large")


def quasilinear(mesh):
    V, y, u, v = scalar(mesh)
    F = ((1 + 10 * y**2) * inner(grad(y), grad(v)) - u * v) * dx
    return tracking(F, y, u, DirichletBC(V, 0, 1), alpha=1e-3, lower=-8, upper=10, beta=1e-3)


def radiating(mesh):
    """In kelvin. Nothing but the radiation fixes the temperature."""
    V, y, u, v = scalar(mesh)
    y.assign(300)
    F = (20 * inner(grad(y), grad(v)) - u * v) * dx + 5.67e-8 * (y**4 - 300**4) * v * ds
    J = (y - 800 - 100 * target_on(mesh)) ** 2 / 2 * dx
    return {"F": F, "J": J, "state": y, "control": u, "alpha": 1e-6, "lower": 0, "upper": 1.5e5}


def observed(arguments, truth):
    """The state that a control causes."""
    start = flat(arguments["control"])
    state = FormReference(**arguments).solve_state(truth)
    measured = arguments["state"].copy(deepcopy=True)
    arguments["state"].zero()
    arguments["control"].dat.data[:] = start
    assert np.isfinite(state).all()
    return measured


def conductivity(mesh):
    V, y, u, v = scalar(mesh)
    u.assign(1)
    F = (u * inner(grad(y), grad(v)) - 10 * v) * dx
    arguments = {
        "F": F,
        "J": None,
        "state": y,
        "control": u,
        "bcs": DirichletBC(V, 0, "on_boundary"),
    }
    measured = observed(arguments, 2 + flat(target_on(mesh)))
    J = (y - measured) ** 2 / 2 * dx + 1e-5 / 2 * inner(grad(u), grad(u)) * dx
    return {**arguments, "J": J, "lower": 0.1, "upper": 2.5}


def reaction_rate(mesh):
    V, y, u, v = scalar(mesh, control=("DG", 0))
    F = (inner(grad(y), grad(v)) + (u * y - 20) * v) * dx
    return tracking(F, y, u, DirichletBC(V, 0, 1), alpha=1e-5, lower=0, upper=150)


def two_numbers(mesh, start=(1, 1)):
    """A conductivity and a reaction rate from three sensors, with no cost and no bounds."""
    V, y, _, v = scalar(mesh)
    u = Function(VectorFunctionSpace(mesh, "R", 0, dim=2))
    u.dat.data[:] = start
    F = (u[0] * inner(grad(y), grad(v)) + (u[1] * y - 1) * v) * dx
    arguments = {"F": F, "J": None, "state": y, "control": u, "bcs": DirichletBC(V, 0, 1)}
    points = np.array([[0.1, 0.5], [0.4, 0.2], [0.9, 0.7]])
    values = PointEvaluator(mesh, points).evaluate(observed(arguments, np.array([0.2, 3.0])))
    return {**arguments, "measurements": (points, values)}


def robust_misfit(mesh):
    arguments = problems.poisson(mesh)
    miss = arguments["state"] - target_on(mesh)
    return {**arguments, "J": (miss**2 / 2 + miss**4) * dx}


CASES = {
    "semilinear": problems.semilinear,
    "quasilinear": quasilinear,
    "radiating": radiating,
    "conductivity": conductivity,
    "reaction rate": reaction_rate,
    "quartic misfit": robust_misfit,
    "navier-stokes": partial(problems.stokes, enclosed=True, reynolds=300),
    "navier-stokes at a wall": partial(problems.lid, reynolds=300),
}


@pytest.mark.quick_cases("semilinear")
@pytest.mark.parametrize("name", CASES)
def test_a_local_minimiser_is_reached(name):
    assert solve_and_check(CASES[name](mesh_of())).fine_iterations <= 20


@pytest.mark.full_size
@pytest.mark.parametrize("start", [(1, 1), (10, 0.1), (0.01, 30)])
def test_numbers_are_recovered_from_afar(start):
    result = solve_forms(two_numbers(mesh_of(), start))
    np.testing.assert_allclose(result.control.dat.data_ro, [0.2, 3], rtol=1e-5)


@pytest.mark.full_size
def test_steps_do_not_grow_with_the_mesh():
    counts = [solve_forms(problems.semilinear(mesh_of(levels=n))).fine_iterations for n in (3, 4)]
    assert counts[1] <= counts[0] <= 6


def bratu(mesh, target):
    """−y″ = u exp(y) has no solution for u above 3.5138."""
    V, y, _, v = scalar(mesh)
    u = Function(FunctionSpace(mesh, "R", 0))
    F = (inner(grad(y), grad(v)) - u * exp(y) * v) * dx(degree=4)
    bcs = DirichletBC(V, 0, "on_boundary")
    return {
        "F": F,
        "J": None,
        "state": y,
        "control": u,
        "bcs": bcs,
        "measurements": ([0.5], [target]),
    }


@pytest.mark.full_size
def test_a_control_without_a_state_shortens_the_step():
    # The first Gauss-Newton step asks for u = 8. The exact solution has u = 8 (acosh t / t)².
    result, t = solve_forms(bratu(mesh_of("interval", 4), 1.0)), np.exp(0.5)
    assert float(result.control) == pytest.approx(8 * (np.arccosh(t) / t) ** 2, rel=2e-4)


@pytest.mark.full_size
def test_a_start_at_a_maximum_is_left():
    mesh = mesh_of("interval", 4)
    arguments = bratu(mesh, 1.0)
    y, u, (v,) = arguments["state"], arguments["control"], arguments["F"].arguments()
    result = solve_forms({**arguments, "F": (inner(grad(y), grad(v)) - u**2 * v) * dx})
    assert abs(float(result.control)) == pytest.approx(8**0.5, rel=1e-5)


def test_no_cost_with_bounds():
    arguments = problems.poisson(mesh_of(), alpha=0)
    result, reference = solve_forms(arguments), FormReference(**arguments)
    control = flat(result.control)
    gradient = reference.linearised(control)[2]
    gap = np.maximum(gradient * (control + 15), gradient * (control - 20)).sum()
    assert gap < 1e-6 * result.objective and 0 < result.optimality_gap < 1e-6 * result.objective

    arguments = problems.semilinear(mesh_of(), alpha=0)
    result, reference = solve_forms(arguments), FormReference(**arguments)
    control = flat(result.control)
    gradient = reference.linearised(control)[2]
    assert (np.abs(gradient) * 30 + gradient * control).sum() < 1e-5 * result.objective
    assert result.optimality_gap is None


@pytest.mark.slow_cases("conductivity")
@pytest.mark.parametrize("make", [problems.semilinear, problems.dirichlet, conductivity])
def test_the_taylor_test(make, capfd):
    solve_forms(make(mesh_of()), {"control_check_gradient": None})
    assert float(re.search(r"order (\S+)", capfd.readouterr().out)[1]) == pytest.approx(2, abs=0.1)


def test_a_forward_problem_that_fails_at_the_start():
    arguments = bratu(mesh_of("interval", 4), 1.0)
    arguments["control"].assign(5)
    with pytest.raises(ValueError, match="state equation cannot be solved at the start"):
        solve_forms(arguments)


def test_a_form_that_is_not_differentiable_at_the_start():
    arguments = problems.poisson(mesh_of())
    y, (v,) = arguments["state"], arguments["F"].arguments()
    with pytest.raises(ValueError, match="not differentiable"):
        solve_forms({**arguments, "F": arguments["F"] + sqrt(y**2) * v * dx})


@pytest.mark.full_size
def test_downward_curvature_across_active_bounds_does_not_slow_the_steps():
    mesh = mesh_of()
    arguments = problems.semilinear(mesh, alpha=1e-3, lower=-2, upper=2)
    strip = conditional(SpatialCoordinate(mesh)[0] < 0.25, 1, 0)
    J = arguments["J"] - 0.02 * strip * arguments["control"] ** 2 * dx
    assert solve_and_check({**arguments, "J": J}).fine_iterations <= 8
