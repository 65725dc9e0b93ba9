"""The cost of a control's changes in time: Σ rate/(2 Δtₙ) ‖uₙ − uₙ₋₁‖², from n = 2."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import cho_solve_banded, cholesky_banded

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.controls.vector import ControlVector
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.tuning import Rounding


class RateCost:
    """`rates` has an item for each of the user's controls."""

    def __init__(self, vector: ControlVector, rates: list[float]) -> None:
        self._vector = vector
        # M has a factor Δt, so each change counts for rate/Δt².
        self._weights = np.array(rates)[vector.owners]
        vector.in_steps(self._weights)[:] /= vector.lengths[:, None] ** 2
        self._weights[: vector.layout.varying] = self._weights[vector.first_constant :] = 0
        self._later = slice(vector.layout.varying, vector.first_constant)
        self._earlier = slice(0, vector.first_constant - vector.layout.varying)

    def value(self, z: Vector) -> float:
        changes = self._changes(z)
        return total(self._vector.comm, (self._weights * changes) @ self._vector.mass(changes)) / 2

    def __call__(self, z: Vector) -> Vector:
        """The gradient, which is linear."""
        force = self._weights * self._vector.mass(self._changes(z))
        force[self._earlier] -= force[self._later].copy()
        return force

    @cached_property
    def matrix(self) -> PETSc.Mat:
        comm, size = self._vector.comm, self._vector.size
        entries = np.arange(size)
        delay = matrices.selection(comm, (size, size), entries[self._later], entries[self._earlier])
        identity = matrices.diagonal_matrix(comm, np.ones(size))
        changes = matrices.added(identity, matrices.scaled(delay, -1.0))
        weighted = matrices.scaled(self._vector.mass.matrix, self._weights)
        return matrices.product(matrices.transpose(changes), weighted, changes)

    def lumped_inverse(self, diagonal: Vector, is_free: np.ndarray) -> Map:
        """(this + diagonal)⁻¹ on the free entries. With a lumped mass, each node's values in time
        make a tridiagonal system of their own."""
        vector, later, earlier = self._vector, self._later, self._earlier
        springs = self._weights * vector.lumped
        middle, beside = diagonal + springs, np.zeros(vector.size)
        middle[earlier] += springs[later]
        beside[later] = -springs[later] * is_free[later] * is_free[earlier]
        # Without any other curvature, a constant in time would cost nothing.
        middle = np.where(is_free & (middle > 0), middle * (1 + Rounding.rate_shift), 1.0)
        entries = np.arange(vector.size)
        by_node = np.append(vector.in_steps(entries).T, entries[vector.first_constant :])
        factors = cholesky_banded([beside[by_node], middle[by_node]])

        def solve(force: Vector) -> Vector:
            change = np.empty(vector.size)
            rhs = (force * is_free)[by_node]
            change[by_node] = cho_solve_banded((factors, False), rhs, check_finite=False)
            return change

        return solve

    def _changes(self, z: Vector) -> Vector:
        changes = np.zeros(z.size)
        changes[self._later] = z[self._later] - z[self._earlier]
        return changes
