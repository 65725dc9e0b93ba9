"""A constraint that is badly stated, or that cannot hold, raises an error that names the cause."""
# ruff: noqa: F405

import constrained_problems as problems
import form_problems as steady
import numpy as np
import pytest
from constrained_problems import (
    at_least,
    at_most,
    between,
    case,
    equal,
    heat,
    mixed,
    place,
    small,
    solved,
    square,
)
from firedrake import *  # noqa: F403
from form_problems import as_if_huge, mesh_of, poisson

from madmm_fd import Constraint, ControlSolver, VariationalControlProblem

POINT = r"at \(\d[\d.]*, \d[\d.]*\)"
FIRST, SECOND = r"constraints\[0\]", r"constraints\[1\]"


def argument(y):
    return TestFunction(y.function_space())


def elsewhere():
    return Function(FunctionSpace(mesh_of("quadrilateral", 1), "CG", 1))


def normal(y):
    return FacetNormal(y.function_space().mesh())


WRONG_TYPE = {
    "a bare form": (lambda y, u: u * dx, "must be a Constraint, not Form"),
    "a number": (lambda y, u: at_most(3, 1), "must be an integral or a formula, not int"),
    "a comparison": (lambda y, u: at_most(y <= 1, 1), "give the limits as lower and upper"),
    "an equation": (lambda y, u: at_most(y * dx == 1, 1), "give the limits as lower and upper"),
    "a word for a limit": (lambda y, u: at_most(u * dx, "1"), "upper must be a real number"),
    "a complex limit": (lambda y, u: at_most(u * dx, 1j), "upper must .* (real|complex)"),
    "a form for a limit": (lambda y, u: at_most(u * dx, y * dx), "upper must be .* not Form"),
}
WRONG_VALUE = {
    "no limit": (lambda y, u: Constraint(u * dx), "has no limit"),
    "rank 1": (lambda y, u: at_most(u * argument(y) * dx, 1), "rank 0.* has rank 1"),
    "a test function": (lambda y, u: at_most(u * argument(y), 1), "rank 0"),
    "a free index": (lambda y, u: at_most(grad(y)[Index()], 1), "free index"),
    "a normal": (lambda y, u: at_most(dot(grad(y), normal(y)), 1), "only on facets"),
    "a jump": (lambda y, u: at_most(jump(y), 1), "only on facets"),
    "only data": (lambda y, u: at_most(place(y)[0] * dx, 1), "no control can move it"),
    "another mesh": (lambda y, u: at_most(y + elsewhere(), 1), "another mesh"),
    "no such marker": (lambda y, u: at_most(y * ds(9), 1), "9"),
    "crossed": (lambda y, u: between(u * dx, 2, 1), "lower exceeds .*upper by 1$"),
    "crossed in places": (lambda y, u: between(y + u, place(y)[0], 0.5), f"exceeds .*{POINT}"),
    "NaN": (lambda y, u: at_most(u * dx, np.nan), "upper has NaN"),
    "minus infinity": (lambda y, u: at_most(u * dx, -np.inf), "upper is -inf"),
    "a field for a number": (lambda y, u: at_most(u * dx, place(y)[0]), "same everywhere"),
    "a vector for a number": (lambda y, u: at_most(u * dx, (1, 2)), "upper must"),
    "too many components": (lambda y, u: at_most(grad(y), (1, 2, 3)), "upper must"),
    "an unknown in a limit": (lambda y, u: at_most(y, u), "subtract it"),
    "no such when": (lambda y, u: at_most(u * dx, 1, "last"), "when must be .* not 'last'"),
    "a step for when": (lambda y, u: at_most(u * dx, 1, 2), "when must be"),
    "final, but steady": (lambda y, u: at_most(u * dx, 1, "final"), "needs a problem over time"),
}


@pytest.mark.parametrize("name", [*WRONG_TYPE, *WRONG_VALUE])
def test_bad_statements(name):
    constraints, message = {**WRONG_TYPE, **WRONG_VALUE}[name]
    with pytest.raises(
        TypeError if name in WRONG_TYPE else ValueError, match=f"{FIRST}.*{message}"
    ):
        solved(case(poisson, constraints)(small()))


def test_constraints_are_a_list():
    arguments = poisson(small())
    with pytest.raises(TypeError, match="constraints must be a list"):
        solved({**arguments, "constraints": at_most(arguments["control"] * dx, 1)})


def test_the_limit_of_a_total_cannot_follow_time():
    arguments = heat(small())
    constraint = at_most(arguments["control"] * dx, arguments["time"], "total")
    with pytest.raises(ValueError, match="limits a total, so it cannot change in time"):
        solved({**arguments, "constraints": [constraint]})


def bump(y):
    x = place(y)
    return 5 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])


