"""Prolongation and coarsening between a mesh and its refinement, from topology alone: no cell is searched for."""

import numpy as np
from firedrake.petsc import PETSc

from .. import _internals
from ..parallel import anywhere
from .cells import CellMatrices, Cells
from .level import Data, Level


class NotNestedError(Exception):
    """The fine mesh is not a regular refinement of the coarse one, rank by rank."""


def _indices(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=PETSc.IntType)


class Transfer:
    """Each fine vertex is the centre of a coarse vertex, edge, face or cell, and takes the mean of its corners."""

    def __init__(self, coarse: Cells, fine: Cells, refinement: _internals.Refinement | None) -> None:
        self.coarse, self.fine = coarse, fine
        if anywhere(fine.comm, refinement is None):
            raise NotNestedError
        assert refinement is not None
        self.parents = _indices(refinement.parent_cells)
        if anywhere(fine.comm, (self.parents < 0) | (self.parents >= coarse.count)):
            raise NotNestedError
        vertices, entities = fine.kernels.vertices, _internals.closure_vertices(fine.mesh)
        self._weights = np.array([np.isin(np.arange(vertices), corners) / len(corners) for corners in entities])
        self._origins = np.empty(fine.nodes.shape, dtype=np.int8)
        fine.kernels("find_origins", fine.count, self.parents, _indices(refinement.parent_points),
                     _indices(refinement.fine_closures), _indices(refinement.coarse_closures), self._origins)
        # One place where each owned node occurs among the cells' vertices.
        place = np.full(fine.global_numbers.size, -1)
        place[fine.nodes.ravel()] = np.arange(fine.nodes.size)
        place = place[:fine.size]
        if anywhere(fine.comm, (place < 0).any() or (self._origins < 0).any()):
            raise NotNestedError
        origins, parents = self._origins.ravel()[place], self.parents[place // vertices]
        used = (self._weights > 0)[origins]
        counts = np.array([len(corners) for corners in entities])[origins]
        self._matrix = self._from_rows(counts, coarse.global_numbers[coarse.nodes[parents][used]],
                                       np.repeat(1 / counts, counts), 1)
        self._kept = origins < vertices

    def _from_rows(self, counts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> PETSc.Mat:
        sizes = [(cells.size * width, cells.global_size * width) for cells in (self.fine, self.coarse)]
        starts = np.concatenate([[0], np.cumsum(counts)])
        return PETSc.Mat().createAIJ(sizes, bsize=width, csr=(_indices(starts), _indices(columns), values),
                                     comm=self.fine.comm)

    def prolong(self, values: np.ndarray) -> np.ndarray:
        out = np.empty(self.fine.size)
        self._matrix.mult(self.coarse.vector(values), self.fine.vector(out))
        return out

    def restrict(self, dual: np.ndarray) -> np.ndarray:
        out = np.empty(self.coarse.size)
        self._matrix.multTranspose(self.fine.vector(dual), self.coarse.vector(out))
        return out

    def inject(self, values: np.ndarray) -> np.ndarray:
        """The values at the vertices that both meshes have."""
        infinite = np.isinf(values)
        out = self.restrict(np.where(self._kept & ~infinite, values, 0.0))
        if anywhere(self.fine.comm, infinite):
            signs = self.restrict(np.where(self._kept & infinite, np.sign(values), 0.0))
            out[signs != 0] = np.inf * signs[signs != 0]
        return out

    def pair_matrix(self, fine: Level, coarse: Level) -> PETSc.Mat:
        """The prolongation of interleaved (y, p) corrections, which vanish at fixed nodes."""
        masked = self._matrix.copy()
        masked.diagonalScale(self.fine.vector(1 - _mask(fine)), self.coarse.vector(1 - _mask(coarse)))
        starts, columns, values = masked.getValuesCSR()
        counts = np.diff(starts)
        first = np.arange(columns.size) + np.repeat(starts[:-1], counts)
        second = first + np.repeat(counts, counts)
        pair_columns, pair_values = np.empty(2 * columns.size, dtype=PETSc.IntType), np.empty(2 * columns.size)
        pair_columns[first], pair_columns[second] = 2 * columns, 2 * columns + 1
        pair_values[first] = pair_values[second] = values
        return self._from_rows(np.repeat(counts, 2), pair_columns, pair_values, 2)

    def sum_cells(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.parents, values, minlength=self.coarse.count).astype(float, copy=False)

    def _galerkin(self, matrices: CellMatrices) -> CellMatrices:
        count = self.coarse.count
        out = CellMatrices(np.zeros((count, matrices.edges.shape[1])),
                           None if matrices.sums is None else np.zeros((count, matrices.sums.shape[1])))
        self.fine.kernels("coarsen", self.fine.count, self.parents, self._origins, self._weights, matrices.edges,
                          matrices.sums, out.edges, out.sums)
        return out

    def coarse_level(self, fine: Level) -> Level:
        """The Galerkin restriction of the operators, which sees every detail of the fine coefficients."""
        volumes = self.sum_cells(fine.volumes)
        unit_mass = None
        if fine.unit_mass is not None:
            unit_mass = self._galerkin(fine.unit_mass.scaled(fine.volumes)).scaled(1 / volumes)
        control, observation = (volumes if weights is fine.volumes else self.sum_cells(weights)
                                for weights in (fine.control, fine.observation))
        return Level(self.coarse, self._galerkin(fine.stiffness), volumes, unit_mass, control, observation,
                     np.flatnonzero(self.inject(_mask(fine))))

    def coarse_data(self, fine: Level, coarse: Level) -> Data:
        data, values = fine.data, np.zeros(fine.size)
        values[fine.fixed] = data.boundary_values
        return Data(self.restrict(data.target), data.target_squared, self.restrict(data.load),
                    self.inject(values)[coarse.fixed], self.inject(data.lower), self.inject(data.upper))


def _mask(level: Level) -> np.ndarray:
    mask = np.zeros(level.size)
    mask[level.fixed] = 1
    return mask
