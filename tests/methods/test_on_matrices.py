"""Every method on problems of ten rows, which have no mesh and no PDE."""

from dataclasses import replace

import numpy as np
import pytest
from matrix_problems import Data, MatrixControls, MatrixPde, MatrixReduced, iterated

from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.methods.admm.madmm import MadmmOnModel
from madmm_fd.methods.choosing import Chooser, Rung
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.methods.outer import minimiser
from madmm_fd.methods.outer.constrained import ConstrainedSteps
from madmm_fd.methods.outer.steps import ModelSteps
from madmm_fd.methods.quadratic.active_sets import ActiveSets
from madmm_fd.methods.quadratic.augmented import AugmentedNewton
from madmm_fd.methods.quadratic.interior import InteriorPoint
from madmm_fd.methods.quadratic.model import QuadraticModel
from madmm_fd.methods.quadratic.newton_on_model import NewtonOnModel
from madmm_fd.methods.quadratic.newton_on_pde import NewtonOnPde
from madmm_fd.methods.registry import CONTROL_TYPES, method_named
from madmm_fd.tuning import Choosing


def by_sweeps(problem):
    problem._hessian.is_by_sweeps = True
    return problem


FOR_CONTROL_BOUNDS = {
    **{name: lambda data, name=name: method_named(name)(MatrixPde(data)) for name in CONTROL_TYPES},
    "newton": lambda data: NewtonOnPde(MatrixPde(data)),
    "interior": lambda data: InteriorPoint(MatrixPde(data)),
    "exact model": lambda data: ModelSteps(MatrixReduced(data)),
    "active sets": lambda data: ModelSteps(MatrixReduced(data, control_newton="always")),
    "rough model": lambda data: ModelSteps(MatrixReduced(data, share=0.4)),
    "no model": lambda data: ModelSteps(MatrixReduced(data, share=0)),
    "dual newton": lambda data: ModelSteps(by_sweeps(MatrixReduced(data, share=0.4))),
    "line search": lambda data: ModelSteps(MatrixReduced(data, share=0, is_quadratic=False)),
}
FOR_STATE_BOUNDS = {
    "augmented": lambda data: AugmentedNewton(MatrixPde(data)),
    "interior with state": lambda data: InteriorPoint(MatrixPde(data)),
    "constrained steps": lambda data: ConstrainedSteps(MatrixReduced(data)),
    "constrained, rough model": lambda data: ConstrainedSteps(MatrixReduced(data, share=0.4)),
    "constrained, no model": lambda data: ConstrainedSteps(MatrixReduced(data, share=0)),
    "constrained, line search": lambda data: ConstrainedSteps(MatrixReduced(data, 0, False)),
}
METHODS = FOR_CONTROL_BOUNDS | FOR_STATE_BOUNDS


def solved(name, data):
    method = METHODS[name](data)
    problem = getattr(method, "problem", None) or method._problem
    iterate = problem.start()
    iterated(lambda residual: method, iterate)
    multiplier = iterate.prices
    return iterate.z, np.zeros(iterate.z.size) if multiplier is None else multiplier


def data_for(name, seed):
    # The paper's penalty takes thousands of steps on anything harder.
    cost_ratio = 0.5 if name in ("madmm_plain", "ihadmm", "admm") else 0.01
    return Data.random(seed, cost_ratio, has_ceiling=name in FOR_STATE_BOUNDS)


@pytest.mark.parametrize("name", METHODS)
def test_against_a_dense_solve(name):
    for seed in range(4):
        data = data_for(name, seed)
        assert solved(name, data)[0] == pytest.approx(data.minimiser(), abs=1e-5), seed


@pytest.mark.parametrize("name", METHODS)
def test_the_optimality_conditions_hold(name):
    for seed in range(4, 12):
        data = data_for(name, seed)
        z, multiplier = solved(name, data)
        assert (data.lower <= z).all() and (z <= data.upper).all()
        force = -data.gradient(z) - data.S.T @ multiplier
        assert MatrixControls(data).distance_to_balance(force, z) < 1e-4 * data.alpha, seed
        if data.ceiling:
            room = data.ceiling - data.S @ z
            assert room.min() > -1e-6 and multiplier.min() >= 0 < multiplier.max(), seed
            assert multiplier @ np.abs(room) < 1e-5 * multiplier.sum(), seed


