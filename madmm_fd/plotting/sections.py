"""Nodal values gathered on rank 0 for drawing: as lines, triangles, or a cut through a solid."""

from dataclasses import dataclass
from itertools import groupby, pairwise, permutations

import firedrake as fd
import numpy as np

from madmm_fd.base import internals
from madmm_fd.statement.fields import is_continuous
from madmm_fd.statement.nodes import interpolate_on, vertex_space

# Simplices that fill a quadrilateral and a hexahedron, whose vertices are numbered in binary.
_SPLITS = {
    (2, 4): [[0, 1, 3], [0, 2, 3]],
    (3, 8): [[0, a, a + b, 7] for a, b, _ in permutations((1, 2, 4))],
}
# With a tetrahedron's vertices below the plane first, the edges that carry each triangle of the
# cut.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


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
            ordered = np.take_along_axis(
                self.cells[chosen], np.argsort(~below[chosen], axis=1), axis=1
            )
            edges.append(ordered[:, triangles].reshape(-1, 2))
        ends, cells = np.unique(np.concatenate(edges), axis=0, return_inverse=True)
        first, second = ends.T
        share = (height[first] / (height[first] - height[second]))[:, None]
        points = (1 - share) * self.points[first] + share * self.points[second]
        values = (1 - share) * self.values[first] + share * self.values[second]
        return Section(cells.reshape(-1, 3), np.delete(points, axis, axis=1), values)

    def welded(self) -> tuple["Section", np.ndarray]:
        """With one vertex, and the mean of its values, at each place; and the new numbers."""
        size = np.ptp(self.points, axis=0).max() or 1.0
        # The shift keeps round coordinates away from the steps of the rounding.
        places = np.floor((self.points - self.points.min(axis=0)) / size * 2**30 + 0.37)
        _, kept, numbers = np.unique(places, axis=0, return_index=True, return_inverse=True)
        numbers = numbers.ravel()
        sums = np.column_stack([np.bincount(numbers, column) for column in self.values.T])
        means = sums / np.bincount(numbers)[:, None]
        return Section(numbers[self.cells], self.points[kept], means), numbers

    def paths(self) -> list[list[int]]:
        """Runs of vertices that together follow each of these intervals once.

        Where two intervals meet with a vertex each, the run has both, so that a jump shows.
        """
        joined, numbers = self.welded()
        originals: dict[tuple[int, int], tuple[int, int]] = {}
        for first, second in self.cells.tolist():
            originals[numbers[first], numbers[second]] = first, second
            originals[numbers[second], numbers[first]] = second, first
        # An interior facet comes from both of its cells.
        joined.cells = np.unique(np.sort(joined.cells), axis=0)
        paths = []
        for run in _runs(joined):
            ends = [end for pair in pairwise(run) for end in originals[pair]]
            paths.append([vertex for vertex, _ in groupby(ends)])
        return paths

    def outline(self, inside: np.ndarray) -> np.ndarray:
        """The ends of the segments that part some vertices of these triangles from the others."""
        sides = self.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        # A triangle has two such sides or none.
        crossed = sides[inside[sides[:, 0]] != inside[sides[:, 1]]]
        return self.points[crossed].mean(axis=1).reshape(-1, 2, self.points.shape[1])


def _runs(section: Section) -> list[list[int]]:
    neighbours: list[list[int]] = [[] for _ in section.points]
    for first, second in section.cells.tolist():
        neighbours[first].append(second)
        neighbours[second].append(first)
    by_position = np.lexsort(section.points.T[::-1]).tolist()
    # Ends and junctions come first, so that only a closed loop is entered in its middle.
    starts = sorted(by_position, key=lambda vertex: len(neighbours[vertex]) == 2)
    paths = []
    for start in starts:
        while neighbours[start]:
            path = [start]
            while len(path) == 1 or len(neighbours[path[-1]]) == 1:
                # The order of the points, unlike that of the cells, is the same on any ranks.
                following = min(neighbours[path[-1]], key=lambda v: tuple(section.points[v]))
                neighbours[path[-1]].remove(following)
                neighbours[following].remove(path[-1])
                path.append(following)
            paths.append(path)
    return paths


def gather(mesh: fd.MeshGeometry, expressions: list[object]) -> Section | None:
    """The whole mesh on rank 0, and None on the others. Collective."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    own_cells = internals.node_numbering(space)[1][internals.cell_nodes(space)]
    own_values = np.column_stack([interpolate_on(space, expression) for expression in expressions])
    # On a periodic mesh, a node's position depends on the cell from which it is seen.
    periodic = not is_continuous(mesh.coordinates)
    if periodic:
        corners = vertex_space(mesh)
        own_points = _coordinates_in(corners)[internals.cell_nodes(corners)]
    else:
        own_points = _coordinates_in(space)
    pieces = mesh.comm.gather((own_cells, own_points, own_values))
    if pieces is None:
        return None
    cells, points, values = (np.concatenate(part) for part in zip(*pieces))
    section = _cut_open(cells, points, values) if periodic else Section(cells, points, values)
    dimension = mesh.topological_dimension
    if split := _SPLITS.get((dimension, cells.shape[1])):
        section.cells = section.cells[:, split].reshape(-1, dimension + 1)
    return section


def _coordinates_in(space: fd.FunctionSpace) -> np.ndarray:
    """A row of coordinates for each owned node."""
    mesh = space.mesh()
    vectors = fd.VectorFunctionSpace(mesh, space.ufl_element())
    return interpolate_on(vectors, mesh.coordinates).reshape(-1, mesh.geometric_dimension)


def _cut_open(cells: np.ndarray, corners: np.ndarray, values: np.ndarray) -> Section:
    """A periodic mesh with a vertex for each place at which its cells' corners show a node."""
    nodes, points = cells.ravel(), corners.reshape(cells.size, -1)
    one_place = np.zeros((len(values), points.shape[1]))
    one_place[nodes] = points
    # Measured from one of the node's places, an offset is a period or a rounding error.
    offsets = np.rint((points - one_place[nodes]) / np.ptp(points, axis=0).max() * 2**20)
    keys = np.column_stack([nodes, offsets.astype(np.int64)])
    _, kept, renumbered = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return Section(renumbered.reshape(cells.shape), points[kept], values[nodes[kept]])
