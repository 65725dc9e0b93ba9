"""The benchmark's problems, and what a Firedrake user would run on them without madmm-fd.

Each rival takes a case and a hierarchy and returns the control. Their tolerances are loose on
purpose: each stops about where the mesh limits its accuracy.
"""

from dataclasses import dataclass
from math import prod

import firedrake as fd
import numpy as np

from madmm_fd.base.types import Expression, Parameters

LOWER, UPPER = 0.3, 1.0
CEILING = 0.17
# No rival is stopped by a count. pyadjoint's default for TAO is 50.
MOST_ITERATIONS = 5000
# Newton's method converges from a cold start at this α, and follows the answer down from it.
EASY_ALPHA = 1e-3
MULTIGRID = {
    "mat_type": "matfree",
    "pc_type": "mg",
    "mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
    "mg_coarse": {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"},
}
MUMPS = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}


def clip(value: Expression) -> Expression:
    return fd.min_value(fd.max_value(value, LOWER), UPPER)


@dataclass(frozen=True)
class Case:
    """The paper's second example in 2D or 3D, with a source that gives the state a closed form."""

    alpha: float = 1e-3
    dimension: int = 2

    def hierarchy(self, levels: int) -> fd.HierarchyBase:
        return fd.MeshHierarchy(
            fd.UnitSquareMesh(16, 16) if self.dimension == 2 else fd.UnitCubeMesh(4, 4, 4), levels
        )

    def data(self, mesh: fd.MeshGeometry) -> tuple[Expression, Expression, Expression]:
        """The target, the source and the exact control."""
        bump = prod(fd.sin(fd.pi * x) for x in fd.SpatialCoordinate(mesh))
        eigenvalue, state, control = self.dimension * fd.pi**2, bump / 20, clip(2 * bump)
        return state + 2 * eigenvalue * self.alpha * bump, eigenvalue * state - control, control


def ceiling(case: Case, mesh: fd.MeshGeometry) -> dict[str, Expression]:
    """ControlProblem's arguments for a ceiling on the state, which holds on a tenth of a square."""
    bump = prod(fd.sin(fd.pi * x) for x in fd.SpatialCoordinate(mesh))
    return {"desired_state": bump, "alpha": case.alpha, "state_upper": CEILING}


def poisson(case: Case, hierarchy: fd.HierarchyBase) -> None:
    """The unit of work: the state equation once, by matrix-free multigrid, with its set-up."""
    space = fd.FunctionSpace(hierarchy[-1], "CG", 1)
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    fd.solve(
        fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
        == case.data(hierarchy[-1])[1] * test * fd.dx(degree=3),
        fd.Function(space),
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        solver_parameters={**MULTIGRID, "ksp_type": "cg", "ksp_rtol": 1e-8},
    )


def _interpolated(case: Case, mesh: fd.MeshGeometry) -> tuple[Expression, fd.Function, fd.Function]:
    space = fd.FunctionSpace(mesh, "CG", 1)
    target, source, _ = case.data(mesh)
    return space, fd.Function(space).interpolate(target), fd.Function(space).interpolate(source)


