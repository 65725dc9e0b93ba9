"""Tables, the command and files, for a problem in forms with a list of controls."""

import json
from functools import partial

import firedrake as fd
import numpy as np
import pytest
import walls
from common import command

from madmm_fd import ControlSolver, load, table
from madmm_fd.tables import timed_solve


@pytest.fixture(scope="module")
def rows():
    types = {"madmm": "madmm", "nothing": walls.nothing}
    return table(partial(walls.problem, exact=True), 2, types=types).rows


def test_errors_against_the_exact_controls(rows):
    ours, nothing = rows[-2:]
    assert ours["eoc"] == pytest.approx(2, abs=0.2) and ours["dofs"] == 17**2
    assert ours["recovered_eoc"] == pytest.approx(2, abs=0.2)
    # The flux counts on its side alone, and the number by its absolute value.
    assert nothing["error"] == pytest.approx(np.sqrt(1.5 + 2**2))


def test_errors_against_the_finest_mesh(rows):
    coarsest, _, finest = table(walls.problem, 2).rows
    for key in ("error", "recovered_error"):
        assert abs(coarsest[key] - rows[0][key]) <= rows[-2][key]
    assert finest["error"] is None


def test_a_method_must_return_every_control():
    with pytest.raises(ValueError, match=r"shapes \[\(\), \(\)\], not \[\(\)\]"):
        table(partial(walls.problem, exact=True), 0, types={"one": lambda _: fd.Constant(0)})


def test_a_type_that_cannot_apply_is_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr(ControlSolver, "solve", pytest.fail)
    with pytest.raises(ValueError, match="ihadmm cannot apply"):
        table(walls.problem, 1, types=["madmm", "ihadmm"])


def test_h_is_the_largest_diameter_on_extruded_and_curved_meshes():
    layers = fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 2)
    heights = layers.coordinates.dat.data[:, 1]
    heights **= 2
    assert timed_solve._largest_diameter(layers) == pytest.approx(np.hypot(1 / 4, 3 / 4))
    square = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    points = fd.Function(fd.VectorFunctionSpace(square, "CG", 2)).interpolate(square.coordinates)
    assert timed_solve._largest_diameter(fd.Mesh(points)) == pytest.approx(np.sqrt(0.5))


@pytest.mark.full_size
def test_the_command_on_two_ranks_writes_a_guess_for_one(rows, tmp_path):
    words = "--levels 1 --json --output a.h5 --plot a.png -state_ksp_type preonly -state_pc_type lu"
    done = command("solve", walls.__file__, *words.split(), "-nonsense", ranks=2, cwd=tmp_path)
    assert json.loads(done.stdout)["objective"] == pytest.approx(rows[2]["objective"], rel=1e-8)
    assert "options not used (misspelt?): -nonsense\n" in done.stderr
    assert (tmp_path / "a.png").exists()
    loaded, solver = load(tmp_path / "a.h5"), ControlSolver(walls.problem(1))
    again = solver.solve(initial_guess=loaded)
    assert again.iterations <= 2
    assert float(loaded.control[1]) == pytest.approx(float(again.control[1]), rel=1e-5)
    fluxes = [fd.assemble(r.recovered_control[0] * r.control_measure[0]) for r in (loaded, again)]
    assert fluxes[0] == pytest.approx(fluxes[1], rel=1e-5)
