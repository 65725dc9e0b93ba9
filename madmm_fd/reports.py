"""What a solve prints when asked to: control_monitor, control_converged_reason and control_view."""
import logging
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from .methods.base import Method
from .options import Settings
from .parallel import on_root

PAPER_CAVEAT = "the paper's stopping rule promises no accuracy"

#: Gets a line for each finished mesh at level INFO, on rank 0.
logger = logging.getLogger("madmm_fd")


class Reports:
    def __init__(self, settings: Settings, prefix: str, comm: MPI.Comm) -> None:
        self._settings, self._name, self._comm = settings, f"{prefix} " if prefix else "", comm
        self._viewers = {"": PETSc.Viewer.STDOUT(comm)}
        for option in ("monitor", "converged_reason", "view"):
            path = getattr(settings, option)
            if path and path not in self._viewers:
                try:
                    on_root(comm, lambda: open(path, "a").close())  # noqa: B023
                except OSError as error:
                    raise ValueError(f"control_{option}: {error}") from error
                self._viewers[path] = PETSc.Viewer().createASCII(path, comm=comm)

    def _print(self, destination: str | None, line: str) -> None:
        if destination is not None:
            self._viewers[destination].printfASCII(line + "\n")
            self._viewers[destination].flush()

    def iteration(self, record: dict[str, Any]) -> None:
        self._print(self._settings.monitor,
                    f"{record['iteration']:4d} {self._name}control residual {record['residual']:.6e}  "
                    f"level {record['level']}  {record['phase']}  {record['linear_iterations']} linear")

    def mesh(self, level: Any, dofs: int, records: list[dict[str, Any]]) -> None:
        if self._comm.rank == 0 and records:
            phases = " and ".join(dict.fromkeys(record["phase"] for record in records))
            logger.info("level %s: %s dofs, %d iterations of %s, residual %.1e, %.2f s", level, f"{dofs:,}",
                        len(records), phases, records[-1]["residual"], sum(record["seconds"] for record in records))

    def outcome(self, reason: str, iterations: int, fine_iterations: int, method: Method | None) -> None:
        settings = self._settings
        verdict = "converged" if reason.startswith("CONVERGED") else "did not converge"
        self._print(settings.converged_reason,
                    f"{self._name}Control solve {verdict} due to {reason} iterations {iterations} "
                    f"({fine_iterations} on the finest mesh)" + (f"; {PAPER_CAVEAT}" * (settings.stop == "paper")))
        if settings.view is None or method is None:
            return
        stage = method.stage
        values = {"type": settings.type, "stop": settings.stop + f" ({PAPER_CAVEAT})" * (settings.stop == "paper"),
                  "newton": settings.newton, "rtol": settings.rtol,
                  "atol": "scaled to the data" if settings.atol is None else settings.atol, "max_it": settings.max_it,
                  "alpha": stage.alpha, "beta": stage.beta, "norm of S": stage.operator_norm,
                  "last phase": method.phase, **method.parameters(), "dofs": stage.level.dofs}
        self._print(settings.view, f"ControlSolver Object: {self._name}{self._comm.size} MPI process(es)")
        for name, value in values.items():
            self._print(settings.view, f"  {name}: {value:.6g}" if isinstance(value, float) else f"  {name}: {value}")
        viewer = self._viewers[settings.view]
        viewer.pushASCIITab()
        method.linear.view(viewer)
        viewer.popASCIITab()
        viewer.flush()
