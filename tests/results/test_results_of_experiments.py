"""Files and pictures of results with experiments, and with controls that have one value."""

import h5py
import numpy as np
import pytest
import time_problems as problems
from common import TESTS
from firedrake import norm
from form_problems import mesh_of
from form_reference import listed
from time_problems import solve_in_time

from madmm_fd import load, plot


def norms(functions):
    return [norms(own) for own in functions] if isinstance(functions, list) else norm(functions)


@pytest.mark.quick_cases("loads-3")
@pytest.mark.parametrize(
    "make, version", [(problems.loads, 3), (problems.two_winds, 3), (problems.every_kind, 2)]
)
def test_a_file_holds_all(make, version, tmp_path):
    arguments = make(mesh_of(levels=1))
    result = solve_in_time(arguments)
    result.save(tmp_path / "result.h5")
    loaded = load(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert file["madmm_fd"].attrs["format_version"] == version
    for name in ("state", "adjoint", "control", "control_multiplier"):
        np.testing.assert_allclose(norms(getattr(loaded, name)), norms(getattr(result, name)))
    for control in listed(arguments["control"]):
        assert norms(loaded[control.name()]) == pytest.approx(norms(result[control]))
        assert loaded[control] == loaded[control.name()]
    assert solve_in_time(arguments, initial_guess=loaded).iterations <= 2


def test_a_stored_file_of_version_3():
    loaded, result = (
        load(TESTS / "results" / "format-3.h5"),
        solve_in_time(problems.two_winds(mesh_of(levels=0))),
    )
    for name in ("state", "adjoint", "control"):
        np.testing.assert_allclose(
            norms(getattr(loaded, name)), norms(getattr(result, name)), rtol=1e-4
        )
    assert loaded["start"] is loaded.control[-1]


def test_each_experiment_can_be_seen(tmp_path):
    result = solve_in_time(problems.loads(mesh_of(levels=1)))
    result.save(tmp_path / "loads.pvd")
    (data,) = (tmp_path / "loads").glob("*.vtu")
    assert b"state_experiment_2" in data.read_bytes()
    for index, state in enumerate(result.state):
        figure = plot(result, experiment=index)
        (axes,) = (own for own in figure.axes if own.get_title() == "state")
        assert axes.collections[0].get_clim()[1] == pytest.approx(state.dat.data_ro.max(), rel=0.1)
    with pytest.raises(ValueError, match="experiment must be an index from 0 to 2"):
        plot(result, experiment=3)
