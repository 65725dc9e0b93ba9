"""Problems over time, against an all-at-once solve and against closed forms."""

import numpy as np
import pytest
import time_problems as problems
from firedrake import *  # noqa: F403
from form_problems import mesh_of, scalar
from form_reference import flat
from time_problems import solve_and_check, solve_in_time

import madmm_fd
from madmm_fd import ControlSolver, TimeDependentControlProblem
from madmm_fd.engines.forms.curvature import supply
from madmm_fd.tuning import Sizes


def small():
    return mesh_of(levels=1)


@pytest.fixture
def coarse_model(monkeypatch):
    """As on a large mesh: the model is from a coarser one, and is not factorised."""
    monkeypatch.setattr(Sizes, "first_model_over_time", 30)
    monkeypatch.setattr(supply, "can_factorise_model", lambda chain: False)


KINDS = {
    "implicit Euler": problems.heat,
    "Crank-Nicolson": lambda mesh: problems.heat(mesh, theta=0.5, beta=2e-3),
    "small alpha": lambda mesh: problems.heat(mesh, alpha=1e-8, lower=-200, upper=300),
    "one step": lambda mesh: problems.heat(mesh, steps=1),
    "final state": problems.final_state,
    "measurements": problems.measured,
    "series": problems.turning_wind,
    "heaters": problems.heaters,
    "wall value": problems.wall_value,
    "reaction": problems.front,
    "wave": problems.wave,
}


@pytest.mark.slow_cases("series", "heaters", "wall value", "reaction", "wave")
@pytest.mark.parametrize("kind", KINDS)
def test_against_all_steps_at_once(kind):
    solve_and_check(KINDS[kind](small()))


@pytest.mark.slow_cases("small alpha", "measurements", "reaction", "wave")
@pytest.mark.parametrize("kind", KINDS)
def test_with_a_coarse_model(kind, coarse_model):
    solve_and_check(KINDS[kind](small()))


@pytest.mark.full_size
@pytest.mark.parametrize("inertia", [0, 1])
def test_flow(inertia):
    solve_and_check(problems.flow(mesh_of(levels=0), inertia))


@pytest.mark.quick_cases("heaters-0.45")
@pytest.mark.parametrize(
    "make, ceiling",
    [(problems.heat, 0.35), (problems.heaters, 0.45), (problems.front, 0.6)],
)
def test_a_ceiling_on_the_state(make, ceiling):
    arguments = make(small(), lower=-30)
    arguments["state_upper"] = ceiling - arguments["time"] / 10
    result = solve_and_check(arguments, tolerance=1e-4)
    assert max(flat(price).max() for price in result.state_multiplier) > 0


@pytest.mark.full_size
def test_no_cost():
    arguments = problems.heaters(small(), alpha=0)
    result = solve_and_check(arguments)
    assert 0 <= result.optimality_gap <= 1e-5 * result.objective


