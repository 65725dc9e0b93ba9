"""The line that a long solve shows on a terminal."""

import io
import itertools
import re
import sys

import firedrake as fd
import pytest

from madmm_fd import ControlProblem, ControlSolver
from madmm_fd.base import ticker


class Terminal(io.StringIO):
    def isatty(self):
        return True


def on_screen(text):
    line = ""
    for piece in text.split("\r"):
        line = piece + line[len(piece) :]
    return line.rstrip()


def written_by_a_solve(monkeypatch, stream, seconds_per_look, **options):
    monkeypatch.setattr(ticker, "monotonic", itertools.count(0, seconds_per_look).__next__)
    monkeypatch.setattr(sys, "stderr", stream)
    problem = ControlProblem(fd.UnitSquareMesh(8, 8), desired_state=1, alpha=1e-3, upper=5)
    ControlSolver(problem, solver_parameters=options).solve()
    return stream.getvalue()


def test_the_line_waits_redraws_seldom_fits_and_is_erased(monkeypatch):
    terminal, now = Terminal(), 0.0
    monkeypatch.setattr(ticker, "monotonic", lambda: now)
    seen = []
    with pytest.raises(KeyboardInterrupt), ticker.showing(terminal):
        ticker.set_status("level 1")
        for now, detail in ((2.9, "a"), (3.0, "b" * 200), (4.0, "step 3 of 8"), (4.1, "d")):  # noqa: B007
            ticker.tick(detail)
            seen.append(on_screen(terminal.getvalue()))
        raise KeyboardInterrupt
    assert seen[0] == "" and len(seen[1]) == 79
    assert seen[2:] == ["madmm-fd: 4 s, level 1, step 3 of 8"] * 2
    now = 9.0
    ticker.tick("outside a solve")
    assert on_screen(terminal.getvalue()) == ""


def test_a_long_solve_shows_its_progress(monkeypatch):
    text = written_by_a_solve(monkeypatch, Terminal(), 4)
    assert re.match(r"\rmadmm-fd: \d+ s, level 0, iteration 1, residual \d\.\de", text)
    assert "\n" not in text and on_screen(text) == ""


def test_a_monitor_on_the_terminal_takes_its_place(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdout", Terminal())
    assert not written_by_a_solve(monkeypatch, Terminal(), 4, control_monitor=None)
    assert not written_by_a_solve(monkeypatch, Terminal(), 4, ksp_converged_reason=None)
    assert written_by_a_solve(monkeypatch, Terminal(), 4, control_monitor=f":{tmp_path}/log")


def test_nothing_shows_in_a_file_or_in_a_short_solve(monkeypatch):
    assert not written_by_a_solve(monkeypatch, io.StringIO(), 4)
    assert not written_by_a_solve(monkeypatch, Terminal(), 0.001)
