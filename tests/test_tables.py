"""The table's Python interface."""
import csv
import json

import firedrake as fd
import pytest
from common import distance, unit

from madmm_fd import ControlProblem, ControlSolver, table


def known(levels):
    """Without bounds the control is a multiple of the first eigenfunction."""
    x, y = fd.SpatialCoordinate(unit(levels=levels)[-1])
    bump = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    return ControlProblem(unit(levels=levels), desired_state=bump, alpha=1e-2,
                          exact_control=bump * 2 * fd.pi**2 / (1 + 4e-2 * fd.pi**4))


@pytest.fixture(scope="module")
def mixed():
    return table(known, 1, types={"madmm": "madmm", "cut_short": {"control_max_it": 2},
                                  "mine": lambda problem: 0.5 * problem.exact_control,
                                  "early": {"control_stop": "mesh"}})


def test_rows(mixed):
    ours, short, own, early = mixed.rows[4:]
    assert ours["converged"] and ours["eoc"] == pytest.approx(2, abs=0.1)
    assert not short["converged"] and short["eoc"] is None
    assert own["error"] == pytest.approx(0.5 * 4.032 / 2, rel=1e-3) and own["iterations"] is None
    assert early["converged_reason"] == "CONVERGED_MESH"


def test_formats(mixed):
    assert json.loads(mixed.format("json")) == mixed.rows
    assert [float(row["error"]) for row in csv.DictReader(mixed.format("csv").splitlines())] == [
        row["error"] for row in mixed]
    assert len({line.count("|") for line in mixed.format("markdown").splitlines()}) == 1
    latex = mixed.format("latex")
    assert r"cut\_short" in latex and latex.endswith("\\bottomrule\n\\end{tabular}\n")
    assert str(mixed).count("not converged: iteration limit") == 2
    assert [axes.get_xscale() for axes in mixed.plot().axes] == ["log", "log"]


@pytest.mark.parametrize("hierarchy", [lambda n: fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), n),
                                       lambda n: fd.UnitSquareMesh(4 * 2**n, 4 * 2**n)])
def test_errors_against_the_finest_mesh(hierarchy):
    def problem(levels):
        return ControlProblem(hierarchy(levels), desired_state=1, alpha=1e-3, upper=12)

    coarse, fine = (ControlSolver(problem(levels)).solve().control for levels in (0, 2))
    expected = distance(fd.Function(fine.function_space()).interpolate(coarse), fine)
    assert table(problem, 2).rows[0]["error"] == pytest.approx(expected, rel=1e-4)


def test_stored_tables(mixed, tmp_path, monkeypatch):
    path = tmp_path / "stored.json"
    monkeypatch.delenv("MADMM_FD_RENEW_TABLES", raising=False)
    with pytest.raises(AssertionError, match="no stored table.*MADMM_FD_RENEW_TABLES=1"):
        mixed.assert_matches(path)
    with monkeypatch.context() as renewing:
        renewing.setenv("MADMM_FD_RENEW_TABLES", "1")
        mixed.assert_matches(path)
    mixed.assert_matches(path)
    rows = json.loads(path.read_text())
    rows[4]["error"] *= 1.01
    path.write_text(json.dumps(rows))
    with pytest.raises(AssertionError, match=r"expected +\| actual") as caught:
        mixed.assert_matches(path)
    (flagged,) = [line for line in str(caught.value).splitlines() if line.startswith("!")]
    assert f"{rows[4]['error']:.5e}" in flagged.split("|")[0] and f"{mixed.rows[4]['error']:.5e}" in flagged
