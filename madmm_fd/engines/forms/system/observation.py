"""The term ½ Σ wᵢ |y(xᵢ) − dᵢ|² on one mesh."""

from copy import copy

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator
from madmm_fd.statement.measurements import Measurements


class Observation:
    """For the states of all steps at once."""

    def __init__(
        self, measurements: Measurements, space: fd.FunctionSpace, steps: int, time_step: float
    ) -> None:
        mesh = space.mesh().unique()
        self._comm = mesh.comm
        sensors = measurements.locate(mesh)
        part = fd.FunctionSpace(mesh, space[0].ufl_element()) if len(space) > 1 else space
        shape = part.value_shape
        at_points = fd.FunctionSpace(sensors.mesh, "DG", 0)
        if shape:
            at_points = fd.TensorFunctionSpace(sensors.mesh, "DG", 0, shape=shape)
        evaluation = arrays.interpolation_matrix(fd.TrialFunction(part), at_points)
        first = np.arange(arrays.size_of(part))
        first_part = matrices.selection(
            self._comm, (first.size, arrays.size_of(space)), first, first
        )
        self._evaluate = Operator(matrices.product(evaluation, first_part), steps)
        self._weights = np.tile(time_step * measurements.weights[sensors.numbers].ravel(), steps)
        self._values = measurements.values[..., sensors.numbers, :]

    def coarser(self, prolongation: PETSc.Mat) -> "Observation":
        """It measures the prolonged state, so no point need be located again."""
        coarse, fine = copy(self), self._evaluate
        coarse._evaluate = Operator(matrices.product(fine.piece, prolongation), fine.copies)
        return coarse

    def value(self, state: Vector) -> float:
        return total(self._comm, self._weights @ self._misfit(state) ** 2) / 2

    def gradient(self, state: Vector) -> Vector:
        return self._evaluate.transposed(self._weights * self._misfit(state))

    def square(self, state: Vector) -> float:
        """The Hessian's quadratic form."""
        return total(self._comm, self._weights @ self._evaluate(state) ** 2)

    def hessian(self) -> PETSc.Mat:
        matrix = self._evaluate.matrix
        return matrices.product(matrices.transpose(matrix), matrices.scaled(matrix, self._weights))

    def _misfit(self, state: Vector) -> Vector:
        return self._evaluate(state) - self._values.ravel()
