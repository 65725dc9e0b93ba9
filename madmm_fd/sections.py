"""Nodal values gathered on rank 0 for drawing: as a line, as triangles, or as a plane's cut through a solid."""
from dataclasses import dataclass
from itertools import permutations

import firedrake as fd
import numpy as np

from . import _internals
from .discrete.nodal import interpolate_on

# Simplices that fill a quadrilateral and a hexahedron, whose vertices are numbered in binary.
_SPLITS = {(2, 4): [[0, 1, 3], [0, 2, 3]], (3, 8): [[0, a, a + b, 7] for a, b, _ in permutations((1, 2, 4))]}
# With a tetrahedron's vertices below the plane first, the edges that carry each triangle of the cut.
_CUTS = {1: [[(0, 1), (0, 2), (0, 3)]], 2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
         3: [[(0, 3), (1, 3), (2, 3)]]}


@dataclass
class Section:
    """Simplices, their vertices' coordinates, and a column of values for each function."""
    cells: np.ndarray
    points: np.ndarray
    values: np.ndarray

    def cut(self, axis: int, position: float) -> "Section":
        """The triangles in which a coordinate plane meets these tetrahedra."""
        height = self.points[:, axis] - position
        below = height[self.cells] < 0
        counts = below.sum(axis=1)
        edges = []
        for count, triangles in _CUTS.items():
            chosen = counts == count
            ordered = np.take_along_axis(self.cells[chosen], np.argsort(~below[chosen], axis=1), axis=1)
            edges.append(ordered[:, triangles].reshape(-1, 2))
        ends, cells = np.unique(np.concatenate(edges), axis=0, return_inverse=True)
        share = (height[ends[:, 0]] / (height[ends[:, 0]] - height[ends[:, 1]]))[:, None]
        points, values = ((1 - share) * a[ends[:, 0]] + share * a[ends[:, 1]] for a in (self.points, self.values))
        return Section(cells.reshape(-1, 3), np.delete(points, axis, axis=1), values)


def gather(mesh: fd.MeshGeometry, expressions: list[object]) -> Section | None:
    """The whole mesh on rank 0, and None on the others. Collective."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    points = mesh.coordinates
    if points.ufl_element() != fd.VectorFunctionSpace(mesh, "CG", 1).ufl_element():
        points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(points)
    pieces = mesh.comm.gather((_internals.node_numbering(space)[1][_internals.cell_nodes(space)],
                               points.dat.data_ro.reshape(-1, mesh.geometric_dimension),
                               np.column_stack([interpolate_on(space, expression) for expression in expressions])))
    if pieces is None:
        return None
    cells, coordinates, values = (np.concatenate(part) for part in zip(*pieces))
    dimension = mesh.topological_dimension
    if split := _SPLITS.get((dimension, cells.shape[1])):
        cells = cells[:, split].reshape(-1, dimension + 1)
    return Section(cells, coordinates, values)