def closed_form(cells, steps):
    """y = t² s and u = (1 − t) s, with s = sin πx, by implicit Euler steps."""
    mesh = MeshHierarchy(UnitIntervalMesh(cells // 2), 1)[-1]
    V, y, u, v = scalar(mesh)
    previous, t, dt, alpha = Function(V), Constant(0), Constant(1 / steps), 0.01
    s = sin(pi * SpatialCoordinate(mesh)[0])
    exact, source = (1 - t) * s, (2 * t + pi**2 * t**2 - (1 - t)) * s
    target = (t**2 + alpha * (1 + pi**2 * (1 - t))) * s
    F = (((y - previous) / dt - u - source) * v + inner(grad(y), grad(v))) * dx(degree=4)
    J = (y - target) ** 2 / 2 * dx(degree=4)
    bcs = DirichletBC(V, 0, "on_boundary")
    result = solve_in_time(
        problems.stepping(F, J, y, u, previous, t, dt, steps, bcs=bcs, alpha=alpha)
    )
    squares = []
    for now, control in zip(result.times, result.control):
        t.assign(now)
        squares.append(assemble((control - exact) ** 2 * dx))
    return np.sqrt(np.mean(squares)), result


@pytest.mark.full_size
def test_orders_and_iterations():
    in_time = [closed_form(128, steps) for steps in (40, 80)]
    assert np.log2(in_time[0][0] / in_time[1][0]) == pytest.approx(1, abs=0.15)
    # With Δt as h², the error is of second order in h.
    in_space = [closed_form(cells, cells**2) for cells in (8, 16)]
    assert np.log2(in_space[0][0] / in_space[1][0]) == pytest.approx(2, abs=0.2)
    assert max(result.fine_iterations for _, result in in_time + in_space) <= 4


def test_the_result_holds_each_step():
    arguments = problems.heat(small())
    before = flat(arguments["previous"])
    result = solve_in_time(arguments)
    np.testing.assert_allclose(result.times, [0.55, 0.6, 0.65, 0.7])
    assert float(arguments["time"]) == 0.5 and (flat(arguments["previous"]) == before).all()
    for now, u, p, force in zip(
        result.times, result.control, result.adjoint, result.control_multiplier
    ):
        assert norm(p - 1e-3 * u - force) <= 1e-6 * norm(p)
        assert flat(u).max() == pytest.approx(6 * now)
    recovered = Function(u.function_space()).interpolate(result.recovered_control[-1])
    np.testing.assert_allclose(flat(recovered), np.clip(flat(p) / 1e-3, -4, 6 * now), atol=1e-12)


@pytest.mark.full_size
def test_every_change_is_seen():
    arguments = problems.turning_wind(small())
    solver = ControlSolver(TimeDependentControlProblem(**arguments))
    solver.solve()
    winds, targets = arguments["series"].values()
    changes = [
        lambda: arguments["previous"].assign(0.2),
        lambda: arguments["time"].assign(1),
        lambda: targets[2].assign(0.4),
        lambda: winds[1].__setitem__(0, 2.0),
    ]
    for change in changes:
        change()
        pairs = zip(solver.solve().control, solve_in_time(arguments).control)
        assert all(norm(kept - fresh) <= 2e-5 for kept, fresh in pairs)


@pytest.mark.full_size
def test_a_stopped_result_is_a_start(tmp_path):
    arguments = problems.heat(small())
    with pytest.raises(ConvergenceError) as caught:
        solve_in_time(arguments, {"control_max_it": 1})
    caught.value.result.save(tmp_path / "early.h5")
    result = solve_in_time(arguments, initial_guess=madmm_fd.load(tmp_path / "early.h5"))
    problems.TimeReference(**arguments).check(result)
    assert solve_in_time(arguments, initial_guess=result).iterations == 1
    with pytest.raises(ValueError, match="initial_guess has 4 steps, and the problem 2"):
        solve_in_time({**arguments, "steps": 2}, initial_guess=result)


def test_the_users_solver_and_the_taylor_test(capfd):
    options = {"state": {"ksp_type": "cg", "pc_type": "jacobi"}, "control_check_gradient": None}
    solve_and_check(problems.heat(small()), options)
    assert "order 2.00" in capfd.readouterr().out


def bad_cases(a):
    mesh, V = small(), a["state"].function_space()
    return {
        "previous is missing from F": {"previous": Function(V)},
        "previous is in another space": {"previous": Function(FunctionSpace(mesh, "DG", 0))},
        "time_step must be finite and positive, not 0": {"time_step": 0},
        "time_step must be finite and positive, not -1": {"time_step": Constant(-1)},
        "steps must be positive": {"steps": 0},
        "previous is the same Function as the state": {"previous": a["state"]},
        "time is the same object as time_step": {"time": a["time_step"]},
        "time must hold a finite start": {"time": Constant(np.inf)},
        "final is a functional of the last state": {"final": a["control"] ** 2 * dx},
        "series has 2 values for a Constant, but there are 4": {"series": {Constant(0): [1, 2]}},
        "in step 2 has NaN": {"series": {Constant(0): [1, np.nan, 1, 1]}},
        "need an estimated .* GB": {"steps": 10**9},
        "in step 3, at time 0.65": {"upper": 100 * (0.6 - a["time"])},
        "Dirichlet value is outside .* in step 3": {"state_upper": 0.16},
        "F in step 3, at time 0.65, has NaN": {
            "F": a["F"] + sqrt(0.62 - a["time"]) * TestFunction(V) * dx
        },
    }


def test_bad_input():
    arguments = problems.heat(small())
    for message, change in bad_cases(arguments).items():
        with pytest.raises(ValueError, match=message):
            solve_in_time({**arguments, **change})
        assert float(arguments["time"]) == 0.5


def test_arguments_of_the_wrong_type():
    arguments = problems.heat(small())
    (v,) = arguments["F"].arguments()
    for name, value in {"steps": 2.5, "previous": 0, "time": 0.5, "initial_state": v}.items():
        with pytest.raises(TypeError, match=f"{name} must be a"):
            solve_in_time({**arguments, name: value})


def test_a_step_without_a_solution_is_named():
    V, y, u, v = scalar(mesh_of("interval", 0))
    previous, t = Function(V).assign(1), Constant(0)
    # y − 0.1 y² = previous has no root once previous exceeds 2.5, as it does after step 5.
    F = ((y - previous) / 0.1 - y**2 - u) * v * dx
    arguments = problems.stepping(F, y**2 * dx, y, u, previous, t, 0.1, 8, alpha=1)
    with pytest.raises(ValueError, match="in step 6, at time 0.6"):
        solve_in_time(arguments)
