"""The madmm-fd command, as a user runs it."""

import json
import shutil
import signal
import subprocess
import sys

import pytest
from common import ROOT, command, environment, python

from madmm_fd import load

PROBLEM = """\
from firedrake import *
from madmm_fd import ControlProblem

def problem(levels):
    {line}
    return ControlProblem(MeshHierarchy(UnitSquareMesh(8, 8), levels), \
desired_state=1, alpha={alpha}, upper=9)

def nothing(problem):
    return Constant(0)
"""


def write_problem(folder, line="pass", alpha=1e-3):
    (folder / "mine.py").write_text(PROBLEM.format(line=line, alpha=alpha))


def test_help_does_not_load_firedrake():
    done = python("-X", "importtime", "-m", "madmm_fd", "solve", "--help")
    assert (
        "--levels" in done.stdout and "firedrake" not in done.stderr and "numpy" not in done.stderr
    )


def test_solve_with_json_files_and_petsc_options(tmp_path):
    done = command(
        "solve",
        "-ksp_view",
        "disc",
        "--levels",
        1,
        "--json",
        "--plot",
        "a.png",
        "--output",
        "a.h5",
        "-mg_levels_ksp_max_it",
        4,
        "-ksp_rtoll",
        1,
        "-nonsense",
        "-log_view",
        cwd=tmp_path,
    )
    row = json.loads(done.stdout)
    assert (
        row["converged"]
        and row["dofs"] == 2629
        and row["error"] is None
        and row["error_estimate"] > 0
    )
    assert {
        "type",
        "level",
        "h",
        "residual",
        "iterations",
        "fine_iterations",
        "seconds",
        "mesh_seconds",
    } <= set(row)
    for text in (
        "level 0: 635 dofs",
        "level 1: 2,629 dofs",
        "maximum iterations=4",
        "ControlLinearSolve",
        "not for this solver): ksp_rtoll",
        "(misspelt?): -nonsense\n",
    ):
        assert text in done.stderr
    assert (
        load(tmp_path / "a.h5").objective == row["objective"]
        and (tmp_path / "a.png").stat().st_size > 10_000
    )


def test_non_convergence_exits_with_1_and_keeps_the_iterate(tmp_path):
    write_problem(tmp_path)
    done = command(
        "solve",
        "mine.py",
        "--levels",
        0,
        "--output",
        "a.h5",
        "-control_max_it",
        2,
        cwd=tmp_path,
        status=1,
    )
    assert (
        "did not converge" in done.stderr.splitlines()[-1] and not load(tmp_path / "a.h5").converged
    )


@pytest.mark.parametrize(
    "words, problem, message",
    [
        (["solve", "absent.py"], {}, "there is no 'absent.py'"),
        (["solve", "disc", "--levels", "-1"], {}, "--levels"),
        (["solve", "mine.py"], {"alpha": -1}, "mine.py, line 6"),
        (["table", "mine.py"], {"line": "undefined"}, "mine.py, line 5 (undefined): NameError"),
        (["solve", "mine.py"], {"line": "1 +"}, "mine.py, line 5 (1 +): SyntaxError"),
        (["solve", "mine.py", "--levels", "15"], {}, "GB of memory"),
        (
            ["solve", "mine.py", "--output", "absent/a.h5"],
            {"line": "undefined"},
            "--output: cannot write",
        ),
    ],
)
def test_bad_input_is_one_line(tmp_path, words, problem, message):
    write_problem(tmp_path, **problem)
    done = command(*words, cwd=tmp_path, status=2)
    assert not done.stdout and len(done.stderr.splitlines()) == 1 and message in done.stderr


@pytest.mark.full_size
def test_an_interrupted_table_keeps_its_rows(tmp_path):
    write_problem(
        tmp_path, "if levels == 1: print('busy', flush=True); import time; time.sleep(600)"
    )
    words = [
        "table",
        "mine.py",
        "--levels",
        "2",
        "--format",
        "json",
        "--types",
        "ihadmm,mine.py:nothing",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "madmm_fd", *words, "-control_max_it", "3"],
        cwd=tmp_path,
        text=True,
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        assert "busy\n" in iter(process.stderr.readline, "")
        process.send_signal(signal.SIGINT)
        rows = json.loads(process.communicate(timeout=60)[0])
    assert [(row["type"], row["converged"]) for row in rows] == [
        ("ihadmm", False),
        ("nothing", True),
    ]


@pytest.mark.full_size
def test_a_wheel_works_away_from_the_checkout(tmp_path):
    shutil.copytree(ROOT / "madmm_fd", tmp_path / "source" / "madmm_fd")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        tmp_path / "site",
        tmp_path / "source",
    )
    done = subprocess.run(
        [tmp_path / "site" / "bin" / "madmm-fd", "table", "square", "--levels", "0"],
        cwd=tmp_path,
        env={**environment(), "PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[1].split()[:4] == ["madmm", "0", "8.839e-02", "225"]


def test_the_run_script_uses_its_own_checkout(tmp_path):
    for folder in ("madmm_fd", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / "a copy" / folder)
    done = subprocess.run(
        [
            tmp_path / "a copy" / "scripts" / "run",
            "python",
            "-c",
            "import madmm_fd; print(madmm_fd)",
        ],
        env={**environment(), "VIRTUAL_ENV": sys.prefix},
        cwd="/",
        capture_output=True,
        text=True,
    )
    assert "a copy" in done.stdout and not done.stderr
