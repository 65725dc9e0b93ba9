"""Pictures of mixed states, of controls of every kind, and of active bounds on the state."""

from math import factorial

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from form_results import details, everything, field, layered, made_up, price_at
from matplotlib.quiver import Quiver

from madmm_fd import plot
from madmm_fd.plotting.sampling import sample
from madmm_fd.results.details import MeasureTerm


def panels(result):
    figure = plot(result)
    figure.canvas.draw()
    plt.close(figure)
    return {axes.get_title(): axes for axes in figure.axes}


def line_labelled(axes, label):
    (line,) = [line for line in axes.lines if line.get_label() == label]
    return line.get_xydata()


def size_of(section):
    edges = section.points[section.cells[:, 1:]] - section.points[section.cells[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / factorial(len(edges[0]))


@pytest.fixture(scope="module")
def shown():
    return panels(everything())


@pytest.mark.full_size
def test_each_control_and_part_has_a_panel(shown):
    controls = [f"control {index}" for index in range(5)]
    assert list(shown) == [*controls, "state flux", "state heat", "state 2", "convergence"]


def test_arrows_follow_a_vector(shown):
    (arrows,) = [own for own in shown["state flux"].collections if isinstance(own, Quiver)]
    np.testing.assert_allclose([arrows.U, arrows.V], [0.5 - arrows.Y, arrows.X - 0.5], atol=1e-12)


def test_a_boundary_control_is_drawn_along_its_sides(shown):
    length, values = shown["control 1"].lines[0].get_data()
    np.testing.assert_allclose(values, 1 - np.abs(length - 1), atol=1e-12)
    assert length[-1] == pytest.approx(2)


def test_a_piecewise_constant_is_not_smoothed(shown):
    colours = shown["control 2"].collections[0].get_array().reshape(32, 3)
    np.testing.assert_allclose(np.ptp(colours, axis=1), 0, atol=1e-12)


def test_numbers_are_bars_between_their_finite_bounds(shown):
    axes = shown["control 3"]
    assert [bar.get_height() for bar in axes.patches] == [1, -0.5, 0.25, 0]
    lower, upper = ([ends[0, 1] for ends in own.get_segments()] for own in axes.collections)
    assert (lower, upper) == ([-1, -2, -1], [1] * 4)


def test_a_state_bound_that_is_active_at_one_node(shown):
    np.testing.assert_allclose(line_labelled(shown["state heat"], "at upper bound"), [[0.375, 0.5]])


@pytest.mark.full_size
def test_slices_of_layers_pass_through_the_active_node():
    result = layered()
    result.state_multiplier = price_at(result.state.function_space(), 0, (0.5, 1, 1 / 3), -1)
    drawn = panels(result)
    assert list(drawn)[:3] == ["control at z = 1", "state at x = 0.5", "state at y = 1"]
    marked = line_labelled(drawn["state at z = 0.333"], "at lower bound")
    np.testing.assert_allclose(marked, [[0.5, 1]])


def test_a_control_at_the_end_of_a_line_and_a_cubic_state():
    mesh = fd.UnitIntervalMesh(2)
    (x,) = fd.SpatialCoordinate(mesh)
    state = field(fd.FunctionSpace(mesh, "CG", 3), x**3)
    drawn = panels(made_up(state, state, [details(state, [MeasureTerm("exterior_facet", 2)])]))
    assert [bar.get_height() for bar in drawn["control"].patches] == pytest.approx([1])
    places, values = drawn["state"].lines[0].get_data()
    assert len(places) > 10
    np.testing.assert_allclose(values, places**3, atol=1e-12)


@pytest.mark.parametrize(
    "mesh, term, size",
    [
        (lambda: fd.UnitCubeMesh(1, 1, 1), MeasureTerm("exterior_facet", (1, 4, 6)), 3),
        (lambda: layered().mesh, MeasureTerm("exterior_facet_vert", "everywhere"), 4),
        (lambda: fd.UnitSquareMesh(2, 2, quadrilateral=True), MeasureTerm("exterior_facet", 3), 1),
    ],
)
def test_samples_fill_the_cells_and_the_facets(mesh, term, size):
    mesh = mesh()
    assert size_of(sample(mesh, [], 2)) == pytest.approx(1)
    assert size_of(sample(mesh, [], 2, [term])) == pytest.approx(size)


def test_samples_follow_curved_cells():
    square = fd.UnitSquareMesh(2, 2)
    x, y = fd.SpatialCoordinate(square)
    bent = field(fd.VectorFunctionSpace(square, "CG", 2), fd.as_vector([x, y + 4 * x**2]))
    assert size_of(sample(fd.Mesh(bent), [], 4)) == pytest.approx(1)
