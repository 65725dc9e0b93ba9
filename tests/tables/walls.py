"""A problem in forms whose answer is known, for the tests of tables and of the command.

−Δy + y = c, with the flux u through the side x = 1. The target makes y = 0 and p = 1 + cos πx₂
optimal. Then u = p and c = 2 ∫ p = 2, whose effects the data cancel.
"""

import firedrake as fd

from madmm_fd import VariationalControlProblem


def problem(levels, exact=False):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), levels)[-1]
    space = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    c, x = fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.SpatialCoordinate(mesh)
    wave = fd.cos(fd.pi * x[1])
    adjoint, dx = 1 + wave, fd.dx(degree=4)
    F = (fd.inner(fd.grad(y), fd.grad(v)) + (y - c + 2) * v) * dx
    F -= (u - adjoint) * v * fd.ds(2, degree=4)
    return VariationalControlProblem(
        F,
        (y - adjoint - fd.pi**2 * wave) ** 2 / 2 * dx,
        y,
        [u, c],
        alpha=[1, 0.5],
        upper=[5, 3],
        control_measure=[fd.ds(2), None],
        exact_control=[adjoint, 2] if exact else None,
    )


def nothing(problem):
    return [fd.Constant(0), fd.Constant(0)]
