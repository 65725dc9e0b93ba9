"""The whole optimality system of one mesh, assembled for the interior point method."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import total
from madmm_fd.contract.iterate import Correction, Iterate, LinearSolveError
from madmm_fd.engines.cells.level import Level
from madmm_fd.engines.cells.linear.operators import assembled_on_all_nodes
from madmm_fd.engines.cells.loops import Cells
from madmm_fd.linear.matrices import added, diagonal_matrix, scaled
from madmm_fd.linear.saddle_point import SaddlePointSolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import CoupledSolves, Interior, Sizes


def factorisation_cost(cells: Cells) -> float | None:
    """In V-cycles, roughly, from the work of nested dissection. None if it is too large."""
    dimension, vertices = cells.mesh.topological_dimension, cells.global_size
    if vertices > Sizes.direct_optimality[dimension]:
        return None
    power, divisor = CoupledSolves.factorisation_cycles[dimension]
    return max(vertices**power / divisor, CoupledSolves.least_factorisation_cycles)


class OptimalitySolver:
    """A `madmm_fd.contract.quadratic.DirectSolver`, for y, p and u together."""

    def __init__(self, level: Level, alpha: float, operator_norm: float, options: Options) -> None:
        self._level, self._holds_control = level, False
        self._regularisation = 0.0 if alpha else Interior.regularisation * operator_norm**2
        cells, free = level.cells, level.free.astype(float)
        diagonal = level.stiffness_diagonals[:, 0]
        stiffness = assembled_on_all_nodes(cells, level.stiffness.dense(cells.kernels.vertices))
        mass = assembled_on_all_nodes(cells, level.dense_mass(level.control))
        observed = assembled_on_all_nodes(cells, level.dense_observation())
        state_operator = scaled(stiffness, free, free)
        state_operator = added(state_operator, diagonal_matrix(level.comm, (1 - free) * diagonal))
        blocks = [
            [state_operator, None, scaled(mass, -free)],
            [scaled(observed, free, free), state_operator, None],
            [None, scaled(mass, 1.0, -free), scaled(mass, alpha)],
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
        self._solver.set_diagonal(diagonal + self._regularisation * self._level.lumped, of_state)
        self._holds_control = False

    def solve(
        self, iterate: Iterate, force: np.ndarray, on_state: np.ndarray | None = None
    ) -> Correction:
        residuals = self._level.equation_residuals(iterate)
        if on_state is not None:
            residuals.adjoint += on_state * self._level.free
        found = self._solver.solve(residuals.state, residuals.adjoint, force)
        if not found.trusted:
            raise LinearSolveError("the control_direct_ solver left a large residual")
        return Correction(found.u, found.y, found.p, True)

    def follow(self, iterate: Iterate, on_state: np.ndarray | None = None) -> None:
        if not self._holds_control:
            self.set_diagonal(np.full(iterate.u.size, np.inf))
            self._holds_control = True
        self.solve(iterate, 0 * iterate.u, on_state).add_to(iterate)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._solver.view(viewer)
