"""Holds back Ctrl-C, and errors in PETSc's Python callbacks, until every rank can stop.

An exception that crosses PETSc leaves its objects unfit even to be destroyed, and one that is
raised on a single rank leaves the others waiting.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType

from mpi4py import MPI

from madmm_fd.base.parallel import anywhere

# The signals whose handlers programs use to stop a computation.
_SIGNALS = (
    signal.SIGINT,
    signal.SIGTERM,
    signal.SIGHUP,
    signal.SIGALRM,
    signal.SIGUSR1,
    signal.SIGUSR2,
)

_held: list[BaseException] = []


def is_pending() -> bool:
    """Whether this rank has an exception waiting."""
    return bool(_held)


@contextmanager
def caught() -> Iterator[None]:
    """Keeps the block's exception for `raise_pending`. The first one counts."""
    try:
        yield
    except BaseException as error:
        if not _held:
            _held.append(error)


def raise_pending(comm: MPI.Comm) -> None:
    """Raises on every rank if any has an exception waiting. Collective."""
    if not anywhere(comm, is_pending()):
        return
    reports = comm.allgather(_summary(_held[0]) if _held else None)
    if _held:
        raise _held.pop()
    kind, message = next(report for report in reports if report)
    raise kind(message)


def _summary(error: BaseException) -> tuple[type[BaseException], str]:
    """What other ranks raise, since the error itself may not pickle."""
    kinds = (KeyboardInterrupt, SystemExit, ValueError, TypeError, OSError, MemoryError)
    return next((kind for kind in kinds if isinstance(error, kind)), RuntimeError), str(error)


def _run_handler(
    handler: Callable[[int, FrameType | None], object], number: int, frame: FrameType | None
) -> None:
    if _held:
        handler(number, frame)  # A second Ctrl-C does not wait.
    else:
        with caught():
            handler(number, frame)


@contextmanager
def held(comm: MPI.Comm) -> Iterator[None]:
    """Signal handlers run as usual, but what they raise waits for `raise_pending` or the end.

    Collective.
    """
    replaced = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    ours = partial(_run_handler, handler)
                    replaced[number] = handler, ours
                    signal.signal(number, ours)
        yield
        raise_pending(comm)
    finally:
        for number, (handler, ours) in replaced.items():
            if signal.getsignal(number) is ours:  # A handler may have installed another.
                signal.signal(number, handler)
        if _held:
            raise _held.pop()  # It came late, or it is the cause of the block's own error.
