"""Results on disk. docs/results.md describes the format."""
import hashlib
import json
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from . import infinities, paraview, strict_json
from .annotation import unannotated
from .discrete.nodal import vertex_space
from .files import failing_together, replacing, require_space, writable
from .parallel import on_root, shared_errors, total
from .result import ControlResult, mesh_as_solved

FORMAT_VERSION = 1
SUFFIXES = (".h5", ".pvd")
_GROUP, _SEAL = "madmm_fd", b"madmm-fd sha256 "
_SEAL_LENGTH = len(_SEAL) + hashlib.sha256().digest_size
_VALUES = ("objective", "residual", "converged_reason", "iterations", "fine_iterations", "error_estimate", "history",
           "options", "alpha", "beta", "optimality_gap")
# Names in the file, and the result's attributes.
_FUNCTIONS = {"control": "control", "state": "state", "adjoint": "adjoint", "active_set": "_active",
              "lower": "_lower", "upper": "_upper", "control_region": "_indicator"}
_BOUNDS = ("lower", "upper")
# A stored bound of this size stands for infinity: it is infinities.HUGE, or a formula of that.
_INFINITE_FROM = 1e100


@unannotated
def save(result: ControlResult, path: str | PathLike[str]) -> None:
    comm = result.mesh.comm
    target = writable(path, SUFFIXES, "path", comm)
    with mesh_as_solved(result), replacing(target, comm) as draft:
        if draft.suffix == ".h5":
            _write_checkpoint(result, draft)
        else:
            functions = [result.control, result.state, result.adjoint, result.control_multiplier,
                         result._active]
            paraview.write(draft, functions, comm)


def _stored_bound(bound: Any, mesh: fd.MeshGeometry) -> fd.Function:
    stored = fd.Function(vertex_space(mesh)).interpolate(bound)
    stored.dat.data[:] = np.clip(stored.dat.data_ro, -infinities.HUGE, infinities.HUGE)
    return stored


def _loaded_bound(stored: fd.Function) -> Any:
    values = stored.dat.data
    values[values >= _INFINITE_FROM] = np.inf
    values[values <= -_INFINITE_FROM] = -np.inf
    return infinities.guarded(stored, infinities.HUGE)


def _most_bytes(mesh: fd.MeshGeometry, functions: Iterable[fd.Function]) -> int:
    """A bound on a checkpoint's size, which is usually over half of it. Collective."""
    entities = sum(mesh.num_entities(d) for d in range(mesh.topological_dimension + 1))
    # Measured: up to 27 integers for each entity, in the topology and the spaces' layouts.
    layout = 32 * np.dtype(PETSc.IntType).itemsize * entities
    # The coordinates are stored twice, for Firedrake and for PETSc.
    values = sum(f.dat.data_ro.nbytes for f in (*functions, mesh.coordinates, mesh.coordinates))
    return 200_000 + round(total(mesh.comm, layout + values))


def _write_functions(mesh: fd.MeshGeometry, functions: dict[str, fd.Function], path: Path) -> None:
    try:
        with failing_together(path, mesh.comm):
            file = fd.CheckpointFile(str(path), "w", comm=mesh.comm)
        try:
            with failing_together(path, mesh.comm):
                file.save_mesh(mesh)
                for name, function in functions.items():
                    file.save_function(function, name=name)
        finally:
            with failing_together(path, mesh.comm):
                file.close()
    except RuntimeError as error:  # From PETSc or from h5py.
        cause = str(error).strip().rpartition("\n")[2]
        raise OSError(f"cannot write {path.name}: {cause}") from error


def _write_checkpoint(result: ControlResult, path: Path) -> None:
    mesh, functions = result.mesh, {}
    for name, attribute in _FUNCTIONS.items():
        if (value := getattr(result, attribute)) is not None:
            functions[name] = _stored_bound(value, mesh) if name in _BOUNDS else value
    record = {**{name: getattr(result, name) for name in _VALUES}, "mesh": mesh.name,
              "functions": list(functions), "control_markers": result._markers}
    record, omissions = strict_json.nulled(record)
    text = strict_json.dumps({**record, "not_finite": omissions})
    # Parallel HDF5 does not recover from a full disk: it hangs, or cannot close the file.
    require_space(path, _most_bytes(mesh, functions.values()) + len(text), mesh.comm)
    _write_functions(mesh, functions, path)

    def finish() -> None:
        with h5py.File(path, "r+") as file:
            group = file.create_group(_GROUP)
            group.attrs["format_version"] = FORMAT_VERSION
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


def _read_record(path: Path) -> dict[str, Any]:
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
            if version == FORMAT_VERSION:
                # Some files have a bare Infinity or NaN, which Python's reader takes.
                record = json.loads(file[_GROUP]["record"][:].tobytes())
                strict_json.restore(record, record.get("not_finite", []))
                return {"optimality_gap": None, **record}
    except (OSError, LookupError, ValueError, RuntimeError) as error:
        raise ValueError(f"path: {path} is damaged, incomplete or not an HDF5 file: {error}") from error
    if version is None:
        raise ValueError(f"path: {path} is an HDF5 file, but not a result saved by madmm-fd")
    raise ValueError(f"path: {path} has format version {version}, and this madmm-fd reads {FORMAT_VERSION}; upgrade it")


@unannotated
def load(path: str | PathLike[str], *, comm: MPI.Comm = fd.COMM_WORLD) -> ControlResult:
    """Reads a result that was saved as .h5, on any number of ranks. Collective."""
    if not isinstance(path, str | PathLike):
        raise TypeError(f"path must be a string or a path, not {type(path).__name__}")
    record = on_root(comm, lambda: _read_record(Path(path)))
    with shared_errors(comm):
        try:
            with fd.CheckpointFile(str(path), "r", comm=comm) as file:
                mesh = file.load_mesh(record["mesh"])
                functions = {_FUNCTIONS[name]: file.load_function(mesh, name) for name in record["functions"]}
            for name in _BOUNDS:
                if name in record["functions"]:
                    functions[_FUNCTIONS[name]] = _loaded_bound(functions[_FUNCTIONS[name]])
            return ControlResult(**functions, **{name: record[name] for name in _VALUES},
                                 _markers=tuple(record["control_markers"]))
        except (PETSc.Error, OSError, KeyError, RuntimeError, TypeError, AssertionError) as error:
            raise ValueError(f"path: {path} is damaged: {type(error).__name__}: "
                             f"{str(error).strip().splitlines()[-1:]}") from error
