"""A new control_type is one file and one line."""

import pytest
from common import distance, python, unit

from madmm_fd import ControlProblem, ControlSolver, methods
from madmm_fd.cli.arguments import new_parser
from madmm_fd.methods.registry import CONTROL_TYPES

NEW_FILE = """
from madmm_fd.methods.admm.ihadmm import Ihadmm

class Counted(Ihadmm):
    steps = 0

    def step(self, iterate, count):
        Counted.steps += 1
        return super().step(iterate, count)
"""


def test_a_new_type_solves_and_is_listed(tmp_path, monkeypatch, capsys):
    (tmp_path / "counted.py").write_text(NEW_FILE)
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    monkeypatch.setitem(CONTROL_TYPES, "counted", "counted.Counted")
    problem = ControlProblem(unit(), desired_state=1, alpha=1e-2, upper=3)
    new = ControlSolver(problem, solver_parameters={"control_type": "counted"}).solve()
    assert methods.counted.Counted.steps >= new.iterations > 0
    assert distance(new.control, ControlSolver(problem).solve().control) < 1e-4
    with pytest.raises(SystemExit):
        new_parser().parse_args(["table", "--help"])
    assert "counted" in capsys.readouterr().out


def test_the_commands_help_does_not_import_firedrake():
    done = python("-X", "importtime", "-m", "madmm_fd", "table", "--help")
    assert all(name in done.stdout for name in CONTROL_TYPES)
    assert "firedrake" not in done.stderr and "mpi4py" not in done.stderr
