"""What the methods do when their usual step fails, on problems of ten rows."""

from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pytest
from matrix_problems import EYE, SIZE, Data, MatrixPde, MatrixReduced, iterated
from mpi4py import MPI

from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.contract.reduced import Gradient, StateEquationError
from madmm_fd.methods.admm.anderson import Anderson, Metric
from madmm_fd.methods.admm.madmm import Madmm
from madmm_fd.methods.choosing import Chooser
from madmm_fd.methods.outer import judging
from madmm_fd.methods.outer.constrained import ConstrainedSteps
from madmm_fd.methods.outer.steps import ModelSteps
from madmm_fd.methods.outer.taylor import taylor_test
from madmm_fd.methods.quadratic.augmented import AugmentedNewton
from madmm_fd.methods.quadratic.feasibility import Feasibility
from madmm_fd.methods.quadratic.interior import InteriorPoint
from madmm_fd.methods.quadratic.newton_on_pde import NewtonOnPde
from madmm_fd.tuning import Acceleration, Augmented, Choosing, Constraining

# Bounds on the control that no answer reaches.
WIDE = np.full(SIZE, 50.0)


def accelerated(changes):
    """Where each step starts and ends, if the steps make these changes."""
    anderson, x = Anderson(MPI.COMM_SELF, [Metric(np.ones(SIZE), 1.0)]), np.zeros(SIZE)
    starts, ends = [], []
    for change in changes:
        with anderson.accelerating([x]):
            starts.append(x.copy())
            x += change
        ends.append(x.copy())
    return np.array(starts), np.array(ends)


def test_an_acceleration_that_misleads_goes_back_to_the_best_step():
    starts, ends = accelerated([2 * EYE[0], EYE[1], 5 * EYE[2], EYE[3]])
    assert starts[3] == pytest.approx(ends[1])


def test_an_acceleration_without_progress_rests_and_then_tries_again():
    patience = Acceleration.patience
    starts, ends = accelerated(EYE[step % SIZE] for step in range(3 * patience))
    is_mixed = (starts[1:] != ends[:-1]).any(axis=1)
    assert [part.any() for part in np.split(is_mixed, [patience, 2 * patience])] == [1, 0, 1]


def test_a_step_that_changes_nothing_is_not_mixed():
    starts, _ = accelerated([EYE[0], 0 * EYE[0], EYE[1]])
    assert np.isfinite(starts).all()


@pytest.mark.parametrize("seed", [8, 9])
def test_newton_shortens_the_steps_that_would_cycle(seed):
    problem = MatrixPde(data := Data.random(seed, 1e-5))
    method, iterate = NewtonOnPde(problem), problem.start()
    assert len(iterated(lambda residual: method, iterate)) < 20
    assert min(method.lengths) < 1 and iterate.z == pytest.approx(data.minimiser(), abs=1e-4)


def test_newton_that_stalls_and_cannot_factorise_goes_back_to_admm():
    problem, chooser = MatrixPde(Data.random(0, 1e-5)), Chooser()
    problem.factorisation_cost = None
    steps = Choosing.stalled + Choosing.warm_up + 2
    names = [chooser.method(problem, 1.0, has_good_start=True).name for _ in range(steps)]
    assert [name for name, _ in groupby(names)] == ["newton", "admm", "newton"]


def test_a_penalty_under_which_newton_is_stuck_falls(monkeypatch):
    monkeypatch.setattr(Augmented, "stuck", 3)
    problem = MatrixPde(data := Data.random(1, 1e-4, has_ceiling=True))
    method, iterate, penalties = AugmentedNewton(problem), problem.start(), []

    def recorded(residual):
        penalties.extend(method.parameters().values())
        return method

    iterated(recorded, iterate)
    assert any(
        now == before / Constraining.growth_if_settled for before, now in pairwise(penalties)
    )
    assert iterate.z == pytest.approx(data.minimiser(), abs=1e-4)


@pytest.mark.parametrize("cause", ["no weights", "no solve"])
def test_no_conflict_is_claimed_without_a_proof(cause):
    problem = MatrixPde(replace(Data.random(0), ceiling=-100.0))
    feasibility, weights = Feasibility(problem, problem), np.full(SIZE, float(cause == "no solve"))
    sensitivity = problem.sensitivity
    problem.sensitivity = pytest.fail if cause == "no weights" else lambda *arguments: None
    feasibility.raise_if_conflict(problem.start(), weights)
    assert not feasibility.points_to_conflict
    problem.sensitivity = sensitivity
    with pytest.raises(LinearSolveError, match="conflict"):
        feasibility.raise_if_conflict(problem.start(), np.ones(SIZE))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", [Madmm, NewtonOnPde, InteriorPoint])