ALONE, BOTH = f"no control can meet {FIRST}:", f"no control can meet {FIRST} and {SECOND}:"
FREE = problems.FREE
CONFLICTS = {
    "budget": (case(poisson, lambda y, u: at_most(u * dx, -16)), ALONE),
    "budget, narrowly": (case(poisson, lambda y, u: at_most(u * dx, -15.002)), ALONE),
    "budget, without alpha": (case(poisson, lambda y, u: at_most(u * dx, -16), alpha=0), ALONE),
    "mean": (case(poisson, lambda y, u: equal(y * dx, 5)), ALONE),
    "two equations": (case(poisson, lambda y, u: [equal(y * dx, 0.1), equal(y * dx, 0.2)]), BOTH),
    "two equations, with no bounds": (
        case(poisson, lambda y, u: [equal(y * dx, 0.1), equal(y * dx, 0.2)], **FREE),
        BOTH,
    ),
    "three equations": (
        case(
            poisson, lambda y, u: [equal(y * dx, 0.1), equal(u * dx, 1), equal((y + u) * dx, 1.2)]
        ),
        rf"no control can meet {FIRST}, {SECOND} and constraints\[2\]:",
    ),
    "one is innocent": (
        case(poisson, lambda y, u: [equal(y * dx, 0.1), at_most(u * dx, -16)]),
        f"no control can meet {SECOND}:",
    ),
    "negative power": (case(poisson, lambda y, u: at_most(u**2 * dx, -1)), FIRST),
    "too much power": (case(poisson, lambda y, u: at_least(u**2 * dx, 500)), ALONE),
    "power and mean": (
        case(poisson, lambda y, u: [at_most(u**2 * dx, 1), equal(y * dx, 0.2)]),
        BOTH,
    ),
    "formula": (case(poisson, lambda y, u: at_least(y, bump(y)), upper=1), f"{ALONE}.*{POINT}"),
    "mixed": (case(poisson, lambda y, u: at_least(mixed(y, u), 0.5)), f"{ALONE}.*{POINT}"),
    "formula of the control": (
        case(poisson, lambda y, u: at_least(u, 21 * place(y)[0])),
        rf"{ALONE}.*at \(1, ",
    ),
    "integral and formula": (
        case(poisson, lambda y, u: [equal(y * dx, 0.2), at_most(y, 0.1)]),
        f"{BOTH}.*{POINT}",
    ),
    "integral and state bound": (
        case(poisson, lambda y, u: equal(y * dx, 0.2), state_upper=0.1),
        f"no control can meet (?=.*{FIRST})(?=.*state bounds).*{POINT}",
    ),
    "gradient and mean": (
        case(poisson, lambda y, u: [equal(y * dx, 0.2), at_most(square(grad(y)), 0.1)]),
        f"{BOTH}.*{POINT}",
    ),
    "semilinear": (case(steady.semilinear, lambda y, u: equal(y * dx, 2)), f"{ALONE}.*nonlinear"),
    "boundary value": (case(poisson, lambda y, u: at_least(y, 0.1)), f"{FIRST}.*{POINT}"),
    "fixed, and outside": (
        case(poisson, lambda y, u: at_least(y * ds(2), 0.1)),
        f"no control can move {FIRST}.* by 0.1",
    ),
    "fixed, and inside": (
        case(poisson, lambda y, u: at_most(y * ds(2), 0.1)),
        f"no control can move {FIRST}",
    ),
    "fixed, and nonlinear": (case(poisson, lambda y, u: at_least(y**2 * ds(2), 0.1)), FIRST),
    "conserved": (
        case(poisson, lambda y, u: equal(y.dx(0) * dx, 1)),
        f"no control can move {FIRST}",
    ),
    "where the control does not act": (
        case(steady.wall, lambda y, u: equal(u * place(y)[0] * ds(1), 1)),
        f"no control can move {FIRST}",
    ),
    "balance": (lambda mesh: {**problems.neumann(mesh), "lower": 0}, "no control .*nullspace"),
    "balance and budget": (
        case(problems.neumann, lambda y, u: at_least(u * dx, 0)),
        f"no control can meet (?=.*{FIRST})(?=.*nullspace)",
    ),
    "in a step": (case(heat, lambda y, u: at_least(u * dx, 3.5)), f"{ALONE}.*at time 0.56"),
    "formula in a step": (
        case(heat, lambda y, u: at_least(mixed(y, u), 0.21)),
        f"{ALONE}.*{POINT}.*step",
    ),
    "each and total": (
        case(heat, lambda y, u: [at_most(u * dx, 1), at_least(u * dx, 0.3, "total")]),
        BOTH,
    ),
    "experiments": (
        case(problems.experiments, lambda y, u: equal(y * dx, 0.1)),
        f"{ALONE}.*experiment",
    ),
}


@pytest.mark.quick_cases(
    "budget",
    "two equations",
    "one is innocent",
    "mixed",
    "integral and formula",
    "fixed, and inside",
    "balance",
    "in a step",
)
@pytest.mark.parametrize("name", CONFLICTS)
def test_constraints_that_cannot_hold(name):
    make, message = CONFLICTS[name]
    with pytest.raises(ValueError, match=message):
        solved(make(small()))


@pytest.mark.quick_cases("False-integral and formula")
@pytest.mark.parametrize("name", ["mean", "two equations", "integral and formula"])
@pytest.mark.parametrize("has_hierarchy", [True, False])
def test_conflicts_as_on_a_large_mesh(has_hierarchy, name):
    make, message = CONFLICTS[name]
    with as_if_huge(), pytest.raises(ValueError, match=message):
        solved(make(small() if has_hierarchy else UnitSquareMesh(9, 8)))


def test_a_solver_outlives_limits_that_cannot_hold():
    lower, upper = Constant(0), Constant(1)
    arguments = case(poisson, lambda y, u: between(u * dx, lower, upper))(small())
    problem = VariationalControlProblem(**arguments)
    solver = ControlSolver(problem, solver_parameters=problems.OPTIONS)
    first = solver.solve()
    for low, high, message in [(2, 1, "lower exceeds"), (30, 40, ALONE), (0, np.nan, "NaN")]:
        lower.assign(low), upper.assign(high)
        with pytest.raises(ValueError, match=message):
            solver.solve()
    lower.assign(0), upper.assign(1)
    assert solver.solve().objective == pytest.approx(first.objective, rel=1e-6)
