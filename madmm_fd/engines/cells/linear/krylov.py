"""The state-adjoint solve on one mesh. It watches the default multigrid, and strengthens it."""

import logging
import warnings
from dataclasses import dataclass
from math import log

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import length
from madmm_fd.base.types import Vector
from madmm_fd.contract.constrained import Penalty
from madmm_fd.contract.iterate import Correction, Iterate, LinearSolveError
from madmm_fd.contract.subproblem import Response
from madmm_fd.engines.cells.discretisation import Discretisation
from madmm_fd.engines.cells.linear.configuration import Configuration
from madmm_fd.engines.cells.linear.multigrid import (
    COARSE_VERTICES,
    PATIENT,
    Coupling,
    Multigrid,
    Strength,
)
from madmm_fd.linear.callbacks import run
from madmm_fd.linear.verification import CHECK_RTOL, make_sure

# Multigrid is poor if it leaves more than this share of the residual in each of so many cycles.
POOR_CONTRACTION, _EVIDENCE = 0.3, 5
# One solve is given at least this many.
_FEWEST = 3
_PROBE_RTOL = 1e-4
# The next step is likely to change a penalty, so an accurate solve would be wasted.
_PENALTY_RTOL = 0.1
# Coarser meshes blur the edge of the penalised nodes, which slows even a sound cycle.
_HEALTHY_PENALTY_CHECK = 30
_HEALTHY_CHECK, _HEALTHY_CONTRAST = 8, 1e3

_Reason = PETSc.KSP.ConvergedReason
# An inexact solve may stop short of its tolerance. The stopping rule judges what it left.
_UNFINISHED = (_Reason.DIVERGED_MAX_IT, _Reason.DIVERGED_BREAKDOWN, _Reason.DIVERGED_BREAKDOWN_BICG)


@dataclass
class Trial:
    """The record of one multigrid, for as long as a stronger one may replace it."""

    cycles: int = 0
    log_reduction: float = 0.0
    #: Whether a probe has shown it to be good, so that slow solves are not its fault.
    acquitted: bool = False

    @property
    def is_poor(self) -> bool:
        return self.cycles >= _EVIDENCE and self.log_reduction > self.cycles * log(POOR_CONTRACTION)

    def watch(self, ksp: PETSc.KSP) -> None:
        """Ends each solve that falls behind, so that few cycles are wasted.

        Residuals start at 1.
        """

        def test(ksp: PETSc.KSP, cycles: int, residual: float) -> int:
            is_behind = cycles >= _FEWEST and residual > POOR_CONTRACTION ** (cycles - 1)
            return (
                _Reason.DIVERGED_MAX_IT if is_behind and not self.acquitted else _Reason.ITERATING
            )

        ksp.addConvergenceTest(test, prepend=True)


