"""Bounds on the state of a ControlProblem."""

import firedrake as fd
import numpy as np
import pytest
from bounded_reference import BoundedReference
from common import LEFT, RIGHT, nodal, solve, standard, unit
from random_observed import check_bounded, check_conflict

from madmm_fd import ControlProblem, ControlSolver, load
from madmm_fd.defaults import DIRECT
from madmm_fd.engines.cells.linear.krylov import StateAdjointSolver
from madmm_fd.methods import choosing


def square():
    return unit(levels=1)


def bump(*x):
    return np.prod([np.sin(np.pi * axis) for axis in x], axis=0)


def ceiling(mesh, **changes):
    return {"desired_state": nodal(mesh, bump), "alpha": 1e-4, "state_upper": 0.3, **changes}


def at_centre(mesh, value, elsewhere):
    return nodal(mesh, lambda *x: np.where(np.isclose(x, 0.5).all(axis=0), value, elsewhere))


def solve_and_check(hierarchy, parameters=None, **arguments):
    result = solve(hierarchy, parameters, **arguments)
    BoundedReference(result.mesh, **arguments).check(result)
    return result


@pytest.fixture(params=["newton", "interior"])
def method(request, monkeypatch):
    """Each of the two methods alone."""
    monkeypatch.setattr(choosing, "is_crawling", lambda *_: request.param == "interior")
    return request.param


@pytest.mark.parametrize(
    "shape",
    [
        "interval",
        "quadrilateral",
        "tetrahedron",
        pytest.param("hexahedron", marks=pytest.mark.full_size),
    ],
)
def test_every_cell_shape(shape):
    hierarchy = unit(shape, 1)
    result = solve_and_check(hierarchy, **ceiling(hierarchy[-1]))
    assert result.state_multiplier.dat.data_ro.max() > 0


@pytest.mark.slow_cases("newton-dirichlet robin")
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"beta": 1e-3},
        {"control_region": LEFT, "observation_region": RIGHT},
        {"measurements": ([[0.3, 0.3], [0.6, 0.2]], [1, -1], [0.01, 0.02])},
        {"dirichlet": {1: 0.1}, "robin": {2: (1.0, 0.5)}},
    ],
    ids=lambda more: " ".join(more),
)
def test_all_four_bounds(more, method):
    mesh = square()[-1]
    bounds = {"state_lower": nodal(mesh, lambda x, y: -0.05 - x / 10), "state_upper": 0.1}
    result = solve_and_check(square(), **standard(mesh), **bounds, **more)
    assert result.history[-1]["method"] == method
    assert result.state_multiplier.dat.data_ro.any()


def test_a_ceiling_that_holds_where_the_control_is_on_its_bound():
    # The multiplier is not unique there, and Newton's method may have to hand over.
    solve_and_check(square(), desired_state=1, alpha=1e-4, lower=0, upper=20, state_upper=0.5)


def test_a_floor_that_is_active_at_one_point_has_a_dirac_multiplier(method):
    # With y = 1 at the centre, p = −m G and u = p/α, for the Green's function G with ‖G‖² = 1/48.
    # The floor is a parabola, which lies below that state everywhere else. Nothing is observed.
    hierarchy, alpha = unit("interval"), 0.3
    floor = nodal(hierarchy[-1], lambda x: 1 - 8 * (x - 0.5) ** 2)
    result = solve(hierarchy, measurements=([0.5], [0], [0]), alpha=alpha, state_lower=floor)
    control = nodal(result.mesh, lambda x: 24 * np.minimum(x, 1 - x))
    multiplier = at_centre(result.mesh, -48 * alpha, 0)
    assert result.control.dat.data_ro == pytest.approx(control.dat.data_ro, abs=1e-4)
    assert result.state_multiplier.dat.data_ro == pytest.approx(multiplier.dat.data_ro, rel=1e-5)
    assert result.objective == pytest.approx(24 * alpha)


