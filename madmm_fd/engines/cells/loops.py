"""One mesh's cells and nodes, and loops over them with the halo exchange that they need."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.types import Marker
from madmm_fd.engines.cells.kernels import CellRange, Kernels
from madmm_fd.engines.cells.matrices import ListedMatrices

CellKernel = Callable[[CellRange, np.ndarray, np.ndarray], None]


class Cells:
    """The cells that this rank owns. Nodal arrays hold the nodes that it owns, and no ghosts.

    Cells with no ghost node come first and work on such arrays directly. The few others, the
    border, work on a copy of their nodes, which travels while the first ones are computed.
    """

    def __init__(self, mesh: fd.MeshGeometry, kernels: Kernels) -> None:
        self.mesh, self.comm, self.kernels = mesh, mesh.comm, kernels
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.nodes = np.ascontiguousarray(internals.cell_nodes(self.space), dtype=PETSc.IntType)
        self.size, self.global_numbers = internals.node_numbering(self.space)
        self.count, self.global_size = len(self.nodes), self.space.dim()
        ghosts = np.flatnonzero(self.nodes.ravel() >= self.size)
        self._inner = int(ghosts[0]) // kernels.vertices if ghosts.size else self.count
        border, renumbered = np.unique(self.nodes[self._inner :], return_inverse=True)
        self._border_nodes = renumbered.reshape(-1, kernels.vertices).astype(PETSc.IntType)
        inner = self.nodes[: self._inner]
        self._inner_cells = CellRange(0, self._inner, self.count, inner, self.size)
        self._border_cells = CellRange(
            self._inner, self.count, self.count, self._border_nodes, border.size
        )
        self._halos = (
            {width: Halo(self, border, width) for width in (1, 2)} if self.comm.size > 1 else {}
        )

    def nodes_on(self, markers: tuple[Marker, ...]) -> np.ndarray:
        """The owned nodes on the facets with these markers."""
        nodes = np.unique(
            np.concatenate([fd.DirichletBC(self.space, 0, marker).nodes for marker in markers])
        )
        return nodes[nodes < self.size]

    def loop(self, kernel: CellKernel, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Sets `target` to the sum of what the kernel makes of `source` on all cells."""
        target.fill(0)
        halo = self._halos.get(width(target))
        if halo is None:
            kernel(self._inner_cells, source, target)
            return target
        halo.begin_fetch(source)
        kernel(self._inner_cells, source, target)
        halo.end_fetch()
        halo.outgoing.fill(0)
        kernel(self._border_cells, halo.incoming, halo.outgoing)
        halo.send(target, PETSc.InsertMode.ADD_VALUES)
        return target

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """A nodal array's values at each cell's vertices."""
        inner = values[self.nodes[: self._inner]]
        if not self._halos:
            return inner
        halo = self._halos[1]
        halo.begin_fetch(np.ascontiguousarray(values, dtype=float))
        halo.end_fetch()
        return np.concatenate([inner, halo.incoming[self._border_nodes].astype(values.dtype)])

    def places(self) -> np.ndarray:
        """One place where each owned node occurs in `nodes.ravel()`, or −1."""
        place = np.full(self.global_numbers.size, -1)
        place[self.nodes.ravel()] = np.arange(self.nodes.size)
        return place[: self.size]

    def diagonal_matrices(self, diagonal: np.ndarray) -> ListedMatrices:
        """A diagonal matrix, as terms of cells."""
        nodes = np.flatnonzero(diagonal)
        cells, corners = np.divmod(self._places[nodes], self.kernels.vertices)
        shares = np.eye(self.kernels.vertices)[corners]
        return ListedMatrices.of_points(cells, shares, diagonal[nodes])

    @cached_property
    def _places(self) -> np.ndarray:
        return self.places()

    def nodal_maximum(self, values: np.ndarray) -> np.ndarray:
        """At each node, the largest of the values that cells give to their vertices."""
        result = np.full(self.size, -np.inf)
        np.maximum.at(result, self.nodes[: self._inner].ravel(), values[: self._inner].ravel())
        if self._halos:
            halo = self._halos[1]
            halo.outgoing.fill(-np.inf)
            np.maximum.at(halo.outgoing, self._border_nodes.ravel(), values[self._inner :].ravel())
            halo.send(result, PETSc.InsertMode.MAX_VALUES)
        return result


def width(values: np.ndarray) -> int:
    return values.shape[1] if values.ndim == 2 else 1


class Halo:
    """Moves the values at some local nodes from and to their owners."""

    def __init__(self, cells: Cells, nodes: np.ndarray, width: int) -> None:
        self.incoming, self.outgoing = np.zeros(nodes.size * width), np.zeros(nodes.size * width)
        self._incoming, self._outgoing = (
            PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)
            for values in (self.incoming, self.outgoing)
        )
        self._owned = PETSc.Vec().createMPI(
            (cells.size * width, cells.global_size * width), comm=cells.comm
        )
        indices = PETSc.IS().createBlock(width, cells.global_numbers[nodes], comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._owned, indices, self._incoming, None)

    def begin_fetch(self, values: np.ndarray) -> None:
        self._owned.placeArray(values.reshape(-1))
        self._scatter.begin(self._owned, self._incoming)

    def end_fetch(self) -> None:
        self._scatter.end(self._owned, self._incoming)
        self._owned.resetArray()

    def send(self, values: np.ndarray, mode: PETSc.InsertMode) -> None:
        self._owned.placeArray(values.reshape(-1))
        self._scatter.scatter(
            self._outgoing, self._owned, addv=mode, mode=PETSc.ScatterMode.REVERSE
        )
        self._owned.resetArray()
