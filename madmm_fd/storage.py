"""Results on disk. docs/results.md describes the format."""
import hashlib
import json
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .discrete.nodal import vertex_space
from .files import replacing, writable
from .parallel import on_root, shared_errors
from .result import ControlResult

FORMAT_VERSION = 1
SUFFIXES = (".h5", ".pvd")
_GROUP, _SEAL = "madmm_fd", b"madmm-fd sha256 "
_SEAL_LENGTH = len(_SEAL) + hashlib.sha256().digest_size
_VALUES = ("objective", "residual", "converged_reason", "iterations", "fine_iterations", "error_estimate", "history",
           "options", "alpha", "beta")
# Names in the file, and the result's attributes.
_FUNCTIONS = {"control": "control", "state": "state", "adjoint": "adjoint", "active_set": "_active",
              "lower": "_lower", "upper": "_upper", "control_region": "_indicator"}


def save(result: ControlResult, path: str | PathLike[str]) -> None:
    comm = result.mesh.comm
    target = writable(path, SUFFIXES, "path", comm)
    with replacing(target, comm) as draft:
        if draft.suffix == ".h5":
            _write_checkpoint(result, draft)
        else:
            fd.VTKFile(str(draft), comm=comm).write(result.control, result.state, result.adjoint,
                                                    result.control_multiplier, result._active)


def _write_checkpoint(result: ControlResult, path: Path) -> None:
    mesh, saved = result.mesh, []
    with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        for name, attribute in _FUNCTIONS.items():
            value = getattr(result, attribute)
            if value is not None:
                if name in ("lower", "upper"):
                    value = fd.Function(vertex_space(mesh)).interpolate(value)
                file.save_function(value, name=name)
                saved.append(name)
    record = {**{name: getattr(result, name) for name in _VALUES}, "mesh": mesh.name, "functions": saved,
              "control_markers": result._markers}

    def finish() -> None:
        with h5py.File(path, "r+") as file:
            group = file.create_group(_GROUP)
            group.attrs["format_version"] = FORMAT_VERSION
            # A dataset, since a long history would not fit in an attribute.
            group["record"] = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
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
                return json.loads(file[_GROUP]["record"][:].tobytes())
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(f"path: {path} is damaged, incomplete or not an HDF5 file: {error}") from error
    if version is None:
        raise ValueError(f"path: {path} is an HDF5 file, but not a result saved by madmm-fd")
    raise ValueError(f"path: {path} has format version {version}, and this madmm-fd reads {FORMAT_VERSION}; upgrade it")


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
            return ControlResult(**functions, **{name: record[name] for name in _VALUES},
                                 _markers=tuple(record["control_markers"]))
        except (PETSc.Error, OSError, KeyError, RuntimeError, TypeError, AssertionError) as error:
            raise ValueError(f"path: {path} is damaged: {type(error).__name__}: "
                             f"{str(error).strip().splitlines()[-1:]}") from error
