"""The minimiser under a prior, and its posterior, against dense matrices."""

import warnings
from functools import cache
from unittest.mock import patch

import firedrake as fd
import numpy as np
import prior_problems as problems
import pytest
import scipy.linalg
import time_problems
from common import TESTS
from firedrake import Constant, Function, dx, exp
from form_problems import as_if_huge, mesh_of
from form_reference import fill, flat, listed
from prior_problems import ALL, dense_covariance, matern, reference_for, solver_for, values_of

import madmm_fd
from madmm_fd import Constraint
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.tuning import Posteriors, Sizes


@cache
def solved(name):
    arguments = ALL[name](mesh_of(levels=1))
    solver = solver_for(arguments)
    result = solver.solve()
    return arguments, solver, result, solver.posterior(result), reference_for(arguments)


def check(reference, result, posterior, std_error=0.01):
    """The step of Gauss and Newton from our answer tells its error."""
    mean = values_of(posterior.mean)
    _, _, gradient, hessian = reference.linearised(mean)
    acts = reference.acts
    step = np.zeros(mean.size)
    step[acts] = np.linalg.solve(hessian[np.ix_(acts, acts)], gradient[acts])
    for own in map(slice, reference.ends, reference.ends[1:]):
        assert reference.norm(step, own) < 1e-5 * reference.norm(mean, own)
    assert result.objective == pytest.approx(reference.objective(mean), rel=1e-6)
    deviations = np.sqrt(dense_covariance(reference, posterior)[0].diagonal())
    assert values_of(posterior.std) == pytest.approx(deviations, rel=std_error)


@pytest.mark.quick_cases("numbers with a prior", "alpha", "numbers")
@pytest.mark.parametrize("name", ALL)
def test_mean_and_std(name):
    _, _, result, posterior, reference = solved(name)
    check(reference, result, posterior)


@pytest.mark.quick_cases("seminorm")
@pytest.mark.parametrize("name", ["seminorm", "alpha too", "aquifer", "initial state"])
def test_as_on_a_large_mesh(name):
    """With a coarse model, iterative solves, and a variance that is partly sampled."""
    arguments = ALL[name](mesh_of(levels=2))
    few = dict.fromkeys((1, 2, 3), 100)
    with as_if_huge(), patch.object(Sizes, "direct_prior", few):
        with patch.multiple(Posteriors, few_entries=0, batch=16):
            solver = solver_for(arguments)
            result = solver.solve()
            posterior = solver.posterior(result)
    check(reference_for(arguments), result, posterior, std_error=0.05)


@pytest.mark.full_size
def test_a_covariance_of_the_users_own_that_is_too_large_to_write_out():
    arguments = {**ALL["own class"](mesh_of(levels=1)), "alpha": 30}
    with patch.object(Sizes, "dense_controls", 0), patch.object(Posteriors, "few_entries", 0):
        solver = solver_for(arguments)
        posterior = solver.posterior(result := solver.solve())
    check(reference_for(arguments), result, posterior, std_error=0.05)


def test_data_that_outweigh_the_prior_downward_are_not_convex():
    arguments = problems.everywhere(mesh_of(levels=1))
    with pytest.raises(ValueError, match="not convex"):
        solver_for({**arguments, "J": -arguments["J"]}).solve()


def test_a_posterior_that_cannot_be_had():
    _, solver, result, _, _ = solved("aquifer")
    with patch.object(Posteriors, "bytes_an_entry", 1e18), pytest.raises(MemoryError):
        solver.posterior(result)
    with patch.object(StatePart, "apply", side_effect=LinearSolveError("no factors")):
        with pytest.raises(fd.ConvergenceError, match="for the posterior failed: no factors"):
            solver.posterior(result)
    with patch.object(StatePart, "apply", lambda self, change: np.nan * change):
        with pytest.raises(ValueError, match="NaN"):
            solver.posterior(result)


def test_a_variance_that_is_only_sampled():
    _, solver, result, _, reference = solved("aquifer")
    with patch.multiple(Posteriors, few_entries=0, batch=4, gain=0, sampling_error=0.4):
        check(reference, result, solver.posterior(result), std_error=0.4)


@pytest.mark.parametrize("shape", ["interval", "tetrahedron"])
@pytest.mark.full_size
def test_other_dimensions(shape):
    arguments = problems.aquifer(mesh_of(shape, 1))
    solver = solver_for(arguments)
    result = solver.solve()
    check(reference_for(arguments), result, solver.posterior(result))


