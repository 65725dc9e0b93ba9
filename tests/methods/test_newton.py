"""Small α, sparse controls, the recovered control, and the error estimate."""

import firedrake as fd
import numpy as np
import pytest
from common import (
    CORNER,
    LEFT,
    RIGHT,
    by_cell,
    distance,
    nodal,
    small,
    solve,
    solve_and_check,
    standard,
    step,
    unit,
    wave,
)
from reference import Reference

from madmm_fd import ControlSolver, examples, meshes

TYPES = ["madmm", "madmm_plain", "ihadmm", "admm"]


@pytest.fixture(scope="module")
def medium():
    return fd.MeshHierarchy(fd.UnitSquareMesh(12, 12), 3)


def phases(result):
    return {record["phase"] for record in result.history}


@pytest.mark.parametrize("alpha, most", [(1e-6, 10), (1e-8, 40)])
@pytest.mark.parametrize(
    "target, bounds",
    [(wave, {}), (step, {"lower": -30, "upper": 40}), (step, {"lower": None, "upper": None})],
)
def test_small_alpha(medium, alpha, most, target, bounds):
    result = solve_and_check(medium, **{**standard(medium[-1], target, alpha), **bounds})
    assert result.fine_iterations <= most and result.history[-1]["phase"] == "newton"


def test_tiny_alpha_is_never_wrong():
    arguments = standard(unit(levels=1)[-1], step, 1e-10)
    try:
        result = solve(unit(levels=1), **arguments)
    except fd.ConvergenceError as error:
        assert not error.result.converged
    else:
        assert Reference(result.mesh, **arguments).error(result) < 1e-5


def test_the_newton_option():
    assert phases(
        solve_and_check(unit(), {"control_newton": "never"}, **standard(unit()[-1], alpha=1e-6))
    ) == {"admm"}
    always = solve_and_check(
        unit(), {"control_newton": "always"}, **standard(unit()[-1], alpha=1e-2)
    )
    assert {record["phase"] for record in always.history if record["level"] == 2} == {"newton"}
    slowed = solve_and_check(unit(), {"control_sigma": 10.0}, **standard(unit()[-1], step))
    assert phases(slowed) == {"admm", "newton"}


@pytest.mark.quick_cases("triangle-2")
@pytest.mark.parametrize("shape, levels", [("triangle", 2), ("tetrahedron", 1)])
def test_newton_with_everything(shape, levels):
    hierarchy = unit(shape, levels)
    result = solve_and_check(
        hierarchy,
        desired_state=nodal(hierarchy[-1], wave),
        alpha=1e-8,
        beta=1e-5,
        lower=-200,
        upper=300,
        control_region=LEFT,
        dirichlet={1: 0.3},
        robin={2: (5.0, 1.0)},
        diffusion=1 + by_cell(hierarchy[-1], {CORNER: 50}),
    )
    assert result.history[-1]["phase"] == "newton"


@pytest.mark.parametrize(
    "options", [{"control_type": name} for name in TYPES] + [{"control_newton": "always"}], ids=str
)
@pytest.mark.parametrize("bounds", [{}, {"lower": -2, "upper": 3}])
def test_sparse_controls_have_exact_zeros(options, bounds):
    hierarchy = small()
    arguments = {"desired_state": nodal(hierarchy[-1], wave), "alpha": 1e-3, "beta": 4e-3, **bounds}
    result = solve_and_check(hierarchy, {**options, "control_max_it": 5000}, **arguments)
    control = result.control.dat.data_ro
    zeros = Reference(result.mesh, **arguments).solve(control) == 0
    assert 0.2 < zeros.mean() < 0.9 and np.array_equal(control == 0, zeros)


@pytest.mark.parametrize(
    "options", [{"control_type": name} for name in TYPES] + [{"control_newton": "always"}], ids=str
)
def test_a_large_beta_gives_zero(options):
    result = solve(
        unit(levels=1), options, desired_state=1, alpha=1e-3, beta=fd.Constant(10), lower=-1
    )
    assert result.converged and not result.control.dat.data_ro.any()


def test_a_large_beta_gives_the_nearest_bound():
    result = solve(unit(), desired_state=1, alpha=1e-6, beta=10, lower={LEFT: 2, RIGHT: -1})
    np.testing.assert_array_equal(
        result.control.dat.data_ro, 2 * (result.mesh.coordinates.dat.data_ro[:, 0] <= 0.5)
    )


def known_answer(hierarchy, alpha, height, lower, upper, beta=0.0):
    """A problem whose state is 0 and whose adjoint is a multiple of sin 2πx sin πy."""
    x, y = fd.SpatialCoordinate(hierarchy[-1])
    alpha_, height_, lower_, upper_, beta_ = map(fd.Constant, (alpha, height, lower, upper, beta))
    adjoint = alpha_ * height_ * fd.sin(2 * fd.pi * x) * fd.sin(fd.pi * y)
    shrunk = fd.sign(adjoint) * fd.max_value(abs(adjoint) - beta_, 0)
    control = fd.min_value(fd.max_value(shrunk / alpha_, lower_), upper_)
    return {
        "desired_state": 5 * fd.pi**2 * adjoint,
        "source": -control,
        "alpha": alpha,
        "beta": beta,
        "lower": lower,
        "upper": upper,
    }, control


KNOWN = [(1e-2, 1, -9, 9), (1e-3, 2, -0.5, 1), (1e-4, 3, -1, 1, 1e-4), (1e-6, 8, -1, 1)]


def test_the_recovered_control_includes_the_shrinkage():
    errors = []
    for levels in (2, 4):
        arguments, control = known_answer(unit(levels=levels), *KNOWN[2])
        errors.append(distance(solve(unit(levels=levels), **arguments).recovered_control, control))
    assert np.log2(errors[0] / errors[1]) / 2 > 1.8


@pytest.mark.parametrize("case", KNOWN)
@pytest.mark.parametrize("levels", [1, 3])
def test_the_error_estimate_and_stopping_at_it(case, levels):
    hierarchy = meshes.square(levels)
    arguments, control = known_answer(hierarchy, *case)
    full, early = (
        solve(hierarchy, **arguments),
        solve(hierarchy, {"control_stop": "mesh"}, **arguments),
    )
    error = distance(full.control, control)
    assert 0.5 < full.error_estimate / error < 2
    assert distance(early.control, control) == pytest.approx(error, rel=0.1)
    assert early.fine_iterations <= full.fine_iterations


def test_stopping_at_the_mesh_saves_work():
    problem = examples.square(2)
    full, early = (
        ControlSolver(problem, solver_parameters={"control_stop": stop}).solve()
        for stop in ("residual", "mesh")
    )
    assert (
        early.converged_reason == "CONVERGED_MESH"
        and early.fine_iterations <= 0.6 * full.fine_iterations
    )


def test_no_estimate_without_converged_coarser_meshes():
    assert solve(unit()[-1], desired_state=1, alpha=1e-2).error_estimate is None
    assert (
        solve(unit(), {"control_type": "madmm_plain"}, desired_state=1, alpha=1e-2).error_estimate
        is None
    )
    with pytest.raises(ValueError, match="control_stop mesh"):
        solve(unit()[-1], {"control_stop": "mesh"}, desired_state=1, alpha=1e-2)
