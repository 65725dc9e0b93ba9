"""A viewer specification means what it means in PETSc."""

import os
from pathlib import Path

import pytest
from common import command_line, unit
from firedrake.petsc import PETSc

from madmm_fd import ControlProblem, ControlSolver, examples, table

REASON, EARLIER = "control_converged_reason", "earlier run"


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log").write_text(EARLIER + "\n")
    return tmp_path / "log"


def solver(parameters):
    problem = ControlProblem(unit(), desired_state=1, alpha=1e-2)
    return ControlSolver(problem, solver_parameters=parameters)


@pytest.mark.parametrize("option", [REASON, "ksp_converged_reason"])
@pytest.mark.parametrize(
    "viewer, kept",
    [
        (":log", False),
        ("ascii:log:ascii_info:write", False),
        (":log::append", True),
        ("ascii:log:DEFAULT:APPEND_UPDATE", True),
    ],
)
def test_modes(log, option, viewer, kept):
    solver({option: viewer}).solve()
    assert (EARLIER in log.read_text()) == kept and "converged due to" in log.read_text()


@pytest.mark.parametrize(
    "viewer, stream", [(":stdout", 0), ("ascii", 0), (":", 0), ("::ascii_info", 0), (":stderr", 1)]
)
def test_streams(capfd, viewer, stream):
    solver({REASON: viewer}).solve()
    printed = capfd.readouterr()
    assert "converged" in printed[stream] and not printed[1 - stream] and os.listdir() == ["log"]


def test_the_format_failed_is_silent_on_success(capfd):
    solver({REASON: "::failed"}).solve()
    assert capfd.readouterr().out == ""


def test_options_meshes_and_solves_share_a_file(log, capfd):
    def lines(viewers):
        shared = solver(dict(zip(["control_monitor", REASON, "ksp_converged_reason"], viewers)))
        shared.solve()
        shared.solve()
        return capfd.readouterr().out.splitlines()

    printed = lines([None] * 3)
    assert lines([":log", ":./log", f":{log}"]) == []
    assert log.read_text().splitlines() == printed


@pytest.mark.full_size
def test_a_table_starts_its_file_once(log):
    for _ in range(2):
        table(examples.square, 1, types=["madmm", "ihadmm"], solver_parameters={REASON: ":log"})
        assert len(log.read_text().splitlines()) == 4


def test_a_file_is_closed_after_a_solve_and_stays_where_it_was_named(log):
    kept = solver({REASON: ":log"})
    os.mkdir("elsewhere")
    os.chdir("elsewhere")
    kept.solve()
    assert len(log.read_text().splitlines()) == 1 and os.listdir() == []
    assert log not in [link.resolve() for link in Path("/proc/self/fd").glob("*")]


def test_names_with_spaces_on_the_command_line():
    with command_line({"control_monitor": ":my log", "ksp_monitor": ":my -ksp_log"}):
        solver({}).solve()
    assert sorted(os.listdir()) == ["log", "my -ksp_log", "my log"]
    assert "KSP Residual" in Path("my -ksp_log").read_text()
    assert not PETSc.Options().hasName("ksp_log")


@pytest.mark.parametrize(
    "option, viewer",
    [
        *(
            ("control_view", viewer)
            for viewer in [
                "binary:log",
                "log",
                ":log:ascii_matlab",
                ":log:failed",
                ":log::read",
                ":log::apend",
                ":log,:other",
                ":log.gz",
                ":missing/log",
            ]
        ),
        ("ksp_monitor", ":missing/log"),
    ],
)
def test_what_cannot_apply_is_refused_and_loses_nothing(log, option, viewer):
    with pytest.raises(ValueError, match=option):
        solver({"control_monitor": ":log", option: viewer})
    assert log.read_text() == EARLIER + "\n"
