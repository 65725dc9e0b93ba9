"""The command's streams, signals and one-line errors, on one rank or many."""

import logging
import os
import signal
import subprocess
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from mpi4py import MPI

from madmm_fd.results.paths import all_arrive
from madmm_fd.solve.monitor import logger

# How long a failed rank waits for the others to fail too, before it ends them.
_PATIENCE_SECONDS = 10


class Console:
    """Results go to standard output from rank 0.

    If they are for a program, all else goes to standard error.
    """

    def __init__(self, comm: MPI.Comm, exclusive: bool) -> None:
        self._comm, self._out = comm.Dup(), sys.stdout
        self.warned: list[str] = []
        if exclusive:
            sys.stdout.flush()
            self._out = os.fdopen(os.dup(1), "w")
            os.dup2(2, 1)
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO)
        logger.propagate = False
        warnings.showwarning = self._show_warning

    def _show_warning(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if str(message) not in self.warned:
            self.warned.append(str(message))
            self.say(f"warning: {message}")

    def say(self, message: str) -> None:
        if self._comm.rank == 0:
            print(f"madmm-fd: {message}", file=sys.stderr, flush=True)

    def write(self, text: str) -> None:
        if self._comm.rank == 0:
            self._out.write(text)
            self._out.flush()

    @contextmanager
    def ending_with(self, text: str) -> Iterator[None]:
        """Writes the text after the block, even if this process is killed in it.

        A child process waits for either.
        """
        if not text or self._comm.rank:
            yield
            return
        with subprocess.Popen(
            ["/bin/sh", "-c", 'read -r _; printf %s "$0"', text],
            stdin=subprocess.PIPE,
            stdout=self._out,
            start_new_session=True,
        ):
            yield

    def fail(self, message: str) -> None:
        """Reports an error once.

        If only some ranks have it, ends the others, which would wait for ever.
        """
        if not all_arrive(self._comm, _PATIENCE_SECONDS):
            print(
                f"madmm-fd: error on rank {self._comm.rank}: {message}", file=sys.stderr, flush=True
            )
            self._comm.Abort(2)
        self.say(f"error: {message}")


@contextmanager
def interruptible() -> Iterator[None]:
    """Turns Ctrl-C into an exception, so that an unfinished file is removed."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def one_line(error: BaseException, user_files: list[str]) -> str | None:
    """The error as bad input, with its line in a user's file; None if it is not the user's."""
    is_input = isinstance(error, ValueError | TypeError | OSError | MemoryError)
    message = str(error) if is_input and str(error) else f"{type(error).__name__}: {error}"
    place, cause = "", error
    if isinstance(error, SyntaxError):
        place = f"{error.filename}, line {error.lineno} ({(error.text or '').strip()}): "
        message = f"{type(error).__name__}: {error.msg}"
    while not isinstance(error, SyntaxError):
        for frame in traceback.extract_tb(cause.__traceback__):
            if frame.filename in user_files:
                place = f"{frame.filename}, line {frame.lineno} ({frame.line}): "
        if cause.__cause__ is None:
            break
        cause = cause.__cause__
    return " ".join((place + message).split()) if is_input or place else None
