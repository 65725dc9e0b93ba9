"""Gmsh files as people save them. PETSc reads the mesh; this checks the file first, and finds the groups' names."""
import codecs
import json
import os
import re
import struct
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path

from firedrake.petsc import PETSc
from mpi4py import MPI

from . import gmsh_trial
from .gmsh_trial import no_cells, reader_options
from .parallel import on_root


def read(path: Path, comm: MPI.Comm) -> tuple[PETSc.DMPlex, dict[str, dict[str, list[int]]]]:
    """The mesh, and the numbers behind the names of its cell and facet groups."""
    with ExitStack() as cleanup:
        copy, names, curved = on_root(comm, lambda: _checked_copy(path, cleanup))
        if curved:
            warnings.warn(f"{path} has higher-order cells; only their corner vertices are used", stacklevel=3)
        with reader_options(copy, highorder=False):
            plex = PETSc.DMPlex().createFromFile(copy, comm=comm)
    dimension = plex.getDimension()
    return plex, {"cell": names.get(dimension, {}), "facet": names.get(dimension - 1, {})}


def _checked_copy(path: Path, cleanup: ExitStack) -> tuple[str, dict[int, dict[str, list[int]]], bool]:
    try:
        content, binary = _normalised(path.read_bytes())
        version = content[:64].split()[1][:1].decode()
        copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory())) / f"format{version}.msh"
        copy.write_bytes(content)
        dimension, curved = _trial(str(copy))
        if _model_dimension(content, binary) > dimension:
            raise ValueError(no_cells(dimension + 1))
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


def _trial(copy: str) -> tuple[int, bool]:
    # A new process outside this MPI job. A fork would take messages that were meant for its parent.
    environment = {name: value for name, value in os.environ.items()
                   if not name.startswith(("OMPI_", "PMI_", "PMIX_", "SLURM_", "PETSC_OPTIONS"))}
    lines = subprocess.run([sys.executable, "-P", gmsh_trial.__file__, copy], capture_output=True, text=True,
                           errors="replace", stdin=subprocess.DEVNULL,
                           env={**environment, "OMPI_MCA_ess_singleton_isolated": "1"}).stdout.splitlines()
    if gmsh_trial.STARTED not in lines:
        verdict = gmsh_trial.verdict(copy)  # Some clusters let no process start MPI by itself.
    elif lines[-1].startswith(('"', "[")) and lines[-1].endswith(('"', "]")):
        verdict = json.loads(lines[-1])
    else:
        verdict = "is damaged: its nodes and elements do not fit together"
    if isinstance(verdict, str):
        raise ValueError(verdict)
    return verdict
