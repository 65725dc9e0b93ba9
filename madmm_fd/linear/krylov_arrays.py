"""Lanczos and conjugate gradients for symmetric operators that are Python functions of arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from madmm_fd.base.parallel import length, total
from madmm_fd.base.types import Vector
from madmm_fd.tuning import Algebra, ModelSolves, Rounding, StateSolves

Map = Callable[[Vector], Vector]


@dataclass
class Spectrum:
    """Estimates from within of the extreme eigenvalues, and the lowest one's vector."""

    lowest: float
    highest: float
    lowest_vector: Vector


@dataclass
class Eigenpairs:
    """Rising Ritz values. The rows of `mixes` make their vectors from the rows of `basis`."""

    values: np.ndarray
    mixes: np.ndarray
    basis: np.ndarray
    dual_basis: np.ndarray


def lanczos(
    comm: MPI.Comm,
    apply: Map,
    inverse_metric: Map,
    start: Vector,
    steps: int,
    floor: float = 0.0,
    project: Map = lambda dual: dual,
) -> Eigenpairs:
    """Of A x = λ M x. `start` is a dual vector. It stops once the rest of A is below `floor`.

    `project` takes out of a dual vector what is known already.
    """
    vectors, duals = np.empty((2, steps, start.size))
    diagonal: list[float] = []
    beside: list[float] = []
    dual = start
    for count in range(steps):
        vector = inverse_metric(dual := project(dual))
        size = np.sqrt(max(total(comm, vector @ dual), 0))
        negligible = Rounding.dependent_in_lanczos * max(np.abs(diagonal), default=0)
        if size <= negligible or not np.isfinite(size):
            break
        if count > Algebra.below_floor and max(np.abs(diagonal[-Algebra.below_floor :])) < floor:
            break
        beside.append(size)
        vectors[count], duals[count] = vector / size, dual / size
        dual = apply(vectors[count])
        # Against all earlier vectors, since the extremes may differ by many orders of magnitude.
        # One pass lets rounding errors grow into eigenvalues that the operator does not have.
        diagonal.append(0.0)
        for _ in range(2):
            shares = total(comm, vectors[: count + 1] @ dual)
            diagonal[-1] += shares[-1]
            dual = dual - shares @ duals[: count + 1]
    count = len(diagonal)
    values, mixes = np.linalg.eigh((np.diag(diagonal) + np.diag(beside[1:], -1))[:count, :count])
    return Eigenpairs(values, mixes.T, vectors[:count], duals[:count])


def spectrum(
    comm: MPI.Comm, apply: Map, inverse_metric: Map, start: Vector, steps: int
) -> Spectrum:
    found = lanczos(comm, apply, inverse_metric, start, steps)
    if not found.values.size:
        return Spectrum(0.0, 0.0, 0 * start)
    return Spectrum(float(found.values[0]), float(found.values[-1]), found.mixes[0] @ found.basis)


def conjugate_gradients(
    comm: MPI.Comm, apply: Map, precondition: Map, rhs: Vector, reduction: float, most: int
) -> Vector:
    """Stops early at a direction without positive curvature."""
    solution, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual)
    square = first = total(comm, residual @ direction)
    for _ in range(most):
        if not square > reduction**2 * first:
            break
        image = apply(direction)
        curvature = total(comm, direction @ image)
        if not curvature > 0:
            break
        solution += square / curvature * direction
        residual -= square / curvature * image
        preconditioned = precondition(residual)
        previous, square = square, total(comm, residual @ preconditioned)
        direction = preconditioned + square / previous * direction
    return solution


