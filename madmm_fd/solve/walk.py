"""One solve: the walk up the hierarchy, and the iteration on each mesh."""

from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Record
from madmm_fd.contract.engine import CoarseMeshes, Engine, Iteration, Stage
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.options.chosen import Options
from madmm_fd.results.result import ControlResult, Outcome
from madmm_fd.solve.callbacks import ITERATING, Callback, Present
from madmm_fd.solve.convergence import ConvergenceTest, Verdict
from madmm_fd.solve.mesh_error import MeshError
from madmm_fd.solve.monitor import Monitor
from madmm_fd.solve.resuming.journal import Journal, Position
from madmm_fd.tuning import SolvingAgain, Stopping


@dataclass
class Answer:
    """Where the iteration on one mesh ended."""

    iterate: Iterate
    reason: str = "DIVERGED_MAX_IT"
    #: What failed, if the reason does not say it all.
    cause: str = ""
    residual: float = np.inf
    gap: float | None = None
    mesh_error: MeshError | None = None
    #: That of the method which took the last step.
    phase: str = "admm"

    @property
    def converged(self) -> bool:
        return self.reason.startswith("CONVERGED")

    @property
    def has_failed(self) -> bool:
        return self.reason in ("DIVERGED_NAN", "DIVERGED_LINEAR_SOLVE")

    @property
    def error_estimate(self) -> float | None:
        if self.mesh_error is None or not self.converged:
            return None
        return self.mesh_error.estimate(self.iterate.z)


