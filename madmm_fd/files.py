"""Output paths: checked before any work, and replaced only by a finished file."""
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .parallel import on_root


def writable(path: Any, suffixes: Collection[str], argument: str, comm: MPI.Comm) -> Path:
    """The path, if a file with one of these suffixes can be written there. Collective."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be a string or a path, not {type(path).__name__}")
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{argument}: {path} must end in {' or '.join(suffixes)}")

    def check() -> None:
        target = Path(path).resolve()
        try:
            if target.is_dir():
                raise OSError(0, "it is a folder")
            if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
                raise OSError(0, "it exists, and is not a file that may be replaced")
            if target.suffix.lower() == ".pvd" and target.with_suffix("").is_file():
                raise OSError(0, f"its data go in a folder {target.stem}, which is a file")
            os.rmdir(tempfile.mkdtemp(dir=target.parent))
        except OSError as error:
            raise ValueError(f"{argument}: cannot write {path}: {error.strerror}") from error

    on_root(comm, check)
    return Path(path)


@contextmanager
def replacing(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Gives a place to write `path`, and any files that go beside it. They move in if the block succeeds."""
    target = path.resolve()
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".writing-", dir=target.parent)))
    draft = folder / (target.stem + path.suffix.lower())

    def move_in() -> None:
        for written in [*(file for file in folder.rglob("*") if file.is_file() and file != draft), draft]:
            destination = target if written == draft else target.parent / written.relative_to(folder)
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
