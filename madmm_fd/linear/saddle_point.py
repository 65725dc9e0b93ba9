"""A direct solver for an assembled optimality system, with a diagonal added to its control block.

    [ K   0    −B    ] [δy]   [ residual of the state equation   ]
    [ H   Kᵀ    C    ] [δp] = [ residual of the adjoint equation ]
    [ Cᵀ  −Bᵀ  R + D ] [δu]   [ force on the control             ]

H, C and R are the objective's second derivatives. In this order K and Kᵀ supply the pivots.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import length
from madmm_fd.base.types import Parameters
from madmm_fd.linear.ksp import LU, LU_WITHOUT_PIVOTS, ArraySolver
from madmm_fd.linear.matrices import Operator, stacked
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import CoupledSolves

PREFIX = "control_direct_"
_REFINED: Parameters = {
    **LU,
    "ksp_type": "fgmres",
    "ksp_rtol": CoupledSolves.refined,
    "ksp_max_it": CoupledSolves.most_refinements,
}
_ONE_STEP = {"ksp_type": "fgmres", "ksp_max_it": 1}


@dataclass
class SaddlePointSolution:
    y: np.ndarray
    p: np.ndarray
    u: np.ndarray
    trusted: bool


class SaddlePointSolver:
    """`blocks` are the nine above, without D, and None for zero.

    `state_scale` and `adjoint_scale` are the sizes of y and p at each node that make K's entries
    about 1, and `curvature` is about what the state adds to the diagonal of R. With them the
    scaled matrix is free of units. With `may_skip_pivots` it first tries factors without pivots,
    whose substitutions are several times quicker on a small mesh.
    """

    def __init__(
        self,
        blocks: list[list[PETSc.Mat | None]],
        state_scale: np.ndarray,
        adjoint_scale: np.ndarray,
        curvature: np.ndarray,
        options: Options,
        *,
        may_skip_pivots: bool = False,
    ) -> None:
        self._unscaled = stacked(blocks)
        self._matrix = self._unscaled.duplicate(copy=True)
        self._state_scale, self._adjoint_scale = state_scale, adjoint_scale
        self._controls = slice(2 * state_scale.size, None)
        self._curvature = curvature + self._unscaled.getDiagonal().array_r[self._controls]
        self._rows, self._columns = self._matrix.createVecs()
        self._options = options
        is_plain = self._matrix.comm.size == 1 and not options.under(PREFIX)
        self._set_up(has_pivots=not (may_skip_pivots and is_plain))
        self.iterations = 0

    def _set_up(self, *, has_pivots: bool) -> None:
        defaults = _REFINED if has_pivots else {**_REFINED, **LU_WITHOUT_PIVOTS, **_ONE_STEP}
        self._solver = ArraySolver(self._matrix, self._options, PREFIX, defaults)
        self._solver.set_up()
        self._has_pivots = has_pivots

    def set_diagonal(self, diagonal: np.ndarray, of_state: np.ndarray | None = None) -> None:
        """Sets D, for the next solve to factorise. Where it is infinite, δu is 0.

        `of_state` is added to the diagonal of H, which must have those entries.
        """
        held = np.isinf(diagonal)
        finite = np.where(held, 0.0, diagonal)
        control_scale = np.where(held, 0.0, 1 / np.sqrt(np.abs(self._curvature + finite)))
        state_scale = self._state_scale
        if of_state is not None:
            state_scale = state_scale / np.sqrt(1 + of_state * state_scale**2)
        self._columns.array_w[:] = np.r_[state_scale, self._adjoint_scale, control_scale]
        self._rows.array_w[:] = np.r_[self._adjoint_scale, state_scale, control_scale]
        self._unscaled.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.diagonalScale(self._rows, self._columns)
        self._solver.matrix_changed()
        addition = self._matrix.createVecLeft()
        addition.array[self._controls] = np.where(held, 1.0, finite * control_scale**2)
        self._matrix.setDiagonal(addition, PETSc.InsertMode.ADD_VALUES)
        if of_state is not None:
            self._add_to_state_block(of_state * state_scale**2)

    def _add_to_state_block(self, diagonal: np.ndarray) -> None:
        columns = np.arange(diagonal.size, dtype=PETSc.IntType)[:, None]
        columns += self._matrix.getOwnershipRange()[0]
        rows = columns + diagonal.size
        self._matrix.setValuesRCV(rows, columns, diagonal[:, None], PETSc.InsertMode.ADD_VALUES)
        self._matrix.assemble()

    @PETSc.Log.EventDecorator("ControlDirectSolve")
    def solve(
        self, state: np.ndarray, adjoint: np.ndarray, force: np.ndarray
    ) -> SaddlePointSolution:
        comm, rhs = self._matrix.comm.tompi4py(), np.r_[state, adjoint, force] * self._rows.array_r
        if not np.isfinite(size := length(comm, rhs)):
            raise FloatingPointError
        solution = self._solver.solve(rhs)
        self.iterations += self._solver.ksp.getIterationNumber() if size else 0
        left = length(comm, rhs - Operator(self._matrix)(solution))
        if not (self._has_pivots or left <= CoupledSolves.refined * size):
            self._set_up(has_pivots=True)
            return self.solve(state, adjoint, force)
        y, p, u = np.split(solution * self._columns.array_r, [state.size, 2 * state.size])
        return SaddlePointSolution(y, p, u, bool(left <= CoupledSolves.trusted * size))

    def response(self, force: np.ndarray) -> np.ndarray:
        """δu for a force alone, by one back-substitution. `solve` must have succeeded before."""
        rhs, controls = np.zeros(self._rows.local_size), self._controls
        rhs[controls] = force * self._rows.array_r[controls]
        return self._solver.precondition(rhs)[controls] * self._columns.array_r[controls]

    def view(self, viewer: PETSc.Viewer) -> None:
        self._solver.ksp.view(viewer)
