"""Saving, loading and plotting."""

import errno
import json
import os
import sys
from xml.etree import ElementTree

import firedrake as fd
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import CORNER, LEFT, RIGHT, TESTS, nodal, solve, standard, step, unit
from pyadjoint import continue_annotation, pause_annotation, set_working_tape

from madmm_fd import ControlProblem, ControlSolver, load, plot, table
from madmm_fd.plotting import sections


def problem():
    """What results/format-1.h5 holds the answer to."""
    return ControlProblem(
        unit(levels=1),
        desired_state=nodal(unit(levels=1)[-1], step),
        alpha=1e-4,
        beta=1e-3,
        lower={LEFT: 1, RIGHT: None},
        upper=lambda x: 10 + 20 * x[1],
        control_region=LEFT,
    )


@pytest.fixture(scope="module")
def result():
    return ControlSolver(problem(), solver_parameters={"ksp_max_it": 40}).solve()


def integrals(result):
    x = fd.SpatialCoordinate(result.mesh)
    return [
        fd.assemble((1 + x[0] * x[1]) * f * result.control_measure)
        for f in (
            result.control,
            result.state,
            result.adjoint,
            result.control_multiplier,
            result.recovered_control,
        )
    ]


def test_a_round_trip(result, tmp_path):
    result.save(tmp_path / "first.h5")
    load(tmp_path / "first.h5").save(tmp_path / "second.h5")
    loaded = load(str(tmp_path / "second.h5"))
    for name in (
        "objective",
        "residual",
        "converged",
        "converged_reason",
        "iterations",
        "fine_iterations",
        "error_estimate",
        "history",
        "options",
        "alpha",
        "beta",
    ):
        assert getattr(loaded, name) == getattr(result, name)
    assert integrals(loaded) == pytest.approx(integrals(result), rel=1e-12)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first.h5", "second.h5"]


def test_format_1_opens_and_starts_a_solve(result):
    loaded = load(TESTS / "results" / "format-1.h5")
    assert integrals(loaded) == pytest.approx(integrals(result), rel=1e-5)
    assert loaded.options["ksp_max_it"] == 40 and len(loaded.history) == loaded.iterations
    again = ControlSolver(problem()).solve(initial_guess=loaded)
    assert again.iterations <= 2 and again.objective == pytest.approx(result.objective, rel=1e-8)


def test_a_guess_from_another_problem_and_mesh(result):
    solver = ControlSolver(ControlProblem(unit(), **standard(unit()[-1])))
    assert solver.solve(initial_guess=result).objective == pytest.approx(
        solve(unit(), **standard(unit()[-1])).objective, rel=1e-8
    )


def test_paraview_files(result, tmp_path):
    result.save(tmp_path / "out.pvd")
    assert 'file="out/out_0.vtu"' in (tmp_path / "out.pvd").read_text()
    content = (tmp_path / "out" / "out_0.vtu").read_bytes()
    assert b'Name="control"' in content and result.control.dat.data_ro.tobytes() in content


@pytest.mark.parametrize("stem", ["résultat", "R&D", 'a "b" <c>', "结果.1", "x" * 251])
def test_paraview_files_of_any_name(result, tmp_path, stem):
    result.save(tmp_path / f"{stem}.pvd")
    data = ElementTree.parse(tmp_path / f"{stem}.pvd").find("Collection/DataSet").get("file")
    assert result.control.dat.data_ro.tobytes() in (tmp_path / data).read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == [stem, f"{stem}.pvd"]


def test_paraview_files_without_vtk(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkCommonDataModel", None)
    with pytest.raises(ValueError, match="pip install vtk"):
        result.save(tmp_path / "out.pvd")


def test_numbers_that_json_lacks(tmp_path):
    """The stored file has them as a bare Infinity."""
    old = load(TESTS / "results" / "format-1-infinity.h5")
    old.history.append({"residual": np.nan, "R": -np.inf})
    old.save(tmp_path / "new.h5")
    with h5py.File(tmp_path / "new.h5") as file:
        record = json.loads(file["madmm_fd/record"][:].tobytes(), parse_constant=pytest.fail)
    assert record["residual"] is None
    new = load(tmp_path / "new.h5")
    assert old.residual == new.residual == np.inf and new.error_estimate is None
    np.testing.assert_equal(new.history, old.history)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_old_file(result, tmp_path, monkeypatch, failure):
    def fail(*arguments, **options):
        raise failure

    (tmp_path / "old.h5").write_bytes(b"precious")
    monkeypatch.setattr(fd.CheckpointFile, "save_function", fail)
    with pytest.raises(failure):
        result.save(tmp_path / "old.h5")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"precious"]


