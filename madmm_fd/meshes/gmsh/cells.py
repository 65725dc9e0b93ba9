"""From the contents of a Gmsh file to cells and marked facets that Firedrake can take.

Each error here is a ValueError whose text continues "the file ...".
"""

from dataclasses import dataclass

import numpy as np

from madmm_fd.meshes.gmsh.parser import ElementBlock, GmshContents

_ENTITIES = ("Point", "Curve", "Surface", "Volume")
# The corners of each facet of a cell, in Gmsh's order.
_FACETS: dict[str, list[tuple[int, ...]]] = {
    "intervals": [(0,), (1,)],
    "triangles": [(0, 1), (1, 2), (2, 0)],
    "quadrilaterals": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "hexahedra": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}


@dataclass
class FileMesh:
    """Cells and facets are rows of indices into `points`, and a cell group is indices of cells.

    `glued_to` gives, for each point, the one that stands for it in a periodic mesh.
    """

    shape: str
    points: np.ndarray
    cells: np.ndarray
    cell_groups: list[tuple[int, np.ndarray]]
    facet_groups: list[tuple[int, np.ndarray]]
    glued_to: np.ndarray | None
    warnings: list[str]


class _Nodes:
    """Finds nodes by the numbers that the file gives them, which may have gaps and any order."""

    def __init__(self, contents: GmshContents) -> None:
        numbers = np.concatenate([np.empty(0, dtype=int), *contents.node_numbers])
        self.points = np.concatenate([np.empty((0, 3)), *contents.points])
        self._sorted, self._order = np.unique(numbers, return_index=True)
        if self._sorted.size < numbers.size:
            raise ValueError("is damaged: two nodes have the same number")

    def has(self, numbers: np.ndarray) -> np.ndarray:
        return np.isin(numbers, self._sorted)

    def indices(self, numbers: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._sorted, numbers)
        if (places == self._sorted.size).any() or (self._sorted[places] != numbers).any():
            raise ValueError(
                f"is damaged: an element has node {numbers[~self.has(numbers)][0]}, "
                "which is not in $Nodes"
            )
        return self._order[places]

    def corners(self, block: ElementBlock) -> np.ndarray:
        return self.indices(block.nodes)[:, : block.shape.corners]


def file_mesh(contents: GmshContents, glue: bool) -> FileMesh:
    """The checked mesh. `glue` says whether to join the sides that $Periodic pairs."""
    blocks = _cell_blocks(contents)
    shape, nodes = blocks[0].shape, _Nodes(contents)
    listed = np.concatenate([nodes.corners(block) for block in blocks])
    # Format 2 lists a cell once for each of its groups.
    _, first, cell_of = np.unique(_identities(listed), return_index=True, return_inverse=True)
    cells = listed[first]
    if _has_repeats(cells):
        raise ValueError("is damaged: a cell has the same node twice")
    _check_points(nodes.points[np.unique(cells)], shape.dimension)
    facets = cells[:, _FACETS[shape.name]].reshape(-1, len(_FACETS[shape.name][0]))
    if np.bincount(_identities(facets)).max() > 2:
        raise ValueError(
            "has more than two cells on one facet, so its parts overlap or branch. "
            "In Gmsh, cut them apart with BooleanFragments"
        )

    ends = np.cumsum([len(block.nodes) for block in blocks])
    cell_groups = [
        (group, members)
        for block, members in zip(blocks, np.split(cell_of, ends[:-1]))
        for group in block.groups
    ]
    facet_groups, warnings = _facet_groups(contents, nodes, facets, shape.dimension - 1)
    if any(block.nodes.shape[1] > shape.corners for block in blocks):
        warnings.append("has higher-order cells; only their corner vertices are used")
    glued_to = _glued(contents, nodes, cells, facets) if glue else None
    return FileMesh(
        shape.name,
        nodes.points[:, : shape.dimension],
        cells,
        cell_groups,
        facet_groups,
        glued_to,
        warnings,
    )


