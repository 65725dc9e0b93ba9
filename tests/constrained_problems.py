"""Problems with constraints. Each takes a mesh and returns the arguments."""
# ruff: noqa: F405

from functools import partial

import form_problems as steady
import numpy as np
import time_problems as in_time
from constrained_reference import ConstrainedReference, numbers
from firedrake import *  # noqa: F403
from form_problems import mesh_of, poisson, scalar, target_on, tracking

from madmm_fd import Constraint

OPTIONS = {"control_max_it": 40}


def small():
    return mesh_of(levels=1)


def solved(arguments):
    return in_time.solve_in_time(arguments, OPTIONS)


def check(arguments, result, is_balanced=False, **options):
    ConstrainedReference(**arguments, is_balanced=is_balanced).check(result, **options)


def solve_and_check(arguments, most=15, **options):
    result = solved(arguments)
    check(arguments, result, **options)
    assert result.fine_iterations <= most
    return result


def are_active(result):
    return [bool(numbers(own).any()) for own in result.constraint_multipliers]


def at_most(what, limit, when="each"):
    return Constraint(what, upper=limit, when=when)


def at_least(what, limit, when="each"):
    return Constraint(what, lower=limit, when=when)


def equal(what, value, when="each"):
    return Constraint(what, lower=value, upper=value, when=when)


def between(what, lower, upper, when="each"):
    return Constraint(what, lower=lower, upper=upper, when=when)


def case(make, constraints, /, **others):
    """`constraints` takes the state and the control, and gives one or a list."""

    def arguments(mesh):
        found = make(mesh, **others)
        given = constraints(found["state"], found["control"])
        return {**found, "constraints": given if isinstance(given, list) else [given]}

    return arguments


def place(function):
    return SpatialCoordinate(function.function_space().mesh().unique())


def flux(y):
    return dot(grad(y), FacetNormal(y.function_space().mesh())) * ds(2)


def square(vector):
    return inner(vector, vector)


def mixed(y, u):
    return y + Constant(0.02) * u


def velocity(state):
    return split(state)[0]


def von_mises(y):
    """In plane strain, for the steel of `elasticity`."""
    e = sym(grad(y))
    strain = as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])
    return sqrt(1.5 * square(1.6e11 * dev(strain)))


def clamped(mesh):
    """Steel that is free of stress if there is no load."""
    arguments = steady.elasticity(mesh)
    return {**arguments, "bcs": arguments["bcs"][0]}


def drift(mesh):
    """A vector control."""
    V, y, _, v = scalar(mesh)
    u = Function(VectorFunctionSpace(mesh, "CG", 1))
    F = inner(grad(y) - u, grad(v)) * dx
    return tracking(F, y, u, DirichletBC(V, 0, "on_boundary"), alpha=1e-2)


def two_sources(mesh):
    V, y, u, v = scalar(mesh)
    other = Function(V)
    F = (inner(grad(y), grad(v)) - (u + 2 * place(y)[1] * other) * v) * dx
    bcs = DirichletBC(V, 0, "on_boundary")
    return tracking(F, y, [u, other], bcs, alpha=[1e-4, 3e-4], lower=[-15, -5])


def conductivity(mesh):
    V, y, u, v = scalar(mesh)
    F = ((1 + u) * inner(grad(y), grad(v)) - 10 * v) * dx
    return tracking(F, y, u, DirichletBC(V, 0, "on_boundary"), alpha=1e-2, lower=0, upper=4)


def in_units(mesh, of_state, of_control, of_constraint):
    """One problem, whatever the units are."""
    V, y, u, v = scalar(mesh)
    a, b, c = Constant(of_state), Constant(of_control), Constant(of_constraint)
    F = (inner(grad(y), grad(v)) - a / b * u * v) * dx
    J = (y - a * target_on(mesh)) ** 2 / 2 * dx
    return {
        **tracking(F, y, u, DirichletBC(V, 0, "on_boundary")),
        "J": J,
        "alpha": 1e-4 * (of_state / of_control) ** 2,
        "lower": -15 * of_control,
        "upper": 20 * of_control,
        "constraints": [
            at_most(u * dx, 0.5 * of_control),
            equal(c * y * dx, 0.05 * of_state * of_constraint),
            at_most(y + 0.02 * a / b * u, 0.3 * of_state),
        ],
    }


def neumann(mesh, **others):
    """The control must take away what enters through a wall."""
    V, y, u, v = scalar(mesh)
    F = (inner(grad(y), grad(v)) - u * v) * dx - v * ds(2)
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    return tracking(F, y, u, None, alpha=1e-3, lower=-8, upper=6, nullspace=constants, **others)