class StateAdjointSolver:
    """Solves K y = M u + f and K p = M (y_d − y), where u follows p as `couple` last said."""

    def __init__(
        self,
        discretisation: Discretisation,
        index: int,
        configuration: Configuration,
        newton: bool,
        strength: Strength = Strength.CONFIGURED,
    ) -> None:
        self.level, self.iterations = discretisation.levels[index], 0
        #: Whether the default cycle is in use, and nothing speaks against it. Jumps can hide errors
        #: from a residual.
        self.is_healthy = configuration.is_default and self.level.contrast < _HEALTHY_CONTRAST
        self._discretisation, self.index = discretisation, index
        self._configuration, self._newton = configuration, newton
        #: A term of the objective, which `couple` takes up along with a response.
        self.penalty: Penalty | None = None
        self._coupling = Coupling(0.0)
        self._correction = np.empty((3, self.level.size))
        self._use(strength)
        self._solution, self._rhs = self._multigrid.vectors()

    @property
    def strength(self) -> Strength:
        return self._multigrid.strength

    def couple(self, gamma: float, response: Response | None = None) -> None:
        if gamma != self._coupling.gamma or response or self._coupling.response:
            self._coupling = Coupling(gamma, response, self.penalty)
            self._multigrid.couple(self._coupling)

    @PETSc.Log.EventDecorator("ControlLinearSolve")
    def solve(self, iterate: Iterate, *, below: float | None = None) -> Correction:
        """An inexact solve: to `ksp_rtol`, or to a hundredth of the residual and below a norm."""
        if self._trial is not None and self._trial.is_poor:
            self._strengthen()
        ksp = self._multigrid.ksp
        if self._coupling.response and ksp.getType() == PETSc.KSP.Type.PREONLY:
            # The preconditioner only approximates a response, so even a direct one needs Krylov.
            return self._solve(self._checker(), iterate, CHECK_RTOL)
        rtol = self._multigrid.rtol if below is None else 1e-2
        if self._coupling.penalty:
            rtol = max(rtol, _PENALTY_RTOL)
        correction = self._solve(ksp, iterate, rtol, below)
        if not correction.converged and self._mend():
            return self.solve(iterate, below=below)
        return correction

    @PETSc.Log.EventDecorator("ControlCheck")
    def check(self, iterate: Iterate) -> Correction:
        """A solve that can be trusted whatever the KSP and the coefficients.

        While the default cycle converges fast, a small residual means a small error. Otherwise it
        may not.
        """
        if self.is_healthy and not self._configuration.has_own_check:
            correction = self._solve(self._multigrid.ksp, iterate, 1e-2)
            most = _HEALTHY_CHECK if self.penalty is None else _HEALTHY_PENALTY_CHECK
            if correction.converged and self._multigrid.ksp.getIterationNumber() <= most:
                return correction
            self.is_healthy = False
        correction = self._solve(self._checker(), iterate, CHECK_RTOL)
        if not correction.converged and self._mend():
            return self.check(iterate)
        return correction

    def solve_state_operator(self, load: Vector) -> Vector | None:
        """K⁻¹ load nearly to rounding, or None if that fails. It undoes `couple`."""
        level = self.level
        self.couple(np.inf)
        solution, applied = np.zeros((2, level.size, 2))
        for _ in range(2):
            level.coupled(solution, applied, level.control, np.zeros(2))
            residual = (load - applied[:, 0]) * level.free
            size = length(level.comm, residual)
            if size == 0:
                break
            self._rhs.array_w[:] = np.column_stack([residual / size, 0 * residual]).ravel()
            while not self._run(self._checker(), CHECK_RTOL):
                if not self._mend():
                    return None
            solution += size * self._solution.array_r.reshape(-1, 2)
        return solution[:, 0] * level.free

    def view(self, viewer: PETSc.Viewer) -> None:
        self._multigrid.view(viewer)

    def _use(self, strength: Strength) -> None:
        self._multigrid = Multigrid(
            self._discretisation, self.index, self._configuration, self._newton, strength
        )
        self._check: PETSc.KSP | None = None
        is_replaceable = self._configuration.is_default and strength is not Strength.RESCUE
        self._trial = Trial() if is_replaceable else None
        if self._trial is not None:
            self._trial.watch(self._multigrid.ksp)
        self.is_healthy &= strength is Strength.CONFIGURED
        is_finest = self.index == len(self._discretisation.levels) - 1
        if strength is Strength.RESCUE and not self._multigrid.is_direct and is_finest:
            warnings.warn(
                "geometric multigrid stalls on this problem, which is too large to factorise; "
                "going on with a longer Krylov method, which may be slow",
                stacklevel=2,
            )

    def _strengthen(self) -> None:
        is_small = self.level.cells.global_size <= COARSE_VERTICES
        self._use(Strength.RESCUE if is_small else Strength(self.strength + 1))
        self._multigrid.couple(self._coupling)
        if self.level.comm.rank == 0:
            logging.getLogger("madmm_fd").info(
                "multigrid contracts poorly; going on with %s",
                self.strength.name.lower().replace("_", " "),
            )

    def _mend(self) -> bool:
        """After a solve that did not finish. Returns whether another is worth trying."""
        if self._trial is None:
            return False
        if self._coupling.response and not self._trial.acquitted and self._passes_probe():
            self._trial.acquitted = True
        else:
            self._strengthen()
        return True

    def _passes_probe(self) -> bool:
        """Tries the cycle on K alone, since a response slows the KSP however good the cycle is."""
        self._multigrid.couple(Coupling(np.inf))
        load = self.level.nodal_volumes * self.level.free
        self._rhs.array_w[:] = np.repeat(load, 2)
        self._rhs.normalize()
        converged = self._run(self._multigrid.ksp, _PROBE_RTOL)
        self._multigrid.couple(self._coupling)
        return converged

    def _checker(self) -> PETSc.KSP:
        if self._check is None:
            options, prefix = self._configuration.options, "control_check_"
            self._check = PETSc.KSP().create(self.level.comm)
            self._check.setOptionsPrefix(options.prefix + prefix)
            with options.lent({prefix + name: value for name, value in PATIENT.items()}):
                self._check.setFromOptions()
            self._check.setPC(self._multigrid.ksp.getPC())
            if self._trial is not None and not self._is_check_configured:
                self._trial.watch(self._check)
        return self._check

    def _solve(
        self, ksp: PETSc.KSP, iterate: Iterate, rtol: float, below: float | None = None
    ) -> Correction:
        level, gamma, response = self.level, self._coupling.gamma, self._coupling.response
        scale = np.sqrt(gamma)
        # PETSc forgets a vector's norm only once its array has been given back.
        with self._rhs as rhs, self._solution as work:
            pairs, spare = rhs.reshape(-1, 2), work.reshape(-1, 2)
            level.residuals(iterate, pairs, spare, 1 / scale)
            if self._coupling.penalty is not None:
                pairs[:, 1] -= self._coupling.penalty.force(iterate.y) / scale
        size = self._rhs.norm()
        if not np.isfinite(size):
            raise FloatingPointError
        u, y, p = self._correction
        if size == 0:
            self._correction.fill(0)
            return Correction(u, y, p, True)
        # Of norm one, so that PETSc's absolute thresholds mean nothing.
        self._rhs.scale(1 / size)
        converged = self._run(ksp, rtol if below is None else min(rtol, max(below / size, 1e-12)))
        level.kernels.separate(self._solution.array_r, size, y, size * scale, p)
        y[level.fixed] = p[level.fixed] = 0
        np.multiply(response.apply(p) if response else p, 1 / gamma, out=u)
        u[level.uncontrolled] = 0
        return Correction(u, y, p, converged)

    def _run(self, ksp: PETSc.KSP, rtol: float) -> bool:
        """Solves with the right-hand side in place, and returns whether that converged."""
        configuration, comm = self._configuration, self.level.comm
        if not configuration.options.is_chosen_for(ksp, "ksp_rtol"):
            ksp.setTolerances(rtol=rtol)
        if ksp.getInitialGuessNonzero():
            self._solution.zeroEntries()  # The last answer, since this solves for a correction.
        with configuration.options.lent(self._multigrid.defaults):
            run(ksp, self._rhs, self._solution, comm)
        self.iterations += ksp.getIterationNumber()
        reason = ksp.getConvergedReason()
        if reason < 0 and reason not in _UNFINISHED:
            if self._trial is not None and self.strength is Strength.INCOMPLETE_FACTORS:
                return False  # Incomplete factors can break down where complete ones do not.
            raise LinearSolveError(next(n for n, value in vars(_Reason).items() if value == reason))
        if self._trial is not None and not self._newton and not self._coupling.response:
            self._trial.cycles += ksp.getIterationNumber()
            self._trial.log_reduction += log(max(ksp.getResidualNorm(), 1e-16))
        if ksp is self._check and reason > 0 and self._is_check_configured:
            converged, iterations = make_sure(ksp, self._rhs, self._solution, comm)
            self.iterations += iterations
            return converged
        # GCR calls running out of iterations convergence.
        return reason > 0 and reason != _Reason.CONVERGED_ITS

    @property
    def _is_check_configured(self) -> bool:
        return self._configuration.has_own_check or not self._configuration.is_default
