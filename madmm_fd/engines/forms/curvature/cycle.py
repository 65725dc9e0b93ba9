"""Solves with an optimality system that has rows, by one multigrid for the state and the adjoint.

The control and the prices are eliminated as if their own blocks were diagonal. That leaves two
unknowns at each node, which are smoothed together, and coarsened as the state alone would be.
"""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts, ticker
from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.defaults import OPTIMALITY_MULTIGRID
from madmm_fd.engines.forms.curvature.optimality import Blocks, squared
from madmm_fd.engines.forms.linear.multigrid import set_up_cycle
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear import matrices
from madmm_fd.linear.bordering import Bordered
from madmm_fd.linear.krylov_arrays import Map, minimal_residuals
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.linear.matrices import Operator, added, product, scaled, transpose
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
        comm = self._comm = chain.comm
        self._blocks, self._apply, self._options = blocks, apply, options
        self._count, self._outer = chain.controls.size, chain.controls.size + chain.constraints.size
        self._scale, self._own = np.sqrt(stiffness), stiffness[: self._count]
        even, odd = _interleaving(blocks.K)
        # The state equation comes first at each node, so that K and Kᵀ lie on the diagonal.
        self._coupled = added(
            product(even, blocks.K, transpose(even)),
            product(odd, blocks.H, transpose(even)),
            product(odd, transpose(blocks.K), transpose(odd)),
        )
        no_rows = matrices.zero_matrix(comm, (chain.size, chain.constraints.size))
        by_prices = no_rows if blocks.Cy is None else transpose(blocks.Cy)

        def joined(of_adjoint: PETSc.Mat, of_state: PETSc.Mat) -> PETSc.Mat:
            by_control = added(product(of_adjoint, blocks.B), product(of_state, blocks.Y))
            return matrices.stacked([[by_control, product(of_state, by_prices)]])

        self._into, self._out_of = (
            Operator(joined(even, odd)),
            Operator(transpose(joined(odd, even))),
        )
        self._prolongations = [_for_both(own) for own in prolongations]
        # A Real number, or an integral, would join all nodes.
        is_number = sum(chain.controls.unit_vectors(), np.zeros(self._count)) > 0
        numbers = [own.constraint.is_number for own in chain.constraints.blocks]
        self._is_dense = np.append(is_number, chain.constraints.spread(numbers))
        self._diagonal: Vector | None = None
        self.iterations = 0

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
            self.iterations += steps + 1
            move, left = move + change / scale, left * achieved
            if left <= reduction or not steps:
                return None if anywhere(self._comm, ~np.isfinite(move)) else move
            if not achieved < Constraining.stalled:
                break
        return None

    def _set_up(self, diagonal: Vector) -> None:
        self._outer_inverse = Operator(self._approximate_inverse(diagonal))
        through = product(self._into.matrix, self._outer_inverse.matrix, self._out_of.matrix)
        operators = [added(self._coupled, scaled(through, -1.0))]
        for prolongation in reversed(self._prolongations):
            coarse = operators[0].ptap(prolongation)
            # A coarse function that lies on fixed entries alone is empty.
            is_empty = 1.0 * (matrices.diagonal_of(coarse) == 0)
            operators.insert(0, added(coarse, matrices.diagonal_matrix(self._comm, is_empty)))
        self._solver = ArraySolver(operators[-1], self._options, PREFIX, OPTIMALITY_MULTIGRID)
        set_up_cycle(self._solver, operators, self._prolongations, self._options)

    def _approximate_inverse(self, diagonal: Vector) -> PETSc.Mat:
        """Of the block of the controls and the prices."""
        comm, Cu = self._comm, self._blocks.Cu
        of_control = 1 / (self._own + diagonal[: self._count])
        give = np.abs(diagonal[self._count :]) + squared(Cu, of_control)
        give += Constraining.give_in_cycle * self._scale[self._count : self._outer] ** 2
        middle = matrices.diagonal_matrix(comm, np.append(of_control, -1 / give))
        if Cu is None:
            return middle
        ones = (matrices.diagonal_matrix(comm, np.ones(size)) for size in (self._count, give.size))
        lower = matrices.stacked([[next(ones), None], [scaled(Cu, -1.0, of_control), next(ones)]])
        return product(transpose(lower), middle, lower)

    def _once(self, force: Vector) -> Vector:
        interrupts.raise_pending(self._comm)
        ticker.tick()
        outer, on_state, of_state = np.split(force, [self._outer, (self._outer + force.size) // 2])
        rhs = np.column_stack([of_state, on_state]).ravel() - self._into(self._outer_inverse(outer))
        both = self._solver.precondition(rhs)
        outer = self._outer_inverse(outer - self._out_of(both))
        return np.concatenate([outer, both[::2], both[1::2]])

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


def _interleaving(matrix: PETSc.Mat, side: int = 0) -> list[PETSc.Mat]:
    """They put a vector of the matrix's rows, or columns, at the even and at the odd entries."""
    comm, size = matrix.comm.tompi4py(), matrix.getLocalSize()[side]
    entries = np.arange(size)
    return [matrices.selection(comm, (2 * size, size), 2 * entries + i, entries) for i in (0, 1)]


def _for_both(prolongation: PETSc.Mat) -> PETSc.Mat:
    pairs = zip(_interleaving(prolongation), _interleaving(prolongation, 1))
    return added(*(product(fine, prolongation, transpose(coarse)) for fine, coarse in pairs))
