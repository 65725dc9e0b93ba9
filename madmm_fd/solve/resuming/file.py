"""The checkpoint's file, which only the first rank touches. docs/resuming.md has the format."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import BinaryIO

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from madmm_fd.base.parallel import on_root, shared_errors
from madmm_fd.base.types import Record

OPTION = "control_checkpoint"
_TITLE, _VERSION = b"madmm-fd checkpoint ", 1
_SEAL_LENGTH = hashlib.sha256().digest_size
_NUMBER = np.dtype("<f8")
# The first rank holds about this many numbers at a time, or else one step's.
_CHUNK = 1 << 20


@dataclass
class PointTable:
    """This rank's values, indexed [step, point, component], and a row for each of its points."""

    points: np.ndarray
    values: np.ndarray


def write(
    path: Path, record: Record, tables: dict[str, PointTable], comm: MPI.Comm, *, is_spare: bool
) -> None:
    """Replaces the file at once, or not at all. Collective.

    A rank `is_spare` if another has the same values, as in an ensemble.
    """
    arrays: dict[int, np.ndarray] = {}
    for table in tables.values():
        arrays.setdefault(id(table.points), table.points[None])
        arrays[id(table.values)] = table.values
    owned = [array[:, :0] if is_spare else array for array in arrays.values()]
    counts = comm.allreduce(np.array([array.shape[1] for array in owned])).tolist()
    shapes = [(len(array), count, array.shape[2]) for array, count in zip(owned, counts)]
    numbers = {key: number for number, key in enumerate(arrays)}
    index = {name: [numbers[id(t.points)], numbers[id(t.values)]] for name, t in tables.items()}
    header = json.dumps({**record, "shapes": shapes, "tables": index})

    def pieces() -> Iterator[bytes]:
        yield b"%s%d\n%s\n" % (_TITLE, _VERSION, header.encode())
        for array, shape in zip(owned, shapes):
            for steps in _chunks(shape):
                if gathered := comm.gather(array[steps]):
                    yield np.concatenate(gathered, axis=1, dtype=_NUMBER).tobytes()

    with shared_errors(comm):
        remaining = pieces()
        try:
            if comm.rank == 0:
                _replace(path, remaining)
        except OSError as error:
            message = f"{OPTION}: cannot write {path}: {error.strerror or error}"
            raise (OSError(error.errno, message) if error.errno else OSError(message)) from error
        finally:
            for _ in remaining:  # The other ranks send theirs, whatever became of the file.
                pass


def remove_drafts(path: Path) -> None:
    """What killed writes have left."""
    for draft in path.parent.glob(_draft_prefix(path) + "*"):
        with suppress(OSError):
            draft.unlink()


def _draft_prefix(path: Path) -> str:
    """Of a fixed length, and with nothing that a pattern would misread."""
    return f".checkpoint-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"


def _replace(path: Path, pieces: Iterator[bytes]) -> None:
    draft, seal = path.with_name(_draft_prefix(path) + uuid.uuid4().hex), hashlib.sha256()
    try:
        with draft.open("xb") as file:
            for piece in pieces:
                file.write(piece)
                seal.update(piece)
            file.write(seal.digest())
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _chunks(shape: tuple[int, ...]) -> list[slice]:
    length = max(_CHUNK // max(prod(shape[1:]), 1), 1)
    return [slice(start, min(start + length, shape[0])) for start in range(0, shape[0], length)]


class Reader:
    """It keeps the file open, so a new one may take its place. All methods are collective."""

    _file: BinaryIO | None = None

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._path, self._comm = path, comm
        # By a saved array of points and a present one: which of the former each rank has.
        self._matches: dict[tuple[int, int], tuple[np.ndarray, list[np.ndarray]]] = {}
        try:
            #: It is empty if there is no file.
            self.record: Record = on_root(comm, self._open)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def has(self, name: str) -> bool:
        return name in self.record["tables"]

    def read(self, name: str, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Some steps at a time: which they are, and the saved values nearest to these points."""
        of_points, of_values = self.record["tables"][name]
        owned = self._matched(of_points, points)
        for steps in _chunks(self.record["shapes"][of_values]):
            with shared_errors(self._comm):
                pieces = None
                if self._comm.rank == 0:
                    values = self._array(of_values, steps)
                    pieces = [values[:, own] for own in owned]
            yield steps, self._comm.scatter(pieces)

    def _matched(self, number: int, points: np.ndarray) -> list[np.ndarray]:
        if (key := (number, id(points))) not in self._matches:
            of_ranks, owned = self._comm.gather(points), []
            with shared_errors(self._comm):
                if of_ranks:
                    nearest = _nearest(self._array(number, slice(0, 1))[0], np.vstack(of_ranks))
                    ends = np.cumsum([0, *map(len, of_ranks)])
                    owned = [nearest[start:end] for start, end in pairwise(ends)]
            self._matches[key] = points, owned  # That keeps their id taken.
        return self._matches[key][1]

    def _array(self, number: int, steps: slice) -> np.ndarray:
        assert self._file is not None
        shapes = self.record["shapes"]
        width, count = prod(shapes[number][1:]), steps.stop - steps.start
        before = sum(map(prod, shapes[:number])) + steps.start * width
        self._file.seek(self._start + before * _NUMBER.itemsize)
        data = self._file.read(count * width * _NUMBER.itemsize)
        return np.frombuffer(data, _NUMBER).reshape(count, *shapes[number][1:])

    def _open(self) -> Record:
        try:
            self._file = file = self._path.open("rb")
            title = file.readline(len(_TITLE) + 10)
            if not title.startswith(_TITLE):
                raise refusal(self._path, "is not a checkpoint of madmm-fd")
            if not _is_sealed(file):
                raise refusal(self._path, "is damaged: its checksum does not match")
            if (version := title.removeprefix(_TITLE).strip().decode()) != str(_VERSION):
                cause = f"has format version {version}, and this madmm-fd reads {_VERSION}"
                raise refusal(self._path, cause)
            file.seek(len(title))
            record = json.loads(file.readline())
            self._start = file.tell()
            return record
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise ValueError(f"{OPTION}: cannot read {self._path}: {error.strerror}") from error


def refusal(path: Path, cause: str) -> ValueError:
    return ValueError(f"{OPTION}: {path} {cause}. Delete it to start afresh, or give another path")


def _is_sealed(file: BinaryIO) -> bool:
    length, seal = file.seek(0, os.SEEK_END) - _SEAL_LENGTH, hashlib.sha256()
    file.seek(0)
    for start in range(0, length, _CHUNK):
        seal.update(file.read(min(_CHUNK, length - start)))
    return file.read() == seal.digest()


def _nearest(saved: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    if np.array_equal(saved, wanted):
        return np.arange(len(saved))
    return KDTree(saved, balanced_tree=False).query(wanted)[1]
