"""Measurements at points, on a ControlProblem."""

import firedrake as fd
import numpy as np
import pytest
from common import LEFT, RIGHT, nodal, small, solve, standard, unit, wave
from observed_reference import MeasuredReference
from random_observed import check_measured

from madmm_fd import ControlProblem, ControlSolver
from madmm_fd.defaults import DIRECT


def sensors(dimension, count=12):
    """Among them a vertex, a point on the boundary, and two in one place."""
    random = np.random.default_rng(dimension)
    points = random.random((count, dimension))
    points[0], points[1, 0], points[2] = 0.25, 1.0, points[3]
    return points, wave(*points.T) + random.normal(size=count) / 10, random.random(count)


def solve_and_check(hierarchy, parameters=None, **arguments):
    result = solve(hierarchy, parameters, **arguments)
    MeasuredReference(result.mesh, **arguments).check(result)
    return result


@pytest.mark.slow_cases("hexahedron")
@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_every_cell_shape(shape):
    hierarchy = unit(shape, 1)
    measurements = sensors(hierarchy[-1].geometric_dimension)
    result = solve_and_check(hierarchy, measurements=measurements, alpha=1e-4, lower=-20, upper=30)
    assert result.control.dat.data_ro.min() == -20


def test_one_point_on_a_line_has_a_closed_form():
    # The control is a multiple of the Green's function G = min(x, 1 − x)/2, and ‖G‖² = 1/48.
    alpha, weight, value = 1e-2, 3.0, 2.0
    result = solve(unit("interval"), measurements=([0.5], [value], [weight]), alpha=alpha)
    factor = weight * value / (alpha + weight / 48)
    expected = nodal(result.mesh, lambda x: factor * np.minimum(x, 1 - x) / 2)
    assert result.control.dat.data_ro == pytest.approx(expected.dat.data_ro, abs=1e-5 * factor)
    assert result.objective == pytest.approx(alpha * factor * value / 2)


@pytest.mark.parametrize("control_type", ["madmm", "madmm_plain", "ihadmm", "admm"])
def test_every_control_type(control_type):
    parameters = {"control_type": control_type, "control_max_it": 20_000}
    solve_and_check(small(), parameters, measurements=sensors(2), alpha=0.1, upper=0.1)


@pytest.mark.parametrize("parameters", [None, DIRECT])
@pytest.mark.parametrize("alpha", [1e-3, 1e-8])
def test_with_a_desired_state_and_regions(alpha, parameters):
    regions = {"control_region": LEFT, "observation_region": RIGHT, "beta": alpha}
    arguments = standard(unit()[-1], alpha=alpha)
    solve_and_check(unit(), parameters, measurements=sensors(2), **arguments, **regions)


def test_without_a_cost():
    arguments = {"measurements": sensors(2), "alpha": 0, "lower": -5, "upper": 5}
    result = solve(unit(), **arguments)
    gap = MeasuredReference(result.mesh, **arguments).duality_gap(result.control.dat.data_ro)
    assert gap <= result.optimality_gap * 1.01 <= 1e-5 * result.objective


def test_points_that_no_control_can_move():
    result = solve(unit(), measurements=([[0, 0.3], [0.5, 0.5]], [2, 1], [1, 0]), alpha=1e-3)
    assert np.abs(result.control.dat.data_ro).max() < 1e-10
    assert result.objective == pytest.approx(2)


def test_a_sweep_and_a_moved_mesh():
    hierarchy, alpha = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 1), fd.Constant(1e-2)
    arguments = {"measurements": sensors(2), "alpha": alpha, "upper": 10}
    solver = ControlSolver(ControlProblem(hierarchy, **arguments))
    solver.solve()
    for value, stretch in ((1e-4, 1), (1e-4, 1.3)):
        alpha.assign(value)
        for mesh in hierarchy:
            mesh.coordinates.dat.data[:] *= stretch
        result = solver.solve()
        MeasuredReference(result.mesh, **arguments).check(result)
    hierarchy[-1].coordinates.dat.data[:] /= 2
    with pytest.raises(ValueError, match="is outside the mesh"):
        solver.solve()


@pytest.mark.parametrize("alpha", [1e-2, 1e-5])
def test_iterations_do_not_grow_with_the_mesh(alpha):
    def cycles(levels):
        result = solve(unit(levels=levels), measurements=sensors(2), alpha=alpha, upper=30)
        return sum(r["linear_iterations"] for r in result.history if r["level"] == levels)

    assert cycles(4) <= cycles(3) + 3


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({}, TypeError, "desired_state .* unless there are measurements"),
        ({"measurements": ([[0.5, 1.01]], [1])}, ValueError, r"\(0.5, 1.01\) is outside"),
        ({"measurements": ([[0.5, 7]], [1])}, ValueError, r"\(0.5, 7.0\) is outside"),
        ({"measurements": ([[0.5, 0.5]], [1, 2])}, ValueError, "values must have shape"),
        ({"measurements": ([[0.5, 0.5]], [np.nan])}, ValueError, "NaN"),
        ({"measurements": ([[0.5, 0.5]], [1], [-1])}, ValueError, "negative weight"),
        ({"measurements": ([0.5, 0.5], [1])}, ValueError, "rows of 2 coordinates"),
        ({"measurements": sensors(2), "observation_region": LEFT}, ValueError, "cannot apply"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        ControlProblem(unit(), alpha=1, **arguments)


@pytest.mark.parametrize("seed", range(5))
def test_random_problems(seed):
    check_measured(seed)


@pytest.mark.full_size
@pytest.mark.parametrize("seed", range(5, 100))
def test_many_random_problems(seed):
    check_measured(seed)
