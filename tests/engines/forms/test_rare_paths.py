"""Problems that need a fallback or a rare branch of the engine, against the independent solvers."""

from contextlib import nullcontext
from itertools import count
from types import SimpleNamespace
from unittest.mock import patch

import constrained_problems
import form_problems as problems
import numpy as np
import pytest
import time_problems
import topology_problems
from firedrake import *
from form_problems import as_if_huge, mesh_of, scalar, solve_and_check, solve_forms, tracking
from form_reference import FormReference

from madmm_fd import ControlSolver, VariationalControlProblem, meshes
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms.curvature import supply
from madmm_fd.engines.forms.linear.blocks import BlockSolver
from madmm_fd.engines.forms.linear.choosing import Linearisation
from madmm_fd.engines.forms.linear.operators import Solved
from madmm_fd.engines.forms.step import newton
from madmm_fd.linear.saddle_point import SaddlePointSolver
from madmm_fd.tuning import Choosing, Constraining, Learning, Sizes, StateSolves

pytestmark = pytest.mark.usefixtures("as_if_large")

ONE_MESH = UnitSquareMesh(14, 13)
TINY = dict.fromkeys((1, 2, 3), 1)


def plus(arguments, name, term):
    """`term` takes the state, the control and the test function."""
    extra = term(arguments["state"], arguments["control"], *arguments["F"].arguments())
    return {**arguments, name: arguments[name] + extra}


def test_a_curved_boundary_gives_the_model_mesh_another_mass_matrix():
    disc = meshes.refine(UnitDiskMesh(1), 2, curved={1: meshes.circle((0, 0), 1)})[-1]
    assert solve_and_check(problems.poisson(disc)).fine_iterations <= 12


@pytest.mark.full_size
def test_a_surface_keeps_its_coarser_meshes():
    sphere = MeshHierarchy(UnitIcosahedralSphereMesh(1), 1)[-1]
    V, y, u, v = scalar(sphere)
    F = (inner(grad(y), grad(v)) + (y - u) * v) * dx
    result = solve_and_check(tracking(F, y, u, None, alpha=1e-3, upper=5))
    assert {record["level"] for record in result.history} == {0, 1}


def test_a_real_datum_follows_to_coarser_meshes():
    rain = Function(FunctionSpace(mesh_of(), "R", 0)).assign(3)
    arguments = plus(problems.poisson(mesh_of()), "F", lambda y, u, v: rain * v * dx)
    assert solve_and_check(arguments).fine_iterations <= 6


@pytest.mark.parametrize("alpha", [1e-2, 1e-3])
def test_a_concave_cost_with_no_model_mesh(alpha):
    arguments = problems.poisson(ONE_MESH, alpha=alpha)
    arguments = plus(arguments, "J", lambda y, u, v: -Constant(4e-3) / 2 * u**2 * dx)
    is_convex = alpha > 4e-3
    with as_if_huge(), nullcontext() if is_convex else pytest.raises(ValueError, match="convex"):
        solve_and_check(arguments)


def test_a_model_that_has_learnt_too_much_starts_afresh():
    arguments = problems.poisson(ONE_MESH, alpha=1e-3)
    with as_if_huge(), patch.object(Learning, "most_vectors", 2):
        assert solve_and_check(arguments).iterations > 3


@pytest.mark.parametrize("most", [12, 0])
def test_a_coarse_space_below_that_of_degree_one_or_none(most):
    arguments = problems.poisson(ONE_MESH, state=("CG", 2), alpha=1e-6)
    with as_if_huge(), patch.object(Sizes, "coarse_space", {2: most}):
        solve_and_check(arguments)


def in_experiments(arguments):
    scale = Constant(1)
    return {**arguments, "J": scale * arguments["J"], "experiments": {scale: [1, 2]}}


@pytest.mark.quick_cases("wide aggregates")
@pytest.mark.parametrize(
    "make",
    [problems.poisson, problems.discontinuous, problems.stokes, problems.insulated],
    ids=["wide aggregates", "discontinuous", "saddle point", "null space"],
)
def test_experiments_with_a_smoothed_coarse_space_or_none(make):
    """Two experiments that differ only in their weight are one with the sum of the weights."""
    arguments = {**make(ONE_MESH), "alpha": 1e-5}
    with as_if_huge(), patch.object(Sizes, "coarse_space_over_links", 12):
        result = solve_forms(in_experiments(arguments))
    expected = solve_forms({**arguments, "alpha": 1e-5 / 3}).control
    assert errornorm(expected, result.control) < 2e-5 * norm(expected)


