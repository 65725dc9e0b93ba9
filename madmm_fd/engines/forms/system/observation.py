"""The term ½ Σ wᵢ |y(xᵢ) − dᵢ|² on one mesh."""

from copy import copy

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator
from madmm_fd.statement.clock import Clock
from madmm_fd.statement.measurements import Measurements


class Observation:
    """For each link. Its numbers are this rank's share."""

    def __init__(self, measurements: Measurements, space: fd.FunctionSpace, clock: Clock) -> None:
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
        self._evaluate = Operator(matrices.product(evaluation, first_part))
        rows = (clock.links, self._evaluate.shape[0])
        durations = np.resize(clock.lengths, clock.links)[:, None]
        self._weights = durations * measurements.weights[:, sensors.numbers].reshape(rows)
        self._values = measurements.values[:, sensors.numbers].reshape(rows)

    def coarser(self, prolongation: PETSc.Mat) -> "Observation":
        """It measures the prolonged state, so no point need be located again."""
        coarse = copy(self)
        coarse._evaluate = Operator(matrices.product(self._evaluate.matrix, prolongation))
        return coarse

    def value(self, point: Point) -> float:
        return self._weights[point.index] @ self._misfit(point) ** 2 / 2

    def gradient(self, point: Point) -> Vector:
        return self._evaluate.transposed(self._weights[point.index] * self._misfit(point))

    def curvature(self, link: int, change: Vector) -> Vector:
        return self._evaluate.transposed(self._weights[link] * self._evaluate(change))

    def square(self, point: Point) -> float:
        """The Hessian's quadratic form."""
        return self._weights[point.index] @ self._evaluate(point.state) ** 2

    def hessian(self) -> PETSc.Mat:
        """Of all links together."""
        matrix = matrices.block_diagonal([self._evaluate.matrix] * len(self._weights))
        weighted = matrices.scaled(matrix, self._weights.ravel())
        return matrices.product(matrices.transpose(matrix), weighted)

    def _misfit(self, point: Point) -> Vector:
        return self._evaluate(point.state) - self._values[point.index]
