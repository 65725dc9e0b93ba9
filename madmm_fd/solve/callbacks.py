"""What is told of each iteration: the monitor, and the user's own callback."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from madmm_fd.base.parallel import anywhere, shared_errors
from madmm_fd.base.types import Record
from madmm_fd.results.result import ControlResult

#: The reasons of a result that is taken during a solve, and of one that a callback has ended.
ITERATING, STOPPED = "ITERATING", "STOPPED_BY_CALLBACK"


@dataclass
class Present:
    """A callback's second argument. Called, it builds the result so far. Collective."""

    build: Callable[[], ControlResult] | None
    #: Whether the iteration is the last on the finest mesh.
    is_last: bool = False
    #: Under adaptive refinement, the round that it has ended.
    finished_round: Any = None

    def __call__(self) -> ControlResult:
        if self.build is None:
            raise RuntimeError("result() can be called only before the callback returns")
        return self.build()


Callback = Callable[[Record, Present], object]


class CallbackExit(BaseException):
    """Carries a callback's error, or its wish to stop, past the solver's own handlers."""

    def __init__(self, outcome: ControlResult | Exception) -> None:
        self.outcome = outcome


def on_all_ranks(callback: Callback, comm: MPI.Comm) -> Callback:
    """What the user's callback raises on any rank then ends the solve on all."""

    def call(record: Record, present: Present) -> None:
        wants_to_stop = False
        try:
            with shared_errors(comm):
                try:
                    callback(dict(record), present)
                except StopIteration:
                    wants_to_stop = True
        except Exception as error:
            raise CallbackExit(error) from None
        if anywhere(comm, wants_to_stop):
            raise CallbackExit(present())
        present.build = None

    return call
