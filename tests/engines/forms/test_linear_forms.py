"""Linear equations with quadratic objectives, against an independent dense solve."""

from functools import partial

import common
import form_problems as problems
import numpy as np
import pytest
from firedrake import *
from form_problems import mesh_of, scalar, solve_and_check, solve_forms
from form_reference import FormReference, flat

from madmm_fd.engines.forms.curvature import costs

pytestmark = pytest.mark.usefixtures("as_if_large")

EQUATIONS = {
    "convection": problems.convection,
    "supg": problems.supg,
    "discontinuous": problems.discontinuous,
    "elasticity": problems.elasticity,
    "stokes": problems.stokes,
    "enclosed stokes": partial(problems.stokes, enclosed=True),
    "mixed poisson": problems.mixed_poisson,
    "coupled": problems.coupled,
    "insulated": problems.insulated,
    "wall": problems.wall,
    "wall to wall": problems.wall_to_wall,
    "dirichlet": problems.dirichlet,
    "lid": problems.lid,
    "heaters": problems.heaters,
    "heaters for free": partial(problems.heaters, alpha=0),
    "smooth": problems.smooth,
    "prior": problems.prior,
    "sensors": problems.sensors,
}


@pytest.mark.quick_cases(
    "enclosed stokes", "coupled", "wall", "dirichlet", "heaters", "heaters for free", "smooth"
)
@pytest.mark.parametrize("name", EQUATIONS)
def test_equations_controls_and_objectives(name):
    assert solve_and_check(EQUATIONS[name](mesh_of())).fine_iterations <= 20


@pytest.mark.parametrize("name", ["wall", "dirichlet", "smooth", "enclosed stokes"])
def test_one_mesh_without_a_hierarchy(name):
    result = solve_and_check(EQUATIONS[name](UnitSquareMesh(7, 6)))
    assert result.iterations <= 3 and result.error_estimate is None


@pytest.mark.parametrize("name", ["wall", "smooth"])
def test_a_mesh_too_large_for_a_factorised_model(name, monkeypatch):
    monkeypatch.setattr(costs, "can_factorise", lambda *arguments: False)
    solve_and_check(EQUATIONS[name](mesh_of()))


@pytest.mark.parametrize(
    "shape, levels, degrees",
    [
        pytest.param("interval", 3, (4, 3), marks=pytest.mark.full_size),
        pytest.param("triangle", 1, (3, 2), marks=pytest.mark.full_size),
        pytest.param("quadrilateral", 2, (1, 1), marks=pytest.mark.full_size),
        pytest.param("tetrahedron", 1, (2, 1), marks=pytest.mark.full_size),
        pytest.param("extruded", 1, (1, 1), marks=pytest.mark.full_size),
        pytest.param("hexahedron", 1, (1, 1), marks=pytest.mark.full_size),
    ],
)
def test_cells_and_degrees(shape, levels, degrees):
    arguments = problems.poisson(mesh_of(shape, levels), *(("CG", degree) for degree in degrees))
    result = solve_and_check(arguments)
    assert {record["level"] for record in result.history} >= {levels - 1, levels}


@pytest.mark.slow_cases("auto-1", "always-2e-09")
@pytest.mark.parametrize("alpha", [1, 1e-6, 2e-9])
@pytest.mark.parametrize("newton", ["auto", "always"])
def test_small_alpha_agrees_with_the_cell_engine(alpha, newton):
    hierarchy = common.unit()
    arguments = problems.poisson(hierarchy[-1], alpha=alpha, lower=-60, upper=90, beta=alpha / 100)
    result = solve_forms(arguments, {"control_newton": newton})
    target, bounds = problems.target_on(hierarchy[-1]), {"lower": -60, "upper": 90}
    other = common.solve(hierarchy, desired_state=target, alpha=alpha, beta=alpha / 100, **bounds)
    for name in ("control", "state", "adjoint", "control_multiplier", "recovered_control"):
        if alpha > 1e-8 or name != "recovered_control":
            ours, theirs = getattr(result, name), getattr(other, name)
            assert norm(ours - theirs) <= 2e-5 * (norm(theirs) + alpha * norm(other.control)), name
    assert result.objective == pytest.approx(other.objective, rel=1e-8)


@pytest.mark.quick_cases("1000000000.0")
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units(scale):
    plain = problems.wall(mesh_of())
    scaled = {**plain, "F": Constant(scale**2) * plain["F"], "J": Constant(scale) * plain["J"]}
    first, second = solve_forms(plain), solve_forms({**scaled, "alpha": scale * plain["alpha"]})
    assert norm(first.control - second.control) <= 1e-5 * norm(first.control)
    assert abs(first.iterations - second.iterations) <= 1