def _identities(rows: np.ndarray) -> np.ndarray:
    """Numbers the rows so that two have the same number if they hold the same nodes."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    is_new = np.diff(rows[order], axis=0, prepend=-1).any(axis=1)
    identities = np.empty(len(rows), dtype=int)
    identities[order] = np.cumsum(is_new) - 1
    return identities


def _has_repeats(rows: np.ndarray) -> bool:
    return not np.diff(np.sort(rows, axis=1), axis=1).all()


def _no_cells(dimension: int) -> str:
    kind = _ENTITIES[dimension]
    return (
        f"has no {kind.lower()} cells. Once a file has physical groups Gmsh saves only those, "
        f"so define a Physical {kind}, and mesh in {dimension}D"
    )


def _cell_blocks(contents: GmshContents) -> list[ElementBlock]:
    """The elements of the highest dimension, which must be the whole mesh and of one shape."""
    dimension = max((block.shape.dimension for block in contents.blocks), default=0)
    # Format 4 records the geometry even where it leaves out the cells.
    geometry = max((entity[0] for entity in contents.entity_groups), default=0)
    if dimension < max(geometry, 1):
        raise ValueError(_no_cells(geometry or 2))
    blocks = [block for block in contents.blocks if block.shape.dimension == dimension]

    shapes = sorted({block.shape.name for block in blocks})
    if len(shapes) > 1 or shapes[0] not in _FACETS:
        problem = "mixes kinds of cell:" if len(shapes) > 1 else "has cells that are"
        wanted, subdivision = (
            ("triangles", "1 for quadrilaterals")
            if dimension == 2
            else ("tetrahedra", "2 for hexahedra")
        )
        raise ValueError(
            f"{problem} {' and '.join(shapes)}, which Firedrake cannot take. In Gmsh, "
            f"leave out Recombine for {wanted} only, or set "
            f"Mesh.SubdivisionAlgorithm = {subdivision} only"
        )

    saved = {(dimension, block.entity) for block in blocks}
    saves_all = not any(block.groups for block in blocks)
    for entity in contents.partition_entities - saved:
        if entity[0] == dimension and (saves_all or contents.entity_groups[entity]):
            raise ValueError(
                "holds only some partitions of its mesh. "
                "In Gmsh, save it with Mesh.PartitionSplitMeshFiles = 0"
            )
    return blocks


def _check_points(points: np.ndarray, dimension: int) -> None:
    if not np.isfinite(points).all():
        raise ValueError("is damaged: some coordinates are not finite")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-10 * extent.max()).any():
        place = "along the x axis" if dimension == 1 else "in a plane z = constant"
        raise ValueError(
            f"{_no_cells(dimension + 1)}. If the mesh is meant to be {dimension}D, "
            f"it must lie {place}; for one that is embedded in space, use "
            "meshes.refine(Mesh(path, dim=3), levels)"
        )


def _facet_groups(
    contents: GmshContents, nodes: _Nodes, facets: np.ndarray, dimension: int
) -> tuple[list[tuple[int, np.ndarray]], list[str]]:
    """The facets of each group, and a warning for each group that touches no cell."""
    blocks = [block for block in contents.blocks if block.shape.dimension == dimension]
    corners = [nodes.corners(block) for block in blocks]
    groups = []
    loose: set[int] = set()
    for block, rows, on_cells in zip(blocks, corners, _are_among(corners, facets)):
        if on_cells.any():
            groups += [(group, rows[on_cells]) for group in block.groups]
        if not on_cells.all():
            loose.update(block.groups)

    warnings = []
    kind, cell_kind = _ENTITIES[dimension], _ENTITIES[dimension + 1]
    for group in sorted(loose - {0}):  # In format 2, elements in no group have tag 0.
        label = f"Physical {kind} {contents.names.get((dimension, group), group)!r}"
        advice = (
            f"To keep what is loose, embed it in Gmsh with '{kind}{{...}} In "
            f"{cell_kind}{{...}}', or put what it bounds in a Physical {cell_kind}"
        )
        if any(group == other for other, _ in groups):
            raise ValueError(
                f"has a {label} of which only a part lies on the cells' facets. "
                f"{advice}; otherwise take it out of the group"
            )
        warnings.append(f"has a {label} that lies on no cell's facet, and is left out. {advice}")
    return groups, warnings


def _are_among(blocks: list[np.ndarray], facets: np.ndarray) -> list[np.ndarray]:
    """For each block of rows, whether each row has the nodes of one of the facets."""
    fitting = [rows for rows in blocks if rows.shape[1] == facets.shape[1]]
    identities = _identities(np.concatenate([facets, *fitting]))
    is_facet = np.zeros(len(identities), dtype=bool)
    is_facet[identities[: len(facets)]] = True
    answers, start = [], len(facets)
    for rows in blocks:
        if rows.shape[1] == facets.shape[1]:
            answers.append(is_facet[identities[start : start + len(rows)]])
            start += len(rows)
        else:
            answers.append(np.zeros(len(rows), dtype=bool))
    return answers


def _glued(
    contents: GmshContents, nodes: _Nodes, cells: np.ndarray, facets: np.ndarray
) -> np.ndarray | None:
    """For each node, the first of those that periodic pairs join it to. None if none is joined."""
    numbers = np.concatenate([np.empty((0, 2), dtype=int), *contents.periodic_pairs])
    # Gmsh also lists the pairs of entities that it did not save.
    pairs = nodes.indices(numbers[nodes.has(numbers).all(axis=1)])
    glued_to = np.arange(len(nodes.points))
    # A corner is joined to the opposite one only through a chain of pairs.
    while (glued_to[pairs[:, 0]] != glued_to[pairs[:, 1]]).any():
        np.minimum.at(glued_to, pairs, glued_to[pairs[:, ::-1]])
    if np.unique(glued_to[cells]).size == np.unique(cells).size:
        return None

    edges = np.stack([facets, np.roll(facets, 1, axis=1)], axis=2).reshape(-1, 2)
    if (
        _has_repeats(glued_to[cells])
        or np.bincount(_identities(glued_to[facets])).max() > 2
        or not np.isin(_merged(facets, glued_to), pairs).all()
        or not np.isin(_merged(edges, glued_to), pairs).all()
    ):
        raise ValueError(
            "has periodic sides that cannot be joined: they are inside the mesh, or "
            "fewer than three cells apart. In Gmsh, make the mesh finer; or pass "
            "periodic=False to keep the sides apart"
        )
    return glued_to


def _merged(rows: np.ndarray, glued_to: np.ndarray) -> np.ndarray:
    """The facets or edges that gluing merges, which is right only on the paired sides."""
    before, after = _identities(rows), _identities(glued_to[rows])
    return rows[np.bincount(after)[after] > np.bincount(before)[before]]
