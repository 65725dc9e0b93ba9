"""The discrete problem on one mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import Equations
from madmm_fd.engines.cells.kernels import CellRange
from madmm_fd.engines.cells.loops import Cells
from madmm_fd.engines.cells.matrices import CellMatrices, ListedMatrices
from madmm_fd.statement.nodes import Bounds


@dataclass
class Loads:
    #: ∫ y_d φ and ∫ y_d² over the observation region, plus Σ w d φ and Σ w d² over the points.
    target: Vector
    target_squared: float
    #: ∫ f φ, and the boundary fluxes.
    source: Vector


@dataclass
class Data:
    """What a sweep changes without touching the operators."""

    loads: Loads
    #: At the fixed nodes.
    boundary_values: Vector
    #: Both are 0 outside the control region.
    lower: Vector
    upper: Vector
    state_bounds: Bounds | None


class Level:
    """The actions of the stiffness matrix K and of the two regions' mass matrices.

    A cell's mass matrix is its entry in `control` or `observation` times `unit_mass`, which is None
    on straight simplices, where it is the same for all cells. The observation matrix also has the
    measured `points`, which are None on every rank or on none.
    """

    data: Data

    def __init__(
        self,
        cells: Cells,
        stiffness: CellMatrices,
        volumes: np.ndarray,
        unit_mass: CellMatrices | None,
        control: np.ndarray,
        observation: np.ndarray,
        fixed: np.ndarray,
        points: ListedMatrices | None,
    ) -> None:
        self.cells = cells
        self.kernels = cells.kernels
        self.comm = cells.comm
        self.size = cells.size
        self.stiffness, self.volumes, self.unit_mass = stiffness, volumes, unit_mass
        self.control, self.observation, self.fixed = control, observation, fixed
        self.lumped = self.mass(np.ones(self.size))
        self.lumped_observation = (
            self.lumped if observation is control else self.mass(np.ones(self.size), observation)
        )
        self.points = points
        if points is not None:
            self.lumped_observation = self.lumped_observation + self.lumped_listed(points)
        self.controlled = self.lumped > 0
        self.free = np.ones(self.size, dtype=bool)
        self.free[fixed] = False
        self.uncontrolled = np.flatnonzero(~self.controlled)
        self.inverse_lumped = np.divide(
            1, self.lumped, out=np.zeros(self.size), where=self.controlled
        )
        self.dofs = round(total(self.comm, self.size - fixed.size))
        dimension = cells.mesh.topological_dimension
        # The spectrum of W⁻¹M, with W the lumped mass, reaches from here to 1.
        self.lowest_mass_eigenvalue = 1 / (
            dimension + 2 if cells.kernels.vertices == dimension + 1 else 3**dimension
        )

    def mass(
        self, values: np.ndarray, weights: np.ndarray | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """M values, on the control region unless other cell weights are given."""
        weights = self.control if weights is None else weights

        def kernel(cells: CellRange, source: np.ndarray, target: np.ndarray) -> None:
            self.kernels.mass(cells, source, target, weights, self.unit_mass)

        return self.cells.loop(kernel, values, np.empty(self.size) if out is None else out)

    def listed(self, matrices: ListedMatrices, values: Vector) -> Vector:
        def kernel(cells: CellRange, source: np.ndarray, target: np.ndarray) -> None:
            self.kernels.listed(cells, source, target, matrices, 1.0, width=1)

        return self.cells.loop(kernel, values, np.empty(self.size))

    def lumped_listed(self, matrices: ListedMatrices) -> Vector:
        """The absolute row sums, which bound the matrices from above."""
        absolute = ListedMatrices(matrices.cells, np.abs(matrices.entries))
        return self.listed(absolute, np.ones(self.size))

    def observed(self, state: Vector) -> Vector:
        """M_observation state."""
        product = self.mass(state, self.observation)
        return product if self.points is None else product + self.listed(self.points, state)

    def coupled(
        self,
        pairs: np.ndarray,
        out: np.ndarray,
        control: np.ndarray,
        scales: np.ndarray,
        penalty: ListedMatrices | None = None,
    ) -> np.ndarray:
        """[K, scales[0] M_control; scales[1] M_observation, K] pairs, with no node fixed.

        The penalty is added to M_observation.
        """

        def kernel(cells: CellRange, source: np.ndarray, target: np.ndarray) -> None:
            self.kernels.coupled(
                cells,
                source,
                target,
                self.stiffness,
                control,
                self.observation,
                self.unit_mass,
                scales,
            )
            for matrices in filter(None, (self.points, penalty)):
                self.kernels.listed(cells, source, target, matrices, scales[1], width=2)

        return self.cells.loop(kernel, pairs, out)

    def residuals(
        self, iterate: Iterate, out: np.ndarray, work: np.ndarray, adjoint_scale: float = 1.0
    ) -> np.ndarray:
        """Of the state and adjoint equations, in the two columns of `out`. `work` is as large."""
        loads = self.data.loads
        self.kernels.interleave(iterate.y, iterate.p, work)
        self.coupled(work, out, self.control, np.array([0.0, 1.0]))
        self.kernels.subtract_from_loads(
            self.mass(iterate.u), loads.source, loads.target, adjoint_scale, out
        )
        out[self.fixed] = 0
        return out

    def equation_residuals(self, iterate: Iterate) -> Equations:
        out, work = np.empty((2, self.size, 2))
        return Equations(*self.residuals(iterate, out, work).T)

    @cached_property
    def stiffness_diagonals(self) -> np.ndarray:
        """Two columns: the diagonal of K, and its cells' absolute row sums, which bound K."""

        def kernel(cells: CellRange, source: np.ndarray, target: np.ndarray) -> None:
            self.kernels.diagonals(cells, target, self.stiffness)

        return self.cells.loop(kernel, np.zeros((self.size, 2)), np.empty((self.size, 2)))

    @cached_property
    def nodal_volumes(self) -> Vector:
        """The lumped mass of the whole domain."""
        return self.mass(np.ones(self.size), self.volumes)

    @cached_property
    def contrast(self) -> float:
        """The ratio of the largest diagonal entry of K to the smallest."""
        diagonal = self.stiffness_diagonals[:, 0]
        return largest(self.comm, diagonal) / -largest(self.comm, -diagonal)

    def dense_mass(self, weights: np.ndarray) -> np.ndarray:
        vertices = self.cells.kernels.vertices
        unit = (
            (1 + np.eye(vertices)) / (vertices * (vertices + 1))
            if self.unit_mass is None
            else self.unit_mass.dense(vertices)
        )
        return weights[:, None, None] * unit

    def dense_observation(self, penalty: ListedMatrices | None = None) -> np.ndarray:
        dense = self.dense_mass(self.observation)
        for matrices in filter(None, (self.points, penalty)):
            matrices.add_to(dense)
        return dense

    def norm(self, values: np.ndarray) -> float:
        """The L² norm on the control region."""
        return float(np.sqrt(max(total(self.comm, values @ self.mass(values)), 0)))
