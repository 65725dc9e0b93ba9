"""Adaptive refinement: solve, estimate, mark, refine, and carry the iterate to the new mesh."""

from dataclasses import dataclass
from time import perf_counter

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.adapt.equations import equations_of
from madmm_fd.adapt.estimate import Estimate, Estimator
from madmm_fd.adapt.indicators import sources_of
from madmm_fd.adapt.marking import Marking
from madmm_fd.adapt.pace import FallPlanner
from madmm_fd.adapt.quadrature import of_rough_data
from madmm_fd.adapt.restating import restated
from madmm_fd.adapt.sources import CellSizes, Source
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Parameters, Record
from madmm_fd.contract.engine import CoarseMeshes
from madmm_fd.contract.iterate import Iterate
from madmm_fd.meshes import memory
from madmm_fd.meshes.local import LocalHierarchy
from madmm_fd.methods.registry import method_named
from madmm_fd.options.chosen import Options
from madmm_fd.problems.problem import Problem, backend_of, statement_of
from madmm_fd.results.parts import listed
from madmm_fd.results.result import ControlResult, constraints_of, solutions_of
from madmm_fd.solve.callbacks import Callback, Present
from madmm_fd.solve.monitor import Monitor
from madmm_fd.solve.resuming.journal import Journal
from madmm_fd.solve.walk import Walk
from madmm_fd.tuning import Adapting, Indicators

REFINEMENT_FAILURES = ("DIVERGED_MAX_DOFS", "DIVERGED_REFINEMENT")


@dataclass
class Round:
    """The problem as stated on one mesh, and its answer."""

    hierarchy: LocalHierarchy
    problem: Problem
    walk: Walk
    result: ControlResult
    #: When it ended, by `perf_counter`.
    ended: float = 0.0
    #: The rest is there if the solve converged.
    cells: CellSizes | None = None
    sources: list[Source] | None = None
    estimate: Estimate | None = None
    size: float = 0.0

    @property
    def iterate(self) -> Iterate:
        return self.walk.answers[self.walk.finest].iterate


class _RefinementError(Exception):
    """Its arguments are the reason, and the cause in words."""


