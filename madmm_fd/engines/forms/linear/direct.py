"""K by LU factorisation."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, length
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators, bordered
from madmm_fd.linear import matrices
from madmm_fd.linear.ksp import LU_WITHOUT_PIVOTS, ArraySolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Rounding, Sizes, StateSolves


class Factors:
    """Of a matrix with the step's boundary conditions."""

    description = "LU factorisation"
    # PETSc substitutes with the transposed factors at little more than half the speed.
    _is_symmetric = False

    def __init__(self, operators: StateOperators, options: Options, prefix: str) -> None:
        self._comm, self._size = operators.step.comm, operators.step.size
        self._matrix = bordered(operators.step, operators.assembled)
        self._border = np.zeros(self._matrix.getLocalSize()[0] - self._size)
        step, self.iterations = operators.step, 0
        # Time steps and models are solved so often that the quickest substitution is worth a trial.
        is_often = step.forms.previous is not None or (not step.is_finest and step.dimension < 3)
        if is_often and self._comm.size == 1 and step.dofs < Sizes.unpivoted[step.dimension]:
            self.solver = ArraySolver(self._matrix, options, prefix, LU_WITHOUT_PIVOTS)
            if not options.under(prefix) and self._is_accurate():
                self._is_symmetric = matrices.is_symmetric(self._matrix)
                return
        self.solver = ArraySolver(self._matrix, options, prefix)

    def _is_accurate(self) -> bool:
        if not matrices.diagonal_of(self._matrix).all():
            return False
        vector = np.random.default_rng(0).normal(size=self._size + self._border.size)
        error = self.solver.solve(matrices.Operator(self._matrix)(vector)) - vector
        return bool(np.abs(error).max() < StateSolves.unpivoted_error)

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        self.iterations += 1
        values = self.substitute(rhs, transposed)
        if anywhere(self._comm, ~np.isfinite(values)):
            raise LinearSolveError("the state operator is singular")
        return Solved(values, StateSolves.direct_error)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.solver.ksp.view(viewer)

    def substitute(self, rhs: Vector, transposed: bool) -> Vector:
        padded = np.append(rhs, self._border) if self._border.size else rhs
        return self.solver.solve(padded, transposed=transposed and not self._is_symmetric)[
            : self._size
        ]

    def is_singular(self) -> bool:
        """By two steps of inverse iteration, in units that make all rows alike."""
        rows, columns = matrices.equilibration(self._matrix)
        vector = np.random.default_rng(self._comm.rank).normal(size=rows.size)
        vector = self.solver.solve(vector / rows) / columns
        vector /= length(self._comm, vector)
        vector = self.solver.solve(vector / columns, transposed=True) / rows
        return not length(self._comm, vector) < Rounding.singular_factors