@pytest.mark.parametrize("name", METHODS)
def test_a_change_of_units_changes_nothing(name):
    for seed in range(12, 16):
        data, (control, state) = (
            data_for(name, seed),
            10 ** np.random.default_rng(seed).uniform(-4, 4, 2),
        )
        scaled = solved(name, data.in_units(control, state))[0] / control
        assert scaled == pytest.approx(solved(name, data)[0], abs=1e-5), seed


@pytest.mark.parametrize("name", FOR_STATE_BOUNDS)
def test_a_conflict_is_proved(name):
    data = Data.random(0)
    lowest = (data.S @ data.lower).max()
    with pytest.raises(LinearSolveError, match="conflict"):
        solved(name, replace(data, ceiling=2 * lowest))


@pytest.mark.parametrize(
    "cost_ratio, cost, order",
    [
        (1, 20, ["admm"]),
        (1e-5, 20, ["admm", "newton"]),
        (1e-14, 20, ["interior"]),
        (1e-5, None, ["admm", "newton"]),
    ],
)
def test_the_chooser_climbs_its_ladder(cost_ratio, cost, order, monkeypatch):
    monkeypatch.setattr(Choosing, "warm_up", 2)
    problem, chooser = MatrixPde(data := Data.random(2, cost_ratio)), Chooser()
    problem.factorisation_cost, iterate = cost, problem.start()
    names = iterated(lambda last: chooser.method(problem, last, has_good_start=False), iterate)
    assert list(dict.fromkeys(names))[: len(order)] == order
    assert iterate.z == pytest.approx(data.minimiser(), abs=1e-4)


def test_active_sets_that_do_not_settle_hand_over_to_the_interior(monkeypatch):
    monkeypatch.setattr(Choosing, "most_active_set_steps", 1)
    problem = MatrixReduced(data := Data.random(0, 1e-5))
    method, iterate = ModelSteps(problem), problem.start()
    assert "interior" in iterated(lambda residual: method, iterate)
    assert iterate.z == pytest.approx(data.minimiser(), abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_newton_on_the_dual_needs_no_help_with_a_hard_model(seed, monkeypatch):
    monkeypatch.setattr(Choosing, "most_dual_steps", np.inf)
    problem = MatrixReduced(data := Data.random(seed, 1e-5), share=0)
    method, iterate = ModelSteps(problem), problem.start()
    assert set(iterated(lambda residual: method, iterate)) == {"newton"}
    assert iterate.z == pytest.approx(data.minimiser(), abs=1e-4)


@pytest.mark.parametrize("kind", [NewtonOnModel, MadmmOnModel, ActiveSets, InteriorPoint])
def test_each_rung_minimises_a_model_alone(kind, monkeypatch):
    """On a whole ladder, the next rung would hide one that fails."""
    monkeypatch.setattr(minimiser, "rungs_for_model", lambda *arguments: [Rung(kind, 200)])
    for seed in range(4):
        problem = MatrixReduced(data := Data.random(seed))
        start, hessian = problem.start(), problem.model(None)
        slope = data.gradient(start.z)
        model = QuadraticModel(problem.controls, hessian, start.z, slope, problem.settings, True, 1)
        found = minimiser.ModelMinimiser(model, 1e-7, 0.0).run(start.multiplier)
        assert found.iterations < 200, seed
        assert found.control == pytest.approx(data.minimiser(), abs=1e-5), seed


@pytest.mark.parametrize("best", [1e-3, 0.3, 20])
def test_the_line_search_closes_in_from_both_sides(best):
    def judge(length):
        if length > 30:
            return Trial(Length.FAILED)
        if abs(length / best - 1) < 1e-3:
            return Trial(Length.GOOD)
        return Trial(Length.TOO_SHORT if length < best else Length.TOO_LONG, length**3 - best**3)

    assert line_search(judge, -(best**3)) == pytest.approx(best, rel=1e-3)
    assert line_search(lambda length: Trial(Length.TOO_LONG)) is None


@pytest.mark.parametrize("kind", [AugmentedNewton, InteriorPoint, ConstrainedSteps])
def test_constraints_under_an_absolute_tolerance_alone(kind):
    make = MatrixReduced if kind is ConstrainedSteps else MatrixPde
    problem = make(data := Data.random(0, has_ceiling=True), control_rtol=0, control_atol=1e-6)
    method, iterate = kind(problem), problem.start()
    iterated(lambda residual: method, iterate)
    assert iterate.z == pytest.approx(data.minimiser(), abs=1e-5)
