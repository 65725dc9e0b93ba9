"""The members of an ensemble, who each solve some of the experiments.

All members hold the whole iterate and take the same decisions. They share out only the work with
the PDE, and then tell each other what they found.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from mpi4py import MPI
from numpy.typing import ArrayLike

from madmm_fd.base.disk import Rows
from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.statement.clock import Clock

# The errors that the solver tells apart.
_KINDS = (
    StateEquationError,
    LinearSolveError,
    FloatingPointError,
    KeyboardInterrupt,
    ValueError,
    OSError,
    MemoryError,
)


class Crew:
    """Without an ensemble it has one member."""

    def __init__(self, ensemble: fd.Ensemble | None, clock: Clock) -> None:
        self._comm = MPI.COMM_SELF if ensemble is None else ensemble.ensemble_comm
        self._steps = clock.steps
        self._own = range(self._comm.rank, clock.experiments or 1, self._comm.size)

    @contextmanager
    def at_work(self) -> Iterator[range]:
        """Gives this member's experiments. What the block raises for any member, all raise."""
        if self._comm.size == 1:
            yield self._own
            return
        report = None
        try:
            yield self._own
        except (Exception, KeyboardInterrupt) as error:
            kind = next((kind for kind in _KINDS if isinstance(error, kind)), RuntimeError)
            report = kind, str(error)
        for kind, message in filter(None, self._comm.allgather(report)):
            raise kind(message)

    def total(self, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> Any:
        return values if self._comm.size == 1 else total(self._comm, values, operation)

    def share(self, rows: Rows) -> None:
        """Each link's row goes from the member who made it to all."""
        for link in range(len(rows) if self._comm.size > 1 else 0):
            row = rows[link]
            self._comm.Bcast(row, root=link // self._steps % self._comm.size)
            rows[link] = row

    def agree(self, values: Vector) -> None:
        """Keeps rounding errors from driving the members apart."""
        self._comm.Bcast(values)
