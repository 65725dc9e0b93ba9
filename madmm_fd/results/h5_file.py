"""The .h5 file: a Firedrake checkpoint with a sealed record. docs/results.md has the format."""

import errno
import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base import internals, strict_json
from madmm_fd.base.parallel import on_root, shared_errors, total
from madmm_fd.base.types import Record
from madmm_fd.meshes.memory import free_on_each_rank
from madmm_fd.results import series
from madmm_fd.results.parts import degree_of
from madmm_fd.results.paths import failing_together, require_space
from madmm_fd.results.series import Items

_VERSIONS = (1, 2, 3, 4, 5)
_GROUP, _SEAL = "madmm_fd", b"madmm-fd sha256 "
_SEAL_LENGTH = len(_SEAL) + hashlib.sha256().digest_size


@dataclass
class Contents:
    """Functions on one mesh by name, and a record of plain values."""

    mesh: fd.MeshGeometry
    functions: dict[str, fd.Function]
    record: Record
    version: int
    #: Lists of functions of one space, by name.
    series: dict[str, Items] = field(default_factory=dict)


def _most_bytes(contents: Contents) -> int:
    """A bound on a checkpoint's size, which is usually over half of it. Collective."""
    mesh, firsts = contents.mesh, [items[0] for items in contents.series.values()]
    functions = [*contents.functions.values(), *firsts]
    _, entities = mesh.topology_dm.getChart()
    # Measured: up to 27 integers for each entity, in the topology and the layouts of four spaces.
    further_spaces = max(len({f.ufl_element() for f in functions}) - 3, 0) + 2 * mesh.extruded
    further_spaces += len(firsts)  # Those of the bundles.
    layout = (32 + 8 * further_spaces) * np.dtype(PETSc.IntType).itemsize * entities
    # The coordinates are stored twice, for Firedrake and for PETSc.
    values = sum(map(_value_bytes, (*functions, mesh.coordinates, mesh.coordinates)))
    headers = 200_000 + 20_000 * (further_spaces + max(len(functions) - 7, 0))
    for items in contents.series.values():
        record = series.layout(items)
        bundles = len(series.bundle_starts(record))
        values += bundles * record["width"] * _value_bytes(items[0])
        # The list of the bundles' indices is written anew with each.
        headers += 20_000 + 1000 * bundles + 4 * bundles**2
    return headers + round(total(mesh.comm, layout + values))


def _value_bytes(function: fd.Function) -> int:
    if series.is_stored_as_it_is(function):
        return function.dat.data_ro.nbytes
    space = function.function_space()
    mesh = space.mesh()
    cells = internals.owned_size(fd.FunctionSpace(mesh, "DG", 0))
    return 8 * cells * space.value_size * (degree_of(function) + 1) ** mesh.topological_dimension


def _write_functions(contents: Contents, path: Path) -> None:
    mesh = contents.mesh
    try:
        with failing_together(path, mesh.comm):
            file = fd.CheckpointFile(str(path), "w", comm=mesh.comm)
        try:
            with failing_together(path, mesh.comm):
                file.save_mesh(mesh)
                for name, function in contents.functions.items():
                    file.save_function(function, name=name)
                for name, items in contents.series.items():
                    series.save(file, name, items)
        finally:
            with failing_together(path, mesh.comm):
                file.close()
    except RuntimeError as error:  # From PETSc or from h5py.
        cause = str(error).strip().rpartition("\n")[2]
        raise OSError(f"cannot write {path.name}: {cause}") from error


def write(contents: Contents, path: Path) -> None:
    """Collective."""
    mesh, functions = contents.mesh, contents.functions
    record = {**contents.record, "mesh": mesh.name, "functions": list(functions)}
    if contents.series:
        record["series"] = {name: series.layout(own) for name, own in contents.series.items()}
    record, omissions = strict_json.nulled(record)
    text = strict_json.dumps({**record, "not_finite": omissions})
    # Parallel HDF5 does not recover from a full disk: it hangs, or cannot close the file.
    require_space(path, _most_bytes(contents) + len(text), mesh.comm)
    _write_functions(contents, path)

    def finish() -> None:
        with h5py.File(path, "r+") as file:
            group = file.create_group(_GROUP)
            group.attrs["format_version"] = contents.version
            # A dataset, since a long history would not fit in an attribute.
            group["record"] = np.frombuffer(text.encode(), dtype=np.uint8)
        digest = _digest(path, path.stat().st_size)
        with path.open("ab") as file:
            file.write(_SEAL + digest)

    mesh.comm.barrier()
    on_root(mesh.comm, finish)


def _digest(path: Path, length: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, length, 1 << 20):
            digest.update(file.read(min(1 << 20, length - start)))
    return digest.digest()


def _read_record(path: Path) -> tuple[int, Record]:
    """With the format's version."""
    try:
        length = max(path.stat().st_size - _SEAL_LENGTH, 0)
        with path.open("rb") as raw:
            raw.seek(length)
            seal = raw.read()
    except OSError as error:
        raise ValueError(f"path: cannot read {path}: {error.strerror}") from error
    # HDF5 ignores the seal, and drops it when another program writes to the file.
    if seal.startswith(_SEAL) and seal != _SEAL + _digest(path, length):
        raise ValueError(f"path: {path} is damaged: its checksum does not match")
    try:
        with h5py.File(path, "r") as file:
            version = int(file[_GROUP].attrs["format_version"]) if _GROUP in file else None
            if version is not None and version in _VERSIONS:
                # Some files have a bare Infinity or NaN, which Python's reader takes.
                record = json.loads(file[_GROUP]["record"][:].tobytes())
                strict_json.restore(record, record.get("not_finite", []))
                return version, record
    except (OSError, LookupError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"path: {path} is damaged, incomplete or not an HDF5 file: {error}"
        ) from error
    if version is None:
        raise ValueError(f"path: {path} is an HDF5 file, but not a result saved by madmm-fd")
    raise ValueError(
        f"path: {path} has format version {version}, "
        f"and this madmm-fd reads up to {max(_VERSIONS)}; upgrade it"
    )


@contextmanager
def reading(path: str | PathLike[str], comm: MPI.Comm) -> Iterator[Contents]:
    """Whatever the block misses in the contents counts as damage to the file. Collective."""
    if not isinstance(path, str | PathLike):
        raise TypeError(f"path must be a string or a path, not {type(path).__name__}")
    version, record = on_root(comm, lambda: _read_record(Path(path)))
    # The solve's own limit holds again. All series share it, and each is copied once.
    limit = record.get("options", {}).get("control_memory_limit") or np.inf
    room = min(float(limit), free_on_each_rank(comm)) / (2 * len(record.get("series", ())) or 1)
    with shared_errors(comm):
        try:
            with fd.CheckpointFile(str(path), "r", comm=comm) as file:
                mesh = file.load_mesh(record["mesh"])
                functions = {name: file.load_function(mesh, name) for name in record["functions"]}
                lists = {
                    name: series.load(file, mesh, name, layout, room)
                    for name, layout in record.get("series", {}).items()
                }
            yield Contents(mesh, functions, record, version, lists)
        except (
            PETSc.Error,
            OSError,
            LookupError,
            RuntimeError,
            TypeError,
            AssertionError,
        ) as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise ValueError(
                f"path: {path} is damaged: {type(error).__name__}: "
                f"{str(error).strip().splitlines()[-1:]}"
            ) from error
