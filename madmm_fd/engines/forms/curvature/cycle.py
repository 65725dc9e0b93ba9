"""Solves with an optimality system that has rows, by one multigrid for the state and the adjoint.

They are smoothed together at each node, and coarsened as the state alone would be. GMRES makes up
for the rough elimination of the control and the prices.
"""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import ticker
from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.defaults import OPTIMALITY_MULTIGRID
from madmm_fd.engines.forms.curvature.elimination import Elimination, interleaved
from madmm_fd.engines.forms.curvature.optimality import Blocks
from madmm_fd.engines.forms.linear.multigrid import set_up_cycle
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear import matrices
from madmm_fd.linear.bordering import Bordered
from madmm_fd.linear.krylov_arrays import Map, minimal_residuals
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.linear.matrices import added
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Constraining

PREFIX = "control_cycle_"


class OptimalityCycle:
    """`apply` is the system, and `stiffness` has a positive weight for each of its unknowns."""

    def __init__(
        self,
        chain: Chain,
        blocks: Blocks,
        stiffness: Vector,
        prolongations: list[PETSc.Mat],
        apply: Map,
        options: Options,
    ) -> None:
        self._comm, self._apply, self._options = chain.comm, apply, options
        self._count, self._outer = chain.controls.size, chain.controls.size + chain.constraints.size
        self._stiffness, self._scale = stiffness, np.sqrt(stiffness)
        self._elimination = Elimination(blocks, stiffness[: self._count])
        self._prolongations = [interleaved([[own, None], [None, own]]) for own in prolongations]
        self._block_size = 2 * chain.step.space.block_size
        # The stiffness of the controls and the rows' give, for which the cycle was set up.
        self._set_up_for: Vector | None = None
        # A Real number, or an integral, would join all nodes.
        is_number = sum(chain.controls.unit_vectors(), np.zeros(self._count)) > 0
        numbers = [own.constraint.is_number for own in chain.constraints.blocks]
        self._is_dense = np.append(is_number, chain.constraints.spread(numbers))
        self._diagonal: Vector | None = None
        self._solver: ArraySolver | None = None

    def solve(self, diagonal: Vector, force: Vector, reduction: float) -> Vector | None:
        """With a diagonal for the controls and the prices. None if it does not converge."""
        is_unknown = np.append(np.isfinite(diagonal), np.ones(force.size - self._outer, dtype=bool))
        extra = np.zeros(force.size)
        extra[: self._outer] = np.where(np.isfinite(diagonal), diagonal, 0.0)

        def apply(move: Vector) -> Vector:
            return is_unknown * (self._apply(move) + extra * move)

        if self._diagonal is None or anywhere(self._comm, diagonal != self._diagonal):
            self._set_up(np.where(self._is_dense, np.inf, diagonal))
            self._diagonal, self._precondition = diagonal, self._bordered(diagonal, apply)
        move, left, scale = np.zeros(force.size), 1.0, self._scale
        for _ in range(Constraining.most_restarts):
            change, achieved, steps = minimal_residuals(
                self._comm,
                lambda values: apply(values / scale),
                lambda residual: scale * self._precondition(residual),
                is_unknown * force - apply(move),
                reduction / left,
                Constraining.restart,
            )
            move, left = move + change / scale, left * achieved
            if left <= reduction or not steps:
                return None if anywhere(self._comm, ~np.isfinite(move)) else move
            if not achieved < Constraining.stalled:
                break
        return None

    def _set_up(self, diagonal: Vector) -> None:
        own, give = np.split(np.abs(diagonal), [self._count])
        give = give + Constraining.give_in_cycle * self._stiffness[self._count : self._outer]
        wanted = np.append(own + self._stiffness[: self._count], give)
        if self._set_up_for is not None:
            is_like = np.isclose(wanted, self._set_up_for, rtol=Constraining.like_enough, atol=0)
            if not anywhere(self._comm, ~is_like):
                return
        self._set_up_for, self._solver = wanted, None
        matrix, operators = self._elimination.eliminate(own, give), []
        for prolongation in reversed(self._prolongations):
            operators.insert(0, self._in_blocks(matrix))
            matrix = matrix.ptap(prolongation)
            # A coarse function that lies on fixed entries alone is empty.
            is_empty = 1.0 * (matrices.diagonal_of(matrix) == 0)
            matrix = added(matrix, matrices.diagonal_matrix(self._comm, is_empty))
        self._solver = ArraySolver(operators[-1], self._options, PREFIX, OPTIMALITY_MULTIGRID)
        set_up_cycle(self._solver, [matrix, *operators], self._prolongations, self._options)

    def _in_blocks(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """In a format whose Gauss-Seidel sweeps solve for all unknowns of a node at once."""
        fits = not anywhere(self._comm, matrix.getLocalSize()[0] % self._block_size)
        copy = PETSc.Mat().createAIJ(
            matrix.getSizes(),
            self._block_size if fits else 2,
            csr=matrix.getValuesCSR(),
            comm=matrix.comm,
        )
        return copy.convert(PETSc.Mat.Type.BAIJ)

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
