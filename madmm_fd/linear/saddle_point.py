"""A direct solver for an assembled optimality system, with a diagonal added to its control block.

    [ K   0    −B    ] [δy]   [ residual of the state equation   ]
    [ H   Kᵀ    C    ] [δp] = [ residual of the adjoint equation ]
    [ Cᵀ  −Bᵀ  R + D ] [δu]   [ force on the control             ]

H, C and R are the objective's second derivatives. In this order K and Kᵀ supply the pivots.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.types import Parameters
from madmm_fd.linear.callbacks import run
from madmm_fd.linear.factorised import LU_WITHOUT_PIVOTS
from madmm_fd.linear.matrices import stacked
from madmm_fd.options.chosen import Options

PREFIX = "control_direct_"
DEFAULTS: Parameters = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 8,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    # Small pivots are delayed, which takes more room than MUMPS foresees.
    "mat_mumps_icntl_14": 200,
}
_ONE_STEP = {"ksp_type": "fgmres", "ksp_max_it": 1}
# A solve that leaves more of its residual than this is not to be trusted.
_TRUSTED = 1e-4


@dataclass
class Solution:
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
        self._solution, self._rhs = self._matrix.createVecs()
        self._options = options
        is_plain = self._matrix.comm.size == 1 and not options.under(PREFIX)
        self._set_up(has_pivots=not (may_skip_pivots and is_plain))
        self.iterations = 0

    def _set_up(self, *, has_pivots: bool) -> None:
        options, self._has_pivots = self._options, has_pivots
        defaults = DEFAULTS if has_pivots else {**DEFAULTS, **LU_WITHOUT_PIVOTS, **_ONE_STEP}
        self._defaults = {PREFIX + name: value for name, value in defaults.items()}
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOptionsPrefix(options.prefix + PREFIX)
        self._ksp.setOperators(self._matrix)
        with options.lent(self._defaults):
            self._ksp.setFromOptions()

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
        self._rhs.zeroEntries()
        self._rhs.array[self._controls] = np.where(held, 1.0, finite * control_scale**2)
        self._matrix.setDiagonal(self._rhs, PETSc.InsertMode.ADD_VALUES)
        if of_state is not None:
            self._add_to_state_block(of_state * state_scale**2)

    def _add_to_state_block(self, diagonal: np.ndarray) -> None:
        columns = np.arange(diagonal.size, dtype=PETSc.IntType)[:, None]
        columns += self._matrix.getOwnershipRange()[0]
        rows = columns + diagonal.size
        self._matrix.setValuesRCV(rows, columns, diagonal[:, None], PETSc.InsertMode.ADD_VALUES)
        self._matrix.assemble()

    @PETSc.Log.EventDecorator("ControlDirectSolve")
    def solve(self, state: np.ndarray, adjoint: np.ndarray, force: np.ndarray) -> Solution:
        self._rhs.array_w[:] = np.r_[state, adjoint, force] * self._rows.array_r
        size = self._rhs.norm()
        if not np.isfinite(size):
            raise FloatingPointError
        # Of norm one, so that PETSc's absolute thresholds mean nothing.
        self._rhs.scale(1 / size if size else 0.0)
        self._solution.zeroEntries()
        with self._options.lent(self._defaults):
            run(self._ksp, self._rhs, self._solution, self._matrix.comm.tompi4py())
        self.iterations += self._ksp.getIterationNumber()
        values = size * self._solution.array_r * self._columns.array_r
        self._solution.scale(-1)
        self._matrix.multAdd(self._solution, self._rhs, self._rhs)
        if not (self._has_pivots or self._rhs.norm() <= DEFAULTS["ksp_rtol"]):
            self._set_up(has_pivots=True)
            return self.solve(state, adjoint, force)
        y, p, u = np.split(values, [state.size, 2 * state.size])
        return Solution(y, p, u, bool(self._rhs.norm() <= _TRUSTED))

    def response(self, force: np.ndarray) -> np.ndarray:
        """δu for a force alone, by one back-substitution. `solve` must have succeeded before."""
        self._rhs.zeroEntries()
        self._rhs.array[self._controls] = force * self._rows.array_r[self._controls]
        self._ksp.getPC().apply(self._rhs, self._solution)
        return self._solution.array_r[self._controls] * self._columns.array_r[self._controls]

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)