OVER_TIME = {
    "too large to factorise": (time_problems.turning_wind, {"direct": TINY}),
    "too many factors to keep": (time_problems.turning_wind, {"kept_factors": 0}),
    "uneven steps, one by one": (time_problems.uneven, {"joined_copies": 0}),
}


@pytest.mark.quick_cases("uneven steps, one by one")
@pytest.mark.parametrize("name", OVER_TIME)
def test_steps_that_are_too_large(name, monkeypatch):
    make, sizes = OVER_TIME[name]
    monkeypatch.setattr(supply, "can_factorise_model", lambda chain: False)
    with patch.multiple(Sizes, first_model_over_time=30, **sizes):
        time_problems.solve_and_check(make(mesh_of(levels=1)))


def test_a_rate_beside_a_ceiling_with_too_many_controls_to_write_out(monkeypatch):
    monkeypatch.setattr(Sizes, "dense_controls", 0)
    arguments = time_problems.uneven(mesh_of(levels=1), alpha_rate=1e-5, state_upper=0.3, lower=-30)
    constrained_problems.solve_and_check(arguments)


def test_a_step_to_a_negative_conductivity_is_shortened():
    """With no lower bound, the first full step would jump the pole at 0."""
    V, y, _, v = scalar(mesh_of(levels=1))
    u = Function(FunctionSpace(V.mesh(), "R", 0)).assign(1)
    F = (u * inner(grad(y), grad(v)) - v) * dx
    x = SpatialCoordinate(V.mesh())[0]
    J = (y - 20 * x * (1 - x) / 2) ** 2 / 2 * dx
    arguments = {"F": F, "J": J, "state": y, "control": u, "bcs": DirichletBC(V, 0, (1, 2))}
    assert float(solve_and_check(arguments).control) == pytest.approx(1 / 20, rel=0.05)


@pytest.mark.full_size
def test_a_kink_in_the_equation_with_multigrid():
    def kink(y, u, v):
        return 50 * max_value(y, 0) * v * dx

    solve_and_check(plus(problems.poisson(mesh_of(), alpha=1e-2), "F", kink))


def test_firedrakes_newton_method_takes_over_at_the_start_with_a_point_source():
    arguments = problems.semilinear(UnitSquareMesh(6, 6))
    load = Cofunction(arguments["state"].function_space().dual())
    load.dat.data[20] = 0.3
    arguments["F"] -= load
    expected = solve_forms(arguments).control
    improve, failures = newton.improve_nonlinear_state, [StateEquationError()]

    def fail_once(*given):
        if failures:
            raise failures.pop()
        return improve(*given)

    with patch.object(newton, "improve_nonlinear_state", fail_once):
        assert errornorm(expected, solve_forms(arguments).control) < 2e-5 * norm(expected)


@pytest.mark.parametrize("obstacle", ["few steps", "a failed solve"])
def test_a_step_at_which_newtons_method_fails_is_shortened(obstacle, monkeypatch):
    if obstacle == "few steps":
        monkeypatch.setattr(StateSolves, "most_newton_steps", 3)
    else:
        solve, calls = Linearisation.solve, count()

        def fail_sometimes(self, rhs, reduction, transposed=False):
            if not transposed and next(calls) in (8, 9):
                raise LinearSolveError("singular")
            return solve(self, rhs, reduction, transposed=transposed)

        monkeypatch.setattr(Linearisation, "solve", fail_sometimes)
    solve_and_check(problems.semilinear(UnitSquareMesh(6, 6)))


USERS_SOLVERS = {
    "rigid-body modes": (problems.elasticity, {"ksp_type": "cg", "pc_type": "gamg"}),
    "null space": (problems.insulated, {"ksp_type": "cg", "pc_type": "sor"}),
    "only a smoother": (
        problems.poisson,
        {"mg_levels_pc_type": "python", "mg_levels_pc_python_type": "firedrake.AssembledPC"},
    ),
}


@pytest.mark.parametrize("name", USERS_SOLVERS)
def test_the_users_solver_on_meshes_too_large_to_factorise(name, capfd):
    make, own = USERS_SOLVERS[name]
    with patch.object(Sizes, "direct", {2: 400}):
        solve_and_check(make(mesh_of()), {"state": own, "control_view": None})
    assert "a Firedrake solver" in capfd.readouterr().out


def test_the_users_solver_on_one_large_mesh():
    with as_if_huge():
        solve_and_check(problems.poisson(ONE_MESH), {"state_pc_type": "lu"})


