"""K by LU factorisation."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, length
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators, bordered
from madmm_fd.linear import matrices
from madmm_fd.linear.factorised import LU_WITHOUT_PIVOTS, ArraySolver
from madmm_fd.options.chosen import Options

#: What a direct solve may leave.
ROUNDING = 1e-7
_SINGULAR_FROM = 1e13
# Old factors are renewed once they leave more than this of a residual.
_STALE = 0.1
# Rounding errors may keep a residual from falling further than this.
_ATTAINABLE = 1e-9
# Beyond this many unknowns, MUMPS factorises too much faster than PETSc.
_UNPIVOTED = 100_000


class Factors:
    """Of a matrix with the level's boundary conditions."""

    def __init__(self, operators: StateOperators, options: Options, prefix: str) -> None:
        self._comm, self._size = operators.level.comm, operators.level.size
        self._matrix = bordered(operators.level, operators.assembled)
        self._border = np.zeros(self._matrix.getLocalSize()[0] - self._size)
        level = operators.level
        # A time step is solved so often that the quickest substitution is worth a trial.
        if level.forms.previous is not None and self._comm.size == 1 and level.dofs < _UNPIVOTED:
            self.solver = ArraySolver(self._matrix, options, prefix, LU_WITHOUT_PIVOTS)
            if not options.under(prefix) and self._is_accurate():
                return
        self.solver = ArraySolver(self._matrix, options, prefix)

    def _is_accurate(self) -> bool:
        if not matrices.diagonal_of(self._matrix).all():
            return False
        vector = np.random.default_rng(0).normal(size=self._size + self._border.size)
        error = self.solver.solve(matrices.Operator(self._matrix)(vector)) - vector
        return bool(np.abs(error).max() < 1e-10)

    def solve(self, rhs: Vector, *, transposed: bool = False) -> Vector:
        padded = np.append(rhs, self._border) if self._border.size else rhs
        return self.solver.solve(padded, transposed=transposed)[: self._size]

    def is_singular(self) -> bool:
        """By two steps of inverse iteration, in units that make all rows alike."""
        rows, columns = matrices.equilibration(self._matrix)
        vector = np.random.default_rng(self._comm.rank).normal(size=rows.size)
        vector = self.solver.solve(vector / rows) / columns
        vector /= length(self._comm, vector)
        vector = self.solver.solve(vector / columns, transposed=True) / rows
        return not length(self._comm, vector) < _SINGULAR_FROM


class DirectSolver:
    """If K moves with the state, old factors serve for as long as they make a good iteration."""

    description = "LU factorisation"

    def __init__(
        self, operators: StateOperators, options: Options, prefix: str, moves: bool
    ) -> None:
        self._operators, self._options, self._prefix = operators, options, prefix
        self._moves, self.iterations = moves, 0
        self._factors: Factors | None = None

    @property
    def factors(self) -> Factors:
        if self._factors is None:
            if self._moves:
                self._operators.forget()
            self._factors = Factors(self._operators, self._options, self._prefix)
        return self._factors

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        if self._moves and self._factors is not None:
            if (solved := self._with_old_factors(rhs, reduction, transposed)) is not None:
                return solved
            self._factors = None
        self.iterations += 1
        values = self.factors.solve(rhs, transposed=transposed)
        if anywhere(self._operators.level.comm, ~np.isfinite(values)):
            self._factors = None
            raise LinearSolveError("the state operator is singular")
        return Solved(values, ROUNDING)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._factors is not None:
            self._factors.solver.ksp.view(viewer)

    def _with_old_factors(self, rhs: Vector, reduction: float, transposed: bool) -> Solved | None:
        """The true residual judges them. Their own corrections can be small for a large error."""
        level, operator = self._operators.level, self._operators.matrix_free
        apply = operator.transposed if transposed else operator
        values, residual = np.zeros(level.size), rhs
        first = size = length(level.comm, rhs)
        while size > max(reduction, _ATTAINABLE) * first:
            self.iterations += 1
            change = self.factors.solve(residual, transposed=transposed)
            values += change
            residual, before = level.equations_of(rhs - apply(values)), size
            size = length(level.comm, residual)
            if not size <= _STALE * before:
                return None
        if not first:
            return Solved(values, ROUNDING)
        # The residual is at hand, and one more substitution is cheap.
        change = self.factors.solve(residual, transposed=transposed)
        left = _STALE * length(level.comm, change) / length(level.comm, values)
        return Solved(values + change, max(left, size / first, ROUNDING))
