"""Steady problems with constraints, against an independent optimiser."""

import constrained_problems as problems
import pytest
from constrained_problems import (
    BALANCED,
    REPEATED,
    STEADY,
    are_active,
    at_most,
    between,
    case,
    equal,
    small,
    solve_and_check,
    solved,
)
from firedrake import *  # noqa: F403
from form_problems import as_if_huge, poisson

from madmm_fd import ControlSolver, VariationalControlProblem


@pytest.mark.quick_cases(
    "budget with beta",
    "mean of zero",
    "two-sided",
    "mixed",
    "semilinear, integrals",
    "wall, formula",
    "integrals and state bounds",
    "control and state at their bounds",
)
@pytest.mark.parametrize("name", STEADY)
def test_against_an_independent_optimiser(name):
    assert all(are_active(solve_and_check(STEADY[name](small()))))


@pytest.mark.quick_cases("equation twice", "formula twice")
@pytest.mark.parametrize("name", REPEATED)
def test_constraints_that_repeat_each_other(name):
    solve_and_check(REPEATED[name](small()))


@pytest.mark.full_size
@pytest.mark.parametrize("name", BALANCED)
def test_the_balance_that_a_null_space_implies(name):
    solve_and_check(BALANCED[name](small()), is_balanced=True)


@pytest.mark.full_size
def test_constraints_that_are_not_active_change_nothing():
    arguments = poisson(small())
    y, u = arguments["state"], arguments["control"]
    free = solved(arguments)
    loose = [between(u * dx, -50, 50), at_most(u**2 * dx, 1e3), at_most(problems.mixed(y, u), 9)]
    for constraints in (loose[:2], loose):
        result = solved({**arguments, "constraints": constraints})
        assert result.converged and not any(are_active(result))
        assert norm(result.control - free.control) <= 1e-5 * norm(free.control)
        assert result.constraint_values[0] == pytest.approx(assemble(result.control * dx))
    assert free.constraint_values == free.constraint_multipliers == []


@pytest.mark.quick_cases("budget")
@pytest.mark.parametrize("name", ["budget", "mean", "mixed_bound"])
def test_without_alpha(name):
    arguments = case(poisson, getattr(problems, name), alpha=0)(small())
    assert all(are_active(solve_and_check(arguments, is_unique=False)))


UNITS = {
    "large": (1e9, 1e12, 1e10),
    "small": (1e-9, 1e-12, 1e-10),
    "apart": (1e-6, 1e8, 1e15),
}


@pytest.mark.full_size
@pytest.mark.parametrize("count", [2, 3], ids=["integrals", "with a formula"])
@pytest.mark.parametrize("name", UNITS)
def test_units_do_not_matter(name, count):
    plain, scaled = (problems.in_units(small(), *own) for own in [(1, 1, 1), UNITS[name]])
    for arguments in (plain, scaled):
        del arguments["constraints"][count:]
    expected, result = solved(plain), solve_and_check(scaled)
    assert norm(result.control / Constant(UNITS[name][1]) - expected.control) <= 1e-5 * norm(
        expected.control
    )
    assert abs(result.fine_iterations - expected.fine_iterations) <= 1


@pytest.mark.slow_cases("formula")
@pytest.mark.parametrize("kind", ["integrals", "formula"])
def test_limits_that_change_between_solves(kind):
    arguments, limit, value = poisson(small()), Constant(0), Constant(0)
    y, u = arguments["state"], arguments["control"]
    what, unit = (u * dx, 1) if kind == "integrals" else (problems.mixed(y, u), 0.3)
    arguments["constraints"] = [at_most(what, limit), equal(y * dx, value)]
    problem = VariationalControlProblem(**arguments)
    solver = ControlSolver(problem, solver_parameters=problems.OPTIONS)
    for upper, mean, is_active in [(1, 0.1, True), (100, 0.1, False), (0.5, 0.06, True)]:
        limit.assign(unit * upper), value.assign(mean)
        result = solver.solve()
        problems.check(arguments, result)
        assert are_active(result) == [is_active, True]


PRICED = [
    "budget with beta",
    "two-sided",
    "flux",
    "power as an equation",
    "energy",
    "mixed",
    "gradient, by its root",
    "length of a control",
    "von Mises",
    "semilinear, integrals",
    "coefficient, budget",
    "dirichlet, integrals",
    "numbers, sum",
    "three kinds",
]


@pytest.mark.quick_cases("mixed")
@pytest.mark.parametrize("name", PRICED)
def test_a_multiplier_is_the_price_of_its_limit(name):
    problems.check_multipliers(STEADY[name](small()))


HUGE = [
    "budget with beta",
    "flux",
    "power as an equation",
    "energy",
    "mixed",
    "gradient",
    "sum of two controls",
    "semilinear, integrals",
    "semilinear, mixed",
    "coefficient, budget",
    "dirichlet, integrals",
    "integrals and state bounds",
    "control and state at their bounds",
    "Neumann",
    "mixed as an equation",
    "von Mises",
    "wall, mixed",
    "numbers, mixed",
    "H1 cost, mixed",
    "three kinds",
    "Stokes, speed",
    "sum of two equations",
    "equations twice beside a formula",
]
ONE_MESH = UnitSquareMesh(9, 8)


@pytest.mark.quick_cases(
    "hierarchy-budget with beta",
    "hierarchy-mixed",
    "hierarchy-three kinds",
    "hierarchy-Stokes, speed",
    "one mesh-budget with beta",
    "one mesh-mixed",
    "one mesh-semilinear, integrals",
    "one mesh-H1 cost, mixed",
)
@pytest.mark.parametrize("name", HUGE)
@pytest.mark.parametrize("mesh", ["hierarchy", "one mesh"])
def test_as_on_a_large_mesh(mesh, name):
    arguments = {**STEADY, **REPEATED, **BALANCED}[name](
        small() if mesh == "hierarchy" else ONE_MESH
    )
    with as_if_huge():
        result = solve_and_check(arguments, is_balanced=name in BALANCED)
    assert name in REPEATED or all(are_active(result))


@pytest.mark.slow_cases("mixed")
@pytest.mark.parametrize("name", ["budget", "mixed"])
def test_the_reference_notices_small_errors(name):
    arguments = STEADY[name](small())
    with pytest.raises(AssertionError, match="the control is wrong"):
        problems.check(arguments, solved(problems.moved(arguments, 0, -1e-3)))
    result = solved(arguments)
    result.constraint_multipliers[0] *= 1.01
    with pytest.raises(AssertionError, match="the prices move it"):
        problems.check(arguments, result)