def minimal_residuals(
    comm: MPI.Comm, apply: Map, precondition: Map, rhs: Vector, reduction: float, most: int
) -> tuple[Vector, float, int]:
    """GMRES with the preconditioner on the left, which also adds the last residual to the solution.

    That residual is a correction by one more cycle, and has been paid for. In a solve of one or two
    steps, this saves a third of the work. Returns the solution, the share of the preconditioned
    residual that is left, and the steps.
    """
    solution, residual = np.zeros_like(rhs), precondition(rhs)
    first, left, steps = length(comm, residual), 1.0, 0
    searched: list[tuple[Vector, Vector]] = []
    while left > reduction and steps < most:
        direction, image = residual.copy(), precondition(apply(residual))
        shares = total(comm, [image @ earlier for _, earlier in searched])
        for share, (earlier_direction, earlier) in zip(shares, searched):
            direction -= share * earlier_direction
            image -= share * earlier
        square, along = total(comm, [image @ image, image @ residual])
        if not 0 < square < np.inf:
            break
        searched.append((direction / np.sqrt(square), image / np.sqrt(square)))
        solution += along / square * direction
        residual -= along / square * image
        steps += 1
        reached = length(comm, residual) / first
        # A single step may flatter the cycle, which gains no more than this.
        left = reached * max(reached ** (1 / steps), StateSolves.best_cycle)
    return solution + residual, left, steps


def restricted_inverse(
    comm: MPI.Comm, apply: Map, precondition: Map, diagonal: Vector, reduction: float
) -> Map:
    """(A + diagonal)⁻¹ by conjugate gradients. Where the diagonal is infinite, it gives 0."""
    is_free = np.isfinite(diagonal)
    diagonal = np.where(is_free, diagonal, 0.0)

    def shifted(change: Vector) -> Vector:
        return is_free * (apply(change) + diagonal * change)

    return lambda force: conjugate_gradients(
        comm, shifted, precondition, is_free * force, reduction, ModelSolves.most_steps
    )


def dense_operator(comm: MPI.Comm, size: int, apply: Map) -> Map:
    """A symmetric operator on a few numbers, of which this rank has `size`, written out."""
    first = comm.exscan(size) or 0
    own = slice(first, first + size)
    columns = [apply(unit[own]) for unit in np.eye(comm.allreduce(size))]
    matrix = np.vstack(comm.allgather(np.column_stack(columns)))
    rows = (matrix + matrix.T)[own] / 2
    return lambda values: rows @ np.concatenate(comm.allgather(values))


class SolverWithMemory:
    """Conjugate gradients for a sequence of similar right-hand sides.

    Each solve starts from the best combination of earlier search directions, so that after the
    first few, most need no step at all.
    """

    def __init__(self, comm: MPI.Comm, apply: Map, precondition: Map) -> None:
        self._comm, self._apply, self._precondition = comm, apply, precondition
        # Conjugate to each other and of unit energy, with their images.
        self._directions: list[tuple[Vector, Vector]] = []
        self._last: Vector | float = 0.0

    def __call__(self, rhs: Vector) -> Vector:
        comm, solution, residual = self._comm, np.zeros_like(rhs), rhs.copy()
        # An iteration round this solver stalls if its errors are larger than its changes.
        change, self._last = rhs - self._last, rhs.copy()
        size, moved = total(comm, [own @ self._precondition(own) for own in (rhs, change)])
        enough = np.clip(
            ModelSolves.share_of_change**2 * moved,
            ModelSolves.finest**2 * size,
            ModelSolves.reduction**2 * size,
        )
        for direction, image in self._directions:
            share = total(comm, direction @ residual)
            solution += share * direction
            residual -= share * image
        for _ in range(ModelSolves.most_steps_with_memory):
            direction = self._precondition(residual)
            if not total(comm, residual @ direction) > enough:
                break
            for earlier, image in self._directions:
                direction -= total(comm, image @ direction) * earlier
            image = self._apply(direction)
            energy = total(comm, direction @ image)
            if not energy > 0:
                break
            # The first directions hold the largest eigenvalues, and the recurrence needs the last.
            del self._directions[ModelSolves.most_directions - 1 :]
            self._directions.append((direction / np.sqrt(energy), image / np.sqrt(energy)))
            share = total(comm, direction @ residual) / energy
            solution += share * direction
            residual -= share * image
        return solution
