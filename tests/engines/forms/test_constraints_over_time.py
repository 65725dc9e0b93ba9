"""Constraints over time and across experiments, against all steps at once."""

import constrained_problems as problems
import pytest
from constrained_problems import OVER_TIME, are_active, small, solve_and_check, solved
from firedrake import *  # noqa: F403
from form_problems import as_if_huge


@pytest.mark.quick_cases(
    "total budget", "mean in each step", "dose", "limits that follow time", "experiments, mean"
)
@pytest.mark.parametrize("name", OVER_TIME)
def test_against_all_steps_at_once(name):
    assert all(are_active(solve_and_check(OVER_TIME[name](small()))))


PRICED = [
    "budget in each step",
    "total budget",
    "final mean",
    "dose",
    "rate of the mean",
    "constant control, budget",
    "initial state, budget",
    "experiments, budget",
    "experiments, mixed",
]


@pytest.mark.quick_cases("total budget")
@pytest.mark.parametrize("name", PRICED)
def test_a_multiplier_is_the_price_of_its_limit(name):
    problems.check_multipliers(OVER_TIME[name](small()))


HUGE = ["total budget", "mean in each step", "mixed in each step", "dose", "experiments, mixed"]
ONE_MESH = UnitSquareMesh(9, 8)


@pytest.mark.full_size
@pytest.mark.parametrize("name", HUGE)
@pytest.mark.parametrize("mesh", ["hierarchy", "one mesh"])
def test_as_on_a_large_mesh(mesh, name):
    with as_if_huge():
        solve_and_check(OVER_TIME[name](small() if mesh == "hierarchy" else ONE_MESH))


@pytest.mark.full_size
def test_lists_are_over_experiments_and_then_steps():
    arguments = problems.experiments(small(), problems.heat)
    y, u = arguments["state"], arguments["control"]
    kinds = [(y * dx, "each"), (y * dx, "total"), (u * dx, "each"), (u * dx, "final"), (y, "final")]
    constraints = [problems.at_most(what, 100, when) for what, when in kinds]
    result = solved({**arguments, "constraints": constraints})
    for items, field in [
        (result.constraint_values, Function),
        (result.constraint_multipliers, Cofunction),
    ]:
        each, total, of_control, last, formula = items
        assert [len(own) for own in each] == [3, 3] and len(total) == 2 and len(of_control) == 3
        assert all(isinstance(own, float) for own in (each[1][2], total[1], of_control[2], last))
        assert [type(own) for own in formula] == [field, field]
