"""A preconditioned Krylov solver for K, which watches how far its residuals can be trusted."""

from dataclasses import dataclass
from math import ceil, log

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import largest
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.linear.operators import Solved
from madmm_fd.linear import matrices
from madmm_fd.linear.factorised import ArraySolver
from madmm_fd.options.chosen import Options

# A diagonal with jumps of this size may hide errors from a loose solve.
_HEALTHY_CONTRAST = 1e3
# The reduction in a careful solve, and by how much more its error may exceed its residual.
_CAREFUL, _CAREFUL_SAFETY = 1e-7, 1e3
_MOST_ITERATIONS = 2000


@dataclass(frozen=True)
class Expectation:
    """Of a kind of preconditioner."""

    #: The share of the residual that an iteration may leave before solves must be careful, and
    #: before the solver has failed.
    healthy: float
    poor: float
    #: The loosest solve, and how many times larger than its residual the error may then be.
    loosest: float
    safety: float


#: For the last solver that is left. It has no healthy rate.
PATIENT = Expectation(healthy=0.0, poor=1.0, loosest=_CAREFUL, safety=3)


class KrylovSolver:
    """Subclasses set up the preconditioner of `solver`."""

    description: str

    def __init__(self, solver: ArraySolver, options: Options, expectation: Expectation) -> None:
        self._solver, self._ksp, self._options = solver, solver.ksp, options
        self._expectation, self._is_careful = expectation, not expectation.healthy
        self._comm, self.iterations = solver.ksp.comm.tompi4py(), 0
        self._ksp.setConvergenceHistory(length=2, reset=True)

    def look_for_jumps(self, is_free: np.ndarray) -> None:
        diagonal = np.abs(matrices.diagonal_of(self._ksp.getOperators()[0]))[is_free]
        least = -largest(self._comm, -diagonal)
        self._is_careful |= not largest(self._comm, diagonal) < _HEALTHY_CONTRAST * least

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        ksp, expected = self._ksp, self._expectation
        rtol = min(reduction, _CAREFUL if self._is_careful else expected.loosest)
        if self._options.is_chosen_for(ksp, "ksp_rtol"):
            rtol = ksp.getTolerances()[0]
        ksp.setTolerances(rtol=rtol)
        if not self._options.is_chosen_for(ksp, "ksp_max_it"):
            needed = log(max(rtol, 1e-16)) / log(min(expected.poor, 0.999))
            ksp.setTolerances(max_it=min(ceil(needed) + 1, _MOST_ITERATIONS))
        if not largest(self._comm, np.abs(rhs)) > 0:
            return Solved(0 * rhs, 0.0)
        values, cycles = self._solver.solve(rhs, transposed=transposed), ksp.getIterationNumber()
        self.iterations += cycles
        first = ksp.getConvergenceHistory()[:1]
        if ksp.getConvergedReason() <= 0 or not cycles or not first.size:
            raise LinearSolveError(
                f"{self.description} does not converge for the state operator; "
                "choose a solver with state_pc_type"
            )
        achieved = ksp.getResidualNorm() / first[0]
        if achieved > expected.healthy**cycles and not self._is_careful:
            self._is_careful = True
            return KrylovSolver.solve(self, rhs, reduction, transposed=transposed)
        safety = expected.safety * (_CAREFUL_SAFETY if self._is_careful else 1)
        return Solved(values, safety * achieved)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)