@pytest.mark.parametrize("name", ["aquifer", "everywhere"])
def test_eigenpairs(name):
    _, _, _, posterior, reference = solved(name)
    prior = reference.precision
    data = reference.linearised(values_of(posterior.mean))[3] - prior
    exact = scipy.linalg.eigh(data, prior, eigvals_only=True)[::-1]
    assert posterior.eigenvalues == pytest.approx(exact[exact > 0.01], rel=0.01)
    vectors = np.array([flat(own) for own in posterior.eigenvectors])
    assert vectors @ prior @ vectors.T == pytest.approx(np.eye(len(vectors)), abs=1e-6)
    assert vectors @ data @ vectors.T == pytest.approx(np.diag(posterior.eigenvalues), abs=1e-4)


def test_where_the_prior_is_flat_the_eigenvalue_is_infinite():
    values = solved("seminorm")[3].eigenvalues
    assert values[0] == np.inf and np.isfinite(values[1:]).all()


def slope_of(form, function):
    is_in = function in form.coefficients()
    return flat(fd.assemble(fd.derivative(form, function))) if is_in else 0 * flat(function)


@pytest.mark.parametrize("name", ["aquifer", "alpha", "initial state", "experiments"])
def test_std_of(name):
    arguments, _, _, posterior, reference = solved(name)
    covariance, S = dense_covariance(reference, posterior)
    y, u = arguments["state"], arguments["control"]
    x, size = fd.SpatialCoordinate(y.function_space().mesh()), flat(y).size
    of_state, of_control = x[0] * y * dx, x[1] * u * dx
    direct, by_state = slope_of(of_control, u), slope_of(of_state, y)
    assert posterior.std_of(of_control) == pytest.approx(
        (direct @ covariance @ direct) ** 0.5, 0.01
    )
    at_ends = S.reshape(-1, arguments.get("steps", 1), size, direct.size)[:, -1]
    slopes = [direct + by_state @ own for own in at_ends]
    found = posterior.std_of(of_state + of_control)
    assert isinstance(found, list) == ("experiments" in arguments)
    assert listed(found) == pytest.approx([(g @ covariance @ g) ** 0.5 for g in slopes], rel=0.01)


def test_std_of_is_linearised_at_the_mean():
    arguments, _, result, posterior, reference = solved("aquifer")
    covariance, S = dense_covariance(reference, posterior)
    y, u = arguments["state"], arguments["control"]
    flux = exp(u) * y.dx(0) * fd.ds(2, degree=3)
    slope = slope_of(flux, u) + slope_of(flux, y) @ S
    y.zero(), u.zero()
    assert posterior.std_of(flux) == pytest.approx((slope @ covariance @ slope) ** 0.5, rel=0.01)


@pytest.mark.slow_cases("own class", "alpha too")
@pytest.mark.parametrize("name", ["aquifer", "own class", "seminorm", "alpha too", "several"])
def test_samples_have_the_covariance(name):
    _, _, _, posterior, reference = solved(name)
    acts, count = reference.acts, 300
    covariance = dense_covariance(reference, posterior)[0][np.ix_(acts, acts)]
    draws = [values_of(posterior.sample(seed)) - values_of(posterior.mean) for seed in range(count)]
    # In the eigenvectors' terms they must be independent, with the variance 1 in each.
    variances, vectors = np.linalg.eigh(covariance)
    white = np.array(draws)[:, acts] @ vectors / np.sqrt(variances)
    errors = white.T @ white / count - np.eye(acts.sum())
    assert np.abs(errors).max() < 6.5 / count**0.5 and abs(errors.diagonal().mean()) < 0.04


def test_a_seed_repeats_a_sample():
    posterior = solved("aquifer")[3]
    first, other, again, *unseeded = (flat(posterior.sample(s)) for s in (1, 2, 1, None, None))
    assert (first == again).all() and (first != other).all() and (unseeded[0] != unseeded[1]).all()


@pytest.mark.full_size
def test_the_truth_is_within_two_deviations_95_times_in_100():
    mesh, random = mesh_of(levels=1), np.random.default_rng(0)
    arguments = problems.everywhere(mesh)
    y, u = arguments["state"], arguments["control"]
    covariance, data = matern(u, sigma=10, seed=1), Function(y.function_space())
    arguments |= {"J": Constant(1e4) * (y - data) ** 2 / 2 * dx, "prior": (0, covariance)}
    reference, solver, inside = reference_for(arguments), solver_for(arguments), []
    # The noise whose precision is that of J.
    root = np.linalg.cholesky(np.linalg.inv(1e4 * reference.mass))
    std = flat(solver.posterior(solver.solve()).std)  # It does not depend on the data.
    for _ in range(150):
        truth = flat(covariance.sample())
        fill(data, reference.solve_state(truth) + root @ random.normal(size=truth.size))
        inside.append(np.abs(flat(solver.solve().control) - truth) < 2 * std)
    assert np.mean(inside) == pytest.approx(0.954, abs=0.02)


