"""Decides whether an iterate has converged, and makes sure before it says so."""

from dataclasses import dataclass

from madmm_fd.base.progress import Progress
from madmm_fd.contract.distance import Distance, Gap
from madmm_fd.contract.engine import Checker, Iteration
from madmm_fd.contract.iterate import Iterate
from madmm_fd.options.settings import Settings
from madmm_fd.solve.mesh_error import MeshError
from madmm_fd.tuning import Stopping


@dataclass
class Verdict:
    distance: Distance
    #: What the monitor shows and the result records.
    residual: float
    #: Why to stop, if so.
    reason: str | None = None
    #: The bound on the objective's excess, where that decides.
    gap: float | None = None


@dataclass
class CheckSchedule:
    """A check costs several steps, so one that fails puts off the next for as long again."""

    steps: int = 0
    due_at: int = 0

    @property
    def is_due(self) -> bool:
        return self.steps >= self.due_at

    def put_off(self) -> None:
        self.due_at = 2 * self.steps


class ConvergenceTest:
    """For the iterates on one mesh."""

    def __init__(self, settings: Settings, mesh_error: MeshError | None, is_finest: bool) -> None:
        self._settings = settings
        is_loose = not is_finest or (settings.stop == "mesh" and mesh_error is not None)
        self._good_enough = mesh_error if is_loose else None
        self._needs_check = not is_loose
        self._checks, self._progress = CheckSchedule(), Progress(Stopping.progress)
        self._method_name, self._gaps_passed = "", 0

    def verdict(self, method: Iteration, iterate: Iterate, found: Distance, cycles: int) -> Verdict:
        """After a step that took this many linear iterations. A check improves y and p."""
        self._checks.steps += 1
        if method.name != self._method_name:
            self._method_name, self._progress = method.name, Progress(Stopping.progress)
        self._progress.record(found.bound)
        if found.paper is not None:
            return self._by_paper(found, found.paper)
        if found.gap is not None:
            return self._by_gap(found, found.gap, iterate)
        if method.checker is None:
            return self._by_distance(found, iterate, self._has_stalled(is_exact=True))
        # Default multigrid that converges at once is evidence enough for the mesh's own accuracy.
        self._needs_check |= not method.checker.is_healthy or cycles > Stopping.trusted_cycles
        return self._after_inexact_step(method.checker, iterate, found)

    def _has_stalled(self, *, is_exact: bool) -> bool:
        patience = Stopping.stalled_exact if is_exact else Stopping.stalled_inexact
        return self._progress.stalled >= patience

    def _by_paper(self, found: Distance, residuals: dict[str, float]) -> Verdict:
        eta = max(value for name, value in residuals.items() if name.startswith("eta"))
        return Verdict(found, eta, "CONVERGED_PAPER" if eta < self._settings.rtol else None)

    def _by_gap(self, found: Distance, gap: Gap, iterate: Iterate) -> Verdict:
        """The objective decides if there is no cost, or if rounding errors hide it."""
        rtol = self._settings.rtol
        by_distance = self._by_distance(found, iterate, has_stalled=False)
        has_no_cost = found.bound == float("inf")
        if by_distance.reason or not (has_no_cost or self._has_stalled(is_exact=True)):
            return by_distance
        verdict = Verdict(found, gap.relative(rtol), gap=gap.bound)
        if gap.is_within(rtol):
            self._gaps_passed += 1
            if gap.is_settled(rtol) or self._gaps_passed > Stopping.settling:
                verdict.reason = "CONVERGED_GAP"
        return verdict

    def _by_distance(self, found: Distance, iterate: Iterate, has_stalled: bool) -> Verdict:
        atol, mesh_error = self._settings.atol, self._good_enough
        if atol is None:
            # Rounding is an excuse only for an answer of zero, or once steps have stopped helping.
            atol = found.rounding if found.size <= found.rounding or has_stalled else 0.0
        verdict = Verdict(found, found.relative(found.bound))
        if found.size and found.bound <= self._settings.rtol * found.size:
            verdict.reason = "CONVERGED_RTOL"
        elif found.bound <= atol:
            verdict.reason = "CONVERGED_ATOL"
        elif mesh_error and found.bound <= Stopping.mesh_share * mesh_error.estimate(iterate.z):
            verdict.reason = "CONVERGED_MESH"
        return verdict

    def _after_inexact_step(self, checker: Checker, iterate: Iterate, found: Distance) -> Verdict:
        unchecked = self._by_distance(found, iterate, self._has_stalled(is_exact=False))
        if not self._needs_check:
            return unchecked
        undecided = Verdict(found, unchecked.residual)
        if not self._checks.is_due:
            return undecided
        if unchecked.reason:
            return self._checked(checker, iterate)
        if found.size:
            return undecided
        verdict = self._zero_tried(checker, iterate)
        self._checks.put_off()
        return verdict or undecided

    def _checked(self, checker: Checker, iterate: Iterate) -> Verdict:
        check = checker.check(iterate)
        verdict = self._by_distance(check.distance, iterate, self._has_stalled(is_exact=False))
        if not check.is_reliable:
            self._checks.put_off()
            verdict.reason = None
        return verdict

    def _zero_tried(self, checker: Checker, iterate: Iterate) -> Verdict | None:
        """Tests z = 0 with its own y and p, since u only tends to 0. Keeps them if it passes."""
        trial = iterate.copy()
        at_zero = checker.for_zero(trial)
        for _ in range(Stopping.checks_of_zero):
            verdict = self._checked(at_zero, trial)
            if verdict.distance.size or not self._checks.is_due:
                break
            if verdict.reason:
                iterate.u[:], iterate.y[:], iterate.p[:] = trial.u, trial.y, trial.p
                return verdict
        return None
