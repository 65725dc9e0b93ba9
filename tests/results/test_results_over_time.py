"""Files of results over time."""

import json
from xml.etree import ElementTree

import firedrake as fd
import h5py
import numpy as np
import pytest
from common import TESTS, python
from form_results import moments
from timed_results import growing, of_every_kind

from madmm_fd import ControlResult, load
from madmm_fd.results import h5_file, series
from madmm_fd.results.parts import coefficients_of
from madmm_fd.results.result import solutions_of

ON_RANKS = """
import firedrake as fd
from madmm_fd import load, plot

result = load("serial.h5")
result.save("parallel.h5")
result.save("parallel.pvd")
figure = plot(result, "parallel.gif")
if fd.COMM_WORLD.rank == 0:
    axes = next(own for own in figure.axes if own.get_title() == "range of state")
    print(*axes.lines[0].get_ydata())
"""


@pytest.fixture(scope="module")
def result():
    return of_every_kind()


def summary(result):
    found = []
    for step, recovered in zip(solutions_of(result), result.recovered_control):
        functions = [*step.controls, *step.control_multipliers, *recovered]
        functions += [*step.state.subfunctions, *step.adjoint.subfunctions]
        functions += [coefficients_of(step.state_multiplier).sub(1), step.details[0].active_set]
        found += [moments(function, fd.dx) for function in functions]
        found.append(step.details[1].lower.values())
    return np.concatenate(found)


def assert_whole(loaded, result):
    assert isinstance(loaded, ControlResult) and not loaded.converged
    assert loaded.times.tolist() == [1.25, 1.5, 1.75]
    assert (loaded.alpha, loaded.residual) == ([1, 1], np.inf)
    assert [u.ufl_element() for u in loaded.control[2]] == [
        u.ufl_element() for u in result.control[2]
    ]
    np.testing.assert_allclose(summary(loaded), summary(result), rtol=1e-12, atol=1e-13)


def assert_growing(loaded, steps):
    x = fd.Function(loaded.state[0].function_space()).interpolate(loaded.mesh.coordinates[0])
    expected = np.outer(np.arange(1, steps + 1), x.dat.data_ro)
    np.testing.assert_allclose([u.dat.data_ro for u in loaded.control], expected, atol=1e-12)
    np.testing.assert_allclose([y.dat.data_ro for y in loaded.state], -2 * expected, atol=1e-12)
    assert loaded.state_multiplier is None and loaded.state[-1].name() == "state"


def test_a_round_trip(result, tmp_path):
    result.save(tmp_path / "a.h5")
    assert_whole(load(tmp_path / "a.h5"), result)


@pytest.mark.full_size
def test_a_round_trip_through_two_ranks(tmp_path):
    growing(fd.UnitSquareMesh(4, 4), 3).save(tmp_path / "serial.h5")
    lowest = python("-c", ON_RANKS, ranks=2, cwd=tmp_path).stdout.split()
    assert list(map(float, lowest)) == pytest.approx([-2, -4, -6])
    assert all((tmp_path / f"parallel.{kind}").exists() for kind in ("gif", "pvd"))
    assert_growing(load(tmp_path / "parallel.h5"), 3)


def test_the_stored_file_opens(result):
    assert_whole(load(TESTS / "results" / "format-2-over-time.h5"), result)


@pytest.mark.parametrize("steps", [1, 2, 140])
def test_every_step_comes_back_and_a_shared_bound_is_stored_once(steps, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(h5_file, "require_space", lambda path, size, comm: asked.append(size))
    monkeypatch.setattr(series, "LONGEST", 100)
    growing(fd.UnitSquareMesh(4, 4), steps).save(tmp_path / "a.h5")
    assert asked[0] > (tmp_path / "a.h5").stat().st_size
    loaded = load(tmp_path / "a.h5")
    assert_growing(loaded, steps)
    with h5py.File(tmp_path / "a.h5") as file:
        record = json.loads(file["madmm_fd/record"][:].tobytes())
    assert record["series"]["upper"]["length"] == 1


def test_paraview_gets_each_step_with_its_time(result, tmp_path):
    result.save(tmp_path / "R&D.pvd")
    steps = list(ElementTree.parse(tmp_path / "R&D.pvd").iter("DataSet"))
    assert [float(step.get("timestep")) for step in steps] == [1.25, 1.5, 1.75]
    for number, step in enumerate(steps, start=1):
        assert np.full(96, float(number)).tobytes() in (tmp_path / step.get("file")).read_bytes()
