"""A line on the terminal that rewrites itself, to show that a long solve is alive."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from time import monotonic
from typing import TextIO

_QUIET_SECONDS = 3.0
_SECONDS_BETWEEN_DRAWS = 0.25


class _Line:
    def __init__(self, terminal: TextIO) -> None:
        self.status = ""
        self._terminal, self._started = terminal, monotonic()
        self._next_draw = self._started + _QUIET_SECONDS
        self._length = 0

    def draw_if_due(self, detail: str) -> None:
        now = monotonic()
        if now < self._next_draw:
            return
        self._next_draw = now + _SECONDS_BETWEEN_DRAWS
        pieces = [f"{now - self._started:.0f} s", self.status, detail]
        # A line that wraps cannot be rewritten.
        room = self._columns() - 1
        text = ("madmm-fd: " + ", ".join(filter(None, pieces)))[:room]
        self._write("\r" + text.ljust(min(self._length, room)))
        self._length = len(text)

    def erase(self) -> None:
        if self._length:
            self._write("\r" + " " * self._length + "\r")
        self._length = 0

    def _columns(self) -> int:
        try:
            return os.get_terminal_size(self._terminal.fileno()).columns or 80
        except (OSError, ValueError):
            return 80

    def _write(self, text: str) -> None:
        # A terminal that has been closed is no reason to lose a long solve.
        with suppress(OSError, ValueError):
            self._terminal.write(text)
            self._terminal.flush()


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def showing(terminal: TextIO | None) -> Iterator[None]:
    """Within the block, `tick` draws on this terminal, if there is one."""
    token = _line.set(None if terminal is None else _Line(terminal))
    try:
        yield
    finally:
        erase()
        _line.reset(token)


def tick(detail: str = "") -> None:
    """Redraws the line if that is due. Cheap, and not collective."""
    if line := _line.get():
        line.draw_if_due(detail)


def set_status(status: str) -> None:
    """What the line says from now on, before the detail."""
    if line := _line.get():
        line.status = status


def erase() -> None:
    """Makes way for other output, until the next draw."""
    if line := _line.get():
        line.erase()
