"""PETSc's viewer specifications, type:file:format:mode, and the files that they name."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from madmm_fd.base.parallel import on_root

_STREAMS = ("stdout", "stderr")
_OFF = ("false", "0", "no", "off")
_ON = ("none", "", "true", "1", "yes", "on", "stdout")
_FORMATS = ("default", "ascii_info", "ascii_info_detail")
_PETSC_VIEWER = re.compile(r"(ksp_monitor\w*|_view\w*|ksp_converged_(reason|rate))$")

# For each `one_run` in progress, the files that it has started.
_runs: list[set[str]] = []


@dataclass(frozen=True)
class Destination:
    """Where a report goes. `file` is stdout, stderr or a path."""

    type: str = "ascii"
    file: str = "stdout"
    format: str = "default"
    append: bool = False

    @property
    def is_file(self) -> bool:
        return self.type == "binary" or self.file not in _STREAMS

    def appending(self) -> str:
        """The specification that adds to the file, so that many viewers can share it."""
        return f"{self.type}:{self.file}:{self.format}:append"


def _parse(option: str, specification: str) -> Destination:
    if "," in specification:
        raise ValueError(
            f"{option} takes one viewer, and a comma starts another: {specification!r}"
        )
    kind, file, style, mode = [*specification.split(":", 3), "", "", ""][:4]
    mode = mode.lower().removeprefix("file_mode_") or "write"
    if mode not in ("write", "append", "append_update"):
        raise ValueError(f"{option}: the file mode must be write or append, not {mode!r}")
    if file.endswith(".gz"):
        raise ValueError(f"{option}: a report cannot be compressed as it grows: {file}")
    # The program may change its folder before it solves.
    if file and file not in _STREAMS and not re.search("[:,]", os.getcwd()):
        file = os.path.join(os.getcwd(), file)
    style = style.lower().removeprefix("petsc_viewer_") or "default"
    return Destination(kind or "ascii", file or "stdout", style, mode != "write")


def report_destination(option: str, value: object) -> Destination | None:
    """Reads control_monitor and its kin, which are flags or ASCII viewers."""
    if str(value).lower() in _OFF:
        return None
    if str(value).lower() in _ON:
        return Destination()
    destination = _parse(option, str(value))
    if destination.type != "ascii":
        raise ValueError(
            f"{option} takes no value, or an ASCII viewer such as :FILE, not {value!r}"
        )
    formats = (*_FORMATS, "failed") if option == "control_converged_reason" else _FORMATS
    if destination.format not in formats:
        raise ValueError(
            f"{option}: the format must be one of {', '.join(formats)}, not {destination.format!r}"
        )
    return destination


def petsc_files(chosen: Mapping[str, object]) -> dict[str, Destination]:
    """Those of PETSc's own viewer options, such as ksp_monitor, that name a file."""
    destinations = {
        name: _parse(name, str(value))
        for name, value in chosen.items()
        if _PETSC_VIEWER.search(name) and re.match("(ascii|binary)?:[^:]", str(value))
    }
    return {name: place for name, place in destinations.items() if place.is_file}


@contextmanager
def one_run() -> Iterator[None]:
    """The solvers made in the block share their files, where each would start them afresh."""
    _runs.append(set())
    try:
        yield
    finally:
        _runs.pop()


def prepare(destinations: Mapping[str, Destination], comm: MPI.Comm, *, empty: bool) -> None:
    """Checks that the files can be written, then empties those in write mode. Collective."""
    files = {option: place for option, place in destinations.items() if place.is_file}

    def on_disk() -> None:
        for option, place in files.items():
            try:
                open(place.file, "a").close()
            except OSError as error:
                raise ValueError(f"{option}: {error}") from error
        started = _runs[0] if _runs else set()
        for place in files.values():
            path = os.path.realpath(place.file)
            if empty and not place.append and path not in started and os.path.isfile(path):
                os.truncate(path, 0)
            started.add(path)

    if files:
        on_root(comm, on_disk)
