"""Integrals over everywhere but a marked part, written as a difference.

The references would assemble their derivatives wrongly, so they get the remaining part by name.
"""

import pytest
import time_problems
from common import LEFT, RIGHT, small
from firedrake import *
from form_problems import poisson, solve_forms, target_on
from form_reference import FormReference
from time_reference import TimeReference

from madmm_fd import Constraint


def as_difference(integrand):
    return integrand * dx - integrand * dx(LEFT)


def by_name(integrand):
    return integrand * dx(RIGHT)


def source(arguments, over):
    u, (v,) = arguments["control"], arguments["F"].arguments()
    y = arguments["state"]
    return {"F": inner(grad(y), grad(v)) * dx - over(u * v)}


def misfit(arguments, over):
    return {"J": over((arguments["state"] - target_on(small()[-1])) ** 2 / 2)}


def mean(arguments, over):
    return {"J": over(arguments["state"]), "alpha": 1e-2}


@pytest.mark.parametrize("term", [source, misfit, mean])
def test_in_a_steady_problem(term):
    arguments = poisson(small()[-1])
    result = solve_forms(arguments | term(arguments, as_difference))
    FormReference(**arguments | term(arguments, by_name)).check(result, 1e-5)


@pytest.mark.parametrize("term", [misfit, mean])
def test_over_time(term):
    arguments = time_problems.heat(small()[-1])
    result = time_problems.solve_in_time(arguments | term(arguments, as_difference))
    TimeReference(**arguments | term(arguments, by_name)).check(result, 1e-5)


def test_in_a_budget():
    arguments = poisson(small()[-1])
    budgets = [Constraint(over(arguments["control"]), upper=1) for over in (as_difference, by_name)]
    found, expected = (solve_forms({**arguments, "constraints": [own]}) for own in budgets)
    assert assemble(by_name(found.control)) == pytest.approx(1, rel=1e-5)
    assert errornorm(expected.control, found.control) < 2e-5 * norm(expected.control)
