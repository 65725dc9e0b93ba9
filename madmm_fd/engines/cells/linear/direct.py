"""The whole optimality system of one mesh, assembled for the interior point method."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import total
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.engines.cells.level import Level
from madmm_fd.engines.cells.linear.operators import assembled_on_all_nodes
from madmm_fd.engines.cells.loops import Cells
from madmm_fd.linear.saddle_point import SaddlePointSolver
from madmm_fd.options.chosen import Options

# The most vertices for which this solver is chosen over one that needs less memory, by dimension.
AFFORDABLE_VERTICES = {1: 10_000_000, 2: 600_000, 3: 70_000}


def factorisation_cost(cells: Cells) -> float | None:
    """In V-cycles, roughly, from the work of nested dissection. None if it is too large."""
    dimension, vertices = cells.mesh.topological_dimension, cells.global_size
    if vertices > AFFORDABLE_VERTICES[dimension]:
        return None
    return max({1: 0.0, 2: vertices**0.5 / 2, 3: vertices / 30}[dimension], 20.0)


class OptimalitySolver:
    """Solves for y, p and u together, with α M plus a diagonal as the control's own Hessian."""

    def __init__(self, level: Level, alpha: float, operator_norm: float, options: Options) -> None:
        self._level = level
        cells, free = level.cells, level.free.astype(float)
        diagonal = level.stiffness_diagonals[:, 0]
        stiffness = assembled_on_all_nodes(cells, level.stiffness.dense(cells.kernels.vertices))
        mass = assembled_on_all_nodes(cells, level.dense_mass(level.control))
        observed = assembled_on_all_nodes(cells, level.dense_observation())
        state_operator = _scaled(stiffness, free, free)
        state_operator.setDiagonal(_vector(stiffness, diagonal))
        everywhere = np.ones(level.size)
        blocks = [
            [state_operator, None, _scaled(mass, -free, everywhere)],
            [_scaled(observed, free, free), state_operator, None],
            [None, _scaled(mass, everywhere, -free), _scaled(mass, alpha * everywhere, everywhere)],
        ]
        # The eigenvalue of S*S for the roughest control at each node, and their geometric mean.
        volumes = level.nodal_volumes
        roughest = (volumes / diagonal) ** 2
        typical = np.exp(total(level.comm, np.log(roughest).sum()) / cells.global_size)
        # This makes the two couplings between y and p equally weak, so K's pivots stay large.
        balance = (typical / (alpha + np.sqrt(typical) * operator_norm + typical)) ** 0.25
        state_scale = balance / np.sqrt(volumes)
        self._solver = SaddlePointSolver(
            blocks,
            state_scale,
            1 / (diagonal * state_scale),
            roughest * volumes / balance**2,
            options,
        )

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def set_diagonal(self, diagonal: np.ndarray, of_state: np.ndarray | None = None) -> None:
        self._solver.set_diagonal(diagonal, of_state)

    def solve(
        self, iterate: Iterate, force: np.ndarray, on_state: np.ndarray | None = None
    ) -> Correction:
        """The response to a force on the control. It also mends the equations of y and p."""
        residuals = self._level.equation_residuals(iterate)
        if on_state is not None:
            residuals.adjoint += on_state * self._level.free
        found = self._solver.solve(residuals.state, residuals.adjoint, force)
        return Correction(found.u, found.y, found.p, found.trusted)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._solver.view(viewer)


def _vector(matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Vec:
    vector = matrix.createVecLeft()
    vector.array_w[:] = values
    return vector


def _scaled(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    scaled = matrix.duplicate(copy=True)
    scaled.diagonalScale(_vector(matrix, rows), _vector(matrix, columns))
    return scaled