def test_a_dirac_multiplier_in_two_dimensions():
    # On the unit square, G(x, centre) has the squared norm Σ 4/(π⁴ (j² + k²)²) over odd j and k.
    odd = np.arange(1, 400, 2)
    expected = np.pi**4 / 4 / (1 / np.add.outer(odd**2, odd**2) ** 2).sum()
    errors = []
    for levels in (1, 3):
        hierarchy = unit(levels=levels)
        upper = at_centre(hierarchy[-1], -1, np.inf)
        nothing = ([[0.5, 0.5]], [0], [0])
        result = solve(hierarchy, measurements=nothing, alpha=1, state_upper=upper)
        multiplier = result.state_multiplier.dat.data_ro
        assert np.count_nonzero(multiplier) == 1
        errors.append(abs(multiplier.sum() / expected - 1))
    assert errors[1] < errors[0] / 10 < 3e-3


def test_a_ceiling_that_holds_everywhere(method):
    # The answer is y = 1 and u = c y, so p = α c and the multiplier is (y_d − 1 − α c²) dx.
    arguments = {"desired_state": 3, "alpha": 0.1, "reaction": 2, "dirichlet": {}}
    result = solve(square(), **arguments, state_upper=1)
    assert result.control.dat.data_ro == pytest.approx(2, rel=1e-5)
    volumes = fd.assemble(fd.TestFunction(result.state.function_space()) * fd.dx).dat.data_ro
    assert result.state_multiplier.dat.data_ro == pytest.approx(1.6 * volumes, rel=1e-3)


def test_an_answer_of_zero(method):
    result = solve(square(), desired_state=1, alpha=1e-3, state_upper=0)
    assert np.abs(result.control.dat.data_ro).max() < 1e-8


def test_a_control_of_zero_under_a_ceiling_that_never_acts():
    """β is large enough to keep the control at zero, which its steps only tend to."""
    result = solve(square(), desired_state=1, alpha=1e-3, beta=1, state_upper=1)
    assert not result.control.dat.data_ro.any() and not result.state_multiplier.dat.data_ro.any()


def test_a_solve_that_fails_proves_no_conflict(monkeypatch):
    monkeypatch.setattr(StateAdjointSolver, "solve_state_operator", lambda self, load: None)
    hierarchy = unit(levels=0)
    floor = at_centre(hierarchy[-1], 0.08, -1)  # u = 1 gives 0.074.
    arguments = {"desired_state": 0, "alpha": 1e-2, "lower": 0, "upper": 1, "state_lower": floor}
    with pytest.raises(fd.ConvergenceError):
        solve(hierarchy, {"control_max_it": 30}, **arguments)


def test_bounds_that_meet(method):
    mesh = square()[-1]
    bounds = {
        "state_lower": at_centre(mesh, 0.2, -np.inf),
        "state_upper": at_centre(mesh, 0.2, 0.3),
    }
    solve_and_check(square(), **ceiling(mesh, **bounds))


def test_bounds_that_never_act_change_nothing():
    arguments = standard(square()[-1])
    result = solve(square(), **arguments, state_lower=-1e20, state_upper=np.inf)
    assert not result.state_multiplier.dat.data_ro.any()
    free = solve(square(), **arguments)
    assert free.state_multiplier is None
    assert result.control.dat.data_ro == pytest.approx(free.control.dat.data_ro, abs=1e-3)


def test_without_a_cost():
    arguments = ceiling(square()[-1], alpha=0, lower=0, upper=12)
    result = solve(square(), **arguments)
    assert BoundedReference(result.mesh, **arguments).gap(result) <= 1e-6 * result.objective
    assert result.optimality_gap <= 1e-6 * result.objective


@pytest.mark.parametrize(
    "parameters", [DIRECT, {"pc_type": "jacobi", "ksp_max_it": 3}, {"control_rtol": 1e-9}]
)
def test_other_options(parameters):
    solve_and_check(square(), parameters, **ceiling(square()[-1], upper=9))