def test_a_region_and_bounds_by_marker():
    mesh = common.unit(levels=1)[-1]
    arguments = problems.poisson(mesh, control_measure=dx(common.LEFT), lower=None, alpha=1e-5)
    upper = common.by_cell(mesh, {common.LEFT: 30})
    y, u, v = (
        arguments["state"],
        arguments["control"],
        TestFunction(arguments["state"].function_space()),
    )
    F = inner(grad(y), grad(v)) * dx - u * v * dx(common.LEFT)
    for bound in ({common.LEFT: 30}, upper):
        result = solve_forms({**arguments, "F": F, "upper": bound})
        FormReference(**{**arguments, "F": F, "upper": 30}).check(result)
    assert assemble(1 * result.control_measure) == pytest.approx(0.5)


def test_a_point_source_as_a_cofunction():
    arguments = problems.poisson(mesh_of())
    load = Cofunction(arguments["state"].function_space().dual())
    load.dat.data[100] = 0.3
    result = solve_forms({**arguments, "F": arguments["F"] - load})
    as_function = load.riesz_representation("L2", solver_options={"pc_type": "lu"})
    F = arguments["F"] - as_function * TestFunction(as_function.function_space()) * dx
    FormReference(**{**arguments, "F": F}).check(result)


@pytest.mark.full_size
def test_a_state_with_a_real_part():
    mesh = mesh_of()
    arguments = problems.insulated(mesh)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
    w, u, (v, s) = Function(W), arguments["control"], TestFunctions(W)
    y, mean = split(w)
    F = (inner(grad(y), grad(v)) + (mean - u) * v + y * s) * dx
    J = (y - problems.target_on(mesh)) ** 2 / 2 * dx
    result = solve_forms({"F": F, "J": J, "state": w, "control": u, "alpha": 1e-3})
    # Without bounds the optimality system is linear.
    Z = W * W
    z = Function(Z)
    (a, b, c, d), (e, f, g, h) = split(z), TestFunctions(Z)
    system = (inner(grad(a), grad(e)) + (b - c / 1e-3) * e + a * f) * dx
    system += (inner(grad(c), grad(g)) + (d + a - problems.target_on(mesh)) * g + c * h) * dx
    solve(system == 0, z)
    assert norm(result.control - c / 1e-3) < 1e-5 * norm(result.control)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}, {"beta": 10}])
def test_an_answer_of_zero(bounds):
    arguments = {**problems.poisson(mesh_of(), lower=None, upper=None), **bounds}
    y, target = arguments["state"], Constant(-1 if bounds else 0)
    assert not flat(solve_forms({**arguments, "J": (y - target) ** 2 * dx}).control).any()


def known_answer(mesh):
    """With convection, so that the adjoint equation differs from the state's."""
    x, y = SpatialCoordinate(mesh)
    V, state, u, v = problems.scalar(mesh)
    wind, exact_state = Constant([3, -1]), x * y * (1 - x) * (1 - y)
    adjoint = 2e-2 * sin(2 * pi * x) * sin(pi * y)
    exact = max_value(min_value(adjoint / 1e-2, 1), -0.5)
    source = -div(grad(exact_state)) + dot(wind, grad(exact_state)) - exact
    target = exact_state - div(grad(adjoint)) - dot(wind, grad(adjoint))
    F = (inner(grad(state), grad(v)) + (dot(wind, grad(state)) - u - source) * v) * dx(degree=4)
    arguments = {
        "F": F,
        "J": (state - target) ** 2 / 2 * dx(degree=4),
        "state": state,
        "control": u,
    }
    bcs = DirichletBC(V, 0, "on_boundary")
    return {**arguments, "bcs": bcs, "alpha": 1e-2, "lower": -0.5, "upper": 1}, exact


@pytest.mark.full_size
def test_rates_the_error_estimate_and_stopping_at_it():
    errors, iterations = [], []
    for levels in (2, 4):
        arguments, exact = known_answer(mesh_of(levels=levels))
        result, early = solve_forms(arguments), solve_forms(arguments, {"control_stop": "mesh"})
        errors.append(
            [common.distance(f, exact) for f in (result.control, result.recovered_control)]
        )
        iterations.append(result.fine_iterations)
        assert 0.5 < result.error_estimate / errors[-1][0] < 2
        assert common.distance(early.control, exact) == pytest.approx(errors[-1][0], rel=0.1)
    assert (np.log2(np.divide(*errors)) / 2 > [1.35, 1.85]).all()
    assert iterations[1] <= iterations[0] and early.converged_reason == "CONVERGED_MESH"


@pytest.mark.full_size
def test_steps_within_the_tolerance_are_sharpened_until_the_gradient_shows_it():
    """Here ‖S‖²/α is about 1000, and ADMM's usual accuracy leaves the residual at 2e-6."""
    mesh = mesh_of(levels=1)
    V, y, u, v = scalar(mesh)
    F = (0.1 * inner(grad(y), grad(v)) + y.dx(0) * v) * dx - u * v * ds(4)
    bcs = DirichletBC(V, 0.1 * SpatialCoordinate(mesh)[1], 1)
    arguments = {"F": F, "J": (y - 1) ** 2 / 2 * dx, "state": y, "control": u, "bcs": bcs}
    others = {"alpha": 1e-3, "lower": 0, "upper": 2, "control_measure": ds(4)}
    assert solve_and_check({**arguments, **others}).fine_iterations < 10
