"""A few constant numbers with no cost are found from exact data."""

import numpy as np
import pytest
import time_problems as problems
from firedrake import *  # noqa: F403
from form_problems import mesh_of, scalar
from time_problems import solve_in_time

from madmm_fd import TimeDependentControlProblem, table

STEPS, POINTS = 6, np.array([[0.3, 0.4], [0.7, 0.2], [0.55, 0.9]])


def decay(mesh):
    """y starts at `level` and decays at `rate`, the same everywhere, so y is known in each step."""
    V, y, _, v = scalar(mesh)
    level, rate = (Function(FunctionSpace(mesh, "R", 0)).assign(1) for _ in range(2))
    previous, t, dt = Function(V), Constant(0), Constant(0.1)
    F = (((y - previous) / dt + rate * y) * v + inner(grad(y), grad(v))) * dx
    values = 300 / (1 + 0.1 * 2.5) ** np.arange(1, STEPS + 1)
    own = {"initial_state": level, "constant": [rate], "lower": 0}
    own["measurements"] = (POINTS, np.outer(values, np.ones(3)))
    return problems.stepping(F, None, y, [level, rate], previous, t, dt, STEPS, **own)


@pytest.mark.slow_cases("None")
@pytest.mark.parametrize("parameters", [None, {"control_memory_limit": 2e4}])
def test_a_level_and_a_rate(parameters):
    arguments = decay(mesh_of(levels=1))
    result = solve_in_time(arguments, parameters)
    assert [float(result[u]) for u in arguments["control"]] == pytest.approx([300, 2.5], rel=1e-5)


@pytest.mark.full_size
def test_a_number_for_one_part_of_the_initial_state():
    arguments = problems.plucked(mesh_of(levels=0))
    zero = Function(arguments["control"].function_space())
    objectives = [
        solve_in_time({**arguments, "initial_state": [arguments["control"], speed]}).objective
        for speed in (0, zero)
    ]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-9)


@pytest.mark.full_size
def test_a_table_counts_a_control_with_one_value_once():
    def problem(levels):
        arguments = decay(mesh_of(levels=levels))
        return TimeDependentControlProblem(**arguments, exact_control=[303, 6.5])

    row = table(problem, 1).rows[-1]
    assert row["error"] == pytest.approx(5, rel=1e-3)
