"""A problem over time with a known answer, for tables and the command. The steps are refined too.

With y = t, p = 1 − t and α = 1, all constant in space, the control is 1 − t.
"""

import firedrake as fd

from madmm_fd import TimeDependentControlProblem


def problem(levels, exact=False):
    mesh = fd.MeshHierarchy(fd.UnitIntervalMesh(4), levels)[-1]
    space, steps = fd.FunctionSpace(mesh, "CG", 1), 4 * 2**levels
    y, u, previous = (fd.Function(space) for _ in range(3))
    v, t, dt = fd.TestFunction(space), fd.Constant(0), fd.Constant(1 / steps)
    F = ((y - previous) / dt - u - t) * v + fd.inner(fd.grad(y), fd.grad(v))
    return TimeDependentControlProblem(
        F * fd.dx,
        (y - t - 1) ** 2 / 2 * fd.dx,
        y,
        u,
        previous=previous,
        time=t,
        time_step=dt,
        steps=steps,
        alpha=1,
        exact_control=1 - t if exact else None,
    )
