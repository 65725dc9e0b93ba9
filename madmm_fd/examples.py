"""The paper's two examples, which are the command's built-in problems."""

import firedrake as fd

from madmm_fd import meshes
from madmm_fd.base.annotation import unannotated
from madmm_fd.problems.elliptic import ControlProblem


@unannotated
def disc(levels: int) -> ControlProblem:
    """Example 1, which has no known solution."""
    hierarchy = meshes.disc(levels)
    x, y = fd.SpatialCoordinate(hierarchy[-1])
    return ControlProblem(
        hierarchy, desired_state=(1 - x**2 - y**2) * x, alpha=0.1, lower=-0.2, upper=0.2
    )


@unannotated
def square(levels: int) -> ControlProblem:
    """Example 2, with the sign of the target corrected.

    The target contains the state of the exact control.
    """
    hierarchy, alpha, lower, upper = meshes.square(levels), 1e-3, 0.3, 1.0
    x, y = fd.SpatialCoordinate(hierarchy[-1])
    bump = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    control = fd.min_value(fd.max_value(2 * bump, lower), upper)
    space = fd.FunctionSpace(hierarchy[-1], "CG", 1)
    trial, test, state = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    fd.solve(
        fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx == control * test * fd.dx(degree=4),
        state,
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-11, "pc_type": "gamg"},
    )
    return ControlProblem(
        hierarchy,
        desired_state=4 * fd.pi**2 * alpha * bump + state,
        alpha=alpha,
        lower=lower,
        upper=upper,
        exact_control=control,
    )
