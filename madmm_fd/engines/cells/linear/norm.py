"""The norm of the solution operator S, from the control region to the observation region."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.engines.cells.discretisation import CellDiscretisation
from madmm_fd.engines.cells.level import Level
from madmm_fd.engines.cells.linear.operators import FreeNodeAssembler
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.linear.matrices import is_solved
from madmm_fd.options.chosen import Options, is_report
from madmm_fd.tuning import OperatorNorm, Rounding, Sizes

_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_ITERATIVE = {
    "ksp_type": "cg",
    "ksp_rtol": OperatorNorm.reduction,
    "ksp_max_it": OperatorNorm.most_steps,
    "pc_type": "gamg",
}
_CAUTIOUS = {
    "ksp_type": "cg",
    "ksp_rtol": OperatorNorm.cautious,
    "ksp_max_it": OperatorNorm.most_cautious_steps,
}


def _first_to_resolve_jumps(discretisation: CellDiscretisation) -> int:
    """The index of the coarsest mesh with no large jump inside a cell.

    Such a cell is far stiffer than its parts, and would make S look small.
    """
    for index in range(len(discretisation.levels) - 1, 0, -1):
        level, transfer = discretisation.levels[index], discretisation.transfers[index - 1]
        strengths = np.abs(level.stiffness.edges @ np.ones(level.stiffness.edges.shape[1]))
        if largest(level.comm, strengths) < -OperatorNorm.jump * largest(level.comm, -strengths):
            break
        means = transfer.sum_cells(strengths) / transfer.children
        if anywhere(level.comm, OperatorNorm.jump * strengths < means[transfer.parents]):
            return index
    return 0


def _resolves_regions(level: Level, finest: Level) -> bool:
    controlled = (level.free & level.controlled).sum()
    observed = (level.free & (level.lumped_observation > 0)).sum()
    controlled, observed = total(level.comm, [controlled, observed])
    if level.points is None:
        return bool(min(controlled, observed) >= OperatorNorm.fewest_nodes)
    # A point in a cell with fixed vertices loses weight to them, and the more the larger the cell.
    here, there = total(
        level.comm, [each.lumped_observation @ each.free for each in (level, finest)]
    )
    is_seen = here >= OperatorNorm.seen_weight * there
    return bool(controlled >= OperatorNorm.fewest_nodes and is_seen)


@PETSc.Log.EventDecorator("ControlNorm")
def solution_operator_norm(discretisation: CellDiscretisation, options: Options) -> float:
    """Power iteration on the coarsest mesh that resolves the diffusion and both regions."""
    for level in discretisation.levels[_first_to_resolve_jumps(discretisation) :]:
        if level.dofs >= Sizes.norm_from and _resolves_regions(level, discretisation.levels[-1]):
            break
    matrix = FreeNodeAssembler(level).stiffness()
    chosen = [name for name in options.under("control_norm_") if not is_report(name)]
    defaults = _DIRECT if level.dofs <= Sizes.norm_direct else _ITERATIVE
    solver = ArraySolver(matrix, options, "control_norm_", defaults | (_CAUTIOUS if chosen else {}))

    def solve(load: np.ndarray) -> np.ndarray:
        solution = solver.solve(load * level.free)
        if chosen and not is_solved(matrix, load * level.free, solution, OperatorNorm.accuracy):
            raise ValueError(
                f"{', '.join(chosen)}: this solver leaves more than {OperatorNorm.accuracy:g} of "
                "the residual, and the stopping rule rests on it; either it is too "
                "inexact, or the problem is singular"
            )
        return solution

    # The largest entry of K⁻¹ diag(K) is about the condition number.
    condition = np.abs(solve(level.stiffness_diagonals[:, 0]))
    failed = not chosen and solver.ksp.getConvergedReason() < 0
    worst = largest(level.comm, np.nan_to_num(condition, nan=np.inf))
    if failed or not worst < Rounding.singular_condition:
        raise ValueError(
            "the problem is singular: some connected part of the mesh has no "
            "dirichlet or robin condition and no reaction, or too little of them to "
            "determine the state"
        )
    control, norm = level.controlled.astype(float), 0.0
    for _ in range(OperatorNorm.power_steps):
        if (size := level.norm(control)) == 0:
            break
        control = solve(level.observed(solve(level.mass(control / size))))
        norm = np.sqrt(level.norm(control))
    return float(norm)
