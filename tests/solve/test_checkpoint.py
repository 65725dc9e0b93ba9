"""control_checkpoint: a solve goes on from where another ended, and from nothing else."""

import errno
import json
import os
import signal
from pathlib import Path
from unittest.mock import patch

import firedrake as fd
import form_problems
import numpy as np
import pytest
import time_problems
from common import TESTS, command_line, python, with_regions
from resuming_on_ranks import (
    CASES,
    OPTIONS,
    elliptic,
    in_forms,
    on_level,
    report,
    solver_of,
    square,
    stop,
)

from madmm_fd import Constraint, ControlSolver, table
from madmm_fd.problems.problem import statement_of
from madmm_fd.solve.resuming import file
from madmm_fd.solve.resuming.fingerprint import differences, fingerprint

SCRIPT = TESTS / "resuming_on_ranks.py"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run [1].any"


def ended(solver, **arguments):
    try:
        return solver.solve(**arguments)
    except fd.ConvergenceError as error:
        return error.result


def assert_same_answer(result, expected):
    assert result.converged
    assert report(result)["values"] == pytest.approx(report(expected)["values"], rel=1e-5)


@pytest.mark.quick_cases("elliptic", "heat", "every_kind")
@pytest.mark.parametrize("name", [n for n in CASES if n != "adaptive"])
def test_a_finished_solve_takes_one_iteration(name, path):
    first = solver_of(CASES[name](), path).solve()
    again = solver_of(CASES[name](), path).solve()
    assert_same_answer(again, first)
    assert again.iterations == 1 < first.iterations
    assert (again.error_estimate or 0) == pytest.approx(first.error_estimate or 0, rel=1e-3)
    assert os.listdir(path.parent) == [path.name]


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize("ending", ["callback", "error", "Ctrl-C", "max_it", "time_limit"])
def test_every_ending_leaves_the_last_iterate(ending, path, monkeypatch):
    monkeypatch.setattr("madmm_fd.tuning.Resuming.writing_share", 1e-12)
    whole = ControlSolver(elliptic()).solve()
    options = {"max_it": {"control_max_it": 3}, "time_limit": {"control_time_limit": 1e6}}
    solver = solver_of(elliptic(), path, **options.get(ending, {}))
    actions = {
        "callback": stop,
        "error": lambda: 1 / 0,
        "Ctrl-C": interrupt,
        "max_it": lambda: None,
        "time_limit": lambda: monkeypatch.setattr("madmm_fd.solve.walk.perf_counter", lambda: 1e12),
    }
    act, seen = on_level(2, actions[ending], 3), []

    def callback(record, result):
        seen.append(result().control.dat.data_ro)
        act(record, result)

    if kind := {"error": ZeroDivisionError, "Ctrl-C": KeyboardInterrupt}.get(ending):
        with pytest.raises(kind):
            solver.solve(callback=callback)
    else:
        assert not ended(solver, callback=callback).converged
    monkeypatch.undo()
    saved = ended(solver_of(elliptic(), path, control_max_it=0))
    assert np.array_equal(saved.control.dat.data_ro, seen[-1])
    resumed = solver_of(elliptic(), path).solve()
    assert_same_answer(resumed, whole)
    assert resumed.iterations < whole.fine_iterations


def test_coarser_meshes_count(path):
    whole = ControlSolver(elliptic()).solve()
    solver_of(elliptic(), path).solve(callback=on_level(1, stop, 2))
    resumed = solver_of(elliptic(), path).solve()
    assert_same_answer(resumed, whole)
    assert resumed.history[0]["level"] == 1
    assert resumed.iterations < whole.iterations


@pytest.mark.parametrize("share", [1e-12, np.inf])
def test_the_pace_of_writing(share, path, monkeypatch):
    monkeypatch.setattr("madmm_fd.tuning.Resuming.writing_share", share)
    with patch.object(file, "write", wraps=file.write) as write:
        result = solver_of(elliptic(), path).solve()
    assert write.call_count == (3 if share < 1 else result.iterations)


@pytest.mark.parametrize(
    "options",
    [{"control_rtol": 1e-9}, {"control_stop": "mesh"}, {"control_type": "ihadmm"}],
    ids=str,
)
def test_other_options_go_on_and_judge_for_themselves(options, path):
    whole = ControlSolver(elliptic(), solver_parameters=options).solve()
    solver_of(elliptic(), path, control_rtol=1e-3).solve()
    resumed = solver_of(elliptic(), path, **options).solve()
    assert resumed.converged_reason == whole.converged_reason
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-4)
    assert resumed.residual <= options.get("control_rtol", np.inf)
    assert resumed.fine_iterations <= whole.fine_iterations


