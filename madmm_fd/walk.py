"""One solve: the walk up the hierarchy, and the iteration on each mesh."""
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from .discrete.iterate import Iterate
from .discrete.transfer import Transfer
from .judge import Judge
from .linear.krylov import LinearSolveError
from .methods import METHODS
from .methods.base import Method, Stage
from .methods.phases import Phases
from .parallel import anywhere
from .reports import Reports
from .stopping import Distance, MeshError, paper_residuals

# The most iterations on a coarser mesh. It only supplies a start, so it need not converge.
COARSE_MAX_IT = 100


@dataclass
class Answer:
    """Where the iteration on one mesh ended."""
    iterate: Iterate
    reason: str = "DIVERGED_MAX_IT"
    residual: float = np.inf
    mesh_error: MeshError | None = None
    gap: float | None = None

    @property
    def converged(self) -> bool:
        return self.reason.startswith("CONVERGED")


class Walk:
    """`answers` has an entry for each mesh that was visited, and `labels` names the meshes in the history."""

    def __init__(self, stages: list[Stage], transfers: list[Transfer], labels: list[float], reports: Reports) -> None:
        self._stages, self._transfers, self._labels, self._reports = stages, transfers, labels, reports
        self._settings, self._phases = stages[0].settings, Phases()
        self._started = self._last_record = perf_counter()
        self.finest = len(stages) - 1
        self.answers: dict[int, Answer] = {}
        self.history: list[dict[str, Any]] = []
        self.linear_failure = ""

    def climb(self, earlier: dict[int, Answer], guess: Iterate | None = None) -> None:
        """Solves from the coarsest mesh up. `earlier` answers, to a neighbouring problem, improve the starts."""
        manner = METHODS[self._settings.type].coarse_meshes
        first = self.finest if manner == "skip" else next(
            (index for index, stage in enumerate(self._stages) if stage.level.dofs), self.finest)
        answer = Answer(Iterate.zero(self._stages[first].level))
        for index in range(first, self.finest + 1):
            if index > first:
                self._phases.enter_mesh(self._stages[index])
                answer = self._refined(index, manner == "solve", earlier)
            if index == self.finest and guess is not None:
                answer.iterate = guess
            self.answers[index] = answer
            most = (self._settings.max_it if index == self.finest
                    else min(self._settings.max_it, 1 if manner == "step" else COARSE_MAX_IT))
            self._iterate(index, answer, most)

    def resume(self, answer: Answer) -> None:
        """Continues on the finest mesh alone, with no iteration at all if the answer stands."""
        stage = self._stages[-1]
        self._phases.enter_mesh(stage)
        self.answers[self.finest] = answer
        self._iterate(self.finest, answer, self._settings.max_it)

    @property
    def fine_iterations(self) -> int:
        return sum(record["level"] == self._labels[-1] for record in self.history)

    def finish(self) -> None:
        """Reports the outcome, and frees the method's work space."""
        self._reports.outcome(self.answers[self.finest].reason, len(self.history), self.fine_iterations,
                              self._phases.current)
        self._phases = Phases()

    def _refined(self, index: int, solved: bool, earlier: dict[int, Answer]) -> Answer:
        stage, transfer, coarse = self._stages[index], self._transfers[index - 1], self.answers[index - 1]
        answer = Answer(coarse.iterate.prolonged(transfer))
        # The paper's η says nothing of the error, so it cannot vouch for an estimate of the mesh's.
        if solved and coarse.converged and self._settings.stop != "paper" and transfer.halvings:
            before = coarse.mesh_error
            change = before.change(coarse.iterate.z) if before and before.halvings == 1 else None
            answer.mesh_error = MeshError(stage, answer.iterate.z.copy(), change, transfer.halvings)
        old, old_coarse = earlier.get(index), earlier.get(index - 1)
        if solved and old and old_coarse and old.converged and old.mesh_error:
            # What this mesh added last time still fits if the answer has moved by little more than that.
            norm = self._stages[index - 1].level.norm
            limit = min(10 * old.mesh_error.change(old.iterate.z), norm(coarse.iterate.z) / 2)
            if norm(coarse.iterate.z - old_coarse.iterate.z) < limit:
                answer.iterate.rows += old.iterate.rows - old_coarse.iterate.prolonged(transfer).rows
        answer.iterate.fitted(stage.level)
        return answer

    @PETSc.Log.EventDecorator("ControlMesh")
    def _iterate(self, index: int, answer: Answer, most: int) -> None:
        stage, iterate, before = self._stages[index], answer.iterate, len(self.history)
        try:
            answer.reason = self._until_stopped(index, answer, most)
        except FloatingPointError:
            answer.reason = "DIVERGED_NAN"
        except LinearSolveError as error:
            answer.reason, self.linear_failure = "DIVERGED_LINEAR_SOLVE", str(error)
        if not answer.converged:
            # It may have ended at the zero start, or between an acceleration and the next projection.
            np.nan_to_num(iterate.rows, copy=False, nan=0.0, posinf=0.0, neginf=0.0)
            stage.level.shrink_and_clip(iterate.z, 0.0)
        self._reports.mesh(self._labels[index], stage.level.dofs, self.history[before:])

    def _until_stopped(self, index: int, answer: Answer, most: int) -> str:
        stage, iterate = self._stages[index], answer.iterate
        judge, by_paper = Judge(stage, answer.mesh_error, index == self.finest), self._settings.stop == "paper"
        if answer.converged:
            return answer.reason
        for _ in range(most):
            if self._out_of_time(stage):
                return "DIVERGED_TIME_LIMIT"
            method = self._phases.method(stage, answer.residual)
            dual_before = method.dual(iterate) if by_paper else None
            linear_before = method.linear.iterations
            found = method.distance(iterate, method.step(iterate, len(self.history) + 1))
            if dual_before is None:
                found, reason = judge.consider(method, iterate, found, method.linear.iterations - linear_before)
                answer.residual, extras = found.relative(found.bound), {}
                if found.gap is not None and (stage.alpha == 0 or reason == "CONVERGED_GAP"):
                    answer.gap, answer.residual = found.gap.bound, found.gap.relative(self._settings.rtol)
            else:
                extras = paper_residuals(stage, iterate, method.dual(iterate), dual_before)
                answer.residual = max(extras[f"eta{i}"] for i in range(1, 6))
                reason = "CONVERGED_PAPER" if answer.residual < self._settings.rtol else None
            self._record(index, method, answer, found, method.linear.iterations - linear_before, extras)
            if reason:
                return reason
        return "DIVERGED_MAX_IT"

    def _out_of_time(self, stage: Stage) -> bool:
        limit = self._settings.time_limit
        return limit is not None and anywhere(stage.level.comm, perf_counter() - self._started > limit)

    def _record(self, index: int, method: Method, answer: Answer, found: Distance, linear_iterations: int,
                extras: dict[str, float]) -> None:
        now = perf_counter()
        self.history.append({
            "level": self._labels[index], "iteration": len(self.history) + 1, "phase": method.phase,
            "method": method.name,
            "residual": answer.residual, "primal_residual": found.relative(found.primal),
            "dual_residual": found.relative(found.dual), "linear_residual": found.relative(found.linear),
            "linear_iterations": linear_iterations, "seconds": now - self._last_record, **extras})
        self._last_record = now
        self._reports.iteration(self.history[-1])
