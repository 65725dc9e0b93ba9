"""How the small matrices of the cells are stored."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np


@dataclass
class CellMatrices:
    """A symmetric matrix for each owned cell.

    It is stored as its entries above the diagonal, and its row sums unless they vanish.
    """

    edges: np.ndarray
    sums: np.ndarray | None = None

    def dense(self, vertices: int) -> np.ndarray:
        full = np.zeros((len(self.edges), vertices, vertices))
        for edge, (i, j) in enumerate(combinations(range(vertices), 2)):
            full[:, i, j] = full[:, j, i] = self.edges[:, edge]
        diagonal = np.arange(vertices)
        full[:, diagonal, diagonal] = (0 if self.sums is None else self.sums) - full.sum(axis=2)
        return full

    def scaled(self, factors: np.ndarray) -> "CellMatrices":
        return CellMatrices(
            self.edges * factors[:, None],
            None if self.sums is None else self.sums * factors[:, None],
        )


@dataclass
class ListedMatrices:
    """A dense symmetric matrix for each of some owned cells. A cell may be listed repeatedly."""

    cells: np.ndarray
    entries: np.ndarray

    @classmethod
    def of_points(
        cls, cells: np.ndarray, shares: np.ndarray, weights: np.ndarray
    ) -> "ListedMatrices":
        """w φ φᵀ for each point, where φ has the values of its cell's basis functions there."""
        return cls(cells, weights[:, None, None] * shares[:, :, None] * shares[:, None, :])

    def merged(self) -> "ListedMatrices":
        """The same sum, with each cell listed once."""
        cells, rows = np.unique(self.cells, return_inverse=True)
        entries = np.zeros((cells.size, *self.entries.shape[1:]))
        np.add.at(entries, rows, self.entries)
        return ListedMatrices(cells, entries)

    def add_to(self, dense: np.ndarray) -> None:
        """Adds to an array with a matrix for every cell."""
        np.add.at(dense, self.cells, self.entries)