def test_a_step_that_meets_nan_says_so(kind):
    problem = MatrixPde(data := Data.random(0))
    method, iterate = kind(problem), problem.start()
    method.step(iterate, 1)
    data.target[3] = np.nan
    with pytest.raises(FloatingPointError):
        method.step(iterate, 2)


class ShortSighted(MatrixReduced):
    """Its state can be found only so far from the last control that had one."""

    def __init__(self, data, reach):
        super().__init__(data, is_quadratic=False)
        self._reach, self._last, self.refusals = reach, np.zeros(SIZE), 0

    def evaluate(self, iterate, reduction):
        if self.controls.norm(iterate.z - self._last) > self._reach:
            self.refusals += 1
            raise StateEquationError("too far")
        self._last = iterate.z.copy()
        return super().evaluate(iterate, reduction)


@pytest.mark.parametrize("kind", [ModelSteps, ConstrainedSteps])
def test_a_step_without_a_state_is_shortened(kind):
    data = Data.random(0, has_ceiling=kind is ConstrainedSteps)
    problem = ShortSighted(data, reach=1.0)
    method, iterate = kind(problem), problem.start()
    iterated(lambda residual: method, iterate)
    assert problem.refusals and iterate.z == pytest.approx(data.minimiser(), abs=1e-5)


@pytest.mark.parametrize("kind", [ModelSteps, ConstrainedSteps])
def test_if_no_step_has_a_state_the_iterate_stays(kind):
    problem = ShortSighted(Data.random(0, has_ceiling=kind is ConstrainedSteps), reach=0.0)
    iterate = problem.start()
    with pytest.raises(LinearSolveError, match="no step along which the state exists"):
        kind(problem).step(iterate, 1)
    assert not iterate.z.any()


def test_with_state_bounds_a_step_that_overshoots_is_shortened():
    # The model has a twentieth of the state's curvature.
    problem = MatrixReduced(replace(Data.random(0), ceiling=100.0), share=0.05, is_quadratic=False)
    method, iterate = ConstrainedSteps(problem), problem.start()
    objectives = [problem.objective(iterate)]
    for count in range(1, 5):
        method.step(iterate, count)
        objectives.append(problem.objective(iterate))
    assert all(now < before for before, now in pairwise(objectives))


def test_a_nonlinear_conflict_is_named_once_steps_stop_reducing_it():
    data = Data.random(0)
    problem = MatrixReduced(replace(data, ceiling=2 * (data.S @ data.lower).max()), 1.0, False)
    problem.is_affine = problem.are_affine = False
    method, iterate = ConstrainedSteps(problem), problem.start()
    with pytest.raises(LinearSolveError, match="conflict"):
        for count in range(1, 30):
            method.step(iterate, count)


class Ridge(MatrixReduced):
    """Less a term that is concave across the first entry, and turns the minimiser into a saddle."""

    def __init__(self, data):
        super().__init__(data, is_quadratic=False)
        self.saddle, self._bend = data.minimiser(), 3 * data.hessian[0, 0]
        convex = self.objective
        self.objective = lambda iterate: convex(iterate) - self._bend * self._off(iterate) ** 2 / 2

    def _off(self, iterate):
        return iterate.z[0] - self.saddle[0]

    def evaluate(self, iterate, reduction):
        gradient = super().evaluate(iterate, reduction)
        gradient.values[0] -= self._bend * self._off(iterate)
        return gradient

    def way_down(self, iterate, is_free, at_any_cost):
        return EYE[0] if is_free[0] else None


def test_with_state_bounds_a_saddle_is_left():
    problem = Ridge(replace(Data.random(0), lower=-WIDE, upper=WIDE, ceiling=1e3))
    iterate = problem.start()
    iterate.z[:] = iterate.u[:] = problem.saddle
    found = ConstrainedSteps(problem).step(iterate, 1)
    assert abs(iterate.z[0] - problem.saddle[0]) > 1 and found.bound >= found.size


