"""Files of results with mixed states, and with controls of every kind."""

import re

import firedrake as fd
import h5py
import numpy as np
import pytest
from common import TESTS, solve
from form_results import everything, layered, moments

from madmm_fd import load
from madmm_fd.results import h5_file
from madmm_fd.results.parts import coefficients_of, uniform_values
from madmm_fd.results.result import details_of


@pytest.fixture(scope="module")
def result():
    return everything()


def version_of(path):
    with h5py.File(path) as file:
        return file["madmm_fd"].attrs["format_version"]


def summary(result):
    functions = [*result.state.subfunctions, *result.adjoint.subfunctions]
    functions.append(coefficients_of(result.state_multiplier).sub(1))
    found = [moments(function, fd.dx) for function in functions]
    active_sets = [own.active_set for own in details_of(result)]
    for each in (result.control, result.control_multiplier, result.recovered_control, active_sets):
        found += map(moments, each, result.control_measure)
    return np.concatenate(found)


def assert_whole(loaded, result):
    np.testing.assert_allclose(summary(loaded), summary(result), rtol=1e-12, atol=1e-13)
    assert loaded.state.ufl_element() == result.state.ufl_element()
    assert [u.ufl_element() for u in loaded.control] == [u.ufl_element() for u in result.control]
    assert [space.name for space in loaded.state.function_space()] == ["flux", "heat", None]
    assert loaded.state_multiplier.function_space() == loaded.state.function_space().dual()
    assert (loaded.alpha, loaded.beta) == (result.alpha, result.beta)
    lower = uniform_values(details_of(loaded)[3].lower, loaded.mesh)
    assert lower.tolist() == [-1, -2, -np.inf, -1]


@pytest.mark.full_size
def test_a_round_trip_twice(result, tmp_path):
    result.save(tmp_path / "first.h5")
    load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    assert version_of(tmp_path / "second.h5") == 2
    assert_whole(load(tmp_path / "second.h5"), result)


def test_format_2_opens(result):
    assert_whole(load(TESTS / "results" / "format-2.h5"), result)


@pytest.mark.full_size
def test_an_extruded_mesh(tmp_path):
    layered().save(tmp_path / "a.h5")
    loaded = load(tmp_path / "a.h5")
    # On the top, the control is x + y.
    assert fd.assemble(loaded.control * loaded.control_measure) == pytest.approx(1)
    assert fd.assemble(loaded.recovered_control * loaded.control_measure) == pytest.approx(1)
    loaded.save(tmp_path / "a.pvd")
    assert b'Name="control"' in (tmp_path / "a" / "a_0.vtu").read_bytes()


def test_the_room_asked_for_is_enough(result, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(h5_file, "require_space", lambda path, size, comm: asked.append(size))
    for own in (result, layered()):
        own.save(tmp_path / "a.h5")
        assert asked[-1] > (tmp_path / "a.h5").stat().st_size


def test_version_1_is_written_while_it_loses_nothing(tmp_path):
    result = solve(fd.UnitSquareMesh(8, 8), desired_state=1, alpha=1e-3)
    result.save(tmp_path / "a.h5")
    load(tmp_path / "a.h5").save(tmp_path / "b.h5")
    result.state_multiplier = fd.Cofunction(result.state.function_space().dual()).assign(2)
    result.save(tmp_path / "c.h5")
    assert [version_of(tmp_path / f"{name}.h5") for name in "abc"] == [1, 1, 2]
    assert set(load(tmp_path / "c.h5").state_multiplier.dat.data_ro) == {2}


def test_paraview_gets_each_part_and_number(result, tmp_path):
    result.save(tmp_path / "a.pvd")
    content = (tmp_path / "a" / "a_0.vtu").read_bytes()
    names = {name.decode() for name in re.findall(rb'Name="(\w+)"', content)}
    assert names >= {"state_flux", "state_heat", "state_2", "adjoint_flux", "state_multiplier_heat"}
    assert names >= {"control_0", "control_1", "control_2", "control_3_3", "control_4"}
    assert np.full(6, -0.5).tobytes() in content
