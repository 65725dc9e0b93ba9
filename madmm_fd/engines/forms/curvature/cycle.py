"""Solves with an optimality system that has rows, by one multigrid for the state and the adjoint.

They are smoothed together at each node, and coarsened as the state alone would be. GMRES makes up
for the rough elimination of the control and the prices.
"""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from madmm_fd.base import ticker
from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.defaults import OPTIMALITY_MULTIGRID
from madmm_fd.engines.forms.curvature.elimination import Elimination
from madmm_fd.engines.forms.curvature.optimality import OptimalityBlocks
from madmm_fd.engines.forms.linear.multigrid import set_up_cycle
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear import matrices
from madmm_fd.linear.bordering import Bordered
from madmm_fd.linear.krylov_arrays import Map, minimal_residuals
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.linear.matrices import added, scaled, transpose
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Constraining

PREFIX = "control_cycle_"


class OptimalityCycle:
    """`stiffness` has a positive weight for each unknown of the system."""

    def __init__(
        self,
        chain: Chain,
        blocks: OptimalityBlocks,
        stiffness: Vector,
        prolongations: list[PETSc.Mat],
        options: Options,
    ) -> None:
        self._comm, self._options = chain.comm, options
        self._count, self._outer = chain.controls.size, chain.controls.size + chain.constraints.size
        self._stiffness, self._scale = stiffness, np.sqrt(stiffness)
        self._levels = [_Level(own) for own in (None, *reversed(prolongations))]
        self._for_both = [_for_both(own) for own in prolongations]
        # The stiffness of the controls and the rows' give, for which the cycle was set up.
        self._set_up_for: Vector | None = None
        # A Real number, or an integral, would join all nodes.
        is_number = sum(chain.controls.unit_vectors(), np.zeros(self._count)) > 0
        numbers = [own.constraint.is_number for own in chain.constraints.blocks]
        self._is_dense = np.append(is_number, chain.constraints.spread(numbers))
        sparse_part = _without(blocks, *np.split(self._is_dense, [self._count]))
        self._elimination = Elimination(sparse_part, stiffness[: self._count])
        self._diagonal: Vector | None = None
        self._solver: ArraySolver | None = None

    def solve(
        self, system: Map, diagonal: Vector, force: Vector, reduction: float
    ) -> tuple[Vector, bool]:
        """With a diagonal for the controls and the prices. It also returns whether it converged."""
        is_unknown = np.append(np.isfinite(diagonal), np.ones(force.size - self._outer, dtype=bool))
        extra = np.zeros(force.size)
        extra[: self._outer] = np.where(np.isfinite(diagonal), diagonal, 0.0)

        def apply(move: Vector) -> Vector:
            return is_unknown * (system(move) + extra * move)

        if self._diagonal is None or anywhere(self._comm, diagonal != self._diagonal):
            self._set_up(np.where(self._is_dense, np.inf, diagonal))
            self._diagonal = diagonal
        # It is not kept, since a cycle of references would keep this mesh's matrices too.
        precondition = self._bordered(diagonal, apply)
        move, left, scale = np.zeros(force.size), 1.0, self._scale
        for _ in range(Constraining.most_restarts):
            change, achieved, steps = minimal_residuals(
                self._comm,
                lambda values: apply(values / scale),
                lambda residual: scale * precondition(residual),
                is_unknown * force - apply(move),
                reduction / left,
                Constraining.restart,
            )
            move, left = move + change / scale, left * achieved
            if left <= reduction or not steps:
                return move, not anywhere(self._comm, ~np.isfinite(move))
            if not achieved < Constraining.stalled:
                break
        return move, False

    def _set_up(self, diagonal: Vector) -> None:
        own, give = np.split(np.abs(diagonal), [self._count])
        give = give + Constraining.give_in_cycle * self._stiffness[self._count : self._outer]
        wanted = np.append(own + self._stiffness[: self._count], give)
        if self._set_up_for is not None:
            is_like = np.isclose(wanted, self._set_up_for, rtol=Constraining.like_enough, atol=0)
            if not anywhere(self._comm, ~is_like):
                return
        self._set_up_for, self._solver = wanted, None
        blocks = self._elimination.eliminate(own, give)
        operators: list[PETSc.Mat] = []
        for level in self._levels:
            blocks = level.coarsened(blocks)
            operators.insert(0, level.in_blocks(blocks))
        self._solver = ArraySolver(operators[-1], self._options, PREFIX, OPTIMALITY_MULTIGRID)
        set_up_cycle(self._solver, operators, self._for_both, self._options)

    def _once(self, force: Vector) -> Vector:
        assert self._solver is not None
        ticker.tick()
        pieces = np.split(force, [self._count, self._outer, (self._outer + force.size) // 2])
        return self._elimination.solve(pieces, self._solver.precondition)

    def _bordered(self, diagonal: Vector, apply: Map) -> Map:
        """The dense unknowns, which rank 0 has, are solved for exactly."""
        comm, dense = self._comm, np.flatnonzero(self._is_dense & np.isfinite(diagonal))
        rows = np.zeros((round(total(comm, dense.size)), self._scale.size))
        for number, row in enumerate(rows):
            row[dense[number : number + 1]] = 1
            row[:] = apply(row)
        corner, rows[:, dense] = comm.bcast(rows[:, dense]), 0
        bordered = Bordered(comm, self._once, rows, corner)

        def precondition(force: Vector) -> Vector:
            move, border = bordered(force, comm.bcast(force[dense]) if len(rows) else force[dense])
            move[dense] = border[: dense.size]
            return move

        return precondition


class _Level:
    """It keeps what one set-up shares with the next: the pattern, and often K."""

    def __init__(self, prolongation: PETSc.Mat | None) -> None:
        self._prolongation = prolongation
        self._finer_K: PETSc.Mat | None = None
        self._pattern: PETSc.Mat | None = None
        self._entries_of_K: list[Vector] = []

    def coarsened(self, finer: list[PETSc.Mat]) -> list[PETSc.Mat]:
        """K, N and H, from those of the level above."""

        def projected(matrix: PETSc.Mat) -> PETSc.Mat:
            return matrix if self._prolongation is None else matrix.ptap(self._prolongation)

        if finer[0] is not self._finer_K:
            self._finer_K, K, self._entries_of_K = finer[0], projected(finer[0]), []
            # A coarse function that lies on fixed entries alone has an empty row.
            is_empty = 1.0 * (matrices.diagonal_of(K) == 0)
            self._K = added(K, matrices.diagonal_matrix(K.comm.tompi4py(), is_empty))
        return [self._K, *map(projected, finer[1:])]

    def in_blocks(self, blocks: list[PETSc.Mat]) -> PETSc.Mat:
        """One matrix of 2 × 2 blocks, whose Gauss-Seidel sweeps solve for y and p at once."""
        K, N, H = blocks
        if self._pattern is None:
            self._pattern = added(K, N, H, transpose(K))
        if not self._entries_of_K:
            self._entries_of_K = [self._on_pattern(own) for own in (K, transpose(K))]
        first, last = self._entries_of_K
        entries = np.column_stack([first, self._on_pattern(N), self._on_pattern(H), last])
        starts, places, _ = self._pattern.getValuesCSR()
        sizes = [(2 * own, None) for own in K.getLocalSize()]
        return PETSc.Mat().createBAIJ(sizes, 2, csr=(starts, places, entries), comm=K.comm)

    def _on_pattern(self, matrix: PETSc.Mat) -> Vector:
        assert self._pattern is not None
        self._pattern.zeroEntries()
        self._pattern.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return self._pattern.getValuesCSR()[2]


def _without(blocks: OptimalityBlocks, controls: np.ndarray, rows: np.ndarray) -> OptimalityBlocks:
    """Without the entries of these, which would fill the products even with a weight of 0."""
    if not anywhere(blocks.K.comm.tompi4py(), np.append(controls, rows)):
        return blocks

    def kept(matrix: PETSc.Mat | None, left: Vector | float, right: Vector | float) -> PETSc.Mat:
        rest = matrix and matrices.with_entries(scaled(matrix, left, right), lambda x: x, 0.0)
        return rest if rest and rest.norm() else None

    return replace(
        blocks,
        B=kept(blocks.B, 1.0, ~controls) or scaled(blocks.B, 0.0),
        Y=kept(blocks.Y, 1.0, ~controls),
        Cy=kept(blocks.Cy, ~rows, 1.0),
        Cu=kept(blocks.Cu, ~rows, ~controls),
    )


def _for_both(prolongation: PETSc.Mat) -> PETSc.Mat:
    rows, own = prolongation.getLocalSize()
    starts, places, entries = prolongation.getValuesCSR()
    single = sparse.csr_array((entries, places, starts), shape=(rows, prolongation.getSize()[1]))
    both = sparse.kron(single, sparse.eye_array(2), format="coo")
    comm = prolongation.comm.tompi4py()
    return matrices.from_entries(comm, (2 * rows, 2 * own), both.row, both.col, both.data)