def closed_box(mesh):
    """The control is the velocity through a wall, and nothing leaves by the others."""
    arguments = steady.stokes(mesh, enclosed=True)
    u, x = Function(FunctionSpace(mesh, "CG", 2)), SpatialCoordinate(mesh)
    velocities = arguments["state"].function_space().sub(0)
    F = replace(arguments["F"], {arguments["control"]: Constant([0, 0])})
    bcs = [
        DirichletBC(velocities, as_vector([0, u]), 4),
        DirichletBC(velocities, 0, (1, 2)),
        DirichletBC(velocities, as_vector([0, x[0] * (1 - x[0]) / 2]), 3),
    ]
    changes = {"F": F, "control": u, "bcs": bcs, "alpha": 1e-2, "control_measure": ds(4)}
    return {**arguments, **changes, "lower": -0.1, "upper": 0.3}


def on(mesh, make):
    """In place of the usual mesh."""
    return lambda _: make(mesh())


def budget(y, u):
    return at_most(u * dx, 1)


def mean(y, u):
    return equal(y * dx, 0.05)


def mixed_bound(y, u):
    return at_most(mixed(y, u), 0.3)


def steepness(y, u):
    return at_most(square(grad(y)), 1)


def three_kinds(y, u):
    return [mean(y, u), mixed_bound(y, u), at_most(square(grad(y)), 0.5)]


stokes, heaters, semilinear = steady.stokes, steady.heaters, steady.semilinear
FREE = {"lower": None, "upper": None}

#: In each, every constraint is active.
STEADY = {
    "budget": case(poisson, budget),
    "budget with beta": case(poisson, budget, beta=1e-3),
    "mean": case(poisson, mean),
    "mean of zero": case(poisson, lambda y, u: equal(y * dx, 0)),
    "flux": case(poisson, lambda y, u: equal(flux(y), -0.3)),
    "no flux": case(poisson, lambda y, u: equal(flux(y), 0), **FREE),
    "two-sided": case(poisson, lambda y, u: [between(u * dx, -1, 1), between(y * dx, 0.2, 0.3)]),
    "power": case(poisson, lambda y, u: at_most(u**2 * dx, 20)),
    "power as an equation": case(poisson, lambda y, u: equal(u**2 * dx, 20)),
    "more power than is wanted": case(
        poisson, lambda y, u: equal(u**2 * dx, 40), alpha=1e-3, **FREE
    ),
    "power, from where it is flat": on(
        partial(UnitSquareMesh, 8, 8),
        case(poisson, lambda y, u: at_least(u**2 * dx, 40), alpha=1e-3),
    ),
    "gradient, far below what is wanted": case(
        poisson, lambda y, u: at_most(square(grad(y)), 1e-3)
    ),
    "energy": case(poisson, lambda y, u: at_most(y**2 * dx, 0.01)),
    "energy as an equation": case(poisson, lambda y, u: equal(y**2 * dx, 0.01)),
    "work": case(poisson, lambda y, u: at_most(u * y * dx, 0.5)),
    "mixed": case(poisson, mixed_bound),
    "mixed, two-sided, with beta": case(
        poisson, lambda y, u: between(mixed(y, u), -0.1, 0.2 + place(y)[1] / 4), beta=5e-4
    ),
    "mixed as an equation": case(poisson, lambda y, u: equal(mixed(y, u), 0.1)),
    "mixed, by cells": case(poisson, mixed_bound, control=("DG", 0)),
    "length of a control": case(drift, lambda y, u: at_most(square(u), 1)),
    "length of a control, by its root": case(drift, lambda y, u: at_most(sqrt(square(u)), 1)),
    "components": case(drift, lambda y, u: between(u, (-0.5, None), (1, 0.3))),
    "sum of two controls": case(two_sources, lambda y, u: at_most(u[0] + u[1], 8)),
    "gradient": case(poisson, steepness),
    "gradient, by its root": case(poisson, lambda y, u: at_most(sqrt(square(grad(y))), 1)),
    "slope of the control": case(poisson, lambda y, u: between(u.dx(0), -30, 30)),
    "von Mises": case(clamped, lambda y, u: at_most(von_mises(y), 8e6)),
    "semilinear, integrals": case(semilinear, lambda y, u: [mean(y, u), at_most(u * dx, -12)]),
    "semilinear, mixed": case(semilinear, lambda y, u: at_most(mixed(y, u), 0.2)),
    "semilinear, gradient": case(semilinear, steepness),
    "coefficient, budget": case(conductivity, lambda y, u: at_most(u * dx, 0.2)),
    "coefficient, ceiling": case(
        conductivity, lambda y, u: [at_most(y, 0.4), at_most(u * dx, 0.7)]
    ),
    "dirichlet, integrals": case(
        steady.dirichlet, lambda y, u: [equal(y * dx, 0.25), at_most(u * ds(2), 0.2)]
    ),
    "dirichlet, formula": case(steady.dirichlet, lambda y, u: at_most(square(grad(y)), 0.3)),
    "wall, budget": case(steady.wall, lambda y, u: at_most(u * ds((2, 4)), 0.1)),
    "wall, formula": case(steady.wall, lambda y, u: at_most(u**2, 0.02)),
    "wall, mixed": case(steady.wall, lambda y, u: at_most(mixed(y, u), 0.25)),
    "numbers, integral": case(heaters, mean),
    "numbers, sum": case(heaters, lambda y, u: equal(u[0][0] + u[0][1] + u[1], 0.3)),
    "numbers, length": case(heaters, lambda y, u: at_most(square(u[0]), 0.1)),
    "numbers, mixed": case(heaters, lambda y, u: at_most(y + 0.1 * u[1], 0.1)),
    "H1 cost, budget": case(steady.smooth, budget),
    "H1 cost, mixed": case(steady.smooth, mixed_bound),
    "integrals and state bounds": case(
        poisson, lambda y, u: [budget(y, u), mean(y, u)], state_lower=-0.05, state_upper=0.15
    ),
    "control and state at their bounds": case(
        poisson, lambda y, u: at_most(y, 0.1), lower=0, upper=4
    ),
    "three kinds": case(poisson, three_kinds),
    "Stokes, outflow": case(stokes, lambda w, u: equal(velocity(w)[0] * place(w)[1] * ds(2), 0.01)),
    "Stokes, speed": case(stokes, lambda w, u: at_most(square(velocity(w)), 0.03**2)),
    "Stokes, pressure": case(stokes, lambda w, u: between(split(w)[1], -0.2, 0.2)),
    "P2, mixed": case(poisson, mixed_bound, state=("CG", 2)),
    "P2, gradient": case(poisson, steepness, state=("CG", 2)),
    "quadrilaterals": on(partial(mesh_of, "quadrilateral", 1), case(poisson, three_kinds)),
    "hexahedra": on(partial(mesh_of, "hexahedron", 1), case(poisson, mixed_bound)),
    "1D": on(partial(mesh_of, "interval", 2), case(poisson, three_kinds)),
    "3D": on(
        partial(mesh_of, "tetrahedron", 1),
        case(
            poisson,
            lambda y, u: [equal(y * dx, 0.02), mixed_bound(y, u), at_most(square(grad(y)), 0.2)],
        ),
    ),
}

