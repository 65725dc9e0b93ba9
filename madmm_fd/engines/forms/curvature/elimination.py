"""Eliminates the control and the prices from an optimality system, roughly.

Their own blocks are taken for diagonal. That leaves the state and the adjoint equation:

    [ K  N  ] [y]
    [ H  Kᵀ ] [p]
"""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.curvature.optimality import OptimalityBlocks, squared
from madmm_fd.linear import matrices
from madmm_fd.linear.chebyshev import chebyshev
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import Operator, added, product, scaled, transpose
from madmm_fd.tuning import Constraining


class Elimination:
    """`lumped` is a diagonal above R. `eliminate` must be called before the others."""

    def __init__(self, blocks: OptimalityBlocks, lumped: Vector) -> None:
        self._blocks, self._lumped, self._comm = blocks, lumped, blocks.K.comm.tompi4py()
        self._B, self._R = Operator(blocks.B), Operator(blocks.R)
        self._Y, self._Cy, self._Cu = (
            own and Operator(own) for own in (blocks.Y, blocks.Cy, blocks.Cu)
        )
        entries = blocks.B.getValuesCSR()[2]
        has_both_signs = anywhere(self._comm, entries > 0) and anywhere(self._comm, entries < 0)
        #: Whether the control is a plain source. Then B R⁻¹ Bᵀ is like a mass, and is lumped.
        self._is_source = blocks.Y is None and blocks.Cu is None and not has_both_signs

    def eliminate(self, diagonal: Vector, give: Vector) -> list[PETSc.Mat]:
        """With these for the controls and the prices. Returns K, N and H."""
        blocks, self._diagonal = self._blocks, np.where(np.isfinite(diagonal), diagonal, 0.0)
        inverse = self._inverse = 1 / (self._lumped + diagonal)
        weights = self._weights = 1 / (give + squared(blocks.Cu, inverse))
        if self._is_source:
            sums = self._B(inverse * self._B.transposed(np.ones(self._B.shape[0])))
            H = added(blocks.H, _weighted(blocks.Cy, weights, blocks.Cy))
            return [blocks.K, matrices.diagonal_matrix(self._comm, -sums), H]
        # How y and p push the control, and with it the rows.
        pushes = [transpose(blocks.Y), transpose(blocks.B)]
        of_y, of_p = (product(scaled(blocks.Cu, 1.0, -inverse), push) for push in pushes)
        moves = [added(blocks.Cy, of_y), of_p]

        def block(own: PETSc.Mat | None, row: int, column: int) -> PETSc.Mat:
            through_control = _weighted(pushes[row], -inverse, pushes[column])
            return added(own, through_control, _weighted(moves[row], weights, moves[column]))

        return [block(blocks.K, 1, 0), block(None, 1, 1), block(blocks.H, 0, 0)]

    def solve(self, force: list[Vector], inverse: Map) -> Vector:
        """From the four forces. `inverse` is for what is left, with y and p in turn."""
        on_control, on_rows, on_state, of_state = force
        u, prices = self._outer(on_control, on_rows)
        on_state = on_state - (0.0 if self._Y is None else self._Y(u))
        on_state -= 0.0 if self._Cy is None else self._Cy.transposed(prices)
        both = inverse(np.column_stack([of_state - self._B(u), on_state]).ravel())
        y, p = both[::2], both[1::2]
        on_control = on_control - self._B.transposed(p)
        on_control -= 0.0 if self._Y is None else self._Y.transposed(y)
        u, prices = self._outer(on_control, on_rows - (0.0 if self._Cy is None else self._Cy(y)))
        return np.concatenate([u, prices, y, p])

    def _outer(self, on_control: Vector, on_rows: Vector) -> tuple[Vector, Vector]:
        inverse = self._inverse
        if self._Cu is not None:
            prices = self._weights * (self._Cu(inverse * on_control) - on_rows)
            return inverse * (on_control - self._Cu.transposed(prices)), prices
        if not self._is_source:
            return inverse * on_control, -self._weights * on_rows

        def residual(u: Vector) -> Vector:
            return inverse * (on_control - self._R(u) - self._diagonal * u)

        u = chebyshev(residual, 0 * on_control, Constraining.lowest_of_mass, Constraining.with_mass)
        return u, -self._weights * on_rows


def _weighted(left: PETSc.Mat | None, weights: Vector, right: PETSc.Mat | None) -> PETSc.Mat | None:
    """leftᵀ diag(weights) right."""
    return product(transpose(left), scaled(right, weights))
