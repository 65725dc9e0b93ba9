"""Pictures on periodic meshes, curves and surfaces show the mesh that was solved on."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import nodal

from madmm_fd import ControlResult, plot
from madmm_fd.plotting import sections
from madmm_fd.plotting.sections import Section
from madmm_fd.results.details import ControlDetails


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def showing(mesh, formula):
    """A result whose control is the formula, at its upper bound where that exceeds ½."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    control = fd.Function(space).interpolate(formula(fd.SpatialCoordinate(mesh)))
    active = fd.Function(space)
    active.dat.data[:] = control.dat.data_ro > 0.5
    return ControlResult(
        control=control,
        state=control,
        adjoint=control,
        objective=0.0,
        residual=0.0,
        converged_reason="CONVERGED_RTOL",
        iterations=0,
        fine_iterations=0,
        error_estimate=None,
        optimality_gap=None,
        history=[],
        options={},
        alpha=1.0,
        beta=0.0,
        control_multiplier=control,
        _details=[ControlDetails(active, None, None, terms=[], indicator=None, pull=None)],
    )


def wave(x):
    return fd.cos(2 * fd.pi * x[0])


@pytest.mark.parametrize(
    "mesh",
    [
        lambda: fd.PeriodicUnitIntervalMesh(8),
        lambda: fd.PeriodicUnitSquareMesh(4, 4),
        lambda: fd.PeriodicUnitSquareMesh(4, 4, direction="x", quadrilateral=True),
        lambda: fd.PeriodicUnitCubeMesh(4, 4, 4),
    ],
)
def test_a_periodic_mesh_is_cut_open(mesh):
    result = showing(mesh(), wave)
    section = sections.gather(result.mesh, [result.control])
    dimension = section.points.shape[1]
    corners = section.points[section.cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / [1, 2, 6][dimension - 1]
    np.testing.assert_allclose(volumes, 1 / len(volumes))
    assert len(section.points) == [9, 25, 125][dimension - 1]
    np.testing.assert_allclose(
        section.values[:, 0], np.cos(2 * np.pi * section.points[:, 0]), atol=1e-12
    )
    np.testing.assert_allclose(plot(result).axes[0].dataLim.intervalx, (0, 1), atol=1e-12)


def test_a_closed_curve_is_drawn_by_arc_length():
    axes = plot(showing(fd.CircleManifoldMesh(16), lambda x: x[0])).axes[0]
    length, values = axes.lines[0].get_data()
    np.testing.assert_allclose(length, np.arange(17) * 2 * np.sin(np.pi / 16))
    np.testing.assert_allclose(values, -np.cos(np.arange(17) * np.pi / 8), atol=1e-12)
    assert axes.get_xlabel() == "arc length from (-1, 0)"


def test_a_helix():
    line = fd.UnitIntervalMesh(12)
    (t,) = fd.SpatialCoordinate(line)
    points = fd.Function(fd.VectorFunctionSpace(line, "CG", 1, dim=3))
    helix = fd.Mesh(points.interpolate(fd.as_vector([-fd.cos(9 * t), fd.sin(9 * t), t])))
    _, heights = plot(showing(helix, lambda x: x[2])).axes[0].lines[0].get_data()
    np.testing.assert_allclose(heights, np.arange(13) / 12, atol=1e-12)


def test_pieces_of_a_line_are_not_joined():
    line = fd.UnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(line)
    ends = fd.Function(fd.FunctionSpace(line, "DG", 0))
    ends.interpolate(fd.conditional(abs(x - 0.5) > 0.25, 1, 0))
    pieces = fd.Submesh(fd.RelabeledMesh(line, [ends], [7]), 1, 7)
    drawn = plot(showing(pieces, lambda x: x[0])).axes[0].lines[0].get_xdata()
    np.testing.assert_allclose(drawn, [0, 0.25, np.nan, 0.75, 1])


def test_paths_follow_each_cell_of_a_network_once():
    # A star, a loop on one of its arms, and a loop apart.
    cells = [(0, 1), (0, 2), (0, 3), (3, 4), (4, 5), (3, 5), (6, 7), (7, 8), (6, 8)]
    points = np.random.default_rng(0).random((9, 2))
    paths = Section(np.array(cells), points, points).paths()
    followed = [tuple(sorted(pair)) for path in paths for pair in zip(path, path[1:])]
    assert sorted(followed) == sorted(cells)


@pytest.mark.parametrize(
    "mesh", [lambda: fd.UnitIcosahedralSphereMesh(2), lambda: fd.UnitCubedSphereMesh(2)]
)
def test_a_sphere_is_seen_from_both_sides(mesh):
    figure = plot(showing(mesh(), lambda x: x[2]))
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba()).astype(int)[::-1]
    views = [axes for axes in figure.axes if axes.get_title().startswith("control")]
    redness = []
    for axes in views:
        x, y = axes.transAxes.transform((0.5, 0.5)).astype(int)
        red, _, blue, _ = pixels[y - 10 : y + 10, x - 10 : x + 10].mean(axis=(0, 1))
        redness.append(red - blue)
    assert redness[0] > 20 and redness[1] < -20
    assert [text.get_text() for text in views[0].get_legend().get_texts()] == ["at upper bound"]


def test_an_outline_runs_between_the_vertices():
    mesh = fd.UnitSquareMesh(4, 4)
    section = sections.gather(mesh, [nodal(mesh, lambda x, y: x)])
    segments = section.outline(section.values[:, 0] > 0.6)
    np.testing.assert_allclose(segments[:, :, 0], 0.625)
    assert np.ptp(segments[:, :, 1], axis=1).sum() == pytest.approx(1)