def test_a_sweep_a_file_and_a_guess(tmp_path):
    height = fd.Constant(0.3)
    arguments = ceiling(square()[-1], state_upper=height)
    solver = ControlSolver(ControlProblem(square(), **arguments))
    for value in (0.3, 0.31, 2, 0.1):
        height.assign(value)
        result = solver.solve()
        BoundedReference(result.mesh, **arguments).check(result)
    height.assign(-1)
    with pytest.raises(ValueError, match="Dirichlet value"):
        solver.solve()

    height.assign(0.1)
    result.save(tmp_path / "ceiling.h5")
    loaded = load(tmp_path / "ceiling.h5")
    assert loaded.state_multiplier.dat.data_ro.sum() == pytest.approx(
        result.state_multiplier.dat.data_ro.sum()
    )
    for guess in (result, loaded, solve(unit(levels=0), desired_state=1, alpha=1e-2)):
        again = solver.solve(initial_guess=guess)
        BoundedReference(again.mesh, **arguments).check(again)


def test_iterations_hardly_grow_with_the_mesh():
    results = [solve(unit(levels=n), **ceiling(unit(levels=n)[-1], alpha=1e-3)) for n in (2, 4)]
    assert {record["method"] for result in results for record in result.history} == {"newton"}
    assert results[1].fine_iterations <= results[0].fine_iterations + 4


@pytest.mark.parametrize("alpha", [1e-2, 0])
@pytest.mark.parametrize("levels", [0, 3])
def test_a_floor_out_of_the_controls_reach_is_found_promptly(levels, alpha):
    hierarchy = unit(levels=levels)
    floor = at_centre(hierarchy[-1], 0.08, -1)  # u = 1 gives 0.074.
    problem = ControlProblem(
        hierarchy, desired_state=0, alpha=alpha, lower=0, upper=1, state_lower=floor
    )
    with pytest.raises(ValueError, match=r"no control can meet .* at \(0.5, 0.5\)"):
        ControlSolver(problem, solver_parameters={"control_max_it": 30}).solve()


def test_a_floor_just_within_reach_on_the_finest_mesh_alone():
    # At the centre u = 1 gives 0.07278 on the coarser mesh, and 0.07345 on the finer.
    floor = at_centre(square()[-1], 0.0733, -1)
    solve_and_check(square(), desired_state=0, alpha=1e-2, upper=1, state_lower=floor)


def test_a_peak_where_no_control_acts_is_a_conflict(method):
    mesh = square()[-1]
    floor = nodal(mesh, lambda x, y: np.where((x == 0.75) & (y == 0.5), 1, -np.inf))
    cap = nodal(mesh, lambda x, y: np.where((x == 0.75) & (y == 0.5), np.inf, 0.9))
    with pytest.raises(ValueError, match=r"no control can meet .* at \(0.75, 0.5\)"):
        solve(square(), **ceiling(mesh, state_lower=floor, state_upper=cap, control_region=LEFT))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"state_lower": lambda x: x[0] * x[1] - 0.5}, r"Dirichlet value .* by 0.5 at \(1, 1\)"),
        (
            {"state_lower": lambda x: x[0] * x[1] - 0.5, "state_upper": 0},
            r"state_lower exceeds state_upper .* \(1, 1\)",
        ),
        ({"state_upper": np.nan}, "state_upper"),
        ({"state_upper": -np.inf}, "state_upper"),
    ],
)
def test_bad_bounds(arguments, message):
    with pytest.raises(ValueError, match=message):
        ControlProblem(square(), desired_state=1, alpha=1, **arguments)


@pytest.mark.parametrize(
    "option", [{"control_type": "admm"}, {"control_newton": "never"}, {"control_stop": "paper"}]
)
def test_options_that_cannot_apply(option):
    with pytest.raises(ValueError, match="cannot apply with state_lower or state_upper"):
        solve(square(), option, **ceiling(square()[-1]))


@pytest.mark.slow_cases("6", "11", "19")
@pytest.mark.parametrize("seed", [1, 2, 3, 6, 8, 11, 13, 17, 19, 23, 136])
def test_random_problems(seed):
    check_bounded(seed)


@pytest.mark.parametrize("seed", range(4))
def test_random_conflicts(seed):
    check_conflict(seed)


@pytest.mark.full_size
@pytest.mark.parametrize("seed", range(24, 150))
def test_many_random_problems(seed):
    check_bounded(seed)
    check_conflict(seed)
