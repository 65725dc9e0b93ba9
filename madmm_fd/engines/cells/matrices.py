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
