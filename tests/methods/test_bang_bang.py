"""Nearly bang-bang controls, α = 0, and random problems of every kind."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
import random_problems
from common import LEFT, RIGHT, nodal, solve, unit
from reference import Reference

from madmm_fd import ControlProblem, ControlSolver, load

# From an independent interior point solver, with 1,089 vertices.
OBJECTIVES = {1e-5: 0.099924945, 1e-7: 0.071320296, 1e-9: 0.070937690, 1e-12: 0.070933723}
WITHOUT_COST = 0.070933719


def patches(levels=2, **changes):
    target = nodal(
        unit(levels=levels)[-1],
        lambda x, y: np.where(np.sin(5 * x + 2 * y) + np.cos(7 * y) > 0, 1, -1),
    )
    return {"desired_state": target, "lower": -100, "upper": 100, "dirichlet": {1: 0}, **changes}


@cache
def solved(alpha, levels=2):
    return solve(unit(levels=levels), **patches(levels, alpha=alpha))


@pytest.mark.parametrize("alpha", [*OBJECTIVES, 1e-16, 1e-30])
def test_tiny_alpha(alpha):
    result = solved(alpha)
    assert result.objective == pytest.approx(OBJECTIVES.get(alpha, WITHOUT_COST), abs=1e-9)
    assert result.fine_iterations <= 50 and result.optimality_gap is None
    # The reference cannot go lower, and the answer has stopped moving by then.
    reference = Reference(result.mesh, **patches(alpha=max(alpha, 1e-18)))
    control = result.control.dat.data_ro
    exact = reference.solve_by_exchanges(control)
    assert reference.norm(control - exact) < 1e-5 * reference.norm(exact)
    assert np.array_equal(np.abs(control) == 100, np.abs(exact) == 100)


@pytest.mark.full_size
@pytest.mark.parametrize("alpha", [*OBJECTIVES, 0])
def test_sixteen_times_the_vertices_take_at_most_twice_the_iterations(alpha):
    assert solved(alpha, 4).fine_iterations <= 2 * solved(alpha).fine_iterations


def test_no_cost(tmp_path):
    result = solved(0)
    assert result.converged_reason == "CONVERGED_GAP" and result.history[-1]["method"] == "interior"
    assert result.objective == pytest.approx(WITHOUT_COST, abs=1e-9)
    assert 0 < result.optimality_gap < 1e-6 * result.objective
    assert fd.norm(result.recovered_control - result.control) == 0
    result.save(tmp_path / "free.h5")
    assert load(tmp_path / "free.h5").optimality_gap == result.optimality_gap


@pytest.mark.parametrize("steps", [1, 3, 6, 9])
def test_the_gap_is_a_bound_long_before_convergence(steps):
    with pytest.raises(fd.ConvergenceError) as caught:
        solve(unit(levels=2)[-1], {"control_max_it": steps}, **patches(alpha=0))
    result = caught.value.result
    objective = Reference(result.mesh, **patches(alpha=0)).objective(result.control.dat.data_ro)
    assert 0 < objective - WITHOUT_COST + 1e-9 <= result.optimality_gap + 1e-9


def test_no_cost_and_a_target_within_reach():
    """Many controls meet the target on the right half exactly."""
    arguments = patches(alpha=0, observation_region=RIGHT, desired_state=0.1)
    result = solve(unit(levels=2), **arguments)
    assert Reference(result.mesh, **arguments).objective(result.control.dat.data_ro) < 1e-13


def test_no_cost_but_an_l1_term():
    arguments = patches(alpha=0, beta=1e-3, control_region=LEFT)
    result = solve(unit(levels=2), **arguments)
    control = result.control.dat.data_ro
    assert Reference(result.mesh, **arguments).duality_gap(control) < 1e-7 * result.objective
    assert np.isin(control, [-100, 0, 100]).mean() > 0.8


def test_a_sweep_down_to_no_cost_and_back():
    alpha = fd.Constant(1)
    solver = ControlSolver(ControlProblem(unit(levels=2), **patches(alpha=alpha)))
    for value in (1e-5, 0, 1e-9):
        alpha.assign(value)
        assert solver.solve().objective == pytest.approx(
            OBJECTIVES.get(value, WITHOUT_COST), abs=1e-9
        )


@pytest.mark.parametrize("bounds", [{"upper": None}, {"lower": {LEFT: -np.inf, RIGHT: 0}}])
def test_no_cost_needs_both_bounds(bounds):
    with pytest.raises(ValueError, match="alpha must be .* unless lower and upper are both finite"):
        ControlProblem(unit(levels=2), **patches(alpha=0, **bounds))


@pytest.mark.parametrize(
    "name, value",
    [("control_type", "ihadmm"), ("control_newton", "never"), ("control_stop", "paper")],
)
def test_options_that_need_a_cost(name, value):
    with pytest.raises(ValueError, match=f"{name} {value} cannot apply with alpha = 0"):
        solve(unit(levels=2), {name: value}, **patches(alpha=0))


def test_a_poor_direct_solver_is_not_believed():
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_LINEAR_SOLVE.*control_direct_"):
        solve(unit(levels=2), {"control_direct_pc_type": "none"}, **patches(alpha=0))


@pytest.mark.parametrize("seed", range(12))
def test_random_problems(seed):
    result, _ = random_problems.check(seed)
    assert result.fine_iterations <= 100


def test_a_tiny_cost_does_not_let_any_control_pass_for_zero():
    usual, tiny = (
        solve(unit(levels=1), desired_state=1, alpha=alpha, lower=-50, upper=50).control
        for alpha in (1e-14, 1e-40)
    )
    assert fd.errornorm(usual, tiny) < 1e-5 * fd.norm(usual)


def test_a_cost_that_rounding_errors_hide_gets_a_warning(monkeypatch):
    # As if rounding errors had stopped the error bound from falling.
    monkeypatch.setattr("madmm_fd.tuning.Stopping.stalled_exact", 0)
    with pytest.warns(UserWarning, match="lost in rounding errors"):
        result = solve(unit(levels=1), desired_state=1, alpha=1e-40, lower=-50, upper=50)
    assert result.converged_reason == "CONVERGED_GAP" and result.optimality_gap < 1e-6