@pytest.mark.full_size
def test_a_vector_state_at_sensors():
    """The data are of a known force, and two numbers can fit them exactly."""
    arguments = problems.elasticity(mesh_of(levels=1))
    y, mesh = arguments["state"], mesh_of(levels=1)
    force = Function(VectorFunctionSpace(mesh, "R", 0, dim=2))
    F, points = replace(arguments["F"], {arguments["control"]: force}), [[0.3, 0.4], [0.8, 0.7]]
    force.dat.data[:] = 2e7, -1e7
    solve(F == 0, y, bcs=arguments["bcs"])
    measurements = points, PointEvaluator(mesh, np.array(points)).evaluate(y)
    known = {"F": F, "J": None, "state": y, "control": force, "bcs": arguments["bcs"]}
    found = solve_forms({**known, "measurements": measurements}).control
    assert found.dat.data_ro.ravel() == pytest.approx([2e7, -1e7], rel=1e-5)


def test_a_scalar_field_bounds_each_component():
    arguments, x = (
        constrained_problems.drift(mesh_of(levels=1)),
        SpatialCoordinate(mesh_of(levels=1)),
    )
    result = solve_forms({**arguments, "upper": x[0] / 2})
    FormReference(**{**arguments, "upper": as_vector([x[0] / 2] * 2)}).check(result)


def test_a_real_bounds_a_real():
    ceiling = Function(FunctionSpace(mesh_of(), "R", 0)).assign(-1)
    arguments = problems.heaters(mesh_of())
    result = solve_forms({**arguments, "upper": [None, ceiling / 2]})
    FormReference(**{**arguments, "upper": [None, -0.5]}).check(result)
    assert float(result.control[1]) == -0.5


def on_inner_facets(mesh):
    V, y, u, v = scalar(mesh)
    F = inner(grad(y), grad(v)) * dx - avg(u * v) * dS
    return tracking(F, y, u, DirichletBC(V, 0, 1), alpha=1e-2, control_measure=dS)


WITHOUT_PULL = {
    "inner facets": on_inner_facets,
    "walls that differ": lambda mesh: plus(
        problems.wall(mesh), "F", lambda y, u, v: u * v / 2 * ds(2)
    ),
    "all walls, and some again": lambda mesh: plus(
        {**problems.wall(mesh), "control_measure": ds}, "F", lambda y, u, v: u * v / 2 * ds
    ),
    "cells and a wall": lambda mesh: plus(problems.poisson(mesh), "F", lambda y, u, v: u * v * ds),
}


@pytest.mark.quick_cases("walls that differ")
@pytest.mark.parametrize("name", WITHOUT_PULL)
def test_a_control_that_is_no_pointwise_projection_is_not_recovered(name):
    result = solve_and_check(WITHOUT_PULL[name](mesh_of(levels=1)))
    assert errornorm(result.recovered_control, result.control) == 0


def test_a_ceiling_on_the_state_of_a_dirichlet_control_by_multigrid():
    arguments = problems.dirichlet(mesh_of(), state_upper=0.45)
    with as_if_huge(), patch.object(Constraining, "cheap_factors", 0):
        constrained_problems.solve_and_check(arguments)


def test_a_cycle_that_fails_the_interior_point_method_gives_way_to_factors(caplog):
    arguments = problems.poisson(mesh_of(), state_upper=0.15)
    hasty = patch.multiple(Choosing, most_active_row_steps=1, most_interior_steps=1)
    with as_if_huge(), patch.object(Constraining, "cheap_factors", 0), caplog.at_level("INFO"):
        with hasty, pytest.raises(ConvergenceError):
            solve_forms(arguments, {"control_max_it": 1})
    assert "factorising for the constraints" in caplog.text


def test_a_guess_is_used_when_the_mesh_decides_when_to_stop():
    solver = ControlSolver(
        VariationalControlProblem(**problems.poisson(mesh_of())),
        solver_parameters={"control_stop": "mesh"},
    )
    exact = solve_forms(problems.poisson(mesh_of()))
    result = solver.solve(initial_guess=exact)
    assert result.error_estimate > 100 * errornorm(exact.control, result.control)


def test_a_point_source_in_the_balance_of_a_null_space():
    arguments = constrained_problems.neumann(mesh_of(levels=1))
    load = Cofunction(arguments["state"].function_space().dual())
    load.dat.data[30] = 0.25
    plain, loaded = (solve_forms({**arguments, "F": arguments["F"] - k * load}) for k in (0, 1))
    assert assemble((loaded.control - plain.control) * dx) == pytest.approx(-0.25, rel=1e-4)


