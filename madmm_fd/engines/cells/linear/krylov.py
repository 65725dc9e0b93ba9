"""The state-adjoint solve on one mesh. It watches the default multigrid, and strengthens it."""

import logging
import warnings
from dataclasses import dataclass
from math import log

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import length, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Correction, Iterate, LinearSolveError
from madmm_fd.contract.limits import Penalty
from madmm_fd.contract.quadratic import Response
from madmm_fd.engines.cells.discretisation import CellDiscretisation
from madmm_fd.engines.cells.linear.configuration import Configuration
from madmm_fd.engines.cells.linear.multigrid import PATIENT, CoupledMultigrid, Coupling, Strength
from madmm_fd.linear.ksp import Ksp
from madmm_fd.linear.matrices import is_solved
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import CoupledSolves, Sizes, StateSolves

_Reason = PETSc.KSP.ConvergedReason
# An inexact solve may stop short of its tolerance. The stopping rule judges what it left.
_UNFINISHED = (_Reason.DIVERGED_MAX_IT, _Reason.DIVERGED_BREAKDOWN, _Reason.DIVERGED_BREAKDOWN_BICG)


@dataclass
class Probation:
    """The record of one multigrid, for as long as a stronger one may replace it."""

    cycles: int = 0
    log_reduction: float = 0.0
    #: Whether a probe has shown it to be good, so that slow solves are not its fault.
    acquitted: bool = False

    @property
    def is_poor(self) -> bool:
        is_slow = self.log_reduction > self.cycles * log(CoupledSolves.poor_contraction)
        return is_slow and self.cycles >= CoupledSolves.evidence

    def watch(self, ksp: PETSc.KSP) -> None:
        """Ends each solve that falls behind, so that few cycles are wasted.

        Residuals start at 1.
        """

        def test(ksp: PETSc.KSP, cycles: int, residual: float) -> int:
            may_end = cycles >= CoupledSolves.fewest_cycles and not self.acquitted
            is_behind = residual > CoupledSolves.poor_contraction ** (cycles - 1)
            return _Reason.DIVERGED_MAX_IT if may_end and is_behind else _Reason.ITERATING

        ksp.addConvergenceTest(test, prepend=True)


