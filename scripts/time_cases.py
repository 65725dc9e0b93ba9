"""The benchmark's problems over time, and with several experiments."""

from functools import partial

import firedrake as fd
import numpy as np
from field_cases import FieldCase, refined, shaken, square, target_in
from firedrake import cos, ds, dx, exp, grad, inner, tanh
from form_cases import LU, MULTIGRID, FormCase, Stepping, heat, scalar_unknowns

STEPS = 40


def _stepping(space: fd.FunctionSpace, steps: int) -> Stepping:
    return Stepping(fd.Function(space), fd.Constant(0.0), fd.Constant(1 / steps), steps)


def casting(mesh: fd.MeshGeometry, steps: int = STEPS) -> FormCase:
    """A block that is cooled through one wall."""
    space, y, u, v = scalar_unknowns(mesh)
    clock = _stepping(space, steps)
    change = (y - clock.previous.assign(1)) / clock.time_step
    F = (change * v + 0.5 * inner(grad(y), grad(v))) * dx + 4 * (y - u) * v * ds(6)
    J = (y - 1 + clock.time * (0.5 + target_in(space) / 4)) ** 2 / 2 * dx
    return FormCase(F, J, y, u, [], 1e-3, (-0.3, 1), LU, measure=ds(6), stepping=clock)


def front(mesh: fd.MeshGeometry, steps: int = STEPS) -> FormCase:
    """A reaction front that is turned by a source."""
    (space, y, u, v), x = scalar_unknowns(mesh), fd.SpatialCoordinate(mesh)
    clock = _stepping(space, steps)
    y.assign(clock.previous.interpolate(tanh(10 * (x[0] - 0.3))))
    change = (y - clock.previous) / clock.time_step
    F = ((change + 4 * (y**3 - y) - u) * v + 0.02 * inner(grad(y), grad(v))) * dx
    J = (y - fd.Function(space).interpolate(tanh(10 * (x[1] - 0.5)))) ** 2 / 2 * dx
    return FormCase(F, J, y, u, [], 1e-2, (-3, 3), LU, is_linear=False, stepping=clock)


def plume(mesh: fd.MeshGeometry, steps: int = STEPS) -> FormCase:
    """Where a spill began, from 80 sensors that start late."""
    space, y, _, v = scalar_unknowns(mesh)
    clock, points = _stepping(space, steps), np.random.default_rng(3).uniform(0.05, 0.95, (80, 2))
    times = np.arange(1, steps + 1)[:, None] / steps
    width = 0.02 + 0.04 * times
    squares = (points[:, 0] - 0.3 - 0.4 * times) ** 2 + (points[:, 1] - 0.6) ** 2
    values = 0.02 / width * np.exp(-squares / width)
    data = (points, values, np.ones_like(values) * (times > 0.25))
    change = (y - clock.previous) / clock.time_step
    F = ((change + 0.4 * y.dx(0)) * v + 0.01 * inner(grad(y), grad(v))) * dx
    return FormCase(
        F, None, y, clock.previous, [], 1e-2, (0, None), LU, stepping=clock, measurements=data
    )


def spread(mesh: fd.MeshGeometry, steps: int = STEPS) -> FormCase:
    """A growth rate that is a field, the same in all steps, from the last state."""
    space, y, u, v = scalar_unknowns(mesh)
    clock = _stepping(space, steps)
    y.assign(clock.previous.interpolate(0.1 + 0.2 * fd.SpatialCoordinate(mesh)[0]))
    change = (y - clock.previous) / clock.time_step
    F = ((change - u * y * (1 - y)) * v + 0.01 * inner(grad(y), grad(v))) * dx
    final = ((y - 0.4 - target_in(space) / 6) ** 2 + 1e-5 * inner(grad(u), grad(u))) / 2 * dx
    others = {"final": final, "constant": [u]}
    return FormCase(
        F, None, y, u, [], 1e-4, (0, 2.5), LU, is_linear=False, stepping=clock, others=others
    )


def survey(mesh: fd.MeshGeometry) -> FormCase:
    """The logarithm of a conductivity, from the wall's response to eight currents."""
    (space, y, u, v), x = scalar_unknowns(mesh), fd.SpatialCoordinate(mesh)
    current, data, responses = fd.Function(space), fd.Function(space), []
    waves = [cos(k * x[k % 2] + x[1 - k % 2]) for k in range(1, 9)]
    currents = [fd.Function(space).interpolate(wave) for wave in waves]
    F = exp(u) * inner(grad(y), grad(v)) * dx(degree=2) + (y - current) * v * ds
    u.interpolate(exp(-20 * ((x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2)))
    for value in currents:
        current.assign(value)
        fd.solve(F == 0, y, solver_parameters=LU)
        responses.append(y.copy(deepcopy=True))
    J = (y - data) ** 2 / 2 * ds + 1e-6 * inner(grad(u), grad(u)) / 2 * dx
    others = {"experiments": {current: currents, data: responses}}
    return FormCase(F, J, y.zero(), u.zero(), [], 1e-5, (None, None), MULTIGRID, others=others)


CASES = {
    "heat": FieldCase(heat, partial(square, 3)),
    "casting": FieldCase(casting, partial(refined, partial(fd.UnitCubeMesh, 3, 3, 3), 3)),
    "front": FieldCase(front, partial(square, 2)),
    "plume": FieldCase(plume, partial(shaken, 2, 128)),
    "spread": FieldCase(spread, partial(shaken, 2, 64)),
    "survey": FieldCase(survey, partial(square, 4)),
}
