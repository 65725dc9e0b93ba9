"""One solve's progress: what it takes from the checkpoint, and when it writes the next.

A *snapshot* is an iterate on one mesh. The file has the latest, and the last on each earlier mesh
that a restart must pass through: under `control_stop mesh`, and in adaptive refinement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import firedrake as fd
import numpy as np
from mpi4py import MPI

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Record, Vector
from madmm_fd.contract.engine import SpaceValues, Stage
from madmm_fd.contract.iterate import Iterate
from madmm_fd.solve.mesh_error import MeshError
from madmm_fd.solve.resuming import places, summaries
from madmm_fd.solve.resuming.file import PointTable, Reader
from madmm_fd.solve.resuming.summaries import Summary
from madmm_fd.solve.resuming.tables import Tabulator
from madmm_fd.tuning import Resuming

Writer = Callable[[list[Record], dict[str, PointTable]], None]


@dataclass
class Position:
    """Where an iteration stands."""

    stage: Stage
    iterate: Iterate
    mesh_error: MeshError | None
    #: That of the method which took the last step.
    phase: str


@dataclass
class _Snapshot:
    record: Record
    tables: dict[str, PointTable]


class _OnMesh:
    """What all snapshots of one stage share."""

    def __init__(self, stage: Stage, cells: list[Summary] | None) -> None:
        self.stage, self.tabulator = stage, Tabulator()
        self.cells = cells or summaries.of_cells(stage.mesh)


class Journal:
    """`saved` is the checkpoint to go on from, if any. All methods are collective."""

    def __init__(
        self,
        saved: Reader | None,
        write: Writer,
        comm: MPI.Comm,
        multiplier_name: str,
        known_cells: dict[fd.MeshGeometry, list[Summary]],
    ) -> None:
        self._saved, self._write, self._comm = saved, write, comm
        self._multiplier_name, self._known_cells = multiplier_name, known_cells
        self._records: list[Record] = [] if saved is None else saved.record["snapshots"]
        # Until the solve is back on a mesh this large, the file knows more than it does.
        self._dofs_to_regain = max((record["dofs"] for record in self._records), default=0)
        self._kept: list[_Snapshot] = []
        self._latest: Position | None = None
        self._on_mesh: _OnMesh | None = None
        self._has_news, self._due = False, 0.0

    def saved_on(self, stage: Stage) -> Position | None:
        number = self._number_of(stage)
        return None if number is None else self._restored(stage, number)

    def note(self, position: Position, *, is_urgent: bool) -> None:
        """After an iteration. It is written if that is urgent, or cheap beside the work since."""
        # A copy, since an error or Ctrl-C may leave the iterate halfway through a step.
        self._latest = Position(**{**vars(position), "iterate": position.iterate.copy()})
        self._has_news = position.stage.dofs >= self._dofs_to_regain
        if anywhere(self._comm, is_urgent or perf_counter() >= self._due):
            self.flush()

    def flush(self) -> None:
        """Writes what the file lacks."""
        if not self._has_news:
            return
        self._has_news, snapshots = False, list(self._kept)
        if self._latest is not None:
            snapshots.append(self._snapshot(self._latest))
        tables = {
            f"{number}/{name}": table
            for number, snapshot in enumerate(snapshots)
            for name, table in snapshot.tables.items()
        }
        started = perf_counter()
        self._write([snapshot.record for snapshot in snapshots], tables)
        self._due = perf_counter() + (perf_counter() - started) / Resuming.writing_share

    def keep_latest(self) -> None:
        """It stays in the file, beside those on later meshes."""
        if self._latest is not None:
            self._kept.append(self._snapshot(self._latest))
        self._latest = None

    def saved_halvings(self, mesh: fd.MeshGeometry) -> np.ndarray | None:
        """How the checkpoint's solve refined the mesh of the round that has just ended."""
        assert self._on_mesh is not None
        name = f"{self._number_of(self._on_mesh.stage)}/halvings"
        if self._saved is None or not self._saved.has(name):
            return None
        ((_, values),) = self._saved.read(name, places.centres(mesh))
        return values.ravel().astype(int)

    def note_halvings(self, mesh: fd.MeshGeometry, halvings: np.ndarray, *, is_new: bool) -> None:
        self._kept[-1].tables["halvings"] = PointTable(
            places.centres(mesh), halvings[None, :, None]
        )
        if is_new:
            self._dofs_to_regain = 0  # The solve has left the checkpoint's meshes.

    def _on(self, stage: Stage) -> _OnMesh:
        if self._on_mesh is None or self._on_mesh.stage is not stage:
            self._on_mesh = _OnMesh(stage, self._known_cells.get(stage.mesh))
        return self._on_mesh

    def _number_of(self, stage: Stage) -> int | None:
        for number, record in enumerate(self._records):
            if record["dofs"] == stage.dofs:
                is_other = not summaries.are_alike(record["mesh"], self._on(stage).cells)
                if not anywhere(self._comm, is_other):
                    return number
        return None

    def _parts(
        self, stage: Stage, iterate: Iterate, coarser: Vector | None
    ) -> dict[str, SpaceValues]:
        """Views of the arrays, by their names in the file."""
        vectors = {
            "control": (stage.control_parts, iterate.z),
            self._multiplier_name: (stage.control_parts, iterate.multiplier),
            "coarser_control": (stage.control_parts, coarser),
            "state": (stage.state_parts, iterate.y),
            "adjoint": (stage.state_parts, iterate.p),
            "state_multiplier": (stage.price_parts, iterate.prices),
        }
        return {
            f"{name}/{number}": part
            for name, (parts_of, vector) in vectors.items()
            if vector is not None
            for number, part in enumerate(parts_of(vector))
            if places.can_be_saved(part.space)
        }

    def _snapshot(self, position: Position) -> _Snapshot:
        stage, error, on_mesh = position.stage, position.mesh_error, self._on(position.stage)
        record = {"dofs": stage.dofs, "mesh": on_mesh.cells, "phase": position.phase}
        if error is not None:
            record["mesh_error"] = {"halvings": error.halvings, "change": error.earlier_change}
        parts = self._parts(stage, position.iterate, error.coarser_control if error else None)
        return _Snapshot(record, {n: on_mesh.tabulator.table(part) for n, part in parts.items()})

    def _restored(self, stage: Stage, number: int) -> Position:
        assert self._saved is not None
        record, error = self._records[number], None
        iterate = stage.blank(record["phase"])
        if own := record.get("mesh_error"):
            error = MeshError(stage, own["halvings"], np.zeros_like(iterate.z), own["change"])
        parts = self._parts(stage, iterate, error.coarser_control if error else None)
        for name, part in parts.items():
            if self._saved.has(f"{number}/{name}"):
                self._on(stage).tabulator.fill(part, self._saved, f"{number}/{name}")
        stage.fit(iterate)
        return Position(stage, iterate, error, record["phase"])