class Walk:
    """`answers` has an entry for each stage that was visited, by its index.

    A walk on a refined hierarchy goes on with the history and the clock of the walk `before`.
    Its levels count from `first_level`. With `journal`, its iterates go to a checkpoint.
    """

    def __init__(
        self,
        engine: Engine,
        options: Options,
        monitor: Monitor,
        callback: Callback | None,
        before: "Walk | None" = None,
        first_level: int = 0,
        journal: Journal | None = None,
    ) -> None:
        self._engine, self._stages, self._monitor = engine, engine.stages(), monitor
        self._settings, self._options = options.settings, options
        self._callbacks = [monitor.iteration] + ([callback] if callback else [])
        self._first_level, self._last_record = first_level, perf_counter()
        self._started: float = self._last_record if before is None else before._started
        self._last_method: Iteration | None = None
        self._journal = journal
        self.finest = len(self._stages) - 1
        self.answers: dict[int, Answer] = {}
        self.history: list[Record] = [] if before is None else list(before.history)

    @property
    def fine_iterations(self) -> int:
        return sum(record["level"] == self._level(self._stages[-1]) for record in self.history)

    def result(self) -> ControlResult:
        """Ends the engine's solve."""
        answer = self.answers[self.finest]
        return self._engine.result(answer.iterate, self._outcome(answer))

    def _snapshot(self, index: int) -> ControlResult:
        answer = self.answers[index]
        iterate = answer.iterate
        for stage in self._stages[index + 1 :]:
            iterate = stage.prolonged(iterate)
            stage.fit(iterate)
        outcome = self._outcome(Answer(iterate, ITERATING, residual=answer.residual))
        return self._engine.snapshot(iterate, replace(outcome, history=list(self.history)))

    def _outcome(self, answer: Answer) -> Outcome:
        return Outcome(
            residual=float(answer.residual),
            converged_reason=answer.reason,
            iterations=len(self.history),
            fine_iterations=self.fine_iterations,
            error_estimate=answer.error_estimate,
            optimality_gap=answer.gap,
            history=self.history,
            options=self._options.in_force(self._engine.defaults),
        )

    def has_gone_on(self, manner: CoarseMeshes) -> bool:
        """Solves from where the checkpoint stands, if that is on a mesh that `manner` visits."""
        saved: dict[int, Position] = {}
        for index in [self.finest] if manner is CoarseMeshes.SKIP else range(self.finest, -1, -1):
            if self._journal is None or (saved and not self._visits_all_meshes):
                break
            if (position := self._journal.saved_on(self._stages[index])) is not None:
                saved[index] = position
        if saved:
            self._monitor.resumed(self._level(self._stages[max(saved)]))
            self.climb(manner, {}, saved=saved)
        return bool(saved)

    def keep(self, answers: dict[int, Answer]) -> None:
        """Takes the answers of an earlier solve with the same data, in place of solving."""
        self.answers.update(answers)
        for index in sorted(answers) if self._visits_all_meshes else [self.finest]:
            self._note(index, answers[index], is_urgent=index == self.finest)
            self._leave_mesh()

    def climb(
        self,
        manner: CoarseMeshes,
        earlier: dict[int, Answer],
        guess: Iterate | None = None,
        saved: dict[int, Position] | None = None,
    ) -> None:
        """Solves from the coarsest mesh up. `earlier` answers, to a similar problem, help."""
        with_unknowns = (index for index, stage in enumerate(self._stages) if stage.dofs)
        first = self.finest if manner is CoarseMeshes.SKIP else next(with_unknowns, self.finest)
        coarse_max_it = 1 if manner is CoarseMeshes.STEP_ONCE else Stopping.most_coarse_iterations
        if saved and not self._visits_all_meshes:
            first = max(saved)
            answer = Answer(saved[first].iterate, mesh_error=saved[first].mesh_error)
        else:
            answer = Answer(self._stages[first].zero())
        for index in range(first, self.finest + 1):
            if index > first:
                answer = self._refined(index, manner is CoarseMeshes.SOLVE, earlier)
            if saved and index in saved:
                answer.iterate = saved[index].iterate
            most = self._settings.max_it
            if index < self.finest:
                most = min(most, coarse_max_it)
            elif guess is not None:
                self._stages[-1].fit(guess)
                answer.iterate = guess
            self._iterate(index, answer, most)
            # A coarser mesh may have led to an answer that this mesh does not have.
            if answer.has_failed and (start := self._stages[index].start_alone()) is not None:
                self._iterate(index, Answer(start), most)
            self._leave_mesh()

    def resume(self, guess: Iterate) -> None:
        """Solves on the finest mesh alone."""
        self._stages[-1].fit(guess)
        self._iterate(self.finest, Answer(guess), self._settings.max_it)

    def carry(self, iterate: Iterate, steps: int) -> None:
        """Solves on the finest mesh alone, from an iterate on the mesh so many steps below it."""
        for stage in self._stages[-steps:]:
            iterate = stage.prolonged(iterate)
        self.resume(iterate)

    def finish(self, reason: str | None = None) -> None:
        """Reports the outcome, and lets go of the method's work space."""
        reason = reason or self.answers[self.finest].reason
        self._monitor.outcome(reason, len(self.history), self.fine_iterations)
        if self._last_method is not None:
            self._monitor.view(self._stages[-1], self._last_method)
        self._last_method = None

    def _level(self, stage: Stage) -> float:
        return self._first_level + stage.label

    def _refined(self, index: int, was_solved: bool, earlier: dict[int, Answer]) -> Answer:
        """The start on a mesh, from the answer on the one before."""
        stage, coarse = self._stages[index], self.answers[index - 1]
        if coarse.has_failed and (start := stage.start_alone()) is not None:
            return Answer(start)
        answer = Answer(stage.prolonged(coarse.iterate))
        # The paper's η says nothing of the error, so it cannot vouch for an estimate of the mesh's.
        if was_solved and coarse.converged and stage.halvings and self._settings.stop != "paper":
            before = coarse.mesh_error
            change = before.change(coarse.iterate.z) if before and before.halvings == 1 else None
            answer.mesh_error = MeshError(stage, stage.halvings, answer.iterate.z.copy(), change)
        if was_solved and index in earlier and index - 1 in earlier:
            self._add_earlier_detail(index, answer.iterate, earlier[index], earlier[index - 1])
        stage.fit(answer.iterate)
        return answer

    def _add_earlier_detail(self, index: int, start: Iterate, old: Answer, below: Answer) -> None:
        """What this mesh added last time still fits if the answer has moved by little more."""
        # Their sizes differ if only one solve has kept its states on disk.
        if not old.converged or old.mesh_error is None or old.iterate.y.size != start.y.size:
            return
        norm, control = self._stages[index - 1].norm, self.answers[index - 1].iterate.z
        limit = min(
            SolvingAgain.detail_fits * old.mesh_error.change(old.iterate.z), norm(control) / 2
        )
        if norm(control - below.iterate.z) < limit:
            old_start = self._stages[index].prolonged(below.iterate)
            for values, ended, began in zip(start.carried, old.iterate.carried, old_start.carried):
                values += ended - began

    @PETSc.Log.EventDecorator("ControlMesh")
    def _iterate(self, index: int, answer: Answer, most: int) -> None:
        stage, records_before = self._stages[index], len(self.history)
        self.answers[index] = answer
        try:
            answer.reason = self._until_stopped(index, answer, most)
        except FloatingPointError as error:
            answer.reason = "DIVERGED_NAN"
            answer.cause = f"{error} is not finite" if str(error) else ""
        except LinearSolveError as error:
            answer.reason, answer.cause = "DIVERGED_LINEAR_SOLVE", str(error)
        if not answer.converged:
            # It may have ended at the zero start, or between an acceleration and a projection.
            for values in answer.iterate.carried:
                np.nan_to_num(values, copy=False, nan=0.0, posinf=0.0, neginf=0.0)
            stage.clip(answer.iterate.z)
        self._monitor.mesh(stage, self.history[records_before:])

    def _until_stopped(self, index: int, answer: Answer, most: int) -> str:
        stage, is_finest = self._stages[index], index == self.finest
        test = ConvergenceTest(self._settings, answer.mesh_error, is_finest)
        for count in range(1, most + 1):
            interrupts.raise_pending(stage.comm)
            if self._is_out_of_time(stage):
                return "DIVERGED_TIME_LIMIT"
            self._last_method = None  # So that a method that ends is freed before the next begins.
            self._last_method = stage.iteration(answer.residual)
            verdict = self._step(stage, self._last_method, answer.iterate, test)
            answer.residual, answer.gap = verdict.residual, verdict.gap
            answer.phase = self._last_method.phase
            is_last = is_finest and (verdict.reason is not None or count == most)
            is_urgent = is_last or (is_finest and count == 1)
            self._note(index, answer, is_urgent=is_urgent)
            for callback in self._callbacks:
                callback(self.history[-1], Present(partial(self._snapshot, index), is_last))
            if verdict.reason:
                return verdict.reason
        return "DIVERGED_MAX_IT"

    @property
    def _visits_all_meshes(self) -> bool:
        """Where the mesh's error decides when to stop, it is measured anew and not read back."""
        return self._settings.stop == "mesh"

    def _leave_mesh(self) -> None:
        if self._journal is not None and self._visits_all_meshes:
            self._journal.keep_latest()

    def _note(self, index: int, answer: Answer, *, is_urgent: bool) -> None:
        if self._journal is not None:
            position = Position(
                self._stages[index], answer.iterate, answer.mesh_error, answer.phase
            )
            self._journal.note(position, is_urgent=is_urgent)

    def _step(
        self, stage: Stage, method: Iteration, iterate: Iterate, test: ConvergenceTest
    ) -> Verdict:
        count, cycles_before = len(self.history) + 1, method.linear_iterations
        found = method.step(iterate, count)
        verdict = test.verdict(method, iterate, found, method.linear_iterations - cycles_before)
        found, now = verdict.distance, perf_counter()
        record = {
            "level": self._level(stage),
            "iteration": count,
            "phase": method.phase,
            "method": method.name,
            "residual": verdict.residual,
            "primal_residual": found.relative(found.primal),
            "dual_residual": found.relative(found.dual),
            "linear_residual": found.relative(found.linear),
            "linear_iterations": method.linear_iterations - cycles_before,
            "seconds": now - self._last_record,
            **(found.paper or {}),
            **({} if found.violation is None else {"violation": found.violation}),
        }
        self.history.append(record)
        self._last_record = now
        return verdict

    def _is_out_of_time(self, stage: Stage) -> bool:
        limit = self._settings.time_limit
        return limit is not None and anywhere(stage.comm, perf_counter() - self._started > limit)