@pytest.mark.parametrize(
    "name, message",
    [
        ("x.txt", "must end in .h5 or .pvd"),
        ("absent/x.h5", "cannot write"),
        ("a\nb.pvd", "XML cannot hold"),
        ("...pvd", "only dots"),
        ("${HOME}.h5", "a variable"),
    ],
)
def test_bad_paths(result, tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        result.save(tmp_path / name)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"",
        lambda data: b"text",
        lambda data: data[:30_000] + bytes([data[30_000] ^ 1]) + data[30_001:],
    ],
)
def test_damaged_files(tmp_path, damage):
    (tmp_path / "x.h5").write_bytes(damage((TESTS / "results" / "format-1.h5").read_bytes()))
    with pytest.raises(ValueError, match="x.h5 is damaged"):
        load(tmp_path / "x.h5")


def test_foreign_newer_and_missing_files(tmp_path):
    with pytest.raises(ValueError, match="cannot read"):
        load(tmp_path / "x.h5")
    h5py.File(tmp_path / "x.h5", "w").close()
    with pytest.raises(ValueError, match="not a result"):
        load(tmp_path / "x.h5")
    (tmp_path / "x.h5").write_bytes((TESTS / "results" / "format-1.h5").read_bytes())
    with h5py.File(tmp_path / "x.h5", "r+") as file:
        file["madmm_fd"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="format version 99"):
        load(tmp_path / "x.h5")


@pytest.mark.parametrize("shape", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_plots(shape, tmp_path):
    figure = plot(
        solve(unit(shape, 1), **{**standard(unit(shape, 1)[-1], step), "lower": -5, "upper": 10})
    )
    figure.savefig(tmp_path / "plot.png")
    assert {axes.get_title().split()[0] for axes in figure.axes} == {
        "control",
        "state",
        "convergence",
    }
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()][
        -1
    ] == "at upper bound"
    plt.close(figure)


def test_a_slice_covers_its_plane_and_interpolates():
    mesh = unit("tetrahedron", 1)[-1]
    cut = sections.gather(mesh, [nodal(mesh, lambda x, y, z: x + 2 * y + 3 * z)]).cut(1, 0.3)
    np.testing.assert_allclose(cut.values[:, 0], cut.points @ [1, 3] + 0.6)
    corners = cut.points[cut.cells]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)


def test_a_guess_for_a_problem_without_data(result):
    solver = ControlSolver(ControlProblem(unit(), desired_state=0, alpha=1e-3))
    assert not solver.solve(initial_guess=result).control.dat.data_ro.any()


def test_a_full_disk_is_found_before_hdf5_meets_it(result, tmp_path, monkeypatch):
    def full(descriptor, offset, length):
        asked.append(length)
        raise OSError(errno.ENOSPC, "No space left on device")

    asked = []
    result.save(tmp_path / "old.h5")
    monkeypatch.setattr(os, "posix_fallocate", full)
    with pytest.raises(OSError, match="no room for old.h5.*No space left"):
        result.save(tmp_path / "old.h5")
    assert 1 < asked[0] / (tmp_path / "old.h5").stat().st_size < 2


@pytest.mark.full_size
def test_output_stays_off_the_adjoint_tape(tmp_path):
    def overlapping(levels):
        return ControlProblem(
            meshes[levels], desired_state=1, alpha=1e-3, upper=9, control_region=(LEFT, CORNER)
        )

    meshes = [unit(levels=1)[0], unit(levels=1)[1]]
    with set_working_tape() as tape:
        continue_annotation()
        try:
            result = ControlSolver(overlapping(1)).solve()
            measure = result.control_measure
            result.save(tmp_path / "a.h5")
            result.save(tmp_path / "a.pvd")
            plt.close(plot(load(tmp_path / "a.h5")))
            rows = table(overlapping, 1).rows
        finally:
            pause_annotation()
    assert not tape.get_blocks()
    assert rows[0]["error"] > 0 and fd.assemble(1 * measure) == pytest.approx(0.5)
