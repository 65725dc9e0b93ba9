"""Two ranks give the serial answer, and fail together."""

import json

import pytest
from common import TESTS, command, python
from on_ranks import summary, survey

from madmm_fd import load


@pytest.fixture(scope="module")
def serial_results():
    return survey()


@pytest.fixture(scope="module")
def parallel(serial_results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return json.loads(python(TESTS / "on_ranks.py", ranks=2, cwd=folder).stdout), folder


def test_two_ranks_give_the_serial_answers(serial_results, parallel):
    for name, result in serial_results.items():
        serial, other = summary(result), parallel[0]["results"][name]
        assert other["numbers"] == pytest.approx(serial["numbers"], rel=1e-6), name
        assert abs(other["iterations"] - serial["iterations"]) <= 1, name


def test_files_from_two_ranks(parallel):
    report, folder = parallel
    assert summary(load(folder / "plate.h5"))["numbers"] == pytest.approx(
        report["results"]["plate"]["numbers"]
    )
    assert (folder / "plate.png").stat().st_size > 10_000 and (
        folder / "plate" / "plate_0_1.vtu"
    ).exists()


def test_two_ranks_write_each_line_of_a_report_once(parallel):
    *linear, last = (parallel[1] / "shared log").read_text().splitlines()
    assert last.startswith("Control solve converged") and len(linear) > 3
    assert all(line.strip().startswith("Linear solve converged") for line in linear)


def test_every_rank_gets_the_error(parallel):
    first, second = parallel[0]["errors"]
    assert first == second
    assert [error.split()[0] for error in first] == [
        "desired_state",
        "upper",
        "alpha",
        "lower",
        "source:",
        "no",
        "state_lower",
    ]
    assert all(error.endswith("at (0.25, 0.125)") for error in first[-2:])


def test_the_command_ends_when_one_rank_fails(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from firedrake import *\ndef problem(levels):\n"
        "    1 / (1 - COMM_WORLD.rank)\n    UnitSquareMesh(2, 2)\n"
    )
    done = command("solve", "mine.py", ranks=2, cwd=tmp_path, status=2)
    assert "error on rank 1: mine.py, line 3" in done.stderr
