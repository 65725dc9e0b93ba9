"""Files keep the constraints' values and multipliers."""

import re

import firedrake as fd
import h5py
import numpy as np
import pytest
from common import TESTS
from constrained_results import constrained, summary
from form_problems import mesh_of, poisson
from time_problems import solve_in_time, two_starts

from madmm_fd import Constraint, load
from madmm_fd.results.result import constraints_of, one_experiment


def saved_and_loaded(result, path):
    result.save(path)
    with h5py.File(path) as file:
        assert file["madmm_fd"].attrs["format_version"] == 4
    return load(path)


def test_format_4_opens_and_is_saved_again(tmp_path):
    loaded = load(TESTS / "results" / "format-4.h5")
    assert summary(saved_and_loaded(loaded, tmp_path / "a.h5")) == summary(constrained())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_older_formats_have_no_constraints(version):
    loaded = load(TESTS / "results" / f"format-{version}.h5")
    assert loaded.constraint_values == loaded.constraint_multipliers == []


def test_a_steady_solve(tmp_path):
    arguments = poisson(mesh_of(levels=1))
    y, u = arguments["state"], arguments["control"]
    limits = [Constraint(u * fd.dx, upper=0.4), Constraint(y + 0.002 * u, upper=0.2)]
    result = solve_in_time({**arguments, "constraints": limits})
    loaded = saved_and_loaded(result, tmp_path / "a.h5")
    assert summary(loaded) == summary(result)
    assert loaded.constraint_values[0] == pytest.approx(fd.assemble(loaded.control * fd.dx))
    expected = loaded.state.dat.data_ro + 0.002 * loaded.control.dat.data_ro
    np.testing.assert_allclose(loaded.constraint_values[1].dat.data_ro, expected, atol=1e-12)


def test_one_experiment_of_a_solve_over_time(tmp_path):
    arguments = two_starts(mesh_of(levels=0))
    y, u = arguments["state"], arguments["control"]
    limits = [Constraint(u * fd.dx, upper=0.4), Constraint(y * fd.dx, upper=0.4, when="final")]
    result = solve_in_time({**arguments, "constraints": limits})
    second = one_experiment(saved_and_loaded(result, tmp_path / "a.h5"), 1)
    in_steps, at_end = second.constraint_values
    assert in_steps == pytest.approx([fd.assemble(own * fd.dx) for own in second.control])
    assert at_end == pytest.approx(fd.assemble(second.state[-1] * fd.dx))
    assert [own.scope.in_steps for own in constraints_of(second)] == [True, False]


def test_paraview_gets_the_formulas(tmp_path):
    constrained().save(tmp_path / "a.pvd")
    steps = [(tmp_path / "a" / f"a_{step}.vtu").read_bytes() for step in (1, 2)]
    endings = [*(f"{index}_experiment_{own}" for index in (1, 2) for own in (0, 1)), "4"]
    expected = {f"constraint_{kind}{own}" for kind in ("", "multiplier_") for own in endings}
    assert set(re.findall(r'Name="(constraint\w+)"', steps[0].decode("latin-1"))) == expected
    # The highest value of constraint 1, which only the last step has.
    assert [np.float64(5).tobytes() in own for own in steps] == [False, True]