@pytest.mark.parametrize(
    "name, others",
    [
        ("aquifer", {"lower": -0.3, "upper": 0.4}),
        ("own class", {"lower": -0.3, "upper": 0.4}),
        ("source", {"beta": 2.0}),
        ("source", {"state_upper": 0.6}),
    ],
)
def test_what_is_not_gaussian_is_solved_and_warned_of(name, others):
    arguments = {**ALL[name](mesh_of(levels=1)), **others}
    solver, reference = solver_for(arguments), reference_for(arguments)
    reference.check(result := solver.solve(), 1e-4)
    word = {"lower": "bounds on the control", "beta": "beta", "state_upper": "constraints"}
    with pytest.warns(UserWarning, match=f"{word[next(iter(others))]}.*assumes") as caught:
        posterior = solver.posterior(result)
    assert [own.filename for own in caught] == [__file__]
    deviations = np.sqrt(dense_covariance(reference, posterior)[0].diagonal())
    assert flat(posterior.std) == pytest.approx(deviations, rel=0.01)


@pytest.mark.full_size
def test_a_budget_with_a_prior():
    arguments = problems.source(mesh_of(levels=1))
    reference, u = reference_for(arguments), arguments["control"]
    solver = solver_for({**arguments, "constraints": [Constraint(u * dx, upper=1)]})
    result, weights = solver.solve(), reference.mass.sum(axis=0)
    _, _, gradient, hessian = reference.linearised(0 * weights)
    system = np.block([[hessian, weights[:, None]], [weights, 0]])
    *exact, price = np.linalg.solve(system, np.append(-gradient, 1))
    assert flat(result.control) == pytest.approx(exact, abs=1e-4 * np.abs(exact).max())
    assert result.constraint_multipliers == pytest.approx([price], rel=1e-4)
    with pytest.warns(UserWarning, match="constraints"):
        solver.posterior(result)


def test_idle_bounds_give_no_warning_and_an_unfinished_solve_does():
    solver = solver_for(problems.aquifer(mesh_of(levels=1), lower=-9, upper=9))
    with warnings.catch_warnings(action="error"):
        solver.posterior(solver.solve())

    def stop(record, result):
        raise StopIteration

    solver = solver_for(problems.aquifer(mesh_of(levels=1)))
    with pytest.warns(UserWarning, match="did not converge.*assumes"):
        solver.posterior(solver.solve(callback=stop))


@pytest.mark.full_size
def test_a_rough_start_and_a_saddle():
    """The source is u², so the gradient vanishes at the prior's mean."""
    arguments = problems.source(mesh_of(levels=1))
    u, (v,) = arguments["control"], arguments["F"].arguments()
    arguments |= {"F": arguments["F"] + (u - u**2) * v * dx, "prior": (0, matern(u, sigma=10))}
    from_zero = solver_for(arguments).solve()
    fill(u, np.random.default_rng(0).uniform(1, 3, flat(u).size))
    for result in (from_zero, solver_for(arguments).solve()):
        mean = flat(result.control)
        reference = reference_for(arguments)
        gradient, hessian = reference.linearised(mean)[2:]
        assert reference.norm(np.linalg.solve(hessian, gradient)) < 1e-4 * reference.norm(mean)
        assert result.objective < reference.objective(0 * mean) / 2


@pytest.mark.full_size
def test_the_mean_and_the_weight_are_live():
    arguments, mean = problems.source(mesh_of(levels=1)), Constant(1)
    u, weight = arguments["control"], Constant(1)
    trial, test = fd.TrialFunction(u.function_space()), fd.TestFunction(u.function_space())
    covariance = matern(u, m=2, form=(trial * test + trial.dx(0) * test.dx(0)) * dx, weight=weight)
    solver = solver_for(arguments := {**arguments, "prior": (mean, covariance)})
    for change in (lambda: None, lambda: mean.assign(5), lambda: weight.assign(3)):
        change()
        reference_for(arguments).check(solver.solve())


