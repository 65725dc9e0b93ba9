"""The paper's second example, to copy and change.

It takes PETSc options: python square.py -control_monitor
"""

import firedrake as fd
from firedrake.petsc import PETSc

from madmm_fd import ControlProblem, ControlSolver, plot

ALPHA, LOWER, UPPER = 1e-3, 0.3, 1.0


def problem(levels: int) -> ControlProblem:
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(16, 16), levels)
    x, y = fd.SpatialCoordinate(hierarchy[-1])
    bump = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    exact = fd.min_value(fd.max_value(2 * bump, LOWER), UPPER)

    # The target is made from the exact control's own state.
    V = fd.FunctionSpace(hierarchy[-1], "CG", 1)
    v, state = fd.TestFunction(V), fd.Function(V)
    fd.solve(
        fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(v)) * fd.dx == exact * v * fd.dx(degree=4),
        state,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
    )
    return ControlProblem(
        hierarchy,
        desired_state=state + 4 * fd.pi**2 * ALPHA * bump,
        alpha=ALPHA,
        lower=LOWER,
        upper=UPPER,
        exact_control=exact,
    )


if __name__ == "__main__":
    example = problem(levels=3)
    result = ControlSolver(example).solve()
    error = fd.assemble((result.control - example.exact_control) ** 2 * fd.dx(degree=6)) ** 0.5
    PETSc.Sys.Print(
        f"error {error:.3e} after {result.fine_iterations} iterations on the finest mesh"
    )
    plot(result).savefig("square.png")
