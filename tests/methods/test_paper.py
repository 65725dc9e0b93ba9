"""The paper's three methods, its stopping rule, and its error tables."""

import json

import firedrake as fd
import numpy as np
import pytest
from common import CORNER, ROOT, TESTS, python, small, solve, solve_and_check, standard, step, unit
from reference import Reference

from madmm_fd import ControlProblem, ControlSolver, defaults, examples, table

# From an independent SciPy model of both examples: dofs, and errors of the control and of the
# recovered control.
DISC = [
    (635, 1.635e-3),
    (2629, 5.699e-4),
    (10697, 2.079e-4),
    (43153, 7.080e-5),
    (173345, 2.285e-5),
    (694849, None),
]
SQUARE = [
    (225, 1.739e-2, 3.28e-3),
    (961, 6.809e-3, 8.94e-4),
    (3969, 2.056e-3, 2.39e-4),
    (16129, 7.890e-4, 6.13e-5),
    (65025, 2.793e-4, 1.49e-5),
    (261121, 9.899e-5, 3.74e-6),
]
FULL_SIZE = pytest.param(5, marks=pytest.mark.full_size)


def mean_rate(rows, key):
    return np.log(rows[0][key] / rows[-1][key]) / np.log(rows[0]["h"] / rows[-1]["h"])


@pytest.mark.parametrize("levels", [3, FULL_SIZE])
def test_the_square_table(levels):
    found = table(examples.square, levels)
    for row, (dofs, error, recovered) in zip(found, SQUARE):
        assert row["dofs"] == dofs and row["h"] == pytest.approx(2**0.5 / 16 / 2 ** row["level"])
        assert (row["error"], row["recovered_error"]) == pytest.approx((error, recovered), rel=0.05)
    assert all(
        row["recovered_eoc"] > 1.8 and 0.5 < row["error_estimate"] / row["error"] < 2
        for row in found.rows[1:]
    )
    assert 1.4 < mean_rate(found.rows, "error") < 1.6
    found.assert_matches(TESTS / "tables" / f"square-{levels}.json", rtol=0.01)


@pytest.mark.parametrize("levels", [3, FULL_SIZE])
def test_the_disc_table(levels):
    found = table(examples.disc, levels)
    assert [row["dofs"] for row in found] == [dofs for dofs, _ in DISC[: levels + 1]]
    # The model's coarse mesh is not ours.
    # Its errors are against level 5, and so include our finest mesh's.
    for row, (_, error) in zip(found.rows[:-1], DISC):
        assert np.hypot(row["error"], DISC[levels][1] or 0) == pytest.approx(error, rel=0.15)
    assert found.rows[-1]["error"] is None and 1.4 < mean_rate(found.rows[:-1], "error") < 1.7
    assert found.rows[-1]["objective"] == pytest.approx(0.0626575, rel=2e-5)
    found.assert_matches(TESTS / "tables" / f"disc-{levels}.json", rtol=0.01)


@pytest.mark.parametrize("kind", ["madmm", "madmm_plain", "ihadmm", "admm"])
@pytest.mark.parametrize("region", [None, CORNER])
def test_all_types_reach_one_answer(kind, region):
    result = solve_and_check(
        small(),
        {"control_type": kind, "control_max_it": 5000},
        **standard(small()[-1], step, 1e-3),
        control_region=region,
    )
    assert (result.fine_iterations == result.iterations) == (kind in ("ihadmm", "admm"))


def test_the_plain_method_refines_after_every_iteration():
    history = solve(
        unit(), {"control_type": "madmm_plain"}, desired_state=1, alpha=1e-2, upper=2
    ).history
    assert [record["level"] for record in history[:4]] == [0, 1, 2, 2]


@pytest.mark.parametrize("level, expected", [(0, 100), (1, 80), (2, 59)])
def test_iterations_under_the_papers_rule(level, expected):
    options = {"control_type": "madmm_plain", "control_stop": "paper"}
    problem = examples.square(level)
    inexact, exact = (
        ControlSolver(problem, solver_parameters=chosen).solve()
        for chosen in (options, {**options, **defaults.DIRECT})
    )
    assert abs(exact.iterations - expected) <= 2 and abs(inexact.iterations - exact.iterations) <= 1
    assert inexact.residual == max(inexact.history[-1][f"eta{i}"] for i in range(1, 6)) < 1e-6
    smallest = np.minimum.accumulate([record["R"] for record in inexact.history])
    assert len(smallest) * smallest[-1] < 0.1 * 10 * smallest[9]


@pytest.mark.parametrize("kind", ["ihadmm", "admm"])
def test_the_baselines_step_by_step(kind):
    """Five iterations, and η after them, against the formulas in dense matrices."""
    mesh, alpha, sigma, tau = unit()[0], 1e-3, 1e-4, 1.618
    arguments = {"desired_state": 1.0, "source": 2.0, "alpha": alpha, "lower": 0.1, "upper": 0.6}
    reference = Reference(mesh, **arguments)
    mass, free = reference.mass.toarray(), reference.free
    inverse = np.zeros_like(mass)
    inverse[np.ix_(free, free)] = np.linalg.inv(reference.stiffness.toarray()[np.ix_(free, free)])
    inner = mass if kind == "ihadmm" else np.eye(len(mass))
    hessian = mass @ inverse @ mass @ inverse @ mass + alpha * mass + sigma * inner
    z, multiplier = np.zeros((2, len(mass)))
    for _ in range(5):
        u = np.linalg.solve(
            hessian, mass @ reference.state_and_adjoint(0 * z)[1] + inner @ (sigma * z - multiplier)
        )
        z = np.clip(u + inner @ multiplier / inner.sum(axis=1) / sigma, 0.1, 0.6)
        multiplier += tau * sigma * (u - z)
    options = {
        "control_type": kind,
        "control_stop": "paper",
        "control_max_it": 5,
        "ksp_rtol": 1e-12,
    }
    with pytest.raises(fd.ConvergenceError) as caught:
        ControlSolver(ControlProblem(mesh, **arguments), solver_parameters=options).solve()
    np.testing.assert_allclose(caught.value.result.control.dat.data_ro, z, rtol=1e-8)
    norm, dual, p = np.linalg.norm, inner @ multiplier, reference.state_and_adjoint(u)[1]
    expected = [
        0,
        norm(mass @ (u - z)) / (1 + norm(u)),
        0,
        norm(mass @ (alpha * u - p) + dual) / (1 + norm(u)),
        norm(z - np.clip(z + dual, 0.1, 0.6)) / (1 + norm(z)),
    ]
    last = caught.value.result.history[-1]
    np.testing.assert_allclose(
        [last[f"eta{i}"] for i in range(1, 6)], expected, rtol=1e-6, atol=1e-12
    )


@pytest.mark.full_size
def test_the_script_in_quick_mode(tmp_path):
    python(
        ROOT / "scripts" / "reproduce_paper.py",
        "--quick",
        "--time-limit",
        0.5,
        "--output",
        tmp_path,
    )
    for name in ("disc_control", "square_control", "complexity", "disc_errors"):
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    rows = json.loads((tmp_path / "square.json").read_text())
    assert [row["type"] for row in rows] == ["madmm_plain", "ihadmm", "admm", "madmm"] * 2
    assert "(6.71e-03)" in (tmp_path / "square_comparison.md").read_text()
