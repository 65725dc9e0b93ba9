"""Prolongation and coarsening between a mesh and its refinement, from topology alone: no cell is searched for."""

import numpy as np
from firedrake.petsc import PETSc

from .. import _internals
from ..parallel import anywhere
from .cells import CellMatrices, Cells, Halo, width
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
        # Corners repeat to fill a row, so that every node is the mean of equally many.
        corners = np.array([np.resize(entity, fine.kernels.corners) for entity in entities])
        self._corners = coarse.nodes.ravel()[parents[:, None] * np.int64(vertices) + corners[origins]]
        self._kept = origins < vertices
        ghosts = np.arange(coarse.size, coarse.global_numbers.size)
        self._halos = {width: Halo(coarse, ghosts, width) for width in (1, 2)} if fine.comm.size > 1 else {}

    def add_prolonged(self, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        halo = self._halos.get(width(values))
        if halo:
            halo.begin_fetch(values)
            halo.end_fetch()
        self.fine.kernels(f"prolong{width(values)}", self.fine.size, self._corners, self.coarse.size, values,
                          halo and halo.incoming, out)
        return out

    def prolong(self, values: np.ndarray) -> np.ndarray:
        return self.add_prolonged(values, np.zeros(self.fine.size))

    def restrict(self, dual: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.coarse.size) if out is None else out
        out.fill(0)
        halo = self._halos.get(width(dual))
        if halo:
            halo.outgoing.fill(0)
        self.fine.kernels(f"restrict{width(dual)}", self.fine.size, self._corners, self.coarse.size, out,
                          halo and halo.outgoing, dual)
        if halo:
            halo.send(out, PETSc.InsertMode.ADD_VALUES)
        return out

    def inject(self, values: np.ndarray) -> np.ndarray:
        """The values at the vertices that both meshes have."""
        infinite = np.isinf(values)
        out = self.restrict(np.where(self._kept & ~infinite, values, 0.0))
        if anywhere(self.fine.comm, infinite):
            signs = self.restrict(np.where(self._kept & infinite, np.sign(values), 0.0))
            out[signs != 0] = np.inf * signs[signs != 0]
        return out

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
                     np.flatnonzero(self.inject(np.where(fine.free, 0.0, 1.0))))

    def coarse_data(self, fine: Level, coarse: Level) -> Data:
        data, values = fine.data, np.zeros(fine.size)
        values[fine.fixed] = data.boundary_values
        return Data(self.restrict(data.target), data.target_squared, self.restrict(data.load),
                    self.inject(values)[coarse.fixed], self.inject(data.lower), self.inject(data.upper))
