"""A coarse space for a state whose own solver has none."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Parameters
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.linear.algebraic import prepare_for_aggregation
from madmm_fd.engines.forms.linear.operators import StateOperators
from madmm_fd.engines.forms.step.step import Step
from madmm_fd.linear import matrices
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Models

# Only the prolongations are used, so nothing else is to cost anything.
_AGGREGATES: Parameters = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 10,
    "mg_coarse_pc_type": "none",
}


def aggregated(operators: StateOperators, most: int, options: Options) -> PETSc.Mat | None:
    """The prolongation from at most so many unknowns. There is none for a field that is not
    continuous, or for a saddle point, whose projection may be singular."""
    step = operators.step
    is_continuous = all(part.ufl_element().sobolev_space == ufl.H1 for part in step.space)
    if not is_continuous or any(map(arrays.is_real, step.space)):
        return None
    if anywhere(step.comm, (operators.diagonal() == 0) & step.dirichlet.is_free):
        return None
    count = len(step.space)
    parts = [_of_part(step, index, most // count, options) for index in range(count)]
    if any(part is None for part in parts):
        return None
    return matrices.stacked(
        [[own if i == j else None for j in range(count)] for i, own in enumerate(parts)]
    )


def _of_part(step: Step, index: int, most: int, options: Options) -> PETSc.Mat | None:
    laplacian, steps = aggregates(step, index, most, options)
    if not steps or steps[-1].getSize()[1] > most:
        return None
    return _smoothed(matrices.product(*steps), laplacian, step.dimension)


def aggregates(
    step: Step, index: int, most: float, options: Options
) -> tuple[PETSc.Mat, list[PETSc.Mat]]:
    """The Laplacian of one part of the state, and its prolongations from fine to coarse, until at
    most so many unknowns are left. A time step's own operator is nearly a mass matrix, whose
    smoothing would make the coarse functions rough."""
    space = fd.FunctionSpace(step.forms.mesh, step.space[index].ufl_element())
    gradients = fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))
    laplacian = arrays.matrix_of(fd.inner(*gradients) * fd.dx)
    prepare_for_aggregation(laplacian, step, index)
    solver = ArraySolver(laplacian, options, "control_coarse_space_", _AGGREGATES)
    solver.set_up()
    with solver.options_lent():
        (pc := solver.ksp.getPC()).setUp()
    steps: list[PETSc.Mat] = []
    for level in reversed(range(1, pc.getMGLevels())):
        steps.append(matrices.with_entries(pc.getMGInterpolation(level), lambda entries: entries))
        if steps[-1].getSize()[1] <= most:
            break
    return laplacian, steps


def _smoothed(prolongation: PETSc.Mat, laplacian: PETSc.Mat, dimension: int) -> PETSc.Mat:
    """Multigrid needs only rough coarse functions, but a model must follow a smooth state closely.

    This is Vaněk's polynomial, with a degree that grows with the aggregates' width.
    """
    fine, coarse = prolongation.getSize()
    width = (fine / coarse) ** (1 / dimension)
    degree = round(Models.smoothing * (width - Models.narrow))
    absolute = matrices.Operator(matrices.with_entries(laplacian, np.abs))
    jacobi = matrices.scaled(laplacian, 1 / absolute(np.ones(absolute.shape[0])))
    prolongation = matrices.with_entries(prolongation, lambda entries: entries)
    for root in np.sin(np.pi * np.arange(degree, 0, -1) / (2 * degree + 1)) ** 2:
        change = matrices.scaled(matrices.product(jacobi, prolongation), -1 / root)
        prolongation = matrices.added(change, prolongation)
    return prolongation