def test_the_multiplier_is_free_of_the_priors_rounding_errors():
    assert not flat(solved("aquifer")[2].control_multiplier).any()


@pytest.mark.slow_cases("field")
@pytest.mark.parametrize("name", ["field", "numbers"])
def test_a_flat_direction(name):
    mesh = mesh_of(levels=1)
    if name == "field":  # The heads do not change if the conductivity doubles everywhere.
        arguments = problems.with_cost(problems.aquifer(mesh, covariance=None), problems.seminorm)
    else:
        arguments = problems.numbers(mesh, measurements=problems.wells(mesh, count=2))
    solver = solver_for(arguments)
    with pytest.raises(ValueError, match="flat direction: neither the data nor a prior.*control"):
        solver.posterior(solver.solve())


def other_space(u, degree=2):
    return Function(fd.FunctionSpace(u.function_space().mesh(), "CG", degree))


@pytest.mark.parametrize(
    "changes, message",
    [
        (lambda u: {"prior": matern(u)}, "must be a pair"),
        (lambda u: {"prior": (matern(u), 0)}, "covariance operator from firedrake.adjoint"),
        (lambda u: {"prior": (0, matern(other_space(u)))}, "another space than the control's"),
        (
            lambda u: {"prior": (0, matern(Function(fd.FunctionSpace(mesh_of(), "CG", 1))))},
            "another mesh",
        ),
        (lambda u: {"prior": ([0, 1], matern(u))}, r"mean of prior must .* has shape \(2,\)"),
        (lambda u: {"prior": (np.nan, matern(u))}, "mean of prior.*NaN"),
        (lambda u: {"prior": (u, matern(u))}, "mean of prior.*control"),
        (lambda u: {"prior": (0, matern(u, sigma=0))}, "sigma"),
        (lambda u: {"prior": (0, matern(u, bcs=fd.DirichletBC(u.function_space(), 0, 1)))}, "bcs"),
        (lambda u: {"control": [u]}, "prior must be a list"),
        (lambda u: {"control": [u], "prior": [None, None]}, "2 items"),
        (lambda u: {"control_measure": fd.ds(3)}, "Drop control_measure"),
        (lambda u: {"options": {"control_adapt_rtol": 0.1}}, "cannot apply with a prior"),
        (lambda u: {"options": {"control_newton": "never"}}, "prior"),
    ],
)
def test_a_bad_prior(changes, message):
    arguments = problems.source(mesh_of(levels=1))
    arguments |= changes(arguments["control"])
    with pytest.raises((TypeError, ValueError), match=message):
        solver_for(arguments, arguments.pop("options", None)).solve()


def test_a_covariance_that_contradicts_itself():
    arguments = ALL["own class"](mesh_of(levels=1))
    arguments["prior"][1].apply_action = matern(arguments["control"], sigma=2).apply_action
    with pytest.raises(ValueError, match="does not undo"):
        solver_for(arguments).solve()


def test_a_control_in_each_step_has_neither():
    arguments = time_problems.SHARING["uneven steps"](mesh_of(levels=1))
    with pytest.raises(ValueError, match="prior is for a control with one value"):
        solver_for({**arguments, "prior": (0, matern(arguments["control"]))})
    solver = solver_for(arguments)
    with pytest.raises(ValueError, match="a posterior needs controls with one value"):
        solver.posterior(solver.solve())


def test_a_result_of_another_problem():
    _, solver, _, posterior, _ = solved("aquifer")
    coarser = solver_for(problems.aquifer(mesh_of(levels=0))).solve()
    for other in (solved("source")[2], solved("alpha too")[2], solved("several")[2], coarser):
        with pytest.raises(ValueError, match="result is of another problem"):
            solver.posterior(other)
    with pytest.raises(TypeError, match="result must come from solve"):
        solver.posterior(posterior)


