"""The table's Python interface."""

import csv
import io
import json
import pickle

import firedrake as fd
import numpy as np
import pytest
from common import distance, unit

from madmm_fd import ControlProblem, ControlSolver, Table, table


def known(levels):
    """Without bounds the control is a multiple of the first eigenfunction."""
    x, y = fd.SpatialCoordinate(unit(levels=levels)[-1])
    bump = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    return ControlProblem(
        unit(levels=levels),
        desired_state=bump,
        alpha=1e-2,
        exact_control=bump * 2 * fd.pi**2 / (1 + 4e-2 * fd.pi**4),
    )


@pytest.fixture(scope="module")
def mixed():
    return table(
        known,
        1,
        types={
            "madmm": "madmm",
            "cut_short": {"control_max_it": 2},
            "mine": lambda problem: 0.5 * problem.exact_control,
            "early": {"control_stop": "mesh"},
        },
    )


def test_rows(mixed):
    ours, short, own, early = mixed.rows[4:]
    assert ours["converged"] and ours["eoc"] == pytest.approx(2, abs=0.1)
    assert not short["converged"] and short["eoc"] is None
    assert own["error"] == pytest.approx(0.5 * 4.032 / 2, rel=1e-3) and own["iterations"] is None
    assert early["converged_reason"] == "CONVERGED_MESH"


def test_formats(mixed):
    assert json.loads(mixed.format("json")) == mixed.rows
    assert [float(row["error"]) for row in csv.DictReader(mixed.format("csv").splitlines())] == [
        row["error"] for row in mixed
    ]
    assert len({line.count("|") for line in mixed.format("markdown").splitlines()}) == 1
    latex = mixed.format("latex")
    assert r"cut\_short" in latex and latex.endswith("\\bottomrule\n\\end{tabular}\n")
    assert str(mixed).count("not converged: iteration limit") == 2
    assert [axes.get_xscale() for axes in mixed.plot().axes] == ["log", "log"]


@pytest.mark.parametrize(
    "style, name, written",
    [
        ("markdown", "|u| *a* <b>", r"| \|u\| \*a\* \<b\> |"),
        ("markdown", "_a_\nmadmm_plain", r"| \_a\_ madmm_plain |"),
        ("latex", " [12] L^2", r"{}[12] L\textasciicircum{}2 &"),
        ("latex", r"*\{~}<", r"{}*\textbackslash{}\{\textasciitilde{}\}\textless{} &"),
        ("latex", "--fast 5%", r"-{}-fast 5\% &"),
        ("text", "two\nlines", "two lines "),
    ],
)
def test_names_stay_text(mixed, style, name, written):
    lines = Table([{**mixed.rows[0], "type": name}]).format(style).splitlines()
    assert any(line.startswith(written) for line in lines)


def test_names_stay_text_in_csv(mixed):
    names = {"=1+1": "'=1+1", "-pc_type lu": "'-pc_type lu", " @a": "' @a", 'a,"b"\rc': 'a,"b"\rc'}
    text = Table([{**mixed.rows[0], "type": name, "eoc": -1.5} for name in names]).format("csv")
    rows = list(csv.DictReader(io.StringIO(text, newline="")))
    assert [row["type"] for row in rows] == list(names.values()) and rows[0]["eoc"] == "-1.5"


def test_names_stay_text_in_a_legend(mixed):
    figure = Table([{**mixed.rows[0], "type": name} for name in ("_mine", r"$\nonsense$")]).plot()
    figure.canvas.draw()
    assert len(figure.axes[1].get_legend().get_texts()) == 2


def test_json_is_strict(mixed):
    row = {**mixed.rows[0], "error": np.nan, "residual": np.float32("inf"), "dofs": np.int64(3)}
    (read,) = json.loads(Table([row]).format("json"), parse_constant=pytest.fail)
    assert (read["error"], read["residual"], read["dofs"]) == (None, None, 3)


def test_a_table_can_be_pickled(mixed):
    comm = fd.COMM_WORLD.Dup()
    assert pickle.loads(pickle.dumps(Table(mixed.rows, comm=comm))).rows == mixed.rows
    comm.Free()


@pytest.mark.parametrize(
    "hierarchy",
    [
        lambda n: fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), n),
        lambda n: fd.UnitSquareMesh(4 * 2**n, 4 * 2**n),
    ],
)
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
    assert (
        f"{rows[4]['error']:.5e}" in flagged.split("|")[0]
        and f"{mixed.rows[4]['error']:.5e}" in flagged
    )