def test_a_state_that_is_lost_at_the_start_is_named():
    problem = ShortSighted(Data.random(0), reach=-1.0)
    with pytest.raises(LinearSolveError, match="the state equation has no solution: too far"):
        ModelSteps(problem).step(problem.start(), 1)


def test_a_gradient_with_nan_is_never_judged():
    problem = MatrixReduced(Data.random(0))
    iterate, gradient = problem.start(), Gradient(np.full(SIZE, np.nan), np.zeros(SIZE))
    with pytest.raises(FloatingPointError):
        judging.by_gradient(problem, problem.model(iterate), iterate, gradient, 0.0)


def test_a_hard_model_stays_with_admm_if_newton_is_forbidden():
    problem = MatrixReduced(data := Data.random(0, 5e-4), control_newton="never")
    method, iterate = ModelSteps(problem), problem.start()
    assert set(iterated(lambda residual: method, iterate)) == {"admm"}
    assert iterate.z == pytest.approx(data.minimiser(), abs=1e-4)


@pytest.mark.parametrize("cost, name", [(20, "interior"), (None, "newton")])
def test_a_suspected_conflict_hands_over_only_if_the_problem_can_be_factorised(cost, name):
    problem, chooser = MatrixPde(Data.random(0, has_ceiling=True)), Chooser()
    problem.factorisation_cost = cost
    chooser.method(problem, 1.0, has_good_start=True).feasibility.suspects_conflict = True
    assert chooser.method(problem, 1.0, has_good_start=True).name == name


def test_steps_that_creep_toward_a_fold_give_way_to_another_start():
    problem = MatrixReduced(Data.random(0, 1.0), is_quadratic=False)
    whole, edge = problem.evaluate, 1e-3 * np.abs(problem.data.minimiser()).max()

    def up_to_a_fold(iterate, reduction):
        if np.abs(iterate.z).max() > edge:
            raise StateEquationError
        return whole(iterate, reduction)

    problem.evaluate, problem.has_other_start = up_to_a_fold, True
    method = ModelSteps(problem)
    with pytest.raises(LinearSolveError, match="controls for which the state does not exist"):
        iterated(lambda residual: method, problem.start())


def test_a_taylor_test_claims_no_order_where_no_trial_has_a_state():
    problem = MatrixReduced(Data.random(0))
    whole = problem.evaluate

    def only_at_zero(iterate, reduction):
        if iterate.z.any():
            raise StateEquationError
        return whole(iterate, reduction)

    problem.evaluate = only_at_zero
    assert "no order" in taylor_test(problem, problem.start())[-1]


def test_nodes_that_were_held_are_freed_if_the_limits_need_them():
    problem = MatrixReduced(data := Data.random(0, has_ceiling=True), is_quadratic=False)
    hessian, iterate = problem.model(None), problem.start()
    hessian.on_face = lambda is_free: hessian
    # The minimiser without the ceiling, which pushes many nodes against their upper bounds.
    data.target += 100
    iterate.z[:] = iterate.u[:] = replace(data, ceiling=None).minimiser()
    method = ConstrainedSteps(problem)
    iterated(lambda residual: method, iterate)
    assert iterate.z == pytest.approx(data.minimiser(), abs=1e-4)


@pytest.mark.parametrize("cause", ["no state", "no gain"])
def test_if_the_lagrangian_allows_no_step_the_violation_is_reduced(cause):
    data = replace(Data.random(0), ceiling=-0.5)
    problem = ShortSighted(data, reach=0.3 if cause == "no state" else np.inf)
    problem.objective = lambda iterate: 1e9 * iterate.z.any()
    iterate = problem.start()
    ConstrainedSteps(problem).step(iterate, 1)
    assert (data.S @ iterate.z).max() < 0


def test_only_a_step_above_rounding_can_show_that_a_problem_is_not_convex():
    problem = MatrixReduced(Data.random(0))
    method, start = ModelSteps(problem), problem.start()
    start.z[:] = start.u[:] = 0.1
    method.step(start, 1)
    problem.evaluate = lambda iterate, reduction: Gradient(-iterate.z, np.zeros(SIZE))

    def judge(length):
        end = start.copy()
        end.z += length
        method._require_convex(start, end, start.z - end.z)

    judge(1e-14)
    with pytest.raises(ValueError, match="not convex"):
        judge(1.0)
