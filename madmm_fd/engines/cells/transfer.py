"""Prolongation and coarsening between a mesh and its refinement. No cell is searched for."""

from math import log

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere, largest
from madmm_fd.engines.cells.kernels import Stencil
from madmm_fd.engines.cells.level import Data, Level, Loads
from madmm_fd.engines.cells.loops import Cells, Halo, width
from madmm_fd.engines.cells.matrices import CellMatrices, ListedMatrices
from madmm_fd.statement.nodes import Bounds
from madmm_fd.tuning import CoupledSolves


class NotNestedError(Exception):
    """The fine mesh is not a regular refinement of the coarse one, rank by rank."""


def _corner_points(cells: Cells) -> np.ndarray:
    """The coordinates of each simplex's vertices. Each cell has its own, for periodic meshes."""
    space = fd.VectorFunctionSpace(cells.mesh, "DG", 1, variant="equispaced")
    points = fd.Function(space).interpolate(cells.mesh.coordinates).dat.data_ro
    return points.reshape(-1, cells.mesh.geometric_dimension)[internals.cell_nodes(space)]


class CellTransfer:
    """A fine vertex takes a mean of the corners of its coarse vertex, edge, face or cell.

    After one refinement it is the centre. Where cells were refined repeatedly, coordinates tell.
    """

    def __init__(self, coarse: Cells, fine: Cells, refinement: internals.Refinement | None) -> None:
        self.coarse, self.fine, comm = coarse, fine, fine.comm
        if anywhere(comm, refinement is None):
            raise NotNestedError
        assert refinement is not None
        self.parents = np.ascontiguousarray(refinement.parent_cells, dtype=PETSc.IntType)
        if anywhere(comm, (self.parents < 0) | (self.parents >= coarse.count)):
            raise NotNestedError
        # For each vertex of each fine cell, the entity of its parent that it came from.
        self._origins = fine.kernels.find_origins(refinement)
        place = fine.places()
        if anywhere(comm, (place < 0).any() or (self._origins < 0).any()):
            raise NotNestedError
        self._kept = self._origins.ravel()[place] < fine.kernels.vertices

        self.children = np.bincount(self.parents, minlength=coarse.count)
        fewest, most = -largest(comm, -1.0 * self.children), largest(comm, 1.0 * self.children)
        split = 2**fine.mesh.topological_dimension
        #: How often the step halved every cell, or None if it refined some more than others.
        self.halvings = round(log(fewest, split)) if split <= fewest and most < 2 * fewest else None

        ghosts = np.arange(coarse.size, coarse.global_numbers.size)
        self._stencil = self._new_stencil(place, ghosts.size, is_repeated=most > split)
        self._halos = (
            {width: Halo(coarse, ghosts, width) for width in (1, 2)} if comm.size > 1 else {}
        )

    def _new_stencil(self, place: np.ndarray, ghosts: int, is_repeated: bool) -> Stencil:
        """Also sets the weights that `coarsen` interpolates with."""
        coarse, kernels, vertices = self.coarse, self.fine.kernels, self.fine.kernels.vertices
        entities = internals.closure_vertices(self.fine.mesh)
        parents = self.parents[place // vertices]
        self._weights = np.array(
            [np.isin(np.arange(vertices), corners) / len(corners) for corners in entities]
        )
        if is_repeated:
            if not self.fine.mesh.ufl_cell().is_simplex:
                raise NotNestedError
            self._weights = self._barycentric(self._weights[self._origins] > 0)
            shares = self._weights.reshape(-1, vertices)[place]
            return Stencil(coarse.nodes[parents], shares, coarse.size, ghosts)
        # Corners repeat to fill a row, so that every node is the mean of equally many.
        rows = np.array([np.resize(entity, kernels.corners) for entity in entities])
        places = parents[:, None] * np.int64(vertices) + rows[self._origins.ravel()[place]]
        return Stencil(coarse.nodes.ravel()[places], None, coarse.size, ghosts)

    def _barycentric(self, involved: np.ndarray) -> np.ndarray:
        """Where a fine cell's vertices lie in its parent, as shares of the `involved` corners."""
        parent, child = _corner_points(self.coarse)[self.parents], _corner_points(self.fine)
        edges = parent[:, 1:] - parent[:, :1]
        along = (child - parent[:, :1]) @ np.linalg.pinv(edges)
        shares = np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2)
        # A vertex that was moved, as onto a curved boundary, may lie a little outside.
        shares = np.clip(shares, CoupledSolves.least_corner_share, 1) * involved
        return shares / shares.sum(axis=2, keepdims=True)

    def add_prolonged(self, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        halo = self._halos.get(width(values))
        if halo:
            halo.begin_fetch(values)
            halo.end_fetch()
        self.fine.kernels.prolong(self._stencil, values, halo.incoming if halo else None, out)
        return out

    def prolong(self, values: np.ndarray) -> np.ndarray:
        return self.add_prolonged(values, np.zeros(self.fine.size))

    def restrict(self, dual: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.coarse.size) if out is None else out
        out.fill(0)
        halo = self._halos.get(width(dual))
        if halo:
            halo.outgoing.fill(0)
        self.fine.kernels.restrict(self._stencil, out, halo.outgoing if halo else None, dual)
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
        return np.bincount(self.parents, values, minlength=self.coarse.count).astype(
            float, copy=False
        )

    def _galerkin(self, matrices: CellMatrices) -> CellMatrices:
        count = self.coarse.count
        out = CellMatrices(
            np.zeros((count, matrices.edges.shape[1])),
            None if matrices.sums is None else np.zeros((count, matrices.sums.shape[1])),
        )
        origins = self._origins if self._stencil.shares is None else None
        self.fine.kernels.coarsen(self.parents, origins, self._weights, matrices, out)
        return out

    def coarse_listed(self, fine: ListedMatrices) -> ListedMatrices:
        """The Galerkin restriction."""
        vertices = self.fine.kernels.vertices
        if self._stencil.shares is None:
            weights = self._weights[self._origins[fine.cells]]
        else:
            weights = self._weights.reshape(-1, vertices, vertices)[fine.cells]
        entries = weights.transpose(0, 2, 1) @ fine.entries @ weights
        return ListedMatrices(self.parents[fine.cells].astype(np.int64), entries).merged()

    def coarse_level(self, fine: Level) -> Level:
        """The operators' Galerkin restriction, which sees all detail of the coefficients."""
        volumes = self.sum_cells(fine.volumes)
        unit_mass = None
        if fine.unit_mass is not None:
            unit_mass = self._galerkin(fine.unit_mass.scaled(fine.volumes)).scaled(1 / volumes)
        control, observation = (
            volumes if weights is fine.volumes else self.sum_cells(weights)
            for weights in (fine.control, fine.observation)
        )
        return Level(
            self.coarse,
            self._galerkin(fine.stiffness),
            volumes,
            unit_mass,
            control,
            observation,
            np.flatnonzero(self.inject(np.where(fine.free, 0.0, 1.0))),
            None if fine.points is None else self.coarse_listed(fine.points),
        )

    def coarse_data(self, fine: Level, coarse: Level) -> Data:
        data, values = fine.data, np.zeros(fine.size)
        values[fine.fixed] = data.boundary_values
        target, source = self.restrict(data.loads.target), self.restrict(data.loads.source)
        bounds = data.state_bounds
        return Data(
            loads=Loads(target, data.loads.target_squared, source),
            boundary_values=self.inject(values)[coarse.fixed],
            lower=self.inject(data.lower),
            upper=self.inject(data.upper),
            state_bounds=bounds and Bounds(self.inject(bounds.lower), self.inject(bounds.upper)),
        )
