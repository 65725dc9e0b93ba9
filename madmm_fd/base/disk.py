"""Arrays that are kept in a temporary file, which vanishes with the process however that ends."""

import os
import tempfile
import weakref
from pathlib import Path
from typing import TypeAlias

import numpy as np
from mpi4py import MPI

from madmm_fd.base.parallel import shared_errors
from madmm_fd.base.types import Vector


class DiskRows:
    """Rows of one size, which start as zeros. Each rank has a file of its own."""

    def __init__(self, comm: MPI.Comm, count: int, size: int) -> None:
        self._comm, self._count, self._size, self._folder = comm, 0, size, _folder()
        with shared_errors(comm):
            self._file = tempfile.TemporaryFile(dir=self._folder)
        weakref.finalize(self, self._file.close)
        self.extend(count)

    def extend(self, count: int) -> None:
        """Takes the room for so many more rows, so that no later write can fail. Collective."""
        start, more = 8 * self._size * self._count, 8 * self._size * count
        with shared_errors(self._comm):
            try:
                self._file.truncate(start + more)
                if more and hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(self._file.fileno(), start, more)
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"no room on disk for {(start + more) / 1e6:.3g} MB of time steps in "
                    f"{self._folder}: {error.strerror}. Set TMPDIR to a folder with more room, or "
                    "raise control_memory_limit",
                ) from error
        self._count += count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Vector:
        """A copy."""
        row = np.empty(self._size)
        self._seek(index)
        self._file.readinto(row.data)
        return row

    def __setitem__(self, index: int, row: Vector) -> None:
        self._seek(index)
        self._file.write(np.ascontiguousarray(row, dtype=float).reshape(self._size).data)

    def _seek(self, index: int) -> None:
        self._file.seek(8 * self._size * range(self._count)[index])


#: In memory, or on disk.
Rows: TypeAlias = np.ndarray | DiskRows


def _folder() -> str:
    """The usual one, unless that is held in memory and the user has not chosen it."""
    folder, mounts = tempfile.gettempdir(), Path("/proc/mounts")
    is_in_memory = mounts.exists() and f" {folder} tmpfs " in mounts.read_text()
    has_other = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
    return "/var/tmp" if is_in_memory and has_other else folder
