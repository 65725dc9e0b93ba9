"""Solves with the Hessian by factorising the whole optimality system of one mesh."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.engines.forms.linear.operators import bordered, fixed_diagonal
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import Operator, added, product, scaled, transpose
from madmm_fd.linear.saddle_point import SaddlePointSolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Sizes


class OptimalitySystem:
    """For G + `own`. At the state's fixed entries, the equation is δy − E δu = 0."""

    def __init__(self, part: StatePart, own: PETSc.Mat, options: Options) -> None:
        here, second, comm = part.here, part.second, part.chain.comm
        chain, step = part.chain, part.chain.step
        self._comm, self._size = comm, chain.size
        is_free, lifting = chain.is_free, here.lifting
        fixed = fixed_diagonal(here.state_matrix, is_free)
        K = added(scaled(here.state_matrix, is_free), matrices.diagonal_matrix(comm, fixed))
        B = added(
            scaled(here.control_matrix, is_free),
            None if lifting is None else scaled(lifting.matrix, -fixed),
            matrices.zero_matrix(comm, (chain.size, chain.controls.size)),
        )
        # Bounds on the state add to this diagonal.
        yy = added(second.yy, matrices.diagonal_matrix(comm, np.zeros(chain.size)))
        yu, R = second.yu, added(own, second.uu)
        K = bordered(chain, K)
        self._border = np.zeros(K.getLocalSize()[0] - chain.size)
        if step.forms.nullspace:
            entries = np.arange(chain.size)
            padding = matrices.selection(comm, (K.getLocalSize()[0], chain.size), entries, entries)
            B, yu = product(padding, B), product(padding, yu)
            zeros = matrices.diagonal_matrix(comm, np.zeros(K.getLocalSize()[0]))
            yy = added(product(padding, yy, transpose(padding)), zeros)
        blocks = [[K, None, B], [yy, transpose(K), yu], [transpose(yu), transpose(B), R]]
        is_small = (
            len(step.space) == 1 and step.dimension < 3 and chain.size <= Sizes.unpivoted_optimality
        )
        # PETSc's ordering fills the whole matrix if one number acts on all links.
        is_small &= chain.links == 1 or not chain.controls.unit_vectors()
        scales = _scales(K, B, yy, R)
        self._solver = SaddlePointSolver(blocks, *scales, options, may_skip_pivots=is_small)
        self._diagonal: Vector | None = None
        # Whether the present factors have shown that they need no refinement.
        self._is_exact = False

    def inverse(self, diagonal: Vector) -> Map:
        if self._diagonal is None or anywhere(self._comm, diagonal != self._diagonal):
            self._solver.set_diagonal(diagonal)
            self._diagonal, self._is_exact = diagonal, False
        nothing = self._padded(np.zeros(self._size))

        def solve(force: Vector) -> Vector:
            if self._is_exact:
                return self._solver.response(force)
            before = self._solver.iterations
            found = self._solver.solve(nothing, nothing, force)
            self._require_numbers(found.u)
            self._is_exact = found.trusted and self._solver.iterations == before + 1
            return found.u

        return solve

    def inverse_with_state(
        self, diagonal: Vector, of_state: Vector
    ) -> Callable[[Vector, Vector], tuple[Vector, Vector]]:
        self._solver.set_diagonal(diagonal, self._padded(of_state))
        self._diagonal = None

        def solve(force: Vector, on_state: Vector) -> tuple[Vector, Vector]:
            found = self._solver.solve(self._padded(0 * on_state), self._padded(on_state), force)
            self._require_numbers(found.u)
            return found.u, found.y[: self._size]

        return solve

    def _require_numbers(self, values: Vector) -> None:
        if anywhere(self._comm, ~np.isfinite(values)):
            raise LinearSolveError("the control_direct_ solver failed on the optimality system")

    def _padded(self, values: Vector) -> Vector:
        return np.append(values, self._border)


def _scales(
    K: PETSc.Mat, B: PETSc.Mat, yy: PETSc.Mat, R: PETSc.Mat
) -> tuple[Vector, Vector, Vector]:
    """Units in which K's entries are about 1, and the two couplings of y and p equally weak."""
    rows, columns = matrices.equilibration(K)
    reach = Operator(matrices.with_entries(B, np.square)).transposed(rows**2)
    weights = np.abs(matrices.diagonal_of(yy)) * columns**2
    sums = [weights.sum(), (weights > 0).sum(), reach.sum(), np.abs(matrices.diagonal_of(R)).sum()]
    weight, count, all_reach, own = total(K.comm.tompi4py(), sums)
    weight = weight / count if weight else own / (all_reach or 1.0) or 1.0
    through_state = weight * all_reach
    weakness = np.sqrt(through_state / (own + through_state)) if through_state else 1.0
    balance = np.sqrt(min(weakness, 1e-2) / weight)
    curvature = np.where(reach > 0, reach, all_reach / R.getSize()[0] or 1.0) / balance**2
    return columns * balance, rows / balance, curvature
