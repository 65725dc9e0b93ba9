"""What a solve prints when asked to: control_monitor, control_converged_reason and control_view."""
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from .methods.base import Method
from .options import Options
from .viewers import Destination, prepare

PAPER_CAVEAT = "the paper's stopping rule promises no accuracy"

#: Gets a line for each finished mesh at level INFO, on rank 0.
logger = logging.getLogger("madmm_fd")


class Reports:
    def __init__(self, options: Options, comm: MPI.Comm) -> None:
        self._settings, self._comm = options.settings, comm
        self._name = f"{options.prefix} " if options.prefix else ""
        self._own = {f"control_{name}": destination
                     for name in ("monitor", "converged_reason", "view")
                     if (destination := getattr(self._settings, name))}
        self._destinations = {**self._own, **options.petsc_files}
        self._viewers: dict[str, PETSc.Viewer] = {}
        prepare(self._destinations, comm, empty=True)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Keeps the viewers open for one solve. Collective."""
        prepare(self._destinations, self._comm, empty=False)
        try:
            for file in sorted({destination.file for destination in self._own.values()}):
                self._viewers[file] = PETSc.Viewer().createASCII(file, "a", comm=self._comm)
            yield
        finally:
            while self._viewers:
                self._viewers.popitem()[1].destroy()

    def _print(self, destination: Destination | None, line: str) -> None:
        if destination is not None:
            self._viewers[destination.file].printfASCII(line + "\n")
            self._viewers[destination.file].flush()

    def iteration(self, record: dict[str, Any]) -> None:
        self._print(self._settings.monitor,
                    f"{record['iteration']:4d} {self._name}control residual {record['residual']:.6e}  "
                    f"level {record['level']}  {record['method']}  {record['linear_iterations']} linear")

    def mesh(self, level: Any, dofs: int, records: list[dict[str, Any]]) -> None:
        if self._comm.rank == 0 and records:
            phases = " and ".join(dict.fromkeys(record["method"] for record in records))
            logger.info("level %s: %s dofs, %d iterations of %s, residual %.1e, %.2f s", level, f"{dofs:,}",
                        len(records), phases, records[-1]["residual"], sum(record["seconds"] for record in records))

    def outcome(self, reason: str, iterations: int, fine_iterations: int, method: Method | None) -> None:
        settings = self._settings
        verdict = "converged" if reason.startswith("CONVERGED") else "did not converge"
        destination = settings.converged_reason
        if destination and destination.format == "failed" and verdict == "converged":
            destination = None
        self._print(destination,
                    f"{self._name}Control solve {verdict} due to {reason} iterations {iterations} "
                    f"({fine_iterations} on the finest mesh)" + (f"; {PAPER_CAVEAT}" * (settings.stop == "paper")))
        if settings.view is None or method is None:
            return
        stage = method.stage
        values = {"type": settings.type, "stop": settings.stop + f" ({PAPER_CAVEAT})" * (settings.stop == "paper"),
                  "newton": settings.newton, "rtol": settings.rtol,
                  "atol": "scaled to the data" if settings.atol is None else settings.atol, "max_it": settings.max_it,
                  "alpha": stage.alpha, "beta": stage.beta, "norm of S": stage.operator_norm,
                  "last phase": method.name, **method.parameters(), "dofs": stage.level.dofs}
        self._print(settings.view, f"ControlSolver Object: {self._name}{self._comm.size} MPI process(es)")
        for name, value in values.items():
            self._print(settings.view, f"  {name}: {value:.6g}" if isinstance(value, float) else f"  {name}: {value}")
        viewer = self._viewers[settings.view.file]
        viewer.pushASCIITab()
        viewer.pushFormat(getattr(PETSc.Viewer.Format, settings.view.format.upper()))
        method.linear.view(viewer)
        viewer.popFormat()
        viewer.popASCIITab()
        viewer.flush()