class Rounds:
    """For one solve."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        appctx: Parameters | None,
        monitor: Monitor,
        callback: Callback | None,
        journal: Journal | None = None,
    ) -> None:
        self._callback, self._journal = callback, journal
        self._statement, self._appctx, self._comm = statement_of(problem), appctx, problem.mesh.comm
        self._options, self._settings, self._monitor = options, options.settings, monitor
        self._most_dofs = self._settings.adapt_max_dofs or memory.most_adaptive_dofs(problem.mesh)
        self._estimator, self._pace, self._count = Estimator(), FallPlanner(), 0
        self._is_regular, self._last_with_rough_data = True, -1
        #: What failed, if the result's reason does not say it all.
        self.cause = ""

    def run(self, guess: ControlResult | None, starts_on_coarsest: bool) -> ControlResult:
        given = LocalHierarchy.below(self._statement.mesh)
        coarser: list[LocalHierarchy]
        if starts_on_coarsest:
            coarser, start = [], given.ancestry(len(given.meshes))[0]
        else:
            *coarser, start = given.ancestry(Adapting.coarser_rounds)
        last = None
        for hierarchy in coarser:
            if last := self._tried(hierarchy, last, guess):
                self._tell_end(last)
        last = self._round(start, last, guess)
        try:
            while last.result.converged and not self._is_accurate(last):
                hierarchy = self._refined(last)
                self._tell_end(last)
                last = self._round(hierarchy, last, None)
        except _RefinementError as error:
            last.result.converged_reason, cause = error.args
            self.cause = cause + self._standing(last)
        self._tell_end(last)
        last.walk.finish(last.result.converged_reason)
        return last.result

    def _tried(
        self, hierarchy: LocalHierarchy, last: Round | None, guess: ControlResult | None
    ) -> Round | None:
        """A round below the user's finest mesh. The problem may make no sense there."""
        try:
            made = self._round(hierarchy, last, guess)
            if made.result.converged:
                return made
        except (ValueError, fd.ConvergenceError):
            pass
        self._estimator, self._count = Estimator(), 0
        return None

    def _round(
        self, hierarchy: LocalHierarchy, last: Round | None, guess: ControlResult | None
    ) -> Round:
        self._estimator.follow(hierarchy)
        made = self._solved(hierarchy, last, guess)
        if made.result.converged:
            self._estimate(made)
        vertices = fd.FunctionSpace(hierarchy.mesh, "CG", 1).dim()
        error = None if made.estimate is None else float(made.estimate.error)
        made.result.recovered_error_estimate = error
        for record in made.walk.history[len(last.walk.history) if last else 0 :]:
            record.update(round=self._count, vertices=vertices, recovered_error_estimate=error)
        self._monitor.round(self._count, vertices, error, made.size)
        self._count, made.ended = self._count + 1, perf_counter()
        return made

    def _solved(
        self, hierarchy: LocalHierarchy, last: Round | None, guess: ControlResult | None
    ) -> Round:
        problem, appctx = restated(self._statement, self._appctx, hierarchy.joined())
        engine = backend_of(problem).engine(self._options, appctx)
        engine.refresh()
        before, first_level = last.walk if last else None, hierarchy.first_level
        walk = Walk(
            engine, self._options, self._monitor, self._tell, before, first_level, self._journal
        )
        steps = _steps_between(last, hierarchy)
        manner = method_named(self._settings.type).coarse_meshes
        start = None if last or guess is None else engine.guess(guess)
        if not walk.has_gone_on(CoarseMeshes.SKIP if last else manner):
            if last and 0 < steps <= walk.finest:
                walk.carry(last.iterate, steps)
            elif start is not None:
                walk.resume(start)
            else:
                walk.climb(manner, {})
        if self._journal is not None:
            self._journal.keep_latest()
        self.cause = walk.answers[walk.finest].cause
        return Round(hierarchy, problem, walk, walk.result())

    def _tell(self, record: Record, present: Present) -> None:
        """A round's last iteration waits until its record has the round's estimate."""
        if self._callback is not None and not present.is_last:
            self._callback(record, present)

    def _tell_end(self, made: Round) -> None:
        if self._callback is not None:
            record = made.walk.history[-1] if made.walk.history else {}
            self._callback(record, Present(lambda: made.result, True, made))

    @PETSc.Log.EventDecorator("ControlEstimate")
    def _estimate(self, made: Round) -> None:
        result, distance = made.result, backend_of(made.problem).distance
        (solution,), recovered = solutions_of(result), listed(result.recovered_control)
        equations = equations_of(statement_of(made.problem), solution, constraints_of(result))
        noise = np.clip(self._settings.rtol / Indicators.below_rtol, *Indicators.noise_range)
        made.cells = CellSizes(result.mesh)
        made.sources = sources_of(equations, recovered, made.hierarchy.shape, made.cells, noise)
        if self._count <= self._last_with_rough_data + Indicators.smooth_rounds:
            rough = list(of_rough_data(equations, made.cells))
            self._last_with_rough_data = self._count if rough else self._last_with_rough_data
            made.sources += rough
        made.estimate = self._estimator.estimate(result, made.sources, made.cells, distance)
        zeros = [fd.Constant(np.zeros(own.ufl_shape)) for own in recovered]
        made.size = distance(result.recovered_control, solution.as_given(zeros))

    def _tolerance(self, made: Round) -> float:
        assert self._settings.adapt_rtol is not None
        return max(self._settings.adapt_rtol * made.size, self._settings.adapt_atol or 0.0)

    def _standing(self, made: Round) -> str:
        """How the estimate compares with the tolerance, to follow the cause of a failure."""
        if made.estimate is None or not made.size:
            return ""
        is_below = made.estimate.error <= self._tolerance(made)
        doubt = ", which would do, but no further round could confirm it" * is_below
        return f"; the relative estimate is {made.estimate.error / made.size:.1e}{doubt}"

    def _is_accurate(self, made: Round) -> bool:
        if made.estimate is None or made.estimate.cautious == np.inf:
            return False
        # An answer that is zero but for rounding errors has no relative error.
        is_zero = made.result.converged_reason == "CONVERGED_ATOL"
        is_zero &= made.result.residual > Adapting.zero_residual
        is_zero &= self._settings.adapt_atol is None
        return is_zero or made.estimate.cautious <= self._tolerance(made)

    @PETSc.Log.EventDecorator("ControlRefine")
    def _refined(self, last: Round) -> LocalHierarchy:
        assert last.cells is not None and last.sources is not None
        marking = Marking(last.sources, last.cells)
        if marking.is_at_rounding_level():
            raise _RefinementError("DIVERGED_REFINEMENT", "the cells are as small as they can be")
        if self._count >= Adapting.most_rounds:
            cause = f"{Adapting.most_rounds} rounds were not enough"
            raise _RefinementError("DIVERGED_REFINEMENT", cause)
        excess = None
        if last.estimate and (tolerance := self._tolerance(last)):
            excess = (last.estimate.expected or last.estimate.error) / tolerance
        reductions = self._pace.reductions(last.sources, self._estimator.last_falls(), excess)

        mesh, elements = last.hierarchy.mesh, last.result.state.ufl_element()

        def dofs_on(own: fd.MeshGeometry) -> int:
            return fd.FunctionSpace(own, elements).dim()

        room = self._most_dofs / dofs_on(mesh)
        most_growth = Adapting.most_growth * 2**mesh.topological_dimension
        growth = min(most_growth, 1 + Adapting.first_share_of_room * (room - 1))
        small = [dofs_on(own) <= Adapting.coarsest_dofs for own in last.hierarchy.meshes]
        kept = last.hierarchy.without_coarsest(max(sum(small) - 1, 0))
        # Errors partly cancel on a regular mesh, which the first local step would spoil.
        even = marking.even_halvings() if self._is_regular else None
        self._is_regular = even is not None
        # Marking anew could tip a few cells, and then no saved iterate would fit a later mesh.
        saved = None if self._journal is None else self._journal.saved_halvings(mesh)

        def chosen(hierarchy: LocalHierarchy, halvings: np.ndarray) -> LocalHierarchy:
            if self._journal is not None:
                self._journal.note_halvings(mesh, halvings, is_new=halvings is not saved)
            return hierarchy.balanced()

        for halvings in (saved, even):
            if halvings is not None and room >= marking.growth(halvings):
                hierarchy = kept.refined(halvings)
                if dofs_on(hierarchy.mesh) <= self._most_dofs:
                    return chosen(hierarchy, halvings)
        # Cells that keep the mesh conforming come on top, so a first try may be too large.
        while room > Adapting.least_room and growth > Adapting.least_growth:
            halvings = marking.halvings(reductions, growth)
            if not anywhere(self._comm, halvings) or marking.growth(halvings) > growth:
                break
            hierarchy = kept.refined(halvings)
            actual = dofs_on(hierarchy.mesh) / dofs_on(mesh)
            if actual <= room:
                return chosen(hierarchy, halvings)
            planned = marking.growth(halvings)
            growth = 1 + Adapting.next_share_of_room * (planned - 1) * (room - 1) / (actual - 1)
        limit = "control_adapt_max_dofs is" if self._settings.adapt_max_dofs else "memory holds"
        raise _RefinementError("DIVERGED_MAX_DOFS", f"{limit} {self._most_dofs:,} unknowns")


def _steps_between(last: Round | None, hierarchy: LocalHierarchy) -> int:
    """From the last round's mesh to the finest; 0 if that mesh was spread over the ranks anew."""
    for steps, mesh in enumerate(reversed(hierarchy.meshes)):
        if last and mesh is last.hierarchy.mesh:
            return steps
    return 0