class StateAdjointSolver:
    """Solves K y = M u + f and K p = M (y_d − y), where u follows p as `couple` last said."""

    def __init__(
        self,
        discretisation: CellDiscretisation,
        index: int,
        configuration: Configuration,
        newton: bool,
        strength: Strength = Strength.CONFIGURED,
    ) -> None:
        self.level, self.iterations = discretisation.levels[index], 0
        #: Whether the default cycle is in use, and nothing speaks against it. Jumps can hide errors
        #: from a residual.
        self.is_healthy = (
            configuration.is_default and self.level.contrast < StateSolves.healthy_contrast
        )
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
    def solve(self, iterate: Iterate, *, share_of_data: float | None = None) -> Correction:
        """To `ksp_rtol`; or to a hundredth of the residual, and below that share of the data."""
        below = None if share_of_data is None else share_of_data * self._size_of_data(iterate)
        if self._probation is not None and self._probation.is_poor:
            self._strengthen()
        solver = self._multigrid.solver
        if self._coupling.response and solver.ksp.getType() == PETSc.KSP.Type.PREONLY:
            # The preconditioner only approximates a response, so even a direct one needs Krylov.
            return self._solve(self._checker(), iterate, CoupledSolves.check)
        rtol = self._multigrid.rtol if below is None else CoupledSolves.in_paper
        if self._coupling.penalty:
            rtol = max(rtol, CoupledSolves.with_penalty)
        correction = self._solve(solver, iterate, rtol, below)
        if not correction.converged and self._mend():
            return self.solve(iterate, share_of_data=share_of_data)
        return correction

    @PETSc.Log.EventDecorator("ControlCheck")
    def check(self, iterate: Iterate) -> Correction:
        """A solve that can be trusted whatever the KSP and the coefficients.

        While the default cycle converges fast, a small residual means a small error. Otherwise it
        may not.
        """
        if self.is_healthy and not self._configuration.has_own_check:
            correction = self._solve(self._multigrid.solver, iterate, CoupledSolves.quick_check)
            most = CoupledSolves.healthy_check
            if self.penalty is not None:
                most = CoupledSolves.healthy_check_with_penalty
            if correction.converged and self._multigrid.ksp.getIterationNumber() <= most:
                return correction
            self.is_healthy = False
        correction = self._solve(self._checker(), iterate, CoupledSolves.check)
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
            while not self._run(self._checker(), CoupledSolves.check):
                if not self._mend():
                    return None
            solution += size * self._solution.array_r.reshape(-1, 2)
        return solution[:, 0] * level.free

    def view(self, viewer: PETSc.Viewer) -> None:
        self._multigrid.view(viewer)

    def _size_of_data(self, iterate: Iterate) -> float:
        loads = self.level.data.loads
        state = loads.source + self.level.lumped * iterate.u
        square = state @ state + loads.target @ loads.target / self._coupling.gamma
        return float(np.sqrt(total(self.level.comm, square)))

    def _use(self, strength: Strength) -> None:
        self._multigrid = CoupledMultigrid(
            self._discretisation, self.index, self._configuration, self._newton, strength
        )
        self._check: Ksp | None = None
        is_replaceable = self._configuration.is_default and strength is not Strength.RESCUE
        self._probation = Probation() if is_replaceable else None
        if self._probation is not None:
            self._probation.watch(self._multigrid.ksp)
        self.is_healthy &= strength is Strength.CONFIGURED
        is_finest = self.index == len(self._discretisation.levels) - 1
        if strength is Strength.RESCUE and not self._multigrid.is_direct and is_finest:
            warnings.warn(
                "geometric multigrid stalls on this problem, which is too large to factorise; "
                "going on with a longer Krylov method, which may be slow",
                stacklevel=2,
            )

    def _strengthen(self) -> None:
        is_small = self.level.cells.global_size <= Sizes.coarsest_vertices
        self._use(Strength.RESCUE if is_small else Strength(self.strength + 1))
        self._multigrid.couple(self._coupling)
        if self.level.comm.rank == 0:
            logging.getLogger("madmm_fd").info(
                "multigrid contracts poorly; going on with %s",
                self.strength.name.lower().replace("_", " "),
            )

    def _mend(self) -> bool:
        """After a solve that did not finish. Returns whether another is worth trying."""
        if self._probation is None:
            return False
        if self._coupling.response and not self._probation.acquitted and self._passes_probe():
            self._probation.acquitted = True
        else:
            self._strengthen()
        return True

    def _passes_probe(self) -> bool:
        """Tries the cycle on K alone, since a response slows the KSP however good the cycle is."""
        self._multigrid.couple(Coupling(np.inf))
        load = self.level.nodal_volumes * self.level.free
        self._rhs.array_w[:] = np.repeat(load, 2)
        self._rhs.normalize()
        converged = self._run(self._multigrid.solver, CoupledSolves.probe)
        self._multigrid.couple(self._coupling)
        return converged

    def _checker(self) -> Ksp:
        if self._check is None:
            self._check = Ksp(
                self.level.comm, self._configuration.options, "control_check_", PATIENT
            )
            self._check.set_up()
            self._check.ksp.setPC(self._multigrid.ksp.getPC())
            if self._probation is not None and not self._is_check_configured:
                self._probation.watch(self._check.ksp)
        return self._check

    def _solve(
        self, solver: Ksp, iterate: Iterate, rtol: float, below: float | None = None
    ) -> Correction:
        level, gamma, response = self.level, self._coupling.gamma, self._coupling.response
        assert gamma < np.inf, "the adjoint equation is divided by √γ, and would seem solved"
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
        if below is not None:
            rtol = min(rtol, max(below / size, CoupledSolves.finest))
        converged = self._run(solver, rtol)
        level.kernels.separate(self._solution.array_r, size, y, size * scale, p)
        y[level.fixed] = p[level.fixed] = 0
        np.multiply(response.apply(p) if response else p, 1 / gamma, out=u)
        u[level.uncontrolled] = 0
        return Correction(u, y, p, converged)

    def _run(self, solver: Ksp, rtol: float) -> bool:
        """Solves with the right-hand side in place, and returns whether that converged."""
        ksp = solver.ksp
        solver.aim_at(rtol=rtol)
        if ksp.getInitialGuessNonzero():
            self._solution.zeroEntries()  # The last answer, since this solves for a correction.
        with self._multigrid.solver.options_lent():
            reason = solver.run(self._rhs, self._solution)
        self.iterations += ksp.getIterationNumber()
        if reason < 0 and reason not in _UNFINISHED:
            if self._probation is not None and self.strength is Strength.INCOMPLETE_FACTORS:
                return False  # Incomplete factors can break down where complete ones do not.
            raise LinearSolveError(next(n for n, value in vars(_Reason).items() if value == reason))
        if self._probation is not None and not self._newton and not self._coupling.response:
            self._probation.cycles += ksp.getIterationNumber()
            self._probation.log_reduction += log(max(ksp.getResidualNorm(), np.finfo(float).eps))
        if solver is self._check and reason > 0 and self._is_check_configured:
            return self._is_solved(ksp) or self._is_solved(self._finished())
        # GCR calls running out of iterations convergence.
        return reason > 0 and reason != _Reason.CONVERGED_ITS

    def _is_solved(self, ksp: PETSc.KSP) -> bool:
        rhs, solution = self._rhs.array_r, self._solution.array_r
        return is_solved(ksp.getOperators()[0], rhs, solution, CoupledSolves.true_check)

    def _finished(self) -> PETSc.KSP:
        """FGMRES goes on from a check that only claims success, with no options of the user's."""
        defaults = {**PATIENT, "ksp_rtol": CoupledSolves.check, "ksp_initial_guess_nonzero": True}
        finisher = Ksp(self.level.comm, Options({}, None), "", defaults)
        finisher.set_up()
        finisher.ksp.setPC(self._multigrid.ksp.getPC())
        finisher.run(self._rhs, self._solution)
        self.iterations += finisher.ksp.getIterationNumber()
        return finisher.ksp

    @property
    def _is_check_configured(self) -> bool:
        return self._configuration.has_own_check or not self._configuration.is_default
