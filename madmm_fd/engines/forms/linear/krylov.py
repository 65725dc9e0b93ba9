"""A preconditioned Krylov solver for K, which watches how far its residuals can be trusted."""

from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil, log

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import largest, length
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.linear.operators import Solved
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import minimal_residuals
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import StateSolves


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


PATIENT = Expectation(*StateSolves.patient)


class KrylovSolver:
    """Subclasses set up the preconditioner of `solver`."""

    description: str

    def __init__(self, solver: ArraySolver, options: Options, expectation: Expectation) -> None:
        self._solver, self._ksp, self._options = solver, solver.ksp, options
        self._expectation, self._is_careful = expectation, not expectation.healthy
        self._comm, self.iterations = solver.ksp.comm.tompi4py(), 0
        # The probes that are still to come, and how many times more accurate they have made solves.
        self._probes_due, self._caution = 0, 1.0
        self._ksp.setConvergenceHistory(length=2, reset=True)
        self._matrix = matrices.Operator(self._ksp.getOperators()[0])

    def look_for_jumps(self, is_free: np.ndarray) -> None:
        diagonal = np.abs(matrices.diagonal_of(self._ksp.getOperators()[0]))[is_free]
        least = -largest(self._comm, -diagonal)
        if not largest(self._comm, diagonal) < StateSolves.healthy_contrast * least:
            self._probes_due = StateSolves.probes

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        expected = self._expectation
        rtol = min(reduction, expected.loosest) / self._caution
        if self._is_careful:
            rtol = min(reduction, StateSolves.careful)
        if not largest(self._comm, np.abs(rhs)) > 0:
            return Solved(0 * rhs, 0.0)
        if self._probes_due and not self._is_careful:
            return self._probe(rhs, reduction, transposed)
        # A loose solve by PETSc's GMRES would throw its last cycle away.
        is_short = self._is_plain and not self._is_careful and rtol >= StateSolves.short
        solve = self._shortly if is_short else self._by_petsc
        values, achieved, cycles = solve(rhs, rtol, transposed)
        if not achieved <= expected.healthy**cycles and not self._is_careful:
            self._is_careful = True
            return KrylovSolver.solve(self, rhs, reduction, transposed=transposed)
        caution = StateSolves.careful_safety if self._is_careful else self._caution
        return Solved(values, expected.safety * caution * achieved)

    def _probe(self, rhs: Vector, reduction: float, transposed: bool) -> Solved:
        """Solves loosely and carefully. Later solves make up for what the first has understated."""
        due, self._probes_due = self._probes_due - 1, 0
        loose = KrylovSolver.solve(self, rhs, StateSolves.probed, transposed=transposed)
        if self._is_careful:
            return loose
        self._is_careful = True
        careful = KrylovSolver.solve(self, rhs, reduction, transposed=transposed)
        error, size = (length(self._comm, v) for v in (loose.values - careful.values, loose.values))
        self._caution *= max(StateSolves.probe_margin * error / (loose.left_over * size or 1.0), 1)
        self._is_careful, self._probes_due = not self._caution <= StateSolves.most_caution, due
        return careful

    @cached_property
    def _is_plain(self) -> bool:
        """Whether the KSP is the default GMRES, which no option asks to see or change."""
        ksp, prefix = self._ksp, (self._ksp.getOptionsPrefix() or "")[len(self._options.prefix) :]
        is_left = ksp.getType() == "gmres" and ksp.getPCSide() == PETSc.PC.Side.LEFT
        has_null_space = bool(ksp.getOperators()[0].getNullSpace())
        return is_left and not has_null_space and not self._options.under(prefix)

    def _shortly(self, rhs: Vector, rtol: float, transposed: bool) -> tuple[Vector, float, int]:
        matrix = self._matrix
        most = ceil(log(rtol) / log(self._expectation.healthy))
        values, achieved, steps = minimal_residuals(
            self._comm,
            matrix.transposed if transposed else matrix,
            partial(self._solver.precondition, transposed=transposed),
            rhs,
            rtol,
            most,
        )
        self.iterations += steps + 1
        return values, achieved, steps + 1

    def _by_petsc(self, rhs: Vector, rtol: float, transposed: bool) -> tuple[Vector, float, int]:
        ksp, slowest = self._ksp, min(self._expectation.poor, StateSolves.slowest)
        self._solver.aim_at(rtol=rtol)
        needed = log(max(ksp.getTolerances()[0], np.finfo(float).eps), slowest)
        self._solver.aim_at(max_it=min(ceil(needed) + 1, StateSolves.most_iterations))
        values, cycles = self._solver.solve(rhs, transposed=transposed), ksp.getIterationNumber()
        self.iterations += cycles
        first = ksp.getConvergenceHistory()[:1]
        if ksp.getConvergedReason() <= 0 or not cycles or not first.size:
            raise LinearSolveError(
                f"{self.description} does not converge for the state operator; "
                "choose a solver with state_pc_type"
            )
        return values, ksp.getResidualNorm() / first[0], cycles

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)
