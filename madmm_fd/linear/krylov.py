"""The state-adjoint solve on one mesh: a KSP with geometric multigrid over the meshes below it."""
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.discretisation import Discretisation
from ..discrete.iterate import Iterate
from .callbacks import run
from .configuration import Configuration
from .operators import Prolongation, Response, System
from .verification import CHECK_RTOL, make_sure

# Multigrid's coarsest mesh is the finest with at most this many vertices: below it, a cycle is all overhead.
COARSE_VERTICES = 1500

_HEALTHY_CHECK, _HEALTHY_CONTRAST = 8, 1e3
_PATIENT = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_max_it": 1000}
_DIRECT = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# The most vertices for a direct solver that the user did not ask for, by dimension.
_DIRECT_VERTICES = {1: 10_000_000, 2: 1_100_000, 3: 100_000}

_Reason = PETSc.KSP.ConvergedReason
# An inexact solve may stop short of its tolerance. The stopping rule judges what it left.
_UNFINISHED = (_Reason.DIVERGED_MAX_IT, _Reason.DIVERGED_BREAKDOWN, _Reason.DIVERGED_BREAKDOWN_BICG)


class LinearSolveError(Exception):
    """The KSP or its preconditioner failed."""


@dataclass
class Correction:
    """What to add to u, y and p so that both equations hold. The solver's next solve overwrites it."""
    u: np.ndarray
    y: np.ndarray
    p: np.ndarray
    converged: bool

    def add_to(self, iterate: Iterate, length: float = 1.0) -> None:
        for values, change in ((iterate.u, self.u), (iterate.y, self.y), (iterate.p, self.p)):
            values += change if length == 1 else length * change


