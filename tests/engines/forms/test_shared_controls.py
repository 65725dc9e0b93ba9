"""Controls that steps or experiments share, against an all-at-once solve."""

import re

import numpy as np
import pytest
import time_problems as problems
from firedrake import *  # noqa: F403
from form_problems import as_if_huge, mesh_of
from form_reference import flat
from time_problems import SHARING, solve_and_check, solve_in_time

from madmm_fd.engines.forms.linear.direct import Factors
from madmm_fd.engines.forms.reduced import FormProblem
from madmm_fd.tuning import Sizes


def small():
    return mesh_of(levels=1)


@pytest.mark.quick_cases("initial state", "rate", "loads", "tomography")
@pytest.mark.parametrize("kind", SHARING)
def test_against_all_at_once(kind, capfd):
    solve_and_check(SHARING[kind](mesh_of(levels=0)), {"control_check_gradient": None})
    assert float(re.search(r"order ([\d.]+)", capfd.readouterr().out)[1]) > 1.9


@pytest.mark.quick_cases("rate", "loads", "tomography")
@pytest.mark.parametrize("kind", SHARING)
def test_with_a_coarse_model(kind):
    with as_if_huge():
        solve_and_check(SHARING[kind](small()))


@pytest.mark.quick_cases("tomography")
@pytest.mark.parametrize("kind", ["constant field", "tomography"])
def test_on_one_mesh_an_estimate_of_the_curvature_saves_steps(kind, monkeypatch):
    monkeypatch.setattr(Sizes, "dense_controls", 0)
    arguments = {**SHARING[kind](UnitSquareMesh(10, 10)), "alpha": 1e-4}
    with as_if_huge():
        result = solve_and_check(arguments)
        monkeypatch.setattr(FormProblem, "rough_curvature", lambda *arguments: None)
        assert result.iterations < solve_in_time(arguments).iterations


def test_the_same_for_an_initial_state_from_many_sensors(monkeypatch):
    random = np.random.default_rng(1)
    data = random.uniform(0.1, 0.9, (25, 2)), random.random((4, 25)) / 2
    arguments = problems.spill(UnitSquareMesh(32, 32), measurements=data, alpha=0.01)
    with as_if_huge():
        result = solve_in_time(arguments)
        monkeypatch.setattr(FormProblem, "rough_curvature", lambda *arguments: None)
        plain = solve_in_time(arguments)
    assert result.iterations < plain.iterations
    assert errornorm(plain.control[0], result.control[0]) < 2e-6 * norm(plain.control[0])


@pytest.mark.parametrize("kind", ["initial state", "loads", "two starts"])
def test_a_ceiling_on_the_state(kind):
    result = solve_and_check(SHARING[kind](mesh_of(levels=0), state_upper=0.45), tolerance=1e-4)
    assert len(result.state_multiplier) == len(result.state)


def test_the_shapes_of_a_result():
    arguments = problems.every_kind(small())
    start, source, numbers, sink = arguments["control"]
    sink.rename("sink")
    before = [flat(arguments[name]) for name in ("state", "previous")]
    result = solve_in_time(arguments)
    np.testing.assert_allclose(result.times, 0.5 + np.array([0.02, 0.12, 0.15, 0.2]))
    assert [len(step) for step in result.control] == [4] * 4
    assert result[source] == [step[1] for step in result.control]
    assert all(step[0] is result[start] and step[2] is result[numbers] for step in result.control)
    assert result["sink"] is result[sink]
    np.testing.assert_equal([flat(arguments[name]) for name in ("state", "previous")], before)
    assert float(arguments["time_step"]) == 0.05
    with pytest.raises(KeyError, match="not a control"):
        result[arguments["state"]]
    with pytest.raises(KeyError, match="no control has the name 'rate'"):
        result["rate"]


def test_an_operator_that_experiments_share_is_factorised_once(monkeypatch):
    made, make = [], Factors.__init__
    monkeypatch.setattr(Factors, "__init__", lambda *own: made.append(own) or make(*own))
    solve_in_time(problems.loads(mesh_of(levels=0)))
    assert len(made) == 1


def test_masked_values_are_gaps():
    points, values, weights = problems.sensors(4)
    masked = (points, np.ma.masked_invalid(values), np.maximum(weights, weights == 0))
    objectives = [
        solve_in_time(problems.spill(small(), measurements=own)).objective
        for own in (masked, (points, values, weights))
    ]
    assert objectives[0] == objectives[1]


def changed(make, change):
    arguments = make(small())
    return {**arguments, **change(arguments)}


BAD = {
    "unequal length: 3 for a Constant, 2 for a Constant": (
        problems.loads,
        lambda a: {"experiments": {Constant(0): [1, 2, 3], Constant(1): [1, 2]}},
    ),
    "empty list": (problems.loads, lambda a: {"experiments": {Constant(0): []}}),
    "experiments cannot set the state": (
        problems.spill,
        lambda a: {"experiments": {a["previous"]: [0, 1]}},
    ),
    r"shape \(3, 3\), with a row for each experiment": (
        problems.loads,
        lambda a: {"measurements": problems.sensors()},
    ),
    "alpha cannot change with experiments": (
        problems.loads,
        lambda a: {"alpha": 1 + list(a["experiments"])[1]},
    ),
    "ensemble must be a Firedrake Ensemble": (problems.loads, lambda a: {"ensemble": COMM_WORLD}),
    r"constant\[0\] is the Function .* not one of the controls": (
        problems.heat,
        lambda a: {"constant": [a["state"]]},
    ),
    r"NaN or infinite entries with a weight, first at index \[0, 1\]": (
        problems.spill,
        lambda a: {"measurements": a["measurements"][:2]},
    ),
    "initial_state cannot contain the state": (
        problems.heat,
        lambda a: {"initial_state": 2 * a["state"]},
    ),
    "initial_state has the shape": (problems.heat, lambda a: {"initial_state": as_vector([0, 1])}),
    "is previous, but initial_state takes its place": (
        problems.spill,
        lambda a: {"initial_state": 1},
    ),
    "formula for each of the 2 parts": (problems.wave, lambda a: {"initial_state": a["control"]}),
    "is previous, which is in a mixed space": (problems.wave, lambda a: {"control": a["previous"]}),
    "time_step in step 2 must be finite and positive": (
        problems.heat,
        lambda a: {"series": {a["time_step"]: [0.1, 0, 0.1, 0.1]}},
    ),
    "alpha_rate must be finite and not negative": (problems.heat, lambda a: {"alpha_rate": -1}),
    "leave no value for a control that steps or experiments share": (
        problems.growth,
        lambda a: {"lower": 2 * a["time"], "upper": 2 * a["time"] + 0.1},
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve_in_time(changed(*BAD[message]))