def test_the_error_of_the_mesh_is_measured_anew(path):
    solver = solver_of(elliptic(), path, control_stop="mesh")
    first = solver.solve()
    solver.solve()
    again = solver_of(elliptic(), path, control_stop="mesh").solve()
    assert [record["level"] for record in again.history] == [0, 1, 2]
    assert again.error_estimate == pytest.approx(first.error_estimate, rel=0.1)


def test_states_on_disk_stay_out_of_the_file(path, monkeypatch):
    whole = solver_of(CASES["heat"](), path).solve()
    with_states = path.stat().st_size
    with patch("madmm_fd.engines.forms.system.memory.Budget.holds_states", return_value=False):
        assert_same_answer(solver_of(CASES["heat"](), path).solve(), whole)
        assert path.stat().st_size < with_states - 2 * 8 * 4 * 81
        again = solver_of(CASES["heat"](), path).solve()
    assert_same_answer(again, whole)
    assert again.iterations < whole.fine_iterations
    assert_same_answer(solver_of(CASES["heat"](), path).solve(), whole)


def test_adaptive_refinement_regains_its_meshes(path):
    def solve(**arguments):
        return solver_of(CASES["adaptive"](), path, **OPTIONS["adaptive"]).solve(**arguments)

    def in_the_last_round(record, result):
        if record["level"] >= 3:
            stop()

    stopped = solve(callback=in_the_last_round)
    resumed = solve()
    finished = path.read_bytes()
    solve(callback=on_level(1, stop))
    assert path.read_bytes() == finished
    again = solve()
    path.unlink()
    whole = solve()
    for result in (resumed, again):
        assert_same_answer(result, whole)
    assert not stopped.converged
    assert again.history[-1]["round"] + 1 == again.iterations < resumed.iterations
    assert resumed.iterations < whole.iterations


def test_a_sweep_replaces_its_own_checkpoint(path):
    alpha = fd.Constant(1e-3)
    solver = solver_of(elliptic(alpha=alpha), path)
    solver.solve()
    alpha.assign(1e-2)
    assert_same_answer(solver.solve(), ControlSolver(elliptic(alpha=1e-2)).solve())
    path.unlink()
    assert solver.solve().iterations == 0
    assert solver_of(elliptic(alpha=1e-2), path).solve().iterations == 1
    with pytest.raises(ValueError, match="differs in alpha\\."):
        solver_of(elliptic(), path).solve()


def test_a_checkpoint_outranks_a_guess_only_in_a_new_solver(path):
    guess, solver = ControlSolver(elliptic(alpha=1)).solve(), solver_of(elliptic(), path)
    solver.solve(initial_guess=guess)
    assert solver_of(elliptic(), path).solve(initial_guess=guess).iterations == 1
    assert solver.solve(initial_guess=guess).iterations > 1


def nudged(function):
    function.dat.data[7] += 1e-3
    return function


def with_other_markers():
    return fd.MeshHierarchy(with_regions(fd.UnitSquareMesh(4, 4)), 2)


def test_another_problem_is_refused_by_name(path):
    solver_of(elliptic(), path).solve()
    before, hierarchy = path.read_bytes(), square(2)
    others = {
        "alpha": elliptic(alpha=1.000001e-3),
        "lower, upper": elliptic(lower=-9, upper=8),
        "dirichlet": elliptic(dirichlet={1: 0}),
        "measurements": elliptic(measurements=([[0.5, 0.5]], [1.0])),
        "desired_state": elliptic(
            hierarchy, desired_state=nudged(form_problems.target_on(hierarchy[-1]))
        ),
        "the class of problem": CASES["semilinear"](),
    }
    meshes = [square(1), square(2, diagonal="right"), with_other_markers()]
    for names, problem in [*others.items(), *(("mesh", elliptic(own)) for own in meshes)]:
        with pytest.raises(ValueError, match="control_checkpoint.*another problem") as caught:
            solver_of(problem, path).solve()
        listed = str(caught.value).partition("differs in ")[2].partition(".")[0]
        assert sorted(listed.split(", ")) == names.split(", ")
        assert path.read_bytes() == before


