"""Spreads a locally refined hierarchy over the ranks anew.

Firedrake's refinement leaves each cell on the rank of its parent, and multigrid needs it there. So
the cells of a coarse mesh move, each with all its descendants, and weigh as much as they have.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

from madmm_fd.base import internals
from madmm_fd.base.parallel import largest, total
from madmm_fd.meshes import geometry
from madmm_fd.tuning import Balancing


def is_even(mesh: fd.MeshGeometry) -> bool:
    own = float(internals.owned_cell_count(mesh))
    mean = total(mesh.comm, own) / mesh.comm.size
    return mean < Balancing.few_cells or largest(mesh.comm, own) <= Balancing.tolerated * mean


def planned(hierarchy: fd.HierarchyBase) -> tuple[int, list[np.ndarray]]:
    """The coarsest level that can be shared evenly, and from there up each owned cell's rank."""
    parents = [internals.parent_cells(mesh) for mesh in hierarchy]
    weights: list[np.ndarray] = [np.ones(len(parents[-1]))]
    for level in range(len(hierarchy) - 1, 0, -1):
        weights.insert(0, np.bincount(parents[level], weights[0], len(parents[level - 1])))
    for first, mesh in enumerate(hierarchy):
        own, excess = _partition(mesh, weights[first])
        if excess <= Balancing.aimed:
            break
    ranks = [own]
    for cells in parents[first + 1 :]:
        ranks.append(ranks[-1][cells])
    return first, ranks


def _partition(mesh: fd.MeshGeometry, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """A rank for each owned cell, and the busiest rank's weight over the mean."""
    comm, centres = mesh.comm, geometry.points_by_cell(mesh).mean(axis=1)
    pieces = comm.gather((centres, weights))
    shares, excess = None, None
    if pieces is not None:
        all_centres, all_weights = map(np.concatenate, zip(*pieces))
        ranks = _bisected(all_centres, all_weights, comm.size)
        excess = np.bincount(ranks, all_weights).max() * comm.size / all_weights.sum()
        shares = np.split(ranks, np.cumsum([len(own) for own, _ in pieces[:-1]]))
    return comm.scatter(shares), comm.bcast(excess)


def _bisected(points: np.ndarray, weights: np.ndarray, parts: int) -> np.ndarray:
    """Cuts across the longest side, again and again. PETSc's partitioners take no cell weights."""
    ranks = np.zeros(len(points), dtype=int)
    if parts == 1 or not len(points):
        return ranks
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    lower_parts = parts // 2
    middles = np.cumsum(weights[order]) - weights[order] / 2
    lower, upper = np.split(order, [np.searchsorted(middles, weights.sum() * lower_parts / parts)])
    ranks[lower] = _bisected(points[lower], weights[lower], lower_parts)
    ranks[upper] = lower_parts + _bisected(points[upper], weights[upper], parts - lower_parts)
    return ranks


class Migration:
    """One mesh, as `old` and as `new`, in which its owned cells have gone to these ranks."""

    def __init__(self, mesh: fd.MeshGeometry, ranks: np.ndarray) -> None:
        made, self._old_to_new = internals.redistributed(mesh, ranks)
        self.old, self.new = mesh, geometry.with_element(made, mesh.coordinates.ufl_element())
        self.new.coordinates.dat.data[...] = self.moved(mesh.coordinates).dat.data_ro
        # A ghost's number n is given as −(n + 1).
        numbers = mesh.topology_dm.createPointNumbering().indices
        self._old_numbers = np.where(numbers < 0, -numbers - 1, numbers)

    def moved(self, function: fd.Function) -> fd.Function:
        """The nodes of a point are ordered by its cone, which PETSc keeps."""
        made = fd.Function(fd.FunctionSpace(self.new, function.ufl_element()))
        old, new = (own.function_space().dm.getLocalSection() for own in (function, made))
        offsets, _ = self._old_to_new.distributeSection(old)
        nodes = self._old_to_new.createSectionSF(old, offsets, new)
        width = made.function_space().block_size
        sources = function.dat.data_ro_with_halos.reshape(-1, width)
        targets = made.dat.data_with_halos.reshape(-1, width)
        for column in range(width):
            targets[:, column] = _sent(nodes, sources[:, column], np.zeros(len(targets)))
        return made

    def sources(self, points: np.ndarray, coarse: "Migration") -> np.ndarray:
        """From the old coarse point of each old point, the new one of each new point, or −1."""
        numbers = np.where(points < 0, -1, coarse._old_numbers[points])
        # A ghost's source may be known only to its owner.
        numbers = _sent(self.old.topology_dm.getPointSF(), numbers, numbers.copy())
        wanted, present = self._at_new_points(numbers), coarse._at_new_points(coarse._old_numbers)
        if not present.size:
            return np.full(wanted.size, -1, dtype=PETSc.IntType)
        order = np.argsort(present)
        found = order[np.searchsorted(present, wanted, sorter=order).clip(max=order.size - 1)]
        return np.where(present[found] == wanted, found, -1).astype(PETSc.IntType)

    def _at_new_points(self, values: np.ndarray) -> np.ndarray:
        _, count = self.new.topology_dm.getChart()
        return _sent(self._old_to_new, values, np.empty(count, dtype=values.dtype))


def _sent(forest: PETSc.SF, roots: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    unit, roots = from_numpy_dtype(roots.dtype), np.ascontiguousarray(roots)
    forest.bcastBegin(unit, roots, leaves, MPI.REPLACE)
    forest.bcastEnd(unit, roots, leaves, MPI.REPLACE)
    return leaves
