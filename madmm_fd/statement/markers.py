"""Markers as users write them, resolved to a mesh's cells and facets."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Marker, Unchecked

ON_BOUNDARY = "on_boundary"

# {"cell" or "facet": {name: numbers}}
GroupNames = Mapping[str, Mapping[str, Sequence[Marker]]]
# For meshes read from a file, by topology, so that a mesh with new coordinates keeps the names.
group_names: WeakKeyDictionary[fd.MeshTopology, GroupNames] = WeakKeyDictionary()


def hand_on_names(source: fd.MeshGeometry, mesh: fd.MeshGeometry) -> None:
    group_names[mesh.topology] = group_names.get(source.topology, {})


class Markers:
    """The cell or facet markers of one mesh."""

    def __init__(self, mesh: fd.MeshGeometry, kind: str) -> None:
        self.mesh, self.kind = mesh, kind
        label, height = (internals.CELL_LABEL, 0) if kind == "cell" else (internals.FACET_LABEL, 1)
        marked = internals.marked_points(mesh, label, height)
        self._points: dict[Marker, np.ndarray] = {number: marked[number] for number in marked}
        self._known: list[Marker] = sorted(set().union(*mesh.comm.allgather(set(self._points))))
        self._names = group_names.get(mesh.topology, {}).get(kind, {})
        if kind == "facet":
            self._points[ON_BOUNDARY] = internals.exterior_facets(mesh)
            self._known.append(ON_BOUNDARY)

    def resolve(self, marker: Unchecked, argument: str) -> tuple[Marker, ...]:
        """The numbers, or "on_boundary", that a marker stands for."""
        if isinstance(marker, tuple | list):
            if not marker:
                raise ValueError(f"{argument}: an empty tuple marks nothing")
            return tuple(
                dict.fromkeys(number for part in marker for number in self.resolve(part, argument))
            )
        if isinstance(marker, bool) or not isinstance(marker, Integral | str):
            raise TypeError(
                f"{argument}: a {self.kind} marker is an integer, a name or a tuple of them, "
                f"not {type(marker).__name__}"
            )
        meant = self._names.get(marker, [marker]) if isinstance(marker, str) else [int(marker)]
        numbers = [number for number in meant if number in self._known]
        if not numbers:
            raise ValueError(
                f"{argument}: the mesh has no {self.kind} marker {marker!r}; "
                f"it has {self.describe(self._known)}"
            )
        return tuple(numbers)

    def describe(self, numbers: Iterable[Marker]) -> str:
        names: dict[Marker, str] = {
            number: f" ({name!r})" for name, group in self._names.items() for number in group
        }
        return ", ".join(f"{number!r}{names.get(number, '')}" for number in numbers) or "none"

    def points(self, numbers: tuple[Marker, ...]) -> np.ndarray:
        return np.concatenate(
            [self._points.get(number, np.empty(0, dtype=int)) for number in numbers]
        )

    def overlap(self, numbers: tuple[Marker, ...]) -> bool:
        """Whether a measure over these markers would count something twice."""
        points = self.points(numbers)
        return anywhere(self.mesh.comm, np.unique(points).size < points.size)

    def cells(self, numbers: tuple[Marker, ...]) -> np.ndarray:
        """Whether each owned cell has one of these markers."""
        return np.isin(internals.cell_points(self.mesh), self.points(numbers))

    def markers_of(self, cells: np.ndarray) -> list[Marker]:
        return [
            number
            for number in self._known
            if anywhere(self.mesh.comm, cells & self.cells((number,)))
        ]


def cell_function(
    mesh: fd.MeshGeometry, values: np.ndarray, name: str | None = None
) -> fd.Function:
    """The piecewise constant function with these values on the owned cells."""
    space = fd.FunctionSpace(mesh, "DG", 0)
    function = fd.Function(space, name=name)
    function.dat.data[internals.cell_nodes(space)[:, 0]] = values
    return function


class Region:
    """A set of cells. Without a marker it is the whole mesh, and `cells` and `indicator` are None.

    `marker` has the numbers of its markers. So has `numbers`, unless they overlap.
    """

    def __init__(self, mesh: fd.MeshGeometry, marker: Unchecked, argument: str) -> None:
        self.marker: tuple[int, ...] | None = None
        self.numbers: tuple[int, ...] = ()
        self.cells: np.ndarray | None = None
        self.indicator: fd.Function | None = None
        if marker is not None:
            markers = Markers(mesh, "cell")
            self.numbers = tuple(int(number) for number in markers.resolve(marker, argument))
            self.marker, self.cells = self.numbers, markers.cells(self.numbers)
            self.indicator = cell_function(mesh, self.cells, argument)
            if markers.overlap(self.numbers):
                self.numbers = ()


def inside(indicator: fd.Function | None, expression: Expression) -> Expression:
    """The expression on a region and 0 elsewhere, even where it is undefined."""
    return (
        expression
        if indicator is None
        else fd.conditional(indicator > 0.5, expression, 0 * expression)
    )