@pytest.mark.parametrize("kind", ["Cofunction", "Real", "RT"])
def test_a_change_in_any_kind_of_datum_makes_another_problem(kind):
    mesh = square(1)[-1]
    arguments = form_problems.poisson(mesh)
    F, (v,) = arguments["F"], arguments["F"].arguments()
    if kind == "Cofunction":
        F -= (datum := fd.Cofunction(v.function_space().dual()))
    else:
        datum = fd.Function(fd.FunctionSpace(mesh, kind, int(kind == "RT")))
        F += fd.inner(datum, fd.grad(v) if kind == "RT" else v) * fd.dx
    statement = statement_of(in_forms({**arguments, "F": F}))
    before = fingerprint(statement)
    assert differences(before, fingerprint(statement)) == []
    datum.dat.data[0] = 0.1
    assert differences(before, fingerprint(statement)) == ["F"]


@pytest.mark.full_size
def test_what_counts_in_forms():
    mesh = square()[-1]

    def of(arguments):
        return fingerprint(statement_of(in_forms(arguments)))

    def made(**others):
        return time_problems.two_starts(mesh, **others)

    def differing(change):
        arguments = made()
        change(arguments)
        return differences(first, of(arguments))

    def set_starts(arguments):
        for name in ("state", "control", "previous"):
            arguments[name].assign(3)

    first = json.loads(json.dumps(of(made())))
    assert differing(set_starts) == []
    assert differing(lambda a: a.update(exact_control=1, lower=fd.Constant(-4))) == []
    assert differing(lambda a: a["experiments"][a["previous"]][0].__imul__(1 + 1e-13)) == []
    assert differing(lambda a: nudged(a["experiments"][a["previous"]][0])) == ["experiments"]
    assert differing(lambda a: a["measurements"][1].put(0, 7)) == ["measurements"]
    assert differing(lambda a: a["time_step"].assign(1)) == ["F", "time_step"]
    assert differing(lambda a: a["bcs"].set_value(2)) == ["bcs"]
    assert differing(lambda a: a.update(J=None, beta=1)) == ["J", "beta"]
    assert "steps" in differences(of(time_problems.heat(mesh)), of(time_problems.heat(mesh, 3)))


@pytest.mark.full_size
def test_what_counts_in_constraints():
    mesh = square()[-1]

    def of(make):
        arguments = time_problems.heat(mesh)
        limits = make(arguments["state"], arguments["control"])
        return fingerprint(statement_of(in_forms({**arguments, "constraints": limits})))

    first = of(lambda y, u: [Constraint(y * fd.dx, upper=1)])
    assert differences(first, of(lambda y, u: (Constraint(y * fd.dx, upper=fd.Constant(1)),))) == []
    assert differences(of(lambda y, u: None), of(lambda y, u: [])) == []
    for other in (
        lambda y, u: None,
        lambda y, u: [Constraint(y * fd.dx, upper=1.001)],
        lambda y, u: [Constraint(y * fd.dx, lower=1)],
        lambda y, u: [Constraint(y * fd.dx, upper=1, when="final")],
        lambda y, u: [Constraint(y * fd.ds, upper=1)],
        lambda y, u: [Constraint(u * fd.dx, upper=1)],
        lambda y, u: [Constraint(y, upper=1)],
    ):
        assert differences(first, of(other)) == ["constraints"]


def test_the_prices_come_back(path):
    def prices(result):
        number, *fields = *result.constraint_multipliers, result.state_multiplier
        return [[number], *(own.dat.data_ro for own in fields)]

    first = solver_of(CASES["constrained"](), path).solve()
    saved = ended(solver_of(CASES["constrained"](), path, control_max_it=0))
    for found, expected in zip(prices(saved), prices(first), strict=True):
        assert np.any(expected) and np.array_equal(found, expected)


def test_forms_in_other_spellings():
    def of(stiffness=1.0, start=0.0):
        arguments = form_problems.poisson(square()[-1])
        y, u = arguments["state"].assign(start), arguments["control"]
        slope = fd.variable(fd.grad(y))
        energy = (stiffness * fd.dot(fd.diff(slope**2, slope), slope) / 4 - u * y) * fd.dx
        J = (
            (y.subfunctions[0] - form_problems.target_on(y.function_space().mesh())) ** 2
            / 2
            * fd.dx
        )
        changes = {"F": fd.derivative(energy, y), "J": J, "upper": lambda x: 20 + stiffness * x[0]}
        return fingerprint(statement_of(in_forms({**arguments, **changes})))

    first = of()
    assert differences(first, of(start=1)) == []
    assert differences(first, of(stiffness=2)) == ["F", "upper"]


