"""The optimality system of one mesh, and solves with the Hessian by factorising it whole."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.engines.forms.linear.operators import bordered, fixed_diagonal
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import Operator, added, product, scaled, transpose
from madmm_fd.linear.saddle_point import SaddlePointSolution, SaddlePointSolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Models, Sizes


@dataclass
class OptimalityBlocks:
    """Of the symmetric system for the control, the prices, the state and the adjoint:

        [ R   Cuᵀ  Yᵀ  Bᵀ ]
        [ Cu  0    Cy  0  ]
        [ Y   Cyᵀ  H   Kᵀ ]
        [ B   0    K   0  ]

    The state is 0 at its fixed entries, and what the control puts there is part of the first
    column. A null space adds a few unknowns to the state. Cu and Cy are there only with rows.
    """

    K: PETSc.Mat
    B: PETSc.Mat
    H: PETSc.Mat
    Y: PETSc.Mat | None
    R: PETSc.Mat
    Cy: PETSc.Mat | None = None
    Cu: PETSc.Mat | None = None

    @classmethod
    def of(cls, part: StatePart, own: PETSc.Mat, *, with_rows: bool = False) -> "OptimalityBlocks":
        """For G + `own`."""
        here, second, chain, comm = part.here, part.second, part.chain, part.chain.comm
        is_free, E = chain.is_free, here.lifting and here.lifting.matrix
        fixed = matrices.diagonal_matrix(comm, fixed_diagonal(here.state_matrix, is_free))
        K = bordered(chain, added(scaled(here.state_matrix, is_free, is_free), fixed))
        size, free = K.getLocalSize()[0], np.flatnonzero(is_free)
        # It takes a state's free entries to K's unknowns.
        pick = matrices.selection(comm, (size, chain.size), free, free)
        lifted, across = product(second.yy, E), product(transpose(E), second.yu)
        blocks = cls(
            K=K,
            B=product(pick, part.loads) or matrices.zero_matrix(comm, (size, chain.controls.size)),
            H=added(
                product(pick, second.yy, transpose(pick)),
                matrices.diagonal_matrix(comm, np.zeros(size)),
            ),
            Y=product(pick, added(second.yu, lifted)),
            R=added(own, second.uu, product(transpose(E), lifted), across, transpose(across)),
        )
        if with_rows:
            by_state, by_control = here.of_rows()
            blocks.Cy = product(by_state, transpose(pick))
            blocks.Cu = added(by_control, product(by_state, E))
        return blocks

    @property
    def has_rows(self) -> bool:
        return self.Cy is not None or self.Cu is not None


class OptimalitySystem:
    """With rows, their prices count as further controls."""

    def __init__(self, chain: Chain, blocks: OptimalityBlocks, options: Options) -> None:
        K, B, H, Y, R = blocks.K, blocks.B, blocks.H, blocks.Y, blocks.R
        self._comm, self._nothing, step = chain.comm, np.zeros(K.getLocalSize()[0]), chain.step
        table = [[K, None, B], [H, transpose(K), Y], [transpose(Y), transpose(B), R]]
        state_scale, adjoint_scale, curvature = _scales(K, B, H, R)
        if blocks.has_rows:
            for line, block in zip(table, (None, blocks.Cy, blocks.Cu)):
                line.append(transpose(block))
            zeros = matrices.diagonal_matrix(chain.comm, np.zeros(chain.constraints.size))
            table.append([blocks.Cy, None, blocks.Cu, zeros])
            reach = squared(blocks.Cy, state_scale**2)
            reach += squared(blocks.Cu, 1 / (curvature + np.abs(matrices.diagonal_of(R))))
            curvature = np.append(curvature, -reach)
        is_small = (
            len(step.space) == 1 and step.dimension < 3 and chain.size <= Sizes.unpivoted_optimality
        )
        # PETSc's ordering fills the whole matrix if one number acts on all links.
        is_small &= chain.links == 1 or not chain.controls.unit_vectors()
        self._solver = SaddlePointSolver(
            table,
            state_scale,
            adjoint_scale,
            curvature,
            options,
            may_skip_pivots=is_small and not blocks.has_rows,
        )
        self._diagonal: Vector | None = None
        # Whether the present factors have shown that they need no refinement.
        self._is_exact = False

    def set_diagonal(self, diagonal: Vector) -> None:
        if self._diagonal is None or anywhere(self._comm, diagonal != self._diagonal):
            self._solver.set_diagonal(diagonal)
            self._diagonal, self._is_exact = diagonal, False

    def solve(self, of_state: Vector, of_adjoint: Vector, force: Vector) -> SaddlePointSolution:
        """From the residuals of the state and the adjoint equation, and a force."""
        found = self._solver.solve(of_state, of_adjoint, force)
        if anywhere(self._comm, ~np.isfinite(found.u)):
            raise LinearSolveError("the control_direct_ solver failed on the optimality system")
        return found

    def inverse(self, diagonal: Vector) -> Map:
        self.set_diagonal(diagonal)

        def solve(force: Vector) -> Vector:
            if self._is_exact:
                return self._solver.response(force)
            before = self._solver.iterations
            found = self.solve(self._nothing, self._nothing, force)
            self._is_exact = found.trusted and self._solver.iterations == before + 1
            return found.u

        return solve


def squared(matrix: PETSc.Mat | None, weights: Vector) -> Vector:
    """The diagonal of matrix × diag(weights) × matrixᵀ, or 0."""
    if matrix is None:
        return np.zeros(1)[0]
    return Operator(matrices.with_entries(matrix, np.square))(weights)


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
    balance = np.sqrt(min(weakness, Models.strongest_coupling) / weight)
    curvature = np.where(reach > 0, reach, all_reach / R.getSize()[0] or 1.0) / balance**2
    return columns * balance, rows / balance, curvature