def test_a_hierarchy_that_does_not_know_its_parents_is_one_mesh():
    hierarchy = MeshHierarchy(UnitSquareMesh(4, 4), 1)
    hierarchy.fine_to_coarse_cells[1][:] = -1
    result = solve_and_check(problems.poisson(hierarchy[-1]))
    assert {record["level"] for record in result.history} == {1}


def test_admm_on_a_model_that_is_only_the_cost():
    with as_if_huge():
        solve_and_check(problems.poisson(ONE_MESH, alpha=1e-3), {"control_newton": "never"})


def test_a_residual_that_is_only_rounding_noise_does_not_fail_newtons_method():
    """The equation is y = 1, and no step lowers the residual below its noise."""
    step = SimpleNamespace(comm=COMM_SELF, equations_of=lambda values: values)
    jacobian = SimpleNamespace(solve=lambda rhs, reduction: Solved(rhs, 0.0), apply=np.copy)
    point, noise = SimpleNamespace(state=np.ones(3)), np.full(3, 1e-9)
    newton.improve_nonlinear_state(step, lambda point: noise, point, jacobian, 1e-6)
    assert point.state == pytest.approx(1, abs=1e-8)


def test_a_state_that_newtons_method_does_not_reach_is_never_used(monkeypatch):
    monkeypatch.setattr(StateSolves, "most_newton_steps", 0)
    with pytest.raises(ValueError, match="did not converge in 0 steps"):
        solve_forms(problems.semilinear(UnitSquareMesh(6, 6)))


def test_nan_from_the_optimality_system_is_no_answer(monkeypatch):
    solve = SaddlePointSolver.solve

    def broken(self, *forces):
        found = solve(self, *forces)
        found.u[:] = np.nan
        return found

    monkeypatch.setattr(SaddlePointSolver, "solve", broken)
    with pytest.raises(ConvergenceError, match="failed on the optimality system"):
        solve_forms(problems.poisson(UnitSquareMesh(6, 6), alpha=1e-8))


@pytest.mark.filterwarnings("ignore:multigrid stalls")
def test_a_singular_operator_shows_when_a_stalled_solver_gives_way_to_factors():
    stalling = patch.object(BlockSolver, "solve", side_effect=LinearSolveError("stalled"))
    with as_if_huge(), stalling, pytest.raises(ValueError, match="state operator is singular"):
        solve_forms({**problems.stokes(ONE_MESH), "bcs": None})


def test_a_ceiling_by_multigrid_where_the_control_pushes_both_ways():
    arguments = problems.poisson(mesh_of(), state_upper=0.15)
    arguments = plus(arguments, "F", lambda y, u, v: u * v.dx(0) / 2 * dx)
    with as_if_huge(), patch.object(Constraining, "cheap_factors", 0):
        with patch.object(Choosing, "most_active_row_steps", 1):
            constrained_problems.solve_and_check(arguments)


def test_a_nonlinear_limit_that_no_control_can_reach():
    """The state is 0 on the boundary, whatever the control."""
    arguments = problems.poisson(mesh_of(levels=1))
    limit = constrained_problems.at_least(exp(arguments["state"]), 1.01)
    with pytest.raises(ValueError, match="no control can"):
        solve_forms({**arguments, "constraints": [limit]})


def test_a_layout_from_a_guess_gives_up_a_coarse_model_that_is_not_convex():
    arguments = topology_problems.heat_with_cost(mesh_of(levels=1))
    expected = solve_forms(arguments)
    solver = ControlSolver(VariationalControlProblem(**arguments))
    guess = solve_forms(topology_problems.heat_with_cost(mesh_of(levels=1), weight=2e-3))
    found = solver.solve(initial_guess=guess)
    assert found.objective == pytest.approx(expected.objective, rel=1e-5)


def test_a_tensor_control_is_not_recovered():
    V, y, _, v = scalar(mesh_of(levels=1))
    u = Function(TensorFunctionSpace(V.mesh(), "DG", 0))
    F = (inner(grad(y), grad(v)) - tr(u) * v) * dx
    result = solve_and_check(tracking(F, y, u, DirichletBC(V, 0, 1), alpha=1e-3))
    assert errornorm(result.recovered_control, result.control) == 0


def test_a_number_may_scale_a_boundary_value_that_is_given_by_cell():
    arguments = problems.heaters(mesh_of(levels=1))
    V, level = arguments["state"].function_space(), arguments["control"][1]
    by_cell = Function(FunctionSpace(V.mesh(), "DG", 0)).assign(0.7)
    solve_and_check({**arguments, "bcs": DirichletBC(V, level * by_cell, 1)})
