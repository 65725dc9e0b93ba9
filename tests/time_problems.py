"""Problems over time that several test files use. Each takes a mesh and returns the arguments."""

import numpy as np
from firedrake import *  # noqa: F403
from form_problems import scalar, target_on
from time_reference import TimeReference

from madmm_fd import ControlSolver, TimeDependentControlProblem, VariationalControlProblem


def solve_in_time(arguments, parameters=None, **solve_arguments):
    """Or a steady problem, if it has no steps."""
    kind = TimeDependentControlProblem if "steps" in arguments else VariationalControlProblem
    problem = kind(**arguments)
    return ControlSolver(problem, solver_parameters=parameters).solve(**solve_arguments)


def solve_and_check(arguments, parameters=None, tolerance=1e-5):
    result = solve_in_time(arguments, parameters)
    TimeReference(**arguments).check(result, tolerance)
    return result


def stepping(F, J, y, u, previous, t, dt, steps=4, **others):
    own = {"previous": previous, "time": t, "time_step": dt, "steps": steps}
    return {"F": F, "J": J, "state": y, "control": u, **own, **others}


def heat(mesh, steps=4, theta=1.0, **others):
    """By the θ method. The target, a boundary value and a bound all move."""
    V, y, u, v = scalar(mesh)
    t, dt, theta = Constant(0.5), Constant(0.2 / steps), Constant(theta)
    previous = Function(V).interpolate(0.3 * target_on(mesh))
    F = ((y - previous) / dt - u) * v + inner(grad(theta * y + (1 - theta) * previous), grad(v))
    J = (y - t * target_on(mesh)) ** 2 / 2 * dx
    own = {"bcs": DirichletBC(V, t / 4, 1), "alpha": 1e-3, "lower": -4, "upper": 6 * t}
    return stepping(F * dx, J, y, u, previous, t, dt, steps, **{**own, **others})


def final_state(mesh):
    arguments = heat(mesh, beta=1e-3)
    return {**arguments, "J": None, "final": arguments["J"]}


def measured(mesh):
    points, rng = [[0.3, 0.4], [0.7, 0.2], [0.55, 0.9]], np.random.default_rng(0)
    return {**heat(mesh), "J": None, "measurements": (points, rng.random((4, 3)), [1, 2, 0.5])}


def turning_wind(mesh):
    """The operator changes by a series, and J is of the mean of two states."""
    V, y, u, v = scalar(mesh)
    previous, target, wind = Function(V), Function(V), Constant([0, 0])
    t, dt = Function(FunctionSpace(mesh, "R", 0)), 0.1
    F = ((y - previous) / dt + dot(wind, grad(y + previous)) / 2 - u - t) * v * dx
    F += 0.1 * inner(grad(y), grad(v)) * dx
    series = {
        wind: [[np.cos(n), np.sin(n)] for n in range(4)],
        target: [Function(V).assign(n / 3 * target_on(mesh)) for n in range(4)],
    }
    J = ((y + previous) / 2 - target) ** 2 / 2 * dx
    return stepping(
        F, J, y, u, previous, t, dt, series=series, alpha=1e-2, lower=-2, upper=target + 2
    )


def heaters(mesh, steps=4, **others):
    """A power curve for each of two walls."""
    V, y, _, v = scalar(mesh)
    previous, t, dt = Function(V), Constant(0), Constant(0.4 / steps)
    u = [Function(FunctionSpace(mesh, "R", 0)) for _ in range(2)]
    F = ((y - previous) / dt * v + inner(grad(y), grad(v))) * dx
    F -= u[0] * v * ds(2) + u[1] * v * ds(4)
    J = (y - t * target_on(mesh) - 0.3) ** 2 / 2 * dx
    own = {"alpha": [1e-3, 2e-3], "lower": 0, "upper": [1.5, 1]}
    return stepping(F, J, y, u, previous, t, dt, steps, **{**own, **others})


def wall_value(mesh):
    arguments = heat(mesh, theta=0.5, control_measure=ds(2), lower=0, upper=0.5)
    V, y, u, v = scalar(mesh)
    u, t = arguments["control"], arguments["time"]
    F = replace(arguments["F"], {u: Function(V)})
    return {**arguments, "F": F, "bcs": DirichletBC(V, 2 * t * u, 2)}


