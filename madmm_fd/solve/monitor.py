"""What a solve prints when asked to: control_monitor, control_converged_reason and control_view.

Unasked, a long solve shows its progress on a terminal.
"""

import logging
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TextIO

from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base import ticker
from madmm_fd.base.types import Record
from madmm_fd.contract.engine import Iteration, Stage
from madmm_fd.options.chosen import Options, is_report
from madmm_fd.options.settings import is_for_petsc
from madmm_fd.options.viewers import Destination, prepare
from madmm_fd.solve.callbacks import Present

PAPER_CAVEAT = "the paper's stopping rule promises no accuracy"

#: Gets a line for each finished mesh at level INFO, on rank 0.
logger = logging.getLogger("madmm_fd")


def _is_terminal(stream: TextIO | None) -> bool:
    try:
        return stream is not None and stream.isatty()
    except (AttributeError, ValueError):  # A program may close the stream, or put in its own.
        return False


def _progress(record: Record) -> str:
    return f"iteration {record['iteration']}, residual {record['residual']:.1e}"


class Monitor:
    def __init__(self, options: Options, comm: MPI.Comm) -> None:
        self._settings, self._comm = options.settings, comm
        self._name = f"{options.prefix} " if options.prefix else ""
        self._own = {
            f"control_{name}": destination
            for name in ("monitor", "converged_reason", "view", "check_gradient")
            if (destination := getattr(self._settings, name))
        }
        self._destinations = {**self._own, **options.petsc_files}
        self._viewers: dict[str, PETSc.Viewer] = {}
        prepare(self._destinations, comm, empty=True)
        self._petsc_prints = any(
            is_for_petsc(name) and is_report(name) and name not in options.petsc_files
            for name in options.chosen
        )

    def showing_progress(self, *, beside_monitor: bool = False) -> AbstractContextManager[None]:
        """Unless a monitor writes to the terminal, which then shows enough. Work that no monitor
        reports is shown beside it."""
        own = None if beside_monitor else self._settings.monitor
        streams = {"stdout": sys.stdout, "stderr": sys.stderr}
        is_taken = own is not None and _is_terminal(streams.get(own.file))
        is_taken |= self._petsc_prints and _is_terminal(sys.stdout)
        is_first = self._comm.rank == MPI.COMM_WORLD.rank == 0
        is_shown = is_first and not is_taken and _is_terminal(sys.stderr)
        return ticker.showing(sys.stderr if is_shown else None)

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
            ticker.erase()
            self._viewers[destination.file].printfASCII(line + "\n")
            self._viewers[destination.file].flush()

    def iteration(self, record: Record, result: Present) -> None:
        """A callback, like the user's."""
        outside = f"  violation {record['violation']:.1e}" if "violation" in record else ""
        self._print(
            self._settings.monitor,
            f"{record['iteration']:4d} {self._name}control residual {record['residual']:.6e}  "
            f"level {record['level']}  {record['method']}  {record['linear_iterations']} linear"
            + outside,
        )
        ticker.set_status(f"level {record['level']}, {_progress(record)}")
        ticker.tick()

    def gradient_check(self, lines: list[str]) -> None:
        for line in lines:
            self._print(self._settings.check_gradient, line)

    def resumed(self, level: float) -> None:
        line = f"{self._name}going on from {self._settings.checkpoint} on level {level}"
        self._print(self._settings.monitor, f"     {line}")
        if self._comm.rank == 0 and logger.isEnabledFor(logging.INFO):
            ticker.erase()
            logger.info("%s", line)

    def mesh(self, stage: Stage, records: list[Record]) -> None:
        if self._comm.rank == 0 and records:
            level = records[-1]["level"]
            ticker.set_status(f"level {level} done, {_progress(records[-1])}")
            if logger.isEnabledFor(logging.INFO):
                ticker.erase()
            logger.info(
                "level %s: %s dofs, %d iterations of %s, residual %.1e, %.2f s",
                level,
                f"{stage.dofs:,}",
                len(records),
                " and ".join(dict.fromkeys(record["method"] for record in records)),
                records[-1]["residual"],
                sum(record["seconds"] for record in records),
            )

    def round(self, number: int, vertices: int, estimate: float | None, size: float) -> None:
        """One of adaptive refinement. `size` is the control's norm."""
        line = f"{self._name}round {number}: {vertices} vertices, "
        if estimate is None:
            line += "no error estimate yet"
        else:
            line += f"error estimate {estimate:.3e}"
            line += f", relative {estimate / size:.3e}" if size else ""
        self._print(self._settings.monitor, f"     {line}")
        if self._comm.rank == 0:
            ticker.set_status(line)
            if logger.isEnabledFor(logging.INFO):
                ticker.erase()
            logger.info("%s", line)

    def outcome(self, reason: str, iterations: int, fine_iterations: int) -> None:
        destination, converged = self._settings.converged_reason, reason.startswith("CONVERGED")
        if destination and destination.format == "failed" and converged:
            return
        verdict = "converged" if converged else "did not converge"
        caveat = f"; {PAPER_CAVEAT}" if self._settings.stop == "paper" else ""
        self._print(
            destination,
            f"{self._name}Control solve {verdict} due to {reason} iterations {iterations} "
            f"({fine_iterations} on the finest mesh){caveat}",
        )

    def view(self, stage: Stage, method: Iteration) -> None:
        settings, destination = self._settings, self._settings.view
        if destination is None:
            return
        values = {
            "type": settings.type,
            "stop": f"paper ({PAPER_CAVEAT})" if settings.stop == "paper" else settings.stop,
            "newton": settings.newton,
            "rtol": settings.rtol,
            "atol": "scaled to the data" if settings.atol is None else settings.atol,
            "max_it": settings.max_it,
            **stage.parameters(),
            "last phase": method.name,
            **method.parameters(),
            "dofs": stage.dofs,
        }
        heading = f"ControlSolver Object: {self._name}{self._comm.size} MPI process(es)"
        self._print(destination, heading)
        for name, value in values.items():
            text = f"{value:.6g}" if isinstance(value, float) else value
            self._print(destination, f"  {name}: {text}")
        if stage.mesh.comm.size < self._comm.size:
            return  # Each member of an ensemble has a linear solver of its own.
        viewer = self._viewers[destination.file]
        viewer.pushASCIITab()
        viewer.pushFormat(getattr(PETSc.Viewer.Format, destination.format.upper()))
        method.view(viewer)
        viewer.popFormat()
        viewer.popASCIITab()
        viewer.flush()
