"""K of a mixed state by a block triangular preconditioner, with algebraic multigrid for each field.

A pressure has no elliptic block of its own. In its place comes S = C − B D⁻¹ Bᵀ, where D is the
velocity's diagonal. The diagonal of S is about the pressure's mass matrix over the viscosity, which
is right for Stokes flow. Inertia or friction make up a share θ of D, and add θ S⁻¹, as in the
preconditioner of Cahouet and Chabard.
"""

import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.defaults import STATE_ALGEBRAIC
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.linear.algebraic import attach_null_spaces, prepare_for_aggregation
from madmm_fd.engines.forms.linear.krylov import PATIENT, Expectation, KrylovSolver
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators, unconstrained
from madmm_fd.engines.forms.step.step import Step
from madmm_fd.linear import matrices
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import StateSolves

_EXPECTED = Expectation(*StateSolves.blocks)
_OUTER: Parameters = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": StateSolves.blocks_restart,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
}
_CYCLE = {name: value for name, value in STATE_ALGEBRAIC.items() if not name.startswith("ksp_")}


def has_blocks(step: Step) -> bool:
    """Whether the state is mixed, of fields that point smoothers suit."""
    kinds = [part.ufl_element().sobolev_space for part in step.space]
    has_numbers = any(map(arrays.is_real, step.space))
    return len(kinds) > 1 and not has_numbers and all(kind in (ufl.H1, ufl.L2) for kind in kinds)


class BlockSolver(KrylovSolver):
    description = "a block preconditioner with algebraic multigrid"

    def __init__(
        self, operators: StateOperators, options: Options, prefix: str, *, is_patient: bool = False
    ) -> None:
        step = operators.step
        # Firedrake stores a zero for each pair of components or fields that F does not join.
        matrix = matrices.with_entries(operators.assembled, lambda entries: entries, negligible=0.0)
        self._is_symmetric = not step.forms.transpose_nullspace and matrices.is_symmetric(matrix)
        self._step, self._first = step, matrix.getOwnershipRange()[0]
        schurs = self._schur_complements(matrix)
        diagonal = matrices.diagonal_of(matrix)
        for index, schur in schurs.items():
            diagonal[step.parts[index]] = matrices.diagonal_of(schur)
        # In these units the residual weighs all equations alike.
        self._scale = scale = 1 / np.sqrt(np.where(diagonal == 0, 1.0, np.abs(diagonal)))
        zeros = matrices.diagonal_matrix(step.comm, 0 * scale)  # Smoothers need a whole diagonal.
        matrix = matrices.scaled(matrices.added(matrix, zeros), scale, scale)
        if step.null_vectors:
            spaces = (step.null_vectors, step.transpose_null_vectors)
            attach_null_spaces(matrix, *([own / scale for own in space] for space in spaces))

        order = sorted(range(len(step.space)), key=lambda index: index in schurs)
        shares = {index: self._share_of_inertia(diagonal) for index in schurs}
        defaults = dict(_OUTER)
        for index in order:
            own = _for_pressure(shares[index]) if index in schurs else _CYCLE
            own = {"ksp_type": "preonly", **own}
            defaults.update({f"fieldsplit_{index}_{name}": value for name, value in own.items()})
        solver = ArraySolver(matrix, options, prefix, defaults)
        pc = solver.ksp.getPC()
        solver.set_up()
        with solver.options_lent():
            pc.setFieldSplitIS(*((str(index), self._entries(index)) for index in order))
            pc.setUp()
            for index, ksp in zip(order, pc.getFieldSplitSubKSP()):
                own_scale = scale[step.parts[index]]
                if index in schurs:
                    schur = matrices.scaled(schurs[index], own_scale, own_scale)
                    _set_up_pressure(ksp, schur, shares[index], own_scale)
                else:
                    prepare_for_aggregation(ksp.getOperators()[1], step, index, own_scale)
        super().__init__(solver, options, PATIENT if is_patient else _EXPECTED)

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        # A transposed cycle is slower by half.
        is_needed = transposed and not self._is_symmetric
        solved = super().solve(self._scale * rhs, reduction, transposed=is_needed)
        values = self._scale * solved.values * self._step.dirichlet.is_free
        return Solved(self._step.without_null_part(values, transposed), solved.left_over)

    def _entries(self, index: int) -> PETSc.IS:
        own = self._step.parts[index]
        entries = PETSc.IS().createStride(
            own.stop - own.start, self._first + own.start, 1, comm=self._step.comm
        )
        entries.setBlockSize(self._step.space[index].block_size)
        return entries

    @property
    def _velocity(self) -> int | None:
        return next((i for i, part in enumerate(self._step.space) if part.value_shape), None)

    def _schur_complements(self, matrix: PETSc.Mat) -> dict[int, PETSc.Mat]:
        """For each part that is a pressure."""
        step, velocity, found = self._step, self._velocity, {}
        if velocity is None:
            return {}

        def block(row: int, column: int) -> PETSc.Mat:
            return matrix.createSubMatrix(self._entries(row), self._entries(column))

        diagonal = matrices.diagonal_of(matrix)
        inverse = 1 / np.where(diagonal == 0, np.inf, diagonal)[step.parts[velocity]]
        for index in (i for i, part in enumerate(step.space) if not part.value_shape):
            gradient = matrices.scaled(block(velocity, index), -inverse)
            through_velocity = matrices.product(block(index, velocity), gradient)
            is_free = step.dirichlet.is_free[step.parts[index]]
            diagonals = (diagonal[step.parts[index]], matrices.diagonal_of(through_velocity))
            own, added = total(step.comm, [np.abs(values) @ is_free for values in diagonals])
            if own < StateSolves.stabilised * added:
                found[index] = matrices.added(through_velocity, block(index, index))
        return found

    def _share_of_inertia(self, diagonal: Vector) -> float:
        """Only inertia and friction resist a uniform flow."""
        step, flow = self._step, np.zeros(self._step.size)
        assert self._velocity is not None
        flow[step.parts[self._velocity]] = 1
        is_free = flow * step.dirichlet.is_free
        sums = total(step.comm, [is_free @ unconstrained(step)(flow), is_free @ diagonal])
        return float(np.clip(sums[0] / sums[1], 0, 1))


def _for_pressure(share_of_inertia: float) -> Parameters:
    if share_of_inertia < StateSolves.viscous:
        return {"pc_type": "jacobi"}
    cycle = {f"sub_1_{name}": value for name, value in _CYCLE.items()}
    return {"pc_type": "composite", "pc_composite_pcs": "jacobi,gamg", **cycle}


def _set_up_pressure(ksp: PETSc.KSP, schur: PETSc.Mat, share: float, scale: Vector) -> None:
    ksp.setOperators(schur, schur)
    if ksp.getPC().getType() == PETSc.PC.Type.COMPOSITE:
        shift = StateSolves.pressure_shift * matrices.diagonal_of(schur)
        shifted = matrices.added(schur, matrices.diagonal_matrix(schur.comm.tompi4py(), shift))
        inertial = matrices.scaled(shifted, 1 / max(share, StateSolves.viscous))
        inertial.setNearNullSpace(matrices.null_space(inertial, [1 / scale]))
        ksp.getPC().getCompositePC(1).setOperators(inertial, inertial)
