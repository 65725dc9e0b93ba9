"""The discrete problem on one mesh."""
from dataclasses import dataclass
from functools import cached_property
from math import ceil, log

import numpy as np

from ..parallel import largest, total
from .cells import CellMatrices, Cells


@dataclass
class Data:
    """What a sweep changes without touching the operators."""
    target: np.ndarray           # ∫ y_d φ over the observation region
    target_squared: float        # ∫ y_d² there
    load: np.ndarray             # ∫ f φ, and the boundary fluxes
    boundary_values: np.ndarray  # at the fixed nodes
    lower: np.ndarray            # both are 0 outside the control region
    upper: np.ndarray
    version: object = None       # differs whenever the data or the operators do


class Level:
    """The actions of the stiffness matrix K and of the two regions' mass matrices, from cell matrices.

    A cell's mass matrix is its entry in `control` or `observation` times `unit_mass`, which is None on
    straight simplices, where it is the same for all cells.
    """

    data: Data

    def __init__(self, cells: Cells, stiffness: CellMatrices, volumes: np.ndarray, unit_mass: CellMatrices | None,
                 control: np.ndarray, observation: np.ndarray, fixed: np.ndarray) -> None:
        self.cells, self.kernels, self.comm, self.size = cells, cells.kernels, cells.comm, cells.size
        #: Scratch space, which any method here but `mass` and `coupled` may overwrite.
        self.work = np.empty((2, self.size))
        self.stiffness, self.volumes, self.unit_mass = stiffness, volumes, unit_mass
        self.control, self.observation, self.fixed = control, observation, fixed
        self._unit = (None, None) if unit_mass is None else (unit_mass.edges, unit_mass.sums)
        self.lumped = self.mass(np.ones(self.size))
        self.lumped_observation = self.lumped if observation is control else self.mass(np.ones(self.size), observation)
        self.controlled = self.lumped > 0
        self.free = np.ones(self.size, dtype=bool)
        self.free[fixed] = False
        self.uncontrolled = np.flatnonzero(~self.controlled)
        self.inverse_lumped = np.divide(1, self.lumped, out=np.zeros(self.size), where=self.controlled)
        self.dofs = round(total(self.comm, self.size - fixed.size))
        dimension = cells.mesh.topological_dimension
        # The spectrum of W⁻¹M, with W the lumped mass, reaches from here to 1.
        self.lowest_mass_eigenvalue = 1 / (dimension + 2 if cells.kernels.vertices == dimension + 1 else 3**dimension)

    def mass(self, values: np.ndarray, weights: np.ndarray | None = None, out: np.ndarray | None = None) -> np.ndarray:
        """M values, on the control region unless other cell weights are given."""
        weights = self.control if weights is None else weights
        return self.cells.loop("mass", values, np.empty(self.size) if out is None else out, weights, *self._unit)

    def coupled(self, pairs: np.ndarray, out: np.ndarray, control: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """[K, scales[0] M_control; scales[1] M_observation, K] pairs, without boundary conditions."""
        return self.cells.loop("coupled", pairs, out, self.stiffness.edges, self.stiffness.sums, control,
                               self.observation, *self._unit, scales)

    def residuals(self, u: np.ndarray, y: np.ndarray, p: np.ndarray, out: np.ndarray, work: np.ndarray,
                  adjoint_scale: float = 1.0) -> np.ndarray:
        """The residuals of the state and adjoint equations, in the two columns of `out`. `work` is as large."""
        self.kernels("interleave", self.size, y, p, work)
        self.coupled(work, out, self.control, np.array([0.0, 1.0]))
        self.kernels("subtract_from_loads", self.size, self.mass(u, out=self.work[0]), self.data.load,
                     self.data.target, float(adjoint_scale), out)
        out[self.fixed] = 0
        return out

    @cached_property
    def stiffness_diagonals(self) -> np.ndarray:
        """Two columns: the diagonal of K, and its cells' absolute row sums, which bound K from above."""
        return self.cells.loop("diagonals", None, np.empty((self.size, 2)), self.stiffness.edges, self.stiffness.sums)

    @cached_property
    def contrast(self) -> float:
        """The ratio of the largest diagonal entry of K to the smallest."""
        diagonal = self.stiffness_diagonals[:, 0]
        return largest(self.comm, diagonal) / -largest(self.comm, -diagonal)

    def dense_mass(self, weights: np.ndarray) -> np.ndarray:
        vertices = self.cells.kernels.vertices
        unit = ((1 + np.eye(vertices)) / (vertices * (vertices + 1)) if self.unit_mass is None
                else self.unit_mass.dense(vertices))
        return weights[:, None, None] * unit

    def norm(self, values: np.ndarray) -> float:
        """The L² norm on the control region."""
        return float(np.sqrt(max(total(self.comm, values @ self.mass(values, out=self.work[0])), 0)))

    def shrink_and_clip(self, values: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
        """Moves values toward zero by the threshold and then into the bounds, in place."""
        if np.any(threshold):
            values -= np.clip(values, -threshold, threshold)
        np.maximum(values, self.data.lower, out=values)
        return np.minimum(values, self.data.upper, out=values)

    def project(self, values: np.ndarray, threshold: float, z: np.ndarray, reduction: float) -> np.ndarray:
        """Minimises ½‖z − values‖² + threshold Σ wᵢ |zᵢ| within the bounds, by projected Jacobi sweeps.

        They shrink the error of z by `reduction`, in place. The mass matrix is consistent, so a clip would not do.
        """
        damping = 2 / (1 + self.lowest_mass_eigenvalue)
        force, difference = self.work
        np.subtract(values, z, out=difference)
        for _ in range(ceil(log(reduction) / log(damping - 1))):
            self.kernels("sweep", self.size, self.mass(difference, out=force), self.inverse_lumped, damping,
                         float(damping * threshold), self.data.lower, self.data.upper, values, z, difference)
        return z

    def unbalanced(self, force: np.ndarray, z: np.ndarray, beta: float) -> float:
        """This rank's part of the squared distance from a dual vector to the subdifferential of bounds and L¹ term."""
        out = np.empty(1)
        self.kernels("unbalanced", self.size, force, self.lumped, self.inverse_lumped, float(beta), self.data.lower,
                     self.data.upper, z, out)
        return out[0]