#: Their multipliers are not unique.
REPEATED = {
    "budget twice": case(poisson, lambda y, u: [budget(y, u), budget(y, u)]),
    "equation twice": case(poisson, lambda y, u: [mean(y, u), mean(y, u)]),
    "equation in two halves": case(
        poisson, lambda y, u: [at_most(y * dx, 0.05), at_least(y * dx, 0.05)]
    ),
    "sum of two equations": case(
        poisson, lambda y, u: [mean(y, u), equal(u * dx, 1), equal(y * dx + u * dx, 1.05)]
    ),
    "power twice": case(poisson, lambda y, u: [at_most(u**2 * dx, 20), equal(u**2 * dx, 20)]),
    "formula twice": case(poisson, lambda y, u: [mixed_bound(y, u), mixed_bound(y, u)]),
    "state bound again": case(poisson, lambda y, u: at_most(y, 0.15), state_upper=0.15),
    "control bound again": case(poisson, lambda y, u: at_most(u, 8), upper=8),
    "budget that the bounds just meet": case(poisson, budget, lower=1),
    "equations twice beside a formula": case(
        poisson, lambda y, u: [mean(y, u), mean(y, u), mixed_bound(y, u)]
    ),
}

BALANCED = {
    "Neumann": neumann,
    "Neumann, with beta": partial(neumann, beta=2e-3),
    "Neumann, said again": case(neumann, lambda y, u: equal(u * dx, -1)),
    "Neumann, gradient": case(neumann, lambda y, u: at_most(square(grad(y)), 1.5)),
    "Neumann, ceiling": partial(neumann, state_upper=0.3),
    "closed box": closed_box,
}


def heat(mesh, **others):
    return in_time.heat(mesh, steps=3, **others)


def following_time(mesh):
    arguments = heat(mesh)
    y, u, t = (arguments[name] for name in ("state", "control", "time"))
    constraints = [equal(y * dx, t / 4), at_most(mixed(y, u), t / 2 + place(y)[1] / 20)]
    return {**arguments, "constraints": constraints}


