"""Gmsh files as people save them. PETSc reads the mesh; this checks the file first, and finds the groups' names."""
import codecs
import multiprocessing
import os
import re
import signal
import struct
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .parallel import on_root

_GROUPS = {1: "Curve", 2: "Surface", 3: "Volume"}


def read(path: Path, comm: MPI.Comm) -> tuple[PETSc.DMPlex, dict[str, dict[str, list[int]]]]:
    """The mesh, and the numbers behind the names of its cell and facet groups."""
    with ExitStack() as cleanup:
        copy, names, curved = on_root(comm, lambda: _checked_copy(path, cleanup))
        if curved:
            warnings.warn(f"{path} has higher-order cells; only their corner vertices are used", stacklevel=3)
        with _reader_options(copy, highorder=False):
            plex = PETSc.DMPlex().createFromFile(copy, comm=comm)
    dimension = plex.getDimension()
    return plex, {"cell": names.get(dimension, {}), "facet": names.get(dimension - 1, {})}


def _checked_copy(path: Path, cleanup: ExitStack) -> tuple[str, dict[int, dict[str, list[int]]], bool]:
    try:
        content, binary = _normalised(path.read_bytes())
        copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory())) / f"format{content.split(maxsplit=2)[1][:1].decode()}.msh"
        copy.write_bytes(content)
        dimension, curved = _trial(str(copy))
        if _model_dimension(content, binary) > dimension:
            raise ValueError(_no_cells(dimension + 1))
    except OSError as error:
        raise ValueError(f"path: cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise ValueError(f"path: {path} {error}") from None
    return str(copy), _names(content), curved


def _normalised(content: bytes) -> tuple[bytes, bool]:
    """The file without what editors add, and whether it is binary."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    header = re.search(rb"\$MeshFormat\s+(\d(?:\.\d)?)\s+([01])\s", content[:65536])
    if not header:
        raise ValueError("is not a Gmsh mesh: it has no $MeshFormat section" if content.strip() else "is empty")
    content, binary = content[header.start():], header[2] == b"1"
    if not binary:
        content = b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"
    for section in (b"Nodes", b"Elements"):
        if b"$End" + section not in content and b"$EndParametric" + section not in content:
            raise ValueError(f"is incomplete: it ends before $End{section.decode()}")
    return content, binary


def _names(content: bytes) -> dict[int, dict[str, list[int]]]:
    names: dict[int, dict[str, list[int]]] = {}
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.DOTALL)
    for dimension, number, name in re.findall(rb'(\d)[ \t]+(-?\d+)[ \t]+"(.*)"', section[1] if section else b""):
        try:
            text = name.decode()
        except UnicodeDecodeError:
            text = name.decode("cp1252", errors="replace")
        names.setdefault(int(dimension), {}).setdefault(text, []).append(int(number))
    return names


def _model_dimension(content: bytes, binary: bool) -> int:
    """The dimension of the geometry, which format 4 records even for parts whose cells it leaves out."""
    section = re.search(rb"\$Entities\r?\n(.{32})", content, re.DOTALL)
    if not section:
        return 0
    counts = struct.unpack("4Q", section[1]) if binary else map(int, section[1].split(b"\n")[0].split()[:4])
    return max((dimension for dimension, count in enumerate(counts) if count), default=0)


def _no_cells(dimension: int) -> str:
    kind = _GROUPS[dimension]
    return (f"has no {kind.lower()} cells. Once a file has physical groups Gmsh saves only those, "
            f"so define a Physical {kind}, and mesh in {dimension}D")


@contextmanager
def _reader_options(copy: str, **values: Any) -> Iterator[None]:
    database = PETSc.Options("dm_plex_gmsh_")
    # In format 4 an entity may be in several groups. In format 2 an element's other tags are not groups.
    values["multiple_tags"] = copy.endswith("4.msh")
    added = {name: value for name, value in values.items() if name not in database}
    for name, value in added.items():
        database[name] = value
    try:
        yield
    finally:
        for name in added:
            del database[name]


def _trial(copy: str) -> tuple[int, bool]:
    """Reads the file in a child process, since PETSc's reader trusts its input and can crash on a damaged one."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def child() -> None:
        for fatal in (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE):
            signal.signal(fatal, signal.SIG_DFL)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        try:
            sender.send(_inspect(copy))
        except ValueError as error:
            sender.send(str(error))
        except PETSc.Error as error:
            sender.send(f"is damaged: {str(error).splitlines()[-1].partition('] ')[2]}")

    process = context.Process(target=child)
    process.start()
    sender.close()
    try:
        verdict = receiver.recv()
    except EOFError:
        verdict = "is damaged: its nodes and elements do not fit together"
    process.join()
    if isinstance(verdict, str):
        raise ValueError(verdict)
    return verdict


def _inspect(copy: str) -> tuple[int, bool]:
    with _reader_options(copy, highorder=False, spacedim=3):
        plex = PETSc.DMPlex().createFromFile(copy, comm=PETSc.COMM_SELF)
    dimension, points = plex.getDimension(), plex.getCoordinatesLocal().array.reshape(-1, 3)
    if dimension < 1 or not len(points):
        raise ValueError(_no_cells(2))
    if not np.isfinite(points).all():
        raise ValueError("is damaged: some coordinates are not finite")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-10 * extent.max()).any():
        raise ValueError(_no_cells(dimension + 1) + f" (a {dimension}D mesh must lie along the first axes)")
    if len({plex.getConeSize(cell) for cell in range(*plex.getHeightStratum(0))}) > 1:
        raise ValueError("mixes kinds of cell; use only triangles, only quadrilaterals or only tetrahedra")
    if any(plex.getSupportSize(facet) > 2 for facet in range(*plex.getHeightStratum(1))):
        raise ValueError("is damaged: more than two cells share a facet (groups that overlap need format 4)")
    with _reader_options(copy, spacedim=3):
        nodes = PETSc.DMPlex().createFromFile(copy, comm=PETSc.COMM_SELF).getCoordinatesLocal().size // 3
    return dimension, nodes > len(points)
