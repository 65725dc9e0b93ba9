"""Snapshots, curves and motion."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from form_results import layered
from PIL import Image
from timed_results import growing, of_every_kind

from madmm_fd import plot
from madmm_fd.plotting import over_time


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    plt.close("all")


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def curves(axes):
    return {line.get_label(): np.asarray(line.get_ydata()).tolist() for line in axes.lines}


def test_snapshots_share_a_scale_and_curves_have_every_step():
    shown = panels(plot(growing(fd.UnitSquareMesh(4, 4), 7)))
    for time, step in (("1.25", 1), ("1.75", 3), ("2.25", 5), ("2.75", 7)):
        colours = shown[f"t = {time}: control"].collections[0]
        assert colours.get_array().max() == pytest.approx(step)
        assert colours.get_clim() == pytest.approx((0, 7))
    steps = np.arange(1, 8)
    (norms,) = shown["L² norm of control"].lines
    np.testing.assert_allclose(norms.get_xydata().T, [1 + steps / 4, steps / np.sqrt(3)])
    assert curves(shown["range of state"])["lowest"] == pytest.approx(-2 * steps)


def test_numbers_with_their_bounds_and_the_times_of_contact():
    shown = panels(plot(of_every_kind()))
    assert curves(shown["control 1"]) == {
        "0": [1, 2, 3],
        "1": [-0.5] * 3,
        "lower bound": [-1, -2, -3],
    }
    assert curves(shown["range of state heat"])["at upper bound"] == pytest.approx([2])
    speeds = curves(shown["range of |state flux|"])["highest"]
    assert speeds == pytest.approx(np.sqrt(0.5) * np.arange(1, 4))
    marks = [len(shown[f"t = {time}: state heat"].lines) for time in (1.25, 1.5, 1.75)]
    assert marks == [0, 1, 0]


def test_graphs_on_a_line_share_a_scale():
    shown = panels(plot(growing(fd.UnitIntervalMesh(4), 2)))
    assert shown["t = 1.25: state"].get_ylim() == pytest.approx(shown["t = 1.5: state"].get_ylim())


def test_a_solid_is_cut_in_one_place():
    titles = panels(plot(growing(fd.UnitCubeMesh(2, 2, 2), 2)))
    assert {"t = 1.25: state at z = 0.5", "t = 1.5: state at z = 0.5"} <= set(titles)


def test_a_gif_has_few_frames_and_ends_with_the_last_step(tmp_path, monkeypatch):
    monkeypatch.setattr(over_time, "_MOST_FRAMES", 3)
    last = plot(growing(fd.UnitSquareMesh(4, 4), 7), tmp_path / "a.GIF")
    with Image.open(tmp_path / "a.GIF") as image:
        assert image.n_frames == 3
    assert last.get_suptitle() == "t = 2.75" and len(last.axes) == 4


def test_a_steady_result_makes_a_picture_but_no_motion(tmp_path):
    result = layered()
    with pytest.raises(ValueError, match="this result is steady"):
        plot(result, tmp_path / "a.gif")
    with pytest.raises(ValueError, match="must end in .png"):
        plot(result, tmp_path / "a.mp4")
    plot(result, tmp_path / "a.svg")
    assert [file.name for file in tmp_path.iterdir()] == ["a.svg"]
