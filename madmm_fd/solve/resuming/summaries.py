"""A few numbers that stand for many, and agree if those do but for rounding errors."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from madmm_fd.base import internals
from madmm_fd.base.parallel import total
from madmm_fd.solve.resuming import places
from madmm_fd.tuning import Resuming

# Waves so short, and so unrelated to any mesh, that their values at the nodes are like noise.
_WAVES = np.sqrt([[10007, 52711, 91019], [73009, 20011, 41113], [31607, 83003, 15013]])
_PHASES = np.sqrt([0.02, 0.3, 0.7])
# Users write 1e20 for no bound, which would drown all other values.
_HUGE = 1e19


class Summary(NamedTuple):
    tolerance: float
    numbers: list[float]

    def is_like(self, other: "Summary") -> bool:
        tolerance = max(self.tolerance, other.tolerance)
        return len(self.numbers) == len(other.numbers) and all(
            abs(one - another) <= tolerance for one, another in zip(self.numbers, other.numbers)
        )


def are_alike(first: list[Summary], second: list[Summary]) -> bool:
    """Either may be the plain lists that JSON makes of them."""
    return len(first) == len(second) and all(
        Summary(*one).is_like(Summary(*other)) for one, other in zip(first, second)
    )


def of_numbers(values: np.ndarray | float) -> Summary:
    """For a few that every rank has."""
    numbers = np.nan_to_num(np.ravel(values).astype(float), nan=0.0)
    size = np.abs(numbers[np.abs(numbers) < np.finfo(float).max]).max(initial=0.0)
    return Summary(float(Resuming.same_number * size), numbers.tolist())


def of_array(values: np.ndarray) -> list[Summary]:
    """For many that every rank has."""
    waves = _zigzag(np.arange(values.size)[:, None] * _WAVES[0])
    return of_values(values.reshape(-1, 1), waves, MPI.COMM_SELF)


def waves_at(points: np.ndarray, mesh: fd.MeshGeometry) -> np.ndarray:
    """A row of weights for each point. Collective."""
    low, high = _box(mesh)
    return _zigzag((points - low) @ (_WAVES[: points.shape[1]] / ((high - low).max() or 1.0)))


def of_values(values: np.ndarray, waves: np.ndarray, comm: MPI.Comm) -> list[Summary]:
    """Of the ordinary values, and of where the others are. Each node has a row. Collective."""
    is_ordinary = np.abs(values) < _HUGE
    others = np.where(is_ordinary, 0.0, np.nan_to_num(np.sign(values), nan=0.5))
    return [_weighted(own, waves, comm) for own in (np.where(is_ordinary, values, 0.0), others)]


def of_cells(mesh: fd.MeshGeometry) -> list[Summary]:
    """Where the cells are, and which markers they and their facets have. Collective."""
    marks = np.zeros(mesh.topology_dm.getChart()[1])
    for label, height in ((internals.CELL_LABEL, 0), (internals.FACET_LABEL, 1)):
        for marker, points in internals.marked_points(mesh, label, height).items():
            marks[points] += 2 + np.cos(marker + height / 2)
    in_cells = 1 + marks[internals.cell_closures(mesh)].sum(axis=1, keepdims=True)
    vertices = places.vertices(mesh)
    return [
        of_numbers(np.hstack(_box(mesh))),
        _weighted(np.ones((len(vertices), 1)), waves_at(vertices, mesh), mesh.comm),
        _weighted(in_cells, waves_at(places.centres(mesh), mesh), mesh.comm),
    ]


def _zigzag(periods: np.ndarray) -> np.ndarray:
    """Like a cosine, and much quicker. It overwrites its argument."""
    periods += _PHASES
    periods -= np.rint(periods)
    np.abs(periods, out=periods)
    periods *= 4
    periods -= 1
    return periods


def _weighted(values: np.ndarray, waves: np.ndarray, comm: MPI.Comm) -> Summary:
    square, *sums = total(comm, [np.vdot(values, values), *(waves.T @ values).ravel()]).tolist()
    return Summary(Resuming.same_values * square**0.5, [square**0.5, *sums])


def _box(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    axes = places.vertices(mesh).T
    low = total(mesh.comm, [axis.min(initial=np.inf) for axis in axes], MPI.MIN)
    return low, total(mesh.comm, [axis.max(initial=-np.inf) for axis in axes], MPI.MAX)
