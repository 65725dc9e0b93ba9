"""One solve: the walk up the hierarchy, and the iteration on each mesh."""
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from .discrete.iterate import Iterate
from .discrete.transfer import Transfer
from .linear.krylov import LinearSolveError
from .methods import METHODS
from .methods.base import Method, Stage
from .methods.newton import Newton
from .methods.phases import Phases
from .parallel import anywhere
from .reports import Reports
from .stopping import Distance, MeshError, Rule, distance, paper_residuals

# The most iterations on a coarser mesh. It only supplies a start, so it need not converge.
COARSE_MAX_IT = 100


@dataclass
class Answer:
    """Where the iteration on one mesh ended."""
    iterate: Iterate
    reason: str = "DIVERGED_MAX_IT"
    residual: float = np.inf
    mesh_error: MeshError | None = None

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
        self._iterate(self.finest, answer, self._settings.max_it, may_stand=answer.converged)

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
        if solved and coarse.converged:
            change = coarse.mesh_error.change(coarse.iterate.z) if coarse.mesh_error else None
            answer.mesh_error = MeshError(stage, answer.iterate.z.copy(), change)
        old, old_coarse = earlier.get(index), earlier.get(index - 1)
        if solved and old and old_coarse and old.converged and old.mesh_error:
            # What this mesh added last time still fits if the answer has moved by little more than that.
            moved = self._stages[index - 1].level.norm(coarse.iterate.z - old_coarse.iterate.z)
            if moved <= 10 * old.mesh_error.change(old.iterate.z):
                answer.iterate.rows += old.iterate.rows - old_coarse.iterate.prolonged(transfer).rows
        answer.iterate.fitted(stage.level)
        return answer

    @PETSc.Log.EventDecorator("ControlMesh")
    def _iterate(self, index: int, answer: Answer, most: int, may_stand: bool = False) -> None:
        stage, iterate, before = self._stages[index], answer.iterate, len(self.history)
        rule = Rule(stage, answer.mesh_error, index == self.finest)
        by_paper = self._settings.stop == "paper"
        next_check, reason, trusted = 0, None, rule.is_loose
        try:
            if may_stand:
                reason = answer.reason if by_paper else self._still_stands(stage, answer, rule)
            for count in range(0 if reason else most):
                if self._out_of_time(stage):
                    reason = "DIVERGED_TIME_LIMIT"
                    break
                method = self._phases.method(stage, answer.residual)
                dual_before = method.dual(iterate) if by_paper else None
                linear_before = method.linear.iterations
                found = distance(stage, iterate, method.step(iterate, len(self.history) + 1))
                extras = {}
                if dual_before is not None:
                    extras = paper_residuals(stage, iterate, method.dual(iterate), dual_before)
                    answer.residual = max(extras[f"eta{i}"] for i in range(1, 6))
                    reason = "CONVERGED_PAPER" if answer.residual < self._settings.rtol else None
                    # η says nothing of the error, so it cannot vouch for an estimate of the mesh's.
                    answer.mesh_error = None
                else:
                    rule.observe(found)
                    # Default multigrid that converges at once is evidence enough for the mesh's own accuracy.
                    trusted &= method.linear.is_healthy and method.linear.iterations - linear_before <= 2
                    if trusted:
                        reason = rule.reason(found, iterate.z)
                    elif count >= next_check and rule.reason(found, iterate.z):
                        found, checked = self._checked(method, iterate)
                        reason = rule.reason(found, iterate.z) if checked else None
                        next_check = 0 if checked else 2 * count + 1
                    elif not found.size and count >= next_check:
                        next_check = 2 * count + 1
                        found, reason = self._zero_tried(stage, iterate, rule) or (found, None)
                    answer.residual = found.relative(found.bound)
                self._record(index, method, answer, found, method.linear.iterations - linear_before, extras)
                if reason:
                    break
        except FloatingPointError:
            reason = "DIVERGED_NAN"
        except LinearSolveError as error:
            reason, self.linear_failure = "DIVERGED_LINEAR_SOLVE", str(error)
        answer.reason = reason or "DIVERGED_MAX_IT"
        if answer.reason in ("DIVERGED_NAN", "DIVERGED_LINEAR_SOLVE"):
            # Acceleration may have left it outside the bounds.
            np.nan_to_num(iterate.rows, copy=False, nan=0.0, posinf=0.0, neginf=0.0)
            iterate.fitted(stage.level)
        self._reports.mesh(self._labels[index], stage.level.dofs, self.history[before:])

    def _checked(self, method: Method, iterate: Iterate) -> tuple[Distance, bool]:
        """The distance after an accurate solve for y and p, and whether that solve succeeded."""
        correction = method.linear.check(iterate)
        correction.add_to(iterate)
        method.adopt(iterate)
        left = (0.1 if correction.converged else 1) * method.stage.effect_on_control(correction)
        return distance(method.stage, iterate, left), correction.converged

    def _zero_tried(self, stage: Stage, iterate: Iterate, rule: Rule) -> tuple[Distance, str] | None:
        """Tests z = 0 with its own state and adjoint, since u only ever tends to 0. Keeps them if it passes."""
        trial, linearised = Iterate(iterate.rows.copy()), Newton(stage)
        linearised.couple(trial.z)
        for _ in range(10):
            found, checked = self._checked(linearised, trial)
            if not checked or found.size:
                break
            if reason := rule.reason(found, trial.z):
                iterate.rows[2:], iterate.u[:] = trial.rows[2:], trial.u
                return found, reason
        return None

    def _still_stands(self, stage: Stage, answer: Answer, rule: Rule) -> str | None:
        method = self._phases.method(stage, answer.residual)
        if isinstance(method, Newton):
            method.couple(answer.iterate.z)
        found, checked = self._checked(method, answer.iterate)
        answer.residual = found.relative(found.bound)
        return rule.reason(found, answer.iterate.z) if checked else None

    def _out_of_time(self, stage: Stage) -> bool:
        limit = self._settings.time_limit
        return limit is not None and anywhere(stage.level.comm, perf_counter() - self._started > limit)

    def _record(self, index: int, method: Method, answer: Answer, found: Distance, linear_iterations: int,
                extras: dict[str, float]) -> None:
        now = perf_counter()
        self.history.append({
            "level": self._labels[index], "iteration": len(self.history) + 1, "phase": method.phase,
            "residual": answer.residual, "primal_residual": found.relative(found.primal),
            "dual_residual": found.relative(found.dual), "linear_residual": found.relative(found.linear),
            "linear_iterations": linear_iterations, "seconds": now - self._last_record, **extras})
        self._last_record = now
        self._reports.iteration(self.history[-1])