@pytest.mark.full_size
def test_the_order_in_which_data_were_made_does_not_count():
    hierarchy = square()
    x = fd.SpatialCoordinate(hierarchy[-1])

    def of(a, b, c):
        target = a * b + fd.dot(c * x, x) * a + (b + c) * x[0]
        return fingerprint(statement_of(elliptic(hierarchy, desired_state=target)))

    first = of(*[fd.Constant(value) for value in (1, 2, 3)])
    assert differences(first, of(*[fd.Constant(value) for value in (3, 2, 1)][::-1])) == []
    assert differences(first, of(*map(fd.Constant, (2, 1, 3)))) == ["desired_state"]


def test_a_foreign_or_damaged_file_is_left_alone(path):
    solver_of(elliptic(), path).solve()
    whole = path.read_bytes()
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    with patch.object(file, "_VERSION", 2):
        path.unlink()
        solver_of(elliptic(), path).solve()
    causes = {
        path.read_bytes(): "format version 2",
        b"": "not a checkpoint",
        b"my thesis": "not a checkpoint",
        whole[:-1]: "damaged",
        whole[:22]: "damaged",
        flipped: "damaged",
    }
    for contents, cause in causes.items():
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=f"control_checkpoint: .* {cause}"):
            solver_of(elliptic(), path).solve()
        assert path.read_bytes() == contents


def test_a_bad_path_is_refused_before_any_work(path):
    problem = elliptic()
    causes = {path / "deeper": "No such file", path.parent: "folder", 3: "path", "": "path"}
    for given, cause in {**causes, True: "path"}.items():
        with pytest.raises(ValueError, match=f"control_checkpoint.*{cause}"):
            solver_of(problem, given)
    with command_line({"control_checkpoint": None}), pytest.raises(ValueError, match="followed by"):
        ControlSolver(problem)
    with pytest.raises(ValueError, match="control_checkpoint cannot apply to a table"):
        table(lambda levels: problem, 1, solver_parameters={"control_checkpoint": path})


def test_a_full_disk_leaves_the_last_checkpoint(path):
    solver_of(elliptic(), path).solve(callback=on_level(2, stop))
    before, full = path.read_bytes(), OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with patch("os.fsync", side_effect=full), pytest.raises(OSError) as caught:
        solver_of(elliptic(), path).solve()
    assert caught.value.errno == errno.ENOSPC
    assert f"control_checkpoint: cannot write {path}: No space left" in str(caught.value)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.full_size
@pytest.mark.parametrize("ranks", [1, 2])
def test_kills_and_a_restart(ranks, tmp_path):
    killed = -signal.SIGKILL if ranks == 1 else 128 + signal.SIGKILL
    path = tmp_path / "elliptic"
    whole = ControlSolver(elliptic()).solve()
    python(SCRIPT, "kill", "elliptic", ranks=ranks, cwd=tmp_path, status=killed)
    before = path.read_bytes()
    python(SCRIPT, "kill_writing", "elliptic", ranks=ranks, cwd=tmp_path, status=killed)
    assert path.read_bytes() == before
    assert len(os.listdir(tmp_path)) == 2
    resumed = solver_of(elliptic(), path).solve()
    assert_same_answer(resumed, whole)
    assert resumed.iterations <= whole.fine_iterations < whole.iterations
    assert os.listdir(tmp_path) == ["elliptic"]


@pytest.mark.parametrize(
    "ranks, names",
    [
        pytest.param(2, ["elliptic"], id="2-few"),
        pytest.param(2, list(CASES), marks=pytest.mark.full_size, id="2-all"),
        pytest.param(4, list(CASES), marks=pytest.mark.full_size, id="4-all"),
    ],
)
def test_to_other_ranks_and_back(ranks, names, tmp_path):
    def solve(name):
        return report(
            solver_of(CASES[name](), Path(tmp_path, name), **OPTIONS.get(name, {})).solve()
        )

    first = {name: solve(name) for name in names}
    there = json.loads(python(SCRIPT, "finish", *names, "errors", ranks=ranks, cwd=tmp_path).stdout)
    for name in names:
        for found in (there[name], solve(name)):
            assert found["values"] == pytest.approx(first[name]["values"], rel=1e-5), name
            most = first[name]["iterations"] // 2 if name == "adaptive" else 1
            assert found["iterations"] <= most, name
    full, other, missing = there["errors"][0]
    assert full.startswith("OSError") and "File too large" in full
    assert "differs in alpha" in other and "No such file" in missing
    assert there["errors"] == [there["errors"][0]] * ranks