def rate(mesh, is_integral=False):
    arguments = heat(mesh)
    if not is_integral:
        arguments["previous"].zero()
    change = arguments["state"] - arguments["previous"]
    constraint = at_most(change * dx, 0.01) if is_integral else between(change, -0.3, 0.15)
    return {**arguments, "constraints": [constraint]}


def held(mesh):
    arguments = heat(mesh)
    return {**arguments, "constant": [arguments["control"]]}


def from_the_start(mesh):
    """The initial state is the control."""
    arguments = heat(mesh, lower=-1, upper=2)
    F = replace(arguments["F"], {arguments["control"]: Constant(0)})
    return {**arguments, "F": F, "control": arguments["previous"]}


def uneven(mesh):
    arguments = heat(mesh)
    return {**arguments, "series": {arguments["time_step"]: [0.03, 0.1, 0.06]}}


def experiments(mesh, make=poisson):
    arguments, source = make(mesh), Constant(0)
    F = arguments["F"] - source * arguments["F"].arguments()[0] * dx
    return {**arguments, "F": F, "experiments": {source: [-1, 2]}}


OVER_TIME = {
    "budget in each step": case(heat, lambda y, u: at_most(u * dx, -0.5)),
    "total budget": case(heat, lambda y, u: at_most(u * dx, -0.1, "total"), beta=1e-3),
    "final budget": case(heat, lambda y, u: at_most(u * dx, -0.5, "final")),
    "mean in each step": case(heat, lambda y, u: equal(y * dx, 0.1)),
    "final mean": case(heat, lambda y, u: equal(y * dx, 0.1, "final")),
    "total mean": case(heat, lambda y, u: equal(y * dx, 0.01, "total")),
    "total power": case(heat, lambda y, u: at_most(u**2 * dx, 0.4, "total")),
    "final energy": case(heat, lambda y, u: at_most(y**2 * dx, 0.02, "final")),
    "mixed in each step": case(heat, mixed_bound),
    "final ceiling": case(heat, lambda y, u: at_most(y, 0.2, "final")),
    "dose": case(heat, lambda y, u: at_most(y, 0.04, "total")),
    "total of the control at each node": case(heat, lambda y, u: at_most(u, 0.3, "total")),
    "gradient": case(heat, lambda y, u: at_most(square(grad(y)), 0.3)),
    "limits that follow time": following_time,
    "rate": rate,
    "rate of the mean": partial(rate, is_integral=True),
    "uneven steps": case(
        uneven, lambda y, u: [at_most(u * dx, -0.1, "total"), at_most(y, 0.035, "total")]
    ),
    "constant control, budget": case(held, lambda y, u: at_most(u * dx, -0.5)),
    "constant control, total": case(held, lambda y, u: at_most(u * dx, -0.1, "total")),
    "constant control, mixed": case(held, mixed_bound),
    "initial state, budget": case(from_the_start, lambda y, u: at_most(u * dx, 0.05)),
    "initial state, final mean": case(from_the_start, lambda y, u: equal(y * dx, 0.1, "final")),
    "initial state, ceiling": case(from_the_start, lambda y, u: at_most(y, 0.2)),
    "numbers": case(in_time.heaters, lambda y, u: at_most(u[0] + u[1], 0.8)),
    "reaction": case(
        in_time.front, lambda y, u: [equal(y * dx, 0.2, "final"), at_most(u**2 * dx, 0.4, "total")]
    ),
    "experiments, budget": case(experiments, budget),
    "experiments, mean": case(experiments, lambda y, u: between(y * dx, -0.2, 0.1)),
    "experiments, mixed": case(experiments, mixed_bound),
    "experiments over time": case(
        experiments,
        lambda y, u: [at_most(u * dx, -0.3, "total"), at_most(y, 0.25, "final")],
        make=heat,
    ),
}


def moved(arguments, index, shift):
    """With both limits of one constraint shifted."""
    constraints, own = list(arguments["constraints"]), arguments["constraints"][index]
    lower, upper = (None if limit is None else limit + shift for limit in (own.lower, own.upper))
    constraints[index] = between(own.what, lower, upper, own.when)
    return {**arguments, "constraints": constraints}


def check_multipliers(arguments):
    """Each is the objective's fall for each unit that its limit rises."""
    result = solved(arguments)
    for index, values in enumerate(result.constraint_values):
        shift = 1e-3 * np.abs(numbers(values)).max()
        below, above = (solved(moved(arguments, index, own)).objective for own in (-shift, shift))
        price = numbers(result.constraint_multipliers[index]).sum()
        assert price != 0
        np.testing.assert_allclose(price, (below - above) / (2 * shift), rtol=5e-3)
