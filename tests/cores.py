"""Lets tests run side by side, but gives a run on several ranks the machine to itself.

Ranks wait for each other at every reduction, so one busy neighbour slows them ten times over. Only
one of them compiles, so a test should do its serial solves first, which leave the kernels on disk.
"""

import atexit
import fcntl
from contextlib import contextmanager

_files = {}


def share_through(folder):
    """All workers must name the same one."""
    _files.update({name: open(folder / f"{name}.lock", "w") for name in ("queue", "cores")})
    for file in _files.values():
        atexit.register(file.close)


def _take(kind):
    # Through a queue, or a worker that takes one test after another would never let go.
    fcntl.flock(_files["cores"], fcntl.LOCK_UN)
    fcntl.flock(_files["queue"], fcntl.LOCK_EX)
    fcntl.flock(_files["cores"], kind)
    fcntl.flock(_files["queue"], fcntl.LOCK_UN)


@contextmanager
def one_taken():
    _take(fcntl.LOCK_SH)
    try:
        yield
    finally:
        fcntl.flock(_files["cores"], fcntl.LOCK_UN)


@contextmanager
def all_taken():
    if not _files:
        yield
        return
    _take(fcntl.LOCK_EX)
    try:
        yield
    finally:
        _take(fcntl.LOCK_SH)
