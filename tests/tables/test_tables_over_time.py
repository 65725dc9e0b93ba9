"""Tables, the command and files, for a problem over time."""

import json
from functools import partial

import numpy as np
import pytest
import warming
from common import command
from PIL import Image

from madmm_fd import ControlSolver, load, table


def minimiser(steps):
    """In space the answer is constant, so the problem is one of dense least squares."""
    times, sums = np.arange(1, steps + 1) / steps, np.tri(steps) / steps
    return np.linalg.solve(sums.T @ sums + np.eye(steps), sums.T @ (times + 1 - sums @ times))


def norm(values):
    return np.sqrt(np.mean(values**2))


def test_errors_against_the_exact_control():
    for row, steps in zip(table(partial(warming.problem, exact=True), 1).rows, (4, 8), strict=True):
        error = norm(minimiser(steps) - (1 - np.arange(1, steps + 1) / steps))
        assert [row["error"], row["recovered_error"]] == pytest.approx([error] * 2, rel=1e-4)


def test_errors_against_finer_steps():
    row, _ = table(warming.problem, 1).rows
    error = norm(np.repeat(minimiser(4), 2) - minimiser(8))
    assert [row["error"], row["recovered_error"]] == pytest.approx([error] * 2, rel=1e-4)


@pytest.mark.full_size
def test_the_command_writes_a_guess_and_the_motion(tmp_path):
    words = "--levels 0 --json --output a.h5 --plot a.gif".split()
    assert json.loads(command("solve", warming.__file__, *words, cwd=tmp_path).stdout)["converged"]
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 4
    loaded = load(tmp_path / "a.h5")
    assert loaded.times == pytest.approx([0.25, 0.5, 0.75, 1])
    assert [u.dat.data_ro[0] for u in loaded.control] == pytest.approx(minimiser(4), rel=1e-5)
    assert ControlSolver(warming.problem(0)).solve(initial_guess=loaded).iterations == 1


@pytest.mark.full_size
def test_the_command_refuses_a_gif_of_a_steady_problem_before_it_solves(tmp_path):
    done = command("solve", "square", "--levels", "0", "--plot", "a.gif", cwd=tmp_path, status=2)
    assert "this problem is steady" in done.stderr and not done.stdout