def front(mesh, **others):
    V, y, u, v = scalar(mesh)
    previous, t, dt = Function(V).interpolate(target_on(mesh) ** 2), Constant(0), Constant(0.1)
    reaction = 8 * y * (1 - y) * (previous - 0.3)
    F = (((y - previous) / dt - reaction - u) * v + 0.05 * inner(grad(y), grad(v))) * dx
    J = (y - t * target_on(mesh)) ** 2 / 2 * dx
    own = {"alpha": 1e-2, "lower": -3, "upper": 1, **others}
    return stepping(F, J, y, u, previous, t, dt, **own)


def flow(mesh, inertia=0):
    """Enclosed, so that the pressure has a null space."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, previous, u = Function(W), Function(W), Function(VectorFunctionSpace(mesh, "CG", 1))
    (y, q), (v, r), x = split(w), TestFunctions(W), SpatialCoordinate(mesh)
    t, dt = Constant(0), Constant(0.2)
    F = inner((y - split(previous)[0]) / dt - u, v) + 0.05 * inner(grad(y), grad(v))
    F -= q * div(v) + r * div(y)
    if inertia:
        F += inner(dot(grad(y), y), v)
    miss = y - as_vector([x[1] - 0.5, 0.5 - x[0]]) * 5 * t
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    own = {
        "bcs": DirichletBC(W.sub(0), 0, "on_boundary"),
        "nullspace": MixedVectorSpaceBasis(W, [W.sub(0), constants]),
        "alpha": 1e-2,
        "lower": -3,
        "upper": 3,
    }
    return stepping(F * dx, inner(miss, miss) / 2 * dx, w, u, previous, t, dt, 3, **own)


def wave(mesh):
    """A first-order system, by the midpoint rule."""
    V, _, u, _ = scalar(mesh)
    W = V * V
    w, previous, t, dt = Function(W), Function(W), Constant(0), Constant(0.15)
    previous.sub(0).interpolate(target_on(mesh))
    (y, speed), (y0, speed0), (v, r) = split(w), split(previous), TestFunctions(W)
    F = ((y - y0) / dt - (speed + speed0) / 2) * v + ((speed - speed0) / dt - u) * r
    F += inner(grad(y + y0), grad(r)) / 2
    own = {"final": (y**2 + speed**2 / 10) / 2 * dx, "alpha": 1e-3, "lower": -8, "upper": 8}
    return stepping(F * dx, None, w, u, previous, t, dt, **own)


def sensors(*leading):
    """With a gap in the data."""
    points, rng = [[0.3, 0.4], [0.7, 0.2], [0.55, 0.9]], np.random.default_rng(0)
    values, weights = rng.random((*leading, 3)), rng.uniform(0.5, 2, (*leading, 3))
    values.flat[1], weights.flat[1] = np.nan, 0
    return points, values, weights


def spill(mesh, steps=4, **others):
    """The initial state, from sensors."""
    V, y, _, v = scalar(mesh)
    previous, t, dt = Function(V), Constant(0), Constant(0.2 / steps)
    F = (((y - previous) / dt + y.dx(0)) * v + 0.1 * inner(grad(y), grad(v))) * dx
    own = {"measurements": sensors(steps), "alpha": 1e-2, "lower": 0, "upper": 0.6, **others}
    return stepping(F, None, y, previous, previous, t, dt, steps, **own)


def smooth_start(mesh):
    """`previous` is the state before in J, and the control in `final`."""
    arguments = spill(mesh, alpha=1e-3)
    y, previous = arguments["state"], arguments["previous"]
    J = ((y + previous) / 2 - target_on(mesh)) ** 2 / 2 * dx
    final = (1e-3 * inner(grad(previous), grad(previous)) + (y - previous) ** 2) / 2 * dx
    return {**arguments, "J": J, "final": final, "bcs": DirichletBC(y.function_space(), 0, 1)}


def growth(mesh, steps=4, **others):
    """A rate that is a field, and the same in all steps."""
    V, y, u, v = scalar(mesh)
    previous, t, dt = Function(V).assign(0.3), Constant(0), Constant(0.8 / steps)
    F = (((y - previous) / dt - u * y * (1 - y)) * v + 0.05 * inner(grad(y), grad(v))) * dx
    final = ((y - 0.45 - target_on(mesh) / 4) ** 2 + 1e-4 * inner(grad(u), grad(u))) / 2 * dx
    own = {"final": final, "constant": [u], "alpha": 1e-3, "lower": 0, "upper": 2 - t / 2}
    return stepping(F, None, y, u, previous, t, dt, steps, **{**own, **others})


def uneven(mesh, **others):
    arguments = heat(mesh, beta=1e-3, **others)
    return {**arguments, "series": {arguments["time_step"]: [0.02, 0.1, 0.03, 0.05]}}


def every_kind(mesh):
    """An initial state, a constant field, two constant numbers and a source in each step."""
    arguments = uneven(mesh)
    y, source, t = (arguments[name] for name in ("state", "control", "time"))
    V, v = y.function_space(), TestFunction(y.function_space())
    start, sink, numbers = Function(V), Function(V), Function(VectorFunctionSpace(mesh, "R", 0, 2))
    return {
        **arguments,
        "F": arguments["F"] + sink * y * v * dx - numbers[0] * t * v * ds(2),
        "control": [start, source, numbers, sink],
        "initial_state": t * start + sin(numbers[1]) * target_on(mesh),
        "constant": [sink],
        "alpha": [1e-2, 1e-3, 1e-2, 1e-4],
        "beta": [0, 1e-3, 0, 0],
        "alpha_rate": [0, 1e-6, 0, 0],
        "lower": [0, -4, None, 0],
        "upper": [0.3, 6 * t, None, 1],
    }


def plucked(mesh):
    """One part of a mixed initial state is sought."""
    arguments = wave(mesh)
    y, u = split(arguments["state"])[0], arguments["control"]
    F = replace(arguments["F"], {u: Function(u.function_space())})
    final = (y - target_on(mesh)) ** 2 / 2 * dx
    return {**arguments, "F": F, "final": final, "initial_state": [u, target_on(mesh)], "upper": 1}


def loads(mesh, **others):
    """A steady source that must serve under three loads."""
    V, y, u, v = scalar(mesh)
    load, wall, target = Function(V), Constant(0), target_on(mesh)
    F = (inner(grad(y), grad(v)) - (u + load) * v) * dx
    return {
        "F": F,
        "J": (y - target) ** 2 / 2 * dx,
        "state": y,
        "control": u,
        "bcs": DirichletBC(V, wall, 1),
        "experiments": {load: [target, 0, Function(V).assign(2)], wall: [0, 0.2, -0.1]},
        "measurements": sensors(3),
        "alpha": 1e-2,
        "lower": -1,
        "upper": 2,
        **others,
    }


def tomography(mesh):
    V, y, u, v = scalar(mesh)
    current, data, x = Function(V), Function(V), SpatialCoordinate(mesh)
    currents = [Function(V).interpolate(cos(3 * x[k])) for k in range(2)]
    responses = [Function(V).interpolate(0.2 * own * (1 + x[0])) for own in currents]
    return {
        "F": exp(u) * inner(grad(y), grad(v)) * dx(degree=2) + (y - current) * v * ds,
        "J": (y - data) ** 2 / 2 * ds + 1e-3 * inner(grad(u), grad(u)) / 2 * dx,
        "state": y,
        "control": u,
        "experiments": {current: currents, data: responses},
        "alpha": 1e-2,
    }


def two_starts(mesh, **others):
    """One course of heating for two initial states."""
    arguments = heat(mesh, measurements=sensors(2, 4), **others)
    previous = arguments["previous"]
    return {**arguments, "experiments": {previous: [previous.copy(deepcopy=True), 0.5]}}


def two_winds(mesh):
    """One initial state, seen under two operators."""
    arguments, wind = spill(mesh, measurements=sensors(2, 4)), Constant(0)
    y, v = arguments["state"], arguments["F"].arguments()[0]
    F = arguments["F"] + wind * y.dx(1) * v * dx
    return {**arguments, "F": F, "experiments": {wind: [1, -1]}}


#: Controls with one value, unequal steps, a cost of change, and experiments.
SHARING = {
    "initial state": spill,
    "initial state in J and final": smooth_start,
    "constant field": growth,
    "uneven steps": uneven,
    "rate": lambda mesh: uneven(mesh, alpha_rate=1e-5),
    "every kind": every_kind,
    "mixed initial state": plucked,
    "loads": loads,
    "tomography": tomography,
    "two starts": two_starts,
    "two winds": two_winds,
}
