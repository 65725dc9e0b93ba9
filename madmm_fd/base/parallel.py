"""Reductions over MPI ranks, and errors that reach all of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike

T = TypeVar("T")

# -log_view does not see mpi4py's reductions, so this event counts them.
_REDUCTION = PETSc.Log.Event("ControlReduction")


def total(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> Any:
    """The sum over ranks of a number or a short array."""
    reduced = np.array(values, dtype=float)
    with _REDUCTION:
        if comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, reduced, operation)
    return reduced if reduced.ndim else float(reduced)


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest entry on any rank."""
    return total(comm, np.max(np.asarray(values, dtype=float), initial=-np.inf), MPI.MAX)


def anywhere(comm: MPI.Comm, condition: ArrayLike) -> bool:
    """Whether any entry is true on any rank."""
    return total(comm, np.any(condition)) > 0


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raises on every rank what the block raises on any.

    The block must not fail before a collective call.
    """
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    kinds = (ValueError, TypeError, OSError, MemoryError)
    report = (
        None
        if error is None
        else (next((k for k in kinds if isinstance(error, k)), RuntimeError), str(error))
    )
    reports = [entry for entry in comm.allgather(report) if entry]
    if error is not None:
        raise error
    if reports:
        kind, message = reports[0]
        raise kind(message)


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Runs a task on rank 0, and gives every rank its result or its error."""
    with shared_errors(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def length(comm: MPI.Comm, values: np.ndarray) -> float:
    """The Euclidean norm of a vector that is spread over the ranks."""
    return float(np.sqrt(total(comm, values @ values)))
