"""Output paths: checked before any work, and replaced only by a finished file."""

import errno
import os
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from madmm_fd.base.parallel import on_root, shared_errors
from madmm_fd.base.types import Unchecked
from madmm_fd.results import paraview

SUFFIXES = (".h5", ".pvd")
PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
MOTION = ".gif"
# How long a rank that has failed waits for the others, before it ends them.
_PATIENCE_SECONDS = 30


def writable(
    path: Unchecked, suffixes: Collection[str] | None, argument: str, comm: MPI.Comm
) -> Path:
    """The path, if a file with one of these suffixes can be written there. Collective.

    With None, the suffix may be any, and says nothing of the format.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be a string or a path, not {type(path).__name__}")
    suffix = "" if suffixes is None else Path(path).suffix.lower()
    if suffixes is not None and suffix not in suffixes:
        raise ValueError(f"{argument}: {path} must end in {' or '.join(suffixes)}")

    def check() -> None:
        target = Path(path).resolve()
        try:
            if target.is_dir():
                raise OSError(0, "it is a folder")
            if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
                raise OSError(0, "it exists, and is not a file that may be replaced")
            if suffix == ".pvd":
                _check_paraview(target)
            if suffix == ".h5" and "${" in str(target):
                raise OSError(0, "PETSc would take ${ in its path for the start of a variable")
            os.rmdir(tempfile.mkdtemp(dir=target.parent))
        except OSError as error:
            raise ValueError(f"{argument}: cannot write {path}: {error.strerror}") from error

    on_root(comm, check)
    return Path(path)


def _check_paraview(target: Path) -> None:
    if reason := paraview.obstacle(target):
        raise OSError(0, reason)
    folder = target.with_name(target.stem)
    if os.path.lexists(folder) and not folder.is_dir():
        raise OSError(0, f"its data go in a folder {folder.name}, which is a file")
    if folder.is_dir() and not os.access(folder, os.W_OK | os.X_OK):
        raise OSError(0, f"its data go in the folder {folder.name}, which is read-only")


def require_space(path: Path, size: int, comm: MPI.Comm) -> None:
    """Raises OSError on every rank unless each could write `size` bytes to `path`. Collective."""
    with shared_errors(comm):
        try:
            limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
            if limit != resource.RLIM_INFINITY and limit < size:
                raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
            if comm.rank == 0:
                _try_allocating(path.parent, size)
        except OSError as error:
            raise OSError(
                error.errno,
                f"no room for {path.name}, which needs up to {size / 1e6:.1f} MB: {error.strerror}",
            ) from error


def _try_allocating(folder: Path, size: int) -> None:
    """Unlike a look at the free space, this also meets a quota."""
    if not hasattr(os, "posix_fallocate"):
        return
    with tempfile.TemporaryFile(dir=folder) as trial:
        try:
            os.posix_fallocate(trial.fileno(), 0, size)
        except OSError as error:
            # Unchecked other error means that this file system cannot tell.
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise


@contextmanager
def failing_together(path: Path, comm: MPI.Comm) -> Iterator[None]:
    """For a block of collective writes: raises on every rank what it raises on any.

    If the others are stuck in a call that the failed rank has left, nothing can free them.
    Then that rank prints its error and ends the program.
    """
    private = comm.Dup()
    try:
        with shared_errors(private):
            try:
                yield
            except Exception as error:
                if not all_arrive(private, _PATIENCE_SECONDS):
                    print(
                        f"madmm-fd: error on rank {comm.rank}: cannot write {path.name}: {error}",
                        file=sys.stderr,
                        flush=True,
                    )
                    comm.Abort(2)
                raise
            private.Ibarrier().Wait()
    finally:
        private.Free()


def all_arrive(comm: MPI.Comm, seconds: float) -> bool:
    """Whether every rank enters a non-blocking barrier within this time."""
    everyone, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not everyone.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


@contextmanager
def replacing(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Gives a place to write `path`, and any files that go beside it.

    They move in if the block succeeds.
    """
    target = path.resolve()
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".writing-", dir=target.parent)))
    draft = folder / (target.stem + path.suffix.lower())

    def move_in() -> None:
        companions = [file for file in folder.rglob("*") if file.is_file() and file != draft]
        for written in [*companions, draft]:
            beside_target = target.parent / written.relative_to(folder)
            destination = target if written == draft else beside_target
            destination.parent.mkdir(exist_ok=True)
            with written.open("rb") as file:
                os.fsync(file.fileno())
            if destination.exists():
                shutil.copymode(destination, written)
            written.replace(destination)

    try:
        yield draft
        comm.barrier()
        on_root(comm, move_in)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