def _reduced_functional(case: Case, mesh: fd.MeshGeometry) -> Expression:
    from firedrake.adjoint import (
        Control,
        ReducedFunctional,
        continue_annotation,
        pause_annotation,
        set_working_tape,
    )

    space, target, source = _interpolated(case, mesh)
    control, state = fd.Function(space).assign(LOWER), fd.Function(space)
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    # One factorisation serves every solve. In 3D even one costs more than all the multigrid solves.
    parameters = (
        {**MUMPS, "pc_type": "cholesky"}
        if case.dimension == 2
        else {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"}
    )
    continue_annotation()
    with set_working_tape() as tape:
        equation = fd.LinearVariationalProblem(
            fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx,
            (control + source) * test * fd.dx,
            state,
            bcs=fd.DirichletBC(space, 0, "on_boundary"),
            constant_jacobian=True,
        )
        fd.LinearVariationalSolver(equation, solver_parameters=parameters).solve()
        # The factor brings the Euclidean gradient to order one; without it L-BFGS-B stops at once.
        cost = fd.assemble(
            space.dim()
            / (2 * case.alpha)
            * ((state - target) ** 2 + case.alpha * control**2)
            * fd.dx
        )
        functional = ReducedFunctional(cost, Control(control, riesz_map="l2"), tape=tape)
    pause_annotation()
    return functional


def adjoint_lbfgsb(case: Case, hierarchy: fd.HierarchyBase) -> fd.Function:
    """firedrake.adjoint with SciPy's L-BFGS-B."""
    from firedrake.adjoint import minimize

    return minimize(
        _reduced_functional(case, hierarchy[-1]),
        method="L-BFGS-B",
        bounds=(LOWER, UPPER),
        options={"gtol": 1e-3, "ftol": 0, "maxiter": MOST_ITERATIONS},
    )


def adjoint_tao(case: Case, hierarchy: fd.HierarchyBase) -> fd.Function:
    """firedrake.adjoint with TAO's bounded quasi-Newton method."""
    from pyadjoint import MinimizationProblem, TAOSolver

    problem = MinimizationProblem(_reduced_functional(case, hierarchy[-1]), bounds=(LOWER, UPPER))
    solver = TAOSolver(
        problem,
        {
            "tao_type": "bqnls",
            "tao_gatol": 0,
            "tao_grtol": 0,
            "tao_gttol": 1e-4,
            "tao_max_it": MOST_ITERATIONS,
            "tao_max_funcs": 10 * MOST_ITERATIONS,
        },
    )
    try:
        return solver.solve()
    except AttributeError as error:
        # pyadjoint trips over TAO's list of reasons while it reports a failure.
        names = {
            value: name
            for name, value in vars(solver.tao.ConvergedReason).items()
            if name.isupper()
        }
        raise fd.ConvergenceError(names[solver.tao.getConvergedReason()]) from error


def _semismooth_newton(case: Case, mesh: fd.MeshGeometry, parameters: Parameters) -> Expression:
    space, target, source = _interpolated(case, mesh)
    unknowns = fd.Function(space * space)
    (state, adjoint), (v, q) = fd.split(unknowns), fd.TestFunctions(space * space)
    alpha = fd.Constant(EASY_ALPHA)
    state_equation = fd.inner(fd.grad(state), fd.grad(v)) - (clip(adjoint / alpha) + source) * v
    adjoint_equation = fd.inner(fd.grad(adjoint), fd.grad(q)) + (state - target) * q
    problem = fd.NonlinearVariationalProblem(
        (state_equation + adjoint_equation) * fd.dx(degree=2),
        unknowns,
        bcs=[
            fd.DirichletBC(part, 0, "on_boundary") for part in unknowns.function_space().subspaces
        ],
    )
    solver = fd.NonlinearVariationalSolver(
        problem,
        solver_parameters={
            "snes_linesearch_type": "basic",
            "snes_max_it": MOST_ITERATIONS,
            **parameters,
        },
    )
    values = np.geomspace(EASY_ALPHA, case.alpha, 1 + round(np.log10(EASY_ALPHA / case.alpha)))
    for value in values:
        # The control carries over to the next α, so the adjoint shrinks with it.
        unknowns.subfunctions[1].dat.data[:] *= value / float(alpha)
        alpha.assign(value)
        solver.snes.setTolerances(rtol=1e-6 if len(values) == 1 else 1e-4)
        solver.solve()
    return clip(unknowns.subfunctions[1] / case.alpha)


def newton_direct(case: Case, hierarchy: fd.HierarchyBase) -> Expression:
    """Semismooth Newton on the optimality system, factorised by MUMPS. Second order."""
    return _semismooth_newton(case, hierarchy[-1], {**MUMPS, "pc_type": "lu"})


def newton_multigrid(case: Case, hierarchy: fd.HierarchyBase) -> Expression:
    """The same with monolithic multigrid. Second order."""
    # Point Jacobi smooths only where h⁴ is below α, so a small α needs a finer coarsest mesh.
    dropped = 0 if case.alpha >= EASY_ALPHA else min(1, len(hierarchy) - 2)
    parameters = {
        **MULTIGRID,
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-2,
        "pc_mg_levels": len(hierarchy) - dropped,
        # Firedrake numbers the meshes of the hierarchy, and reads mg_coarse_ for the first alone.
        f"mg_levels_{dropped}_mat_type": "aij",
    }
    return _semismooth_newton(case, hierarchy[-1], parameters)
