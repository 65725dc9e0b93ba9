"""Decides whether an iterate has converged, and makes sure before it says so."""
import numpy as np

from .discrete.iterate import Iterate
from .linear.krylov import StateAdjointSolver
from .methods.base import Method, Stage
from .methods.newton import Newton
from .stopping import Distance, MeshError, distance

# The bound on the solver's error as a share of the estimated discretisation error, on coarser meshes and under
# `control_stop mesh`. The two errors are nearly orthogonal, so this adds about 3 % at most.
MESH_SHARE = 0.25

Verdict = tuple[Distance, str | None]


class Judge:
    """For the iterates on one mesh. A verdict is the distance, and the reason to stop if there is one."""

    def __init__(self, stage: Stage, mesh_error: MeshError | None, finest: bool) -> None:
        self._stage, self._settings, self._mesh_error = stage, stage.settings, mesh_error
        self._loose = self._trusted = not finest or (stage.settings.stop == "mesh" and mesh_error is not None)
        self._smallest, self._stalled = np.inf, 0
        self._count = self._next_check = self._gaps_passed = 0
        self._method: Method | None = None

    def consider(self, method: Method, iterate: Iterate, found: Distance, linear_iterations: int) -> Verdict:
        """After a step. A check that fails improves y and p, and puts off the next one."""
        self._count += 1
        if method is not self._method:
            self._method, self._smallest = method, np.inf
        self._stalled = 0 if found.bound < self._smallest / 2 else self._stalled + 1
        self._smallest = found.bound if self._stalled == 0 else self._smallest
        if method.solves_exactly:
            return found, self._exact_reason(found, iterate)
        assert isinstance(method.linear, StateAdjointSolver)
        # Default multigrid that converges at once is evidence enough for the mesh's own accuracy.
        self._trusted &= method.linear.is_healthy and linear_iterations <= 2
        if self._trusted:
            return found, self._reason(found, iterate)
        if self._count < self._next_check:
            return found, None
        if self._reason(found, iterate):
            return self._checked(method, iterate)
        if not found.size:
            verdict = self._zero_tried(iterate)
            self._next_check = 2 * self._count
            return verdict or (found, None)
        return found, None

    def _exact_reason(self, found: Distance, iterate: Iterate) -> str | None:
        """The objective alone decides if there is no cost, or if rounding errors hide it."""
        stage, gap = self._stage, found.gap
        if stage.alpha and (reason := self._reason(found, iterate, stalled=False)):
            return reason
        is_hidden = stage.alpha == 0 or (stage.alpha_is_negligible and self._stalled >= 10)
        if is_hidden and gap is not None and gap.is_within(self._settings.rtol):
            self._gaps_passed += 1
            if gap.is_settled(self._settings.rtol) or self._gaps_passed > 3:
                return "CONVERGED_GAP"
        return self._reason(found, iterate, self._stalled >= 10) if not stage.alpha_is_negligible else None

    def _reason(self, found: Distance, iterate: Iterate, stalled: bool | None = None) -> str | None:
        stalled = self._stalled >= 5 if stalled is None else stalled
        atol = self._settings.atol
        if atol is None:
            # Rounding is an excuse only for an answer of zero, or once more iterations have stopped helping.
            atol = found.rounding if found.size <= found.rounding or stalled else 0.0
        if found.size and found.bound <= self._settings.rtol * found.size:
            return "CONVERGED_RTOL"
        if found.bound <= atol:
            return "CONVERGED_ATOL"
        if self._loose and self._mesh_error and found.bound <= MESH_SHARE * self._mesh_error.estimate(iterate.z):
            return "CONVERGED_MESH"
        return None

    def _checked(self, method: Method, iterate: Iterate) -> Verdict:
        """The verdict after an accurate solve for y and p."""
        assert isinstance(method.linear, StateAdjointSolver)
        correction = method.linear.check(iterate)
        correction.add_to(iterate)
        method.adopt(iterate)
        effect = self._stage.effect_on_control(correction)
        if not correction.converged:
            self._next_check = 2 * self._count
            return distance(self._stage, iterate, effect), None
        found = distance(self._stage, iterate, 0.1 * effect)
        return found, self._reason(found, iterate)

    def _zero_tried(self, iterate: Iterate) -> Verdict | None:
        """Tests z = 0 with its own state and adjoint, since u only ever tends to 0. Keeps them if it passes."""
        trial, linearised = Iterate(iterate.rows.copy()), Newton(self._stage)
        linearised.couple(trial.z)
        for _ in range(10):
            found, reason = self._checked(linearised, trial)
            if found.size or self._count < self._next_check:
                break
            if reason:
                iterate.rows[2:], iterate.u[:] = trial.rows[2:], trial.u
                return found, reason
        return None
