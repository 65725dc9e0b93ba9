"""The norm of the solution operator S, from the control region to the observation region."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.engines.cells.discretisation import Discretisation
from madmm_fd.engines.cells.level import Level
from madmm_fd.engines.cells.linear.operators import FreeNodeAssembler
from madmm_fd.linear.callbacks import run
from madmm_fd.linear.verification import is_solved
from madmm_fd.options.chosen import Options, is_report

_ENOUGH_DOFS, _DIRECT_DOFS, _POWER_STEPS, _JUMP = 200, 20_000, 4, 30
_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-4, "ksp_max_it": 500, "pc_type": "gamg"}
# Under the user's own options: tight enough for any preconditioner to reach _ACCURACY.
_CAUTIOUS = {**_ITERATIVE, "ksp_rtol": 1e-8, "ksp_max_it": 10_000}
_ACCURACY = 1e-2


def _first_to_resolve_jumps(discretisation: Discretisation) -> int:
    """The index of the coarsest mesh with no large jump inside a cell.

    Such a cell is far stiffer than its parts, and would make S look small.
    """
    for index in range(len(discretisation.levels) - 1, 0, -1):
        level, transfer = discretisation.levels[index], discretisation.transfers[index - 1]
        strengths = np.abs(level.stiffness.edges @ np.ones(level.stiffness.edges.shape[1]))
        if largest(level.comm, strengths) < -_JUMP * largest(level.comm, -strengths):
            break
        means = transfer.sum_cells(strengths) / transfer.children
        if anywhere(level.comm, _JUMP * strengths < means[transfer.parents]):
            return index
    return 0


def _resolves_regions(level: Level, finest: Level) -> bool:
    controlled = (level.free & level.controlled).sum()
    observed = (level.free & (level.lumped_observation > 0)).sum()
    controlled, observed = total(level.comm, [controlled, observed])
    if level.points is None:
        return bool(min(controlled, observed) >= 4)
    # A point in a cell with fixed vertices loses weight to them, and the more the larger the cell.
    here, there = total(
        level.comm, [each.lumped_observation @ each.free for each in (level, finest)]
    )
    return bool(controlled >= 4 and here >= there / 2)


@PETSc.Log.EventDecorator("ControlNorm")
def solution_operator_norm(discretisation: Discretisation, options: Options) -> float:
    """Power iteration on the coarsest mesh that resolves the diffusion and both regions."""
    for level in discretisation.levels[_first_to_resolve_jumps(discretisation) :]:
        if level.dofs >= _ENOUGH_DOFS and _resolves_regions(level, discretisation.levels[-1]):
            break
    ksp = PETSc.KSP().create(level.comm)
    ksp.setOptionsPrefix(f"{options.prefix}control_norm_")
    matrix = FreeNodeAssembler(level).stiffness()
    ksp.setOperators(matrix)
    solution, rhs = matrix.createVecs()

    chosen = [name for name in options.under("control_norm_") if not is_report(name)]

    def solve(load: np.ndarray) -> np.ndarray:
        size = largest(level.comm, np.abs(load * level.free)) or 1.0
        rhs.array_w[:] = load * level.free / size
        run(ksp, rhs, solution, level.comm)
        if chosen and not is_solved(matrix, rhs, solution, _ACCURACY):
            raise ValueError(
                f"{', '.join(chosen)}: this solver leaves more than {_ACCURACY:g} of "
                "the residual, and the stopping rule rests on it; either it is too "
                "inexact, or the problem is singular"
            )
        return size * solution.array_r

    defaults = _DIRECT if level.dofs <= _DIRECT_DOFS else _ITERATIVE
    if chosen:
        defaults = {**_CAUTIOUS, "pc_type": defaults["pc_type"]}
        if defaults["pc_type"] == "cholesky":
            defaults["pc_factor_mat_solver_type"] = "mumps"
    with options.lent({f"control_norm_{name}": value for name, value in defaults.items()}):
        ksp.setFromOptions()
        # The largest entry of K⁻¹ diag(K) is about the condition number.
        condition = np.abs(solve(level.stiffness_diagonals[:, 0]))
        failed = not chosen and ksp.getConvergedReason() < 0
        if failed or not largest(level.comm, np.nan_to_num(condition, nan=np.inf)) < 1e14:
            raise ValueError(
                "the problem is singular: some connected part of the mesh has no "
                "dirichlet or robin condition and no reaction, or too little of them to "
                "determine the state"
            )
        control, norm = level.controlled.astype(float), 0.0
        for _ in range(_POWER_STEPS):
            size = level.norm(control)
            if size == 0:
                break
            state = solve(level.mass(control / size))
            control = solve(level.observed(state))
            norm = np.sqrt(level.norm(control))
    return float(norm)
