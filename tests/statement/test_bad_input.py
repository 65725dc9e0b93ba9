"""Bad input gets an error that names the argument and the cause."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from common import CORNER, LEFT, RIGHT, nodal, solve, unit

from madmm_fd import ControlProblem
from madmm_fd.base import internals


def with_one(value):
    """A function that is 1 except at one interior node."""
    return nodal(unit()[-1], lambda x, y: np.where((x == 0.5) & (y == 0.5), value, 1.0))


def elsewhere(mesh):
    return nodal(mesh, 1.0)


def at_points():
    sensors = fd.VertexOnlyMesh(unit()[-1], [[0.2, 0.3], [0.6, 0.6]])
    return fd.Function(fd.FunctionSpace(sensors, "DG", 0)).assign(1)


CASES = [
    ({"desired_state": lambda: at_points()}, "desired_state is on a VertexOnlyMesh"),
    ({"upper": lambda: {LEFT: 1, RIGHT: 2 * at_points()}}, "upper is on a VertexOnlyMesh"),
    ({"dirichlet": lambda: {1: at_points()}}, r"dirichlet\[1\] is on a VertexOnlyMesh"),
    ({"diffusion": lambda: [[at_points(), 0], [0, 1]]}, "diffusion is on a VertexOnlyMesh"),
    (
        {"source": lambda: fd.interpolate(with_one(1), at_points().function_space())},
        "source is on a VertexOnlyMesh",
    ),
    ({"alpha": lambda: at_points()}, "alpha must be one number"),
    ({"control_region": lambda: at_points()}, "control_region: a cell marker is"),
    (
        {"source": lambda: fd.Cofunction(with_one(1).function_space().dual())},
        "source is a Cofunction.*riesz_representation",
    ),
    ({"source": np.array(1 + 1j)}, "source must not contain a complex number"),
    ({"source": lambda: ufl.Coefficient(with_one(1).function_space())}, "source contains a Coeff"),
    ({"upper": lambda: fd.FacetNormal(unit()[-1])[0]}, "upper contains a FacetNormal"),
    (
        {"source": lambda: fd.Function(fd.FunctionSpace(unit()[-1], "Quadrature", 2))},
        "source contains a Function with a Quadrature element",
    ),
    (
        {"source": lambda: fd.Function(fd.FunctionSpace(unit()[0], "HDiv Trace", 0))},
        "source has a HDiv Trace element",
    ),
    ({"source": lambda: with_one(1) * fd.dx}, "source must be .* not Form"),
    ({"alpha": 0}, "alpha must be finite and positive"),
    ({"alpha": fd.Constant(-1)}, "alpha must be"),
    ({"alpha": np.nan}, "alpha"),
    ({"alpha": np.inf}, "alpha"),
    ({"alpha": "1"}, "alpha must be a number"),
    ({"alpha": lambda: with_one(1)}, "alpha must be one number"),
    ({"alpha": fd.Constant([1, 2])}, "alpha"),
    ({"beta": -1e-3}, "beta must be finite and not negative"),
    ({"lower": 1, "upper": 0}, "lower exceeds upper"),
    ({"lower": lambda: with_one(3), "upper": 2}, "lower exceeds"),
    ({"lower": 1.5, "upper": {LEFT: 1e20, RIGHT: 1}}, "lower exceeds upper at"),
    ({"lower": np.inf}, "lower is inf"),
    ({"upper": -np.inf}, "upper is -inf"),
    ({"upper": np.nan}, "upper has NaN"),
    ({"lower": lambda: with_one(np.nan)}, "lower has NaN"),
    ({"lower": {LEFT: np.nan, RIGHT: 0}}, "lower has NaN"),
    ({"desired_state": np.nan}, "desired_state has NaN"),
    ({"source": np.inf}, "source has NaN or infinite"),
    ({"desired_state": lambda: with_one(np.inf)}, "desired_state has NaN or infinite"),
    ({"source": lambda: fd.sqrt(with_one(-9))}, "source has NaN"),
    ({"source": lambda: fd.max_value(with_one(np.nan), 0)}, "source has NaN"),
    ({"desired_state": None}, "desired_state must be a real number"),
    ({"source": "x"}, "source must be"),
    ({"source": 1j}, "source must be"),
    ({"source": np.ones(5)}, "source must be scalar"),
    ({"desired_state": fd.Constant([1, 2])}, "desired_state must be scalar"),
    ({"diffusion": fd.Constant(np.eye(3))}, r"diffusion must be scalar or have shape \(2, 2\)"),
    ({"diffusion": 0}, "diffusion is not positive definite"),
    ({"diffusion": np.nan}, "diffusion has NaN"),
    ({"diffusion": lambda: with_one(-0.1)}, "diffusion is not positive definite"),
    ({"diffusion": [[1, 2], [2, 1]]}, "diffusion is not symmetric positive definite"),
    ({"diffusion": [[1, 0.5], [0, 1]]}, "diffusion is not symmetric"),
    ({"reaction": -1}, "reaction must not be neg"),
    (
        {"dirichlet": {7: 0}},
        "dirichlet: the mesh has no facet marker 7; it has 1, 2, 3, 4, 'on_boundary'",
    ),
    ({"control_region": 5}, "control_region: the mesh has no cell marker 5; it has 11, 12, 21, 22"),
    ({"observation_region": "on_boundary"}, "observation_region"),
    ({"control_region": 1.5}, "control_region"),
    ({"control_region": ()}, "control_region"),
    ({"dirichlet": 0}, "dirichlet must be a dictionary"),
    ({"diffusion": {LEFT: 1}}, "diffusion leaves cells with marker 12, 22 without a value"),
    ({"source": {LEFT: 1, CORNER: 2, RIGHT: 3}}, "source gives two values"),
    ({"dirichlet": {}}, "singular"),
    ({"dirichlet": {}, "robin": {1: (0, 1)}, "reaction": fd.Constant(0)}, "singular"),
    ({"neumann": {1: 1}}, r"neumann\[1\] is a second condition.*the default"),
    ({"dirichlet": {(1, 2): 0}, "robin": {2: (1, 0)}}, r"robin\[2\] is a second condition"),
    ({"dirichlet": {1: np.nan}}, r"dirichlet\[1\] has NaN"),
    ({"dirichlet": {}, "robin": {1: 3}}, "pair"),
    ({"dirichlet": {1: 0}, "neumann": {2: np.inf}}, r"neumann\[2\] has NaN or infinite"),
    ({"dirichlet": {}, "robin": {1: (-1, 0)}}, r"robin\[1\]'s k must not be negative"),
    (
        {"desired_state": lambda: elsewhere(fd.RectangleMesh(9, 9, 0.7, 1))},
        "desired_state .* does not cover",
    ),
    (
        {"source": lambda: elsewhere(fd.UnitIntervalMesh(3))},
        "source is defined on a mesh in 1 dimensions",
    ),
    ({"exact_control": np.nan}, "exact_control has NaN"),
    ({"quadrature_degree": -1}, "quadrature_degree"),
    ({"quadrature_degree": 2.0}, "quadrature_degree"),
]


@pytest.mark.parametrize("arguments, message", CASES, ids=[message for _, message in CASES])
def test_bad_arguments(arguments, message):
    made = {
        name: value() if getattr(value, "__name__", "") == "<lambda>" else value
        for name, value in arguments.items()
    }
    with pytest.raises((ValueError, TypeError), match=message):
        ControlProblem(unit(), **{"desired_state": 1, "alpha": 1, **made})


def test_not_a_hierarchy():
    with pytest.raises(TypeError, match="hierarchy"):
        ControlProblem([unit()[0]], desired_state=1, alpha=1)


def test_a_callable_that_fails():
    with pytest.raises(ValueError, match="source: .*out of bounds"):
        ControlProblem(unit(), desired_state=1, alpha=1, source=lambda x: x[2])


@pytest.mark.parametrize("levels", [0, 4])
def test_a_part_that_floats(levels):
    points = np.array([(0, 0), (1, 0), (0, 1), (2, 0.1), (3.3, 0), (2, 1.7)], dtype=float)
    mesh = fd.Mesh(internals.triangle_plex(np.array([(0, 1, 2), (3, 4, 5)]), points, fd.COMM_WORLD))
    with pytest.raises(ValueError, match="singular: some connected part"):
        solve(
            fd.MeshHierarchy(mesh, levels),
            desired_state=1,
            alpha=1,
            dirichlet={},
            reaction=lambda x: fd.conditional(x[0] < 1.5, 1, 0),
        )
