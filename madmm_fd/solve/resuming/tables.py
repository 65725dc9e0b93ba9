"""Between an engine's arrays and the file's tables, whose values are known by their points."""

from collections.abc import Hashable

import firedrake as fd
import numpy as np

from madmm_fd.contract.engine import SpaceValues
from madmm_fd.solve.resuming import places
from madmm_fd.solve.resuming.file import PointTable, Reader


class Tabulator:
    """For the spaces of one mesh. Its methods are collective."""

    def __init__(self) -> None:
        self._points: dict[Hashable, np.ndarray] = {}

    def table(self, part: SpaceValues) -> PointTable:
        nodal = places.nodal_space(part.space)
        points, rows = self._points_of(part, nodal), part.rows
        if nodal is not part.space:
            source, target = fd.Function(part.space), fd.Function(nodal)
            rows = np.empty((len(rows), target.dat.data_ro.size))
            for row, values in zip(rows, part.rows):
                source.dat.data.reshape(-1)[_entries(part)] = values
                row[:] = target.interpolate(source).dat.data_ro.ravel()
        return PointTable(points, rows.reshape(len(rows), len(points), nodal.block_size))

    def fill(self, part: SpaceValues, reader: Reader, name: str) -> None:
        """The inverse of `table`, from the file."""
        nodal = places.nodal_space(part.space)
        for steps, values in reader.read(name, self._points_of(part, nodal)):
            rows = values.reshape(len(values), values[0].size)
            if nodal is part.space:
                part.rows[steps] = rows
                continue
            source, target = fd.Function(nodal), fd.Function(part.space)
            for row, own in zip(part.rows[steps], rows):
                source.dat.data.reshape(-1)[:] = own
                row[:] = target.interpolate(source).dat.data_ro.ravel()[_entries(part)]

    def _points_of(self, part: SpaceValues, nodal: fd.FunctionSpace) -> np.ndarray:
        element = nodal.ufl_element()
        if element not in self._points:
            self._points[element] = places.node_points(nodal)
        if part.entries is None or nodal is not part.space:
            return self._points[element]
        return self._points[element][part.entries[:: nodal.block_size] // nodal.block_size]


def _entries(part: SpaceValues) -> np.ndarray | slice:
    return slice(None) if part.entries is None else part.entries
