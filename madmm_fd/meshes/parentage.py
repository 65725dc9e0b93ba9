"""How the cells of a refined mesh lie in their parents, and functions carried down by that."""

import firedrake as fd
import numpy as np

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere


class Parentage:
    """For `all_meshes(hierarchy)[index]`, none of whose cells was refined more than once.

    No cell is searched for, so the meshes' coordinates do not matter.
    """

    def __init__(self, hierarchy: fd.HierarchyBase, index: int) -> None:
        self.coarse, self.fine = internals.all_meshes(hierarchy)[index - 1 : index + 1]
        refinement = internals.refinement(hierarchy, index)
        assert refinement is not None
        self._refinement = refinement
        #: For each owned cell, its cell in the coarse mesh.
        self.parents = refinement.parent_cells
        self._stencils: dict[object, tuple[np.ndarray, np.ndarray]] = {}

    def inherited(self, function: fd.Function) -> fd.Function:
        """The same Lagrange or discontinuous function, on the fine mesh. Collective."""
        made = fd.Function(fd.FunctionSpace(self.fine, function.ufl_element()))
        made.dat.data[...] = self.values_of(function).reshape(made.dat.data_ro.shape)
        return made

    def values_of(self, function: fd.Function) -> np.ndarray:
        """A row of components for each owned node on the fine mesh. Collective."""
        element, space = function.ufl_element(), function.function_space()
        if element not in self._stencils:
            self._stencils[element] = self._stencil(space, fd.FunctionSpace(self.fine, element))
        nodes, weights = self._stencils[element]
        values = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
        return np.einsum("nj,njx->nx", weights, values[nodes])

    def _stencil(
        self, coarse: fd.FunctionSpace, fine: fd.FunctionSpace
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each owned fine node, the nodes of a coarse cell and their weights."""
        nodes, owned = internals.cell_nodes(fine), internals.owned_size(fine) // fine.block_size
        # Each owned node is computed in one of the cells that have it.
        places = np.zeros(nodes.max(initial=0) + 1, dtype=int)
        places[nodes.ravel()] = np.arange(nodes.size)
        cells, local_nodes = np.divmod(places[:owned], nodes.shape[1])
        parent_nodes = internals.cell_nodes(coarse)[self.parents[cells]]
        if nodes.shape[1] == 1:
            return parent_nodes, np.ones(parent_nodes.shape)

        corners = internals.reference_vertices(self.fine)
        entities = internals.closure_vertices(self.fine)
        centres = np.array([corners[list(entity)].mean(axis=0) for entity in entities])
        origins = self._origins(cells, len(corners))
        # A cell can lie in its parent in few ways, so each way's weights are found once.
        ways = np.ravel_multi_index(tuple(origins.T), (len(centres),) * len(corners))
        _, examples, way_of = np.unique(ways, return_index=True, return_inverse=True)
        weights = _child_weights(fine, centres[origins[examples]])
        return parent_nodes, weights[way_of, local_nodes]

    def _origins(self, cells: np.ndarray, corners: int) -> np.ndarray:
        """For each vertex, the vertex, edge, face or inside of the parent whose centre it is."""
        refinement = self._refinement
        sources = refinement.parent_points[refinement.fine_closures[cells, :corners]]
        closures = refinement.coarse_closures[self.parents[cells]]
        matches = sources[:, :, None] == closures[:, None, :]
        if anywhere(self.fine.comm, matches.sum(axis=2) != 1):
            raise ValueError(
                "mesh: its coordinates cannot be carried to the refined meshes, since it "
                "is periodic and only one cell wide"
            )
        return matches.argmax(axis=2)


def _child_weights(space: fd.FunctionSpace, children: np.ndarray) -> np.ndarray:
    """For each child, given by its corners, the matrix from its parent's nodal values to its own.

    A polynomial on the parent is one on the child, so a fit at enough points is exact.
    """
    samples = internals.sample_points(space)
    fit = np.linalg.pinv(internals.basis_values(space, samples))
    corner_weights = internals.basis_values(fd.FunctionSpace(space.mesh(), "CG", 1), samples)
    if not len(children):
        return np.empty((0, len(fit), len(fit)))
    points = (corner_weights @ children).reshape(-1, samples.shape[1])
    weights = fit @ internals.basis_values(space, points).reshape(len(children), len(samples), -1)
    # Without the fit's round-off, a vertex that both meshes have is in exactly the same place.
    simple = np.round(weights * 64) / 64
    return np.where(np.abs(weights - simple) < 1e-13, simple, weights)
