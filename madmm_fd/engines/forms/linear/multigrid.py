"""K by geometric multigrid: matrix-free on the mesh itself, and assembled on the coarser ones."""

from firedrake.petsc import PETSc

from madmm_fd.base.types import Parameters
from madmm_fd.defaults import STATE_MULTIGRID
from madmm_fd.engines.forms.linear.krylov import PATIENT, Expectation, KrylovSolver
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import StateSolves

_EXPECTED = Expectation(*StateSolves.geometric)

#: For a problem that the default cannot solve, and that is too large to factorise.
STRONG_SMOOTHERS: Parameters = {
    "ksp_type": "fgmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": StateSolves.patient_restart,
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": StateSolves.patient_smoothing,
    "mg_levels_pc_type": "asm",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_shift_type": "nonzero",
}


class Multigrid(KrylovSolver):
    """`operators` run from coarse to fine, and `prolongations` join them. `changes` are laid
    over the default options."""

    def __init__(
        self,
        operators: list[PETSc.Mat],
        prolongations: list[PETSc.Mat],
        options: Options,
        prefix: str,
        changes: Parameters,
        *,
        is_patient: bool = False,
    ) -> None:
        is_assembled = operators[-1].getType() != PETSc.Mat.Type.PYTHON
        self.description = f"{'assembled' if is_assembled else 'matrix-free'} geometric multigrid"
        defaults = {**STATE_MULTIGRID, **changes, **(STRONG_SMOOTHERS if is_patient else {})}
        solver = ArraySolver(operators[-1], options, prefix, defaults)
        super().__init__(solver, options, PATIENT if is_patient else _EXPECTED)
        set_up_cycle(solver, operators, prolongations, options)


def set_up_cycle(
    solver: ArraySolver,
    operators: list[PETSc.Mat],
    prolongations: list[PETSc.Mat],
    options: Options,
) -> None:
    pc = solver.ksp.getPC()
    pc.setType(PETSc.PC.Type.MG)
    with options.lent({}):  # PETSc looks for mg_fine_ options here.
        pc.setMGLevels(len(operators))
    for index, operator in enumerate(operators):
        pc.getMGSmoother(index).setOperators(operator, operator)
        if index:
            pc.setMGInterpolation(index, prolongations[index - 1])
            # Or PETSc would guess the direction from the sizes, which may be equal.
            pc.setMGRestriction(index, prolongations[index - 1])
    solver.set_up()
