"""Restarted Anderson acceleration of a fixed-point step, with a guard."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from madmm_fd.base.parallel import total
from madmm_fd.base.progress import Progress
from madmm_fd.base.types import Vector
from madmm_fd.tuning import Acceleration


@dataclass(frozen=True)
class Metric:
    """The squared norm factor × Σ weightsᵢ xᵢ² of one of the unknowns."""

    weights: Vector
    factor: float


class Anderson:
    """Keeps only the changes that the steps made.

    Every iterate since the last restart is the first plus a mix of them. Its *position* is the
    coefficients of that mix.
    """

    def __init__(self, comm: MPI.Comm, metrics: list[Metric]) -> None:
        self._comm, self._metrics = comm, metrics
        self._changes = [np.empty((Acceleration.memory, metric.weights.size)) for metric in metrics]
        # The changes' inner products, and the position at which each step ended.
        self._gram, self._ends = np.zeros((2, Acceleration.memory, Acceleration.memory))
        self._count, self._progress = 0, Progress(Acceleration.progress)

    def restart(self) -> None:
        self._count = 0

    @contextmanager
    def accelerating(self, unknowns: list[Vector]) -> Iterator[None]:
        """Moves the unknowns to the best mix so far, and records the step that the block takes."""
        position = self._mix(unknowns)
        new = self._count
        for values, changes in zip(unknowns, self._changes):
            changes[new] = values
        yield
        products = np.zeros(new + 1)
        for values, changes, metric in zip(unknowns, self._changes, self._metrics):
            np.subtract(values, changes[new], out=changes[new])
            products += metric.factor * (changes[: new + 1] @ (metric.weights * changes[new]))
        self._gram[new, : new + 1] = self._gram[: new + 1, new] = total(self._comm, products)
        self._ends[new] = position
        self._ends[new, new] += 1
        self._count += 1
        self._progress.record(self._gram[new, new])

    def _mix(self, unknowns: list[Vector]) -> np.ndarray:
        """Moves the unknowns, and returns their new position."""
        count = self._count
        gram = self._gram[:count, :count]
        is_resting = self._progress.stalled // Acceleration.patience % 2 == 1
        if count == 0 or is_resting or not np.isfinite(gram).all() or gram.diagonal().min() <= 0:
            self.restart()
            return np.zeros(Acceleration.memory)

        sizes = np.sqrt(gram.diagonal())
        was_misled = count > 2 and sizes[-1] > Acceleration.misled * sizes[:-1].min()
        if was_misled:
            shares = np.eye(count)[sizes.argmin()]
        else:
            # The shares, with sum 1, for which the mix of the changes is least.
            normalised = gram / np.outer(sizes, sizes) + Acceleration.regularisation * np.eye(count)
            shares = np.linalg.solve(normalised, 1 / sizes) / sizes
            shares /= shares.sum()
        position = shares @ self._ends[:count]
        if count > 1:
            shift = (position - self._ends[count - 1])[:count]
            for values, changes in zip(unknowns, self._changes):
                values += shift @ changes[:count]
        if was_misled or count == Acceleration.memory:
            self.restart()
            return np.zeros(Acceleration.memory)
        return position
