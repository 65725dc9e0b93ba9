"""Restarted Anderson acceleration of a fixed-point step, with a guard."""
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..discrete.level import Level
from ..parallel import total

MEMORY = 6
# Acceleration has no convergence proof. After this many steps without progress, plain steps take over for as long.
PATIENCE = 40


class Anderson:
    """Keeps only the changes f_j that the steps made: every iterate since the restart is the first plus a mix of them.

    `weights` has nodal weights and a factor for each row of the iterate, and defines the norm.
    """

    def __init__(self, level: Level, weights: list[tuple[np.ndarray, float]]) -> None:
        self._comm, self._work, self._weights = level.comm, level.work[0], weights
        self._changes = np.empty((MEMORY, len(weights), level.size))
        self._gram, self._outcomes = np.zeros((MEMORY, MEMORY)), np.zeros((MEMORY, MEMORY))
        self._count, self._smallest, self._stalled = 0, np.inf, 0

    def restart(self) -> None:
        self._count = 0

    @contextmanager
    def accelerating(self, rows: np.ndarray) -> Iterator[None]:
        """Moves `rows` to the best mix of the steps so far, and then records the step that the block takes."""
        position = self._mix(rows)
        count = self._count
        change = self._changes[count]
        change[:] = rows
        yield
        np.subtract(rows, change, out=change)
        products = sum(factor * (self._changes[:count + 1, row] @ np.multiply(weights, change[row], out=self._work))
                       for row, (weights, factor) in enumerate(self._weights))
        self._gram[count, :count + 1] = self._gram[:count + 1, count] = total(self._comm, products)
        self._outcomes[count] = position
        self._outcomes[count, count] += 1
        self._count += 1
        size = self._gram[count, count]
        self._stalled = 0 if size < 0.99 * self._smallest else self._stalled + 1
        self._smallest = min(size, self._smallest)

    def _mix(self, rows: np.ndarray) -> np.ndarray:
        """Returns the new iterate's coefficients over the changes."""
        count, gram = self._count, self._gram[:self._count, :self._count]
        if count == 0 or self._stalled // PATIENCE % 2 or not np.isfinite(gram).all() or gram.diagonal().min() <= 0:
            self.restart()
            return np.zeros(MEMORY)
        sizes = np.sqrt(gram.diagonal())
        misled = count > 2 and sizes[-1] > 2 * sizes[:-1].min()
        if misled:
            mix = np.eye(count)[sizes.argmin()]
        else:
            mix = np.linalg.solve(gram / np.outer(sizes, sizes) + 1e-10 * np.eye(count), 1 / sizes) / sizes
            mix /= mix.sum()
        position = mix @ self._outcomes[:count]
        if count > 1:
            shift = (position - self._outcomes[count - 1])[:count]
            for row, values in enumerate(rows):
                values += np.matmul(shift, self._changes[:count, row], out=self._work)
        if misled or count == MEMORY:
            self.restart()
            return np.zeros(MEMORY)
        return position