def test_bad_requests():
    arguments, _, _, posterior, _ = solved("aquifer")
    y, (v,) = arguments["state"], arguments["F"].arguments()
    for functional, message in (
        (y, "form"),
        (y * v * dx, "rank 0"),
        (posterior.mean * dx, "neither"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            posterior.std_of(functional)
    with pytest.raises(ValueError, match="seed"):
        posterior.sample(-1)


def test_std_of_refuses_changed_data():
    arguments, diffusion = problems.source(mesh_of(levels=1)), Constant(1)
    solver = solver_for({**arguments, "F": diffusion * arguments["F"]})
    posterior = solver.posterior(solver.solve())
    diffusion.assign(2)
    with pytest.raises(ValueError, match="data have changed"):
        posterior.std_of(arguments["state"] * dx)


@pytest.mark.slow_cases("several")
@pytest.mark.parametrize("name", ["aquifer", "several", "numbers with a prior"])
def test_files_and_pictures(name, tmp_path):
    _, solver, result, posterior, _ = solved(name)
    posterior.save(tmp_path / "posterior.h5"), posterior.save(tmp_path / "posterior.pvd")
    loaded = madmm_fd.load(tmp_path / "posterior.h5")
    assert loaded.eigenvalues.tolist() == posterior.eigenvalues.tolist()
    for pick in (lambda p: p.mean, lambda p: p.std, lambda p: p.eigenvectors[-1]):
        assert np.sort(values_of(pick(loaded))) == pytest.approx(
            np.sort(values_of(pick(posterior)))
        )
    assert b"std" in next((tmp_path / "posterior").iterdir()).read_bytes()
    titles = [[a.get_title() for a in madmm_fd.plot(own).axes] for own in (posterior, loaded)]
    assert titles[0] == titles[1] and "eigenvalues" in titles[0]
    assert all(any(word in own for own in titles[0]) for word in ("mean", "before", "after"))
    with pytest.raises(ValueError, match="needs the problem"):
        loaded.sample()

    result.save(tmp_path / "result.h5")
    again = solver.posterior(madmm_fd.load(tmp_path / "result.h5"))
    assert values_of(again.std) == pytest.approx(values_of(posterior.std), rel=1e-3)


def test_a_checkpoint_knows_its_prior(tmp_path):
    arguments = problems.aquifer(mesh_of(levels=1))
    options = {"control_checkpoint": tmp_path / "progress"}
    with pytest.raises(fd.ConvergenceError):
        solver_for(arguments, {**options, "control_max_it": 2}).solve()
    with pytest.raises(ValueError, match="prior"):
        solver_for(
            problems.aquifer(mesh_of(levels=1), covariance=lambda u: matern(u, 0.4)), options
        ).solve()
    resumed = solver_for(problems.aquifer(mesh_of(levels=1)), options).solve()
    assert resumed.objective == pytest.approx(solved("aquifer")[2].objective, rel=1e-8)


def test_format_5_opens():
    loaded, posterior = madmm_fd.load(TESTS / "results" / "format-5.h5"), solved("several")[3]
    assert loaded.eigenvalues == pytest.approx(posterior.eigenvalues, rel=1e-3)
    for old, new in zip(loaded.mean + loaded.std, posterior.mean + posterior.std, strict=True):
        assert np.sort(flat(old)) == pytest.approx(np.sort(flat(new)), abs=1e-4)
    assert len(loaded.eigenvectors) == len(loaded.eigenvalues)


@pytest.mark.parametrize("levels", [0, 1])
def test_with_the_steps_on_disk(levels):
    arguments = ALL["initial state"](mesh_of(levels=levels))
    solver = solver_for(arguments, {"control_memory_limit": 1e5})
    result = solver.solve()
    assert result.objective == pytest.approx(solver_for(arguments).solve().objective, rel=1e-8)
    with pytest.raises(MemoryError, match="control_memory_limit"):
        solver.posterior(result)


def test_a_field_whose_covariance_has_only_an_inverse():
    def independent(u):
        return problems.Independent(u.function_space(), 0.3)

    arguments = problems.aquifer(mesh_of(levels=1), covariance=independent)
    result = (solver := solver_for(arguments)).solve()
    check(reference_for(arguments), result, solver.posterior(result))
    with patch.object(Sizes, "dense_controls", 10):
        with pytest.raises(ValueError, match="needs the method apply_action"):
            solver_for(arguments).solve()


@pytest.mark.full_size
def test_a_misfit_that_outweighs_the_prior_with_the_wrong_sign():
    arguments = problems.everywhere(mesh_of(levels=1))
    with pytest.raises(ValueError, match="not convex"):
        solver_for({**arguments, "J": -arguments["J"]}).solve()


@pytest.mark.filterwarnings("ignore:bounds on the control")
def test_a_minimiser_that_only_its_bounds_hold_has_no_posterior():
    arguments = problems.source(mesh_of(levels=1), lower=0, upper=1, measurements=None)
    y = arguments["state"]
    solver = solver_for({**arguments, "J": -Constant(1e6) * exp(10 * y) * dx})
    result = solver.solve()
    with pytest.raises(ValueError, match="curves downward"):
        solver.posterior(result)
