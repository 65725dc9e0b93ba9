"""The measured points, as terms of the cells that they lie in."""

import numpy as np

from madmm_fd.base import internals
from madmm_fd.base.parallel import total
from madmm_fd.engines.cells.kernels import CellRange
from madmm_fd.engines.cells.level import Loads
from madmm_fd.engines.cells.loops import Cells
from madmm_fd.engines.cells.matrices import ListedMatrices
from madmm_fd.statement.measurements import Measurements


class MeasuredPoints:
    """The term ½ Σ w (y(x) − d)² is ½ yᵀ `matrices` y − (Σ w d φ)ᵀ y + ½ Σ w d²."""

    def __init__(self, measurements: Measurements, cells: Cells) -> None:
        sensors = measurements.locate(cells.mesh)
        inside, coordinates = internals.places_in_cells(sensors.mesh, cells.mesh)
        shares = _basis_values(cells, coordinates)
        weights = measurements.weights[0, sensors.numbers, 0]
        values = measurements.values[0, sensors.numbers, 0]
        self.matrices = ListedMatrices.of_points(inside, shares, weights).merged()
        self._target_squared = total(cells.comm, weights @ values**2)

        # The basis sums to one, so w d φ is w d φ φᵀ times a constant.
        weighted = ListedMatrices.of_points(inside, shares, weights * values)

        def kernel(chosen: CellRange, source: np.ndarray, target: np.ndarray) -> None:
            cells.kernels.listed(chosen, source, target, weighted, 1.0, width=1)

        self._target = cells.loop(kernel, np.ones(cells.size), np.empty(cells.size))

    def added_to(self, loads: Loads) -> Loads:
        return Loads(
            loads.target + self._target, loads.target_squared + self._target_squared, loads.source
        )


def _basis_values(cells: Cells, coordinates: np.ndarray) -> np.ndarray:
    """A row for each point of the reference cell, in the order of the cell's vertices."""
    if cells.mesh.ufl_cell().is_simplex:
        return np.column_stack([1 - coordinates.sum(axis=1), coordinates])
    corners, along = internals.reference_vertices(cells.mesh), coordinates[:, None, :]
    return np.where(corners > 0, along, 1 - along).prod(axis=2)