class StateAdjointSolver:
    """Solves K y = M u + f and K p = M (y_d − y), where a change δp moves u by δp/γ, or by response(δp)/γ."""

    def __init__(self, discretisation: Discretisation, index: int, configuration: Configuration, newton: bool) -> None:
        self.level, self.iterations = discretisation.levels[index], 0
        #: Whether the default cycle is in use, and nothing speaks against it. Jumps can hide errors from a residual.
        self.is_healthy = configuration.is_default and self.level.contrast < _HEALTHY_CONTRAST
        self._rescued, self._is_finest = False, index == len(discretisation.levels) - 1
        self._configuration, self._defaults = configuration, configuration.values(newton)
        first = self._coarsest(discretisation, index)
        self._systems = [System(level) for level in discretisation.levels[first:index + 1]]
        self._transfers = discretisation.transfers[first:index]
        self._prolongations = [Prolongation(transfer, coarse.level, fine.level)
                               for transfer, coarse, fine
                               in zip(self._transfers, self._systems, self._systems[1:])]
        self._exact = System(self.level)
        self._matrices: list[PETSc.Mat] = []
        self._operator = self._exact.shell()
        self._assembled_operator: PETSc.Mat | None = None
        self._solution, self._rhs = self._operator.createVecs()
        self._ksp = PETSc.KSP().create(self.level.comm)
        self._check: PETSc.KSP | None = None
        self._gamma, self._correction = 0.0, np.empty((3, self.level.size))
        self._response: Response | None = None

    def _coarsest(self, discretisation: Discretisation, index: int) -> int:
        if not self._configuration.multigrid:
            return index
        if self._configuration.mesh_count:
            return max(index + 1 - self._configuration.mesh_count, 0)
        small = [i for i in range(index) if discretisation.levels[i].cells.global_size <= COARSE_VERTICES]
        return max(small, default=0)

    @PETSc.Log.EventDecorator("ControlCouple")
    def couple(self, gamma: float, response: Response | None = None, fractions: np.ndarray | None = None) -> None:
        """Sets how u follows p. The preconditioner takes a response for a fraction of each cell's mass."""
        if gamma == self._gamma and response is None and self._response is None:
            return
        self._gamma, self._response = gamma, response
        weights = None if fractions is None else self.level.control * fractions
        for offset, system in reversed(list(enumerate(self._systems))):
            system.couple(gamma, system.level.control if weights is None else weights)
            if weights is not None and offset:
                weights = self._transfers[offset - 1].sum_cells(weights)
        self._exact.couple(gamma, self.level.control, response)
        first_time = not self._matrices
        if first_time:
            self._matrices = [system.assembled() if self._is_assembled(offset) else system.shell()
                              for offset, system in enumerate(self._systems)]
        else:
            for system, matrix in zip(self._systems, self._matrices):
                # Either call tells PETSc that the matrix has changed.
                matrix.assemble() if matrix.getType() == PETSc.Mat.Type.PYTHON else system.assembled(matrix)
        operator, finest = self._operator, self._matrices[-1]
        wants_entries = self._configuration.operator_assembled
        if response is None and wants_entries == (finest.getType() != PETSc.Mat.Type.PYTHON):
            operator = finest
        elif response is None and wants_entries:
            operator = self._assembled_operator = self._exact.assembled(self._assembled_operator)
        self._ksp.setOperators(operator, finest)
        if first_time:
            self._configure()

    def _is_assembled(self, offset: int) -> bool:
        if offset == 0 and self._configuration.multigrid:
            return self._configuration.coarse_assembled
        return self._configuration.smoothers_assembled

    def _configure(self) -> None:
        options, pc = self._configuration.options, self._ksp.getPC()
        self._ksp.setOptionsPrefix(options.prefix)
        if self._configuration.multigrid:
            if self._configuration.mesh_count:
                options.replaced["pc_mg_levels"] = len(self._matrices)
            pc.setType(PETSc.PC.Type.MG)
            with options.lent({}):  # PETSc looks for mg_fine_ options here.
                pc.setMGLevels(len(self._matrices))
            pc.setUseAmat(False)
            for offset, matrix in enumerate(self._matrices):
                pc.getMGSmoother(offset).setOperators(matrix, matrix)
                if offset:
                    pc.setMGInterpolation(offset, self._prolongations[offset - 1].shell())
            if len(self._matrices) == 1:
                # PETSc would treat a lone mesh as one to smooth on.
                coarse = pc.getMGCoarseSolve()
                coarse.setOptionsPrefix(f"{options.prefix}mg_coarse_")
                coarse.setNormType(PETSc.KSP.NormType.DEFAULT)
                coarse.setConvergenceTest(None)
                coarse.setTolerances(max_it=PETSc.DETERMINE)
        with options.lent(self._defaults):
            self._ksp.setFromOptions()
        self._rtol = self._ksp.getTolerances()[0]

    @PETSc.Log.EventDecorator("ControlLinearSolve")
    def solve(self, iterate: Iterate, *, below: float | None = None) -> Correction:
        """An inexact solve, to `ksp_rtol`, or else to a hundredth of the residual and below a given norm."""
        if self._response and self._ksp.getType() == PETSc.KSP.Type.PREONLY:
            # The preconditioner only approximates a response, so even a direct one needs a Krylov method.
            return self._solve(self._checker(), iterate, CHECK_RTOL)
        if below is None:
            correction = self._solve(self._ksp, iterate, self._rtol)
        else:
            correction = self._solve(self._ksp, iterate, 1e-2, below)
        if not correction.converged and self._configuration.is_default and not self._rescued:
            self._rescue()
            return self.solve(iterate, below=below)
        return correction

    @PETSc.Log.EventDecorator("ControlCheck")
    def check(self, iterate: Iterate) -> Correction:
        """A solve that can be trusted whatever the KSP and the coefficients.

        While the default cycle converges fast, a small residual means a small error. Otherwise it may not.
        """
        if self.is_healthy and not self._configuration.has_own_check:
            correction = self._solve(self._ksp, iterate, 1e-2)
            if correction.converged and self._ksp.getIterationNumber() <= _HEALTHY_CHECK:
                return correction
            self.is_healthy = False
        correction = self._solve(self._checker(), iterate, CHECK_RTOL)
        if not correction.converged and self._configuration.is_default and not self._rescued:
            self._rescue()
            return self.check(iterate)
        return correction

    def _checker(self) -> PETSc.KSP:
        if self._check is None:
            self._check = self._auxiliary("control_check_", _PATIENT)
            self._check.setPC(self._ksp.getPC())
        return self._check

    def _rescue(self) -> None:
        """Replaces the default solver once it has stalled, as on jumps that no coarser mesh resolves."""
        cells, self._rescued, self.is_healthy = self.level.cells, True, False
        direct = cells.global_size <= _DIRECT_VERTICES[cells.mesh.topological_dimension]
        if self._is_finest:
            warnings.warn("geometric multigrid stalls on this problem; going on with "
                          + ("an assembled direct solver" if direct else "a longer Krylov method, which may be slow"),
                          stacklevel=2)
        ksp = self._auxiliary("control_rescue_", {**_PATIENT, **(_DIRECT if direct else {})})
        if direct or "control_rescue_pc_type" in self._configuration.options.chosen:
            self._systems, self._transfers, self._check = self._systems[-1:], [], None
            self._matrices = [self._systems[0].assembled()]
            ksp.setOperators(self._operator, self._matrices[0])
        else:
            ksp.setPC(self._ksp.getPC())
        self._ksp, self._rtol = ksp, min(self._rtol, 1e-3)

    def _auxiliary(self, prefix: str, defaults: dict[str, Any]) -> PETSc.KSP:
        options, ksp = self._configuration.options, PETSc.KSP().create(self.level.comm)
        ksp.setOptionsPrefix(options.prefix + prefix)
        with options.lent({prefix + name: value for name, value in defaults.items()}):
            ksp.setFromOptions()
        return ksp

    def _solve(self, ksp: PETSc.KSP, iterate: Iterate, rtol: float, below: float | None = None) -> Correction:
        level, scale = self.level, np.sqrt(self._gamma)
        level.residuals(iterate.u, iterate.y, iterate.p, self._rhs.array_w.reshape(-1, 2),
                        self._solution.array_w.reshape(-1, 2), 1 / scale)
        size = self._rhs.norm()
        if not np.isfinite(size):
            raise FloatingPointError
        u, y, p = self._correction
        if size == 0:
            self._correction.fill(0)
            return Correction(u, y, p, True)
        # Of norm one, so that PETSc's absolute thresholds mean nothing.
        self._rhs.scale(1 / size)
        configuration = self._configuration
        if not configuration.options.is_chosen_for(ksp, "ksp_rtol"):
            ksp.setTolerances(rtol=rtol if below is None else min(rtol, max(below / size, 1e-12)))
        if ksp.getInitialGuessNonzero():
            self._solution.zeroEntries()  # The last answer, since this solves for a correction.
        with configuration.options.lent(self._defaults):
            run(ksp, self._rhs, self._solution, level.comm)
        self.iterations += ksp.getIterationNumber()
        reason = ksp.getConvergedReason()
        if reason < 0 and reason not in _UNFINISHED:
            raise LinearSolveError(next(name for name, value in vars(_Reason).items() if value == reason))
        # GCR calls running out of iterations convergence.
        converged = reason > 0 and reason != _Reason.CONVERGED_ITS
        is_configured = configuration.has_own_check or not configuration.is_default
        if ksp is self._check and reason > 0 and is_configured:
            converged, iterations = make_sure(ksp, self._rhs, self._solution, level.comm)
            self.iterations += iterations
        level.kernels("separate", level.size, self._solution.array_r, size, y, size * scale, p)
        y[level.fixed] = p[level.fixed] = 0
        np.multiply(self._response(p) if self._response else p, 1 / self._gamma, out=u)
        u[level.uncontrolled] = 0
        return Correction(u, y, p, converged)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._matrices:
            self._ksp.view(viewer)
