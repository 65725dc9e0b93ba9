"""The control's space on one mesh: `madmm_fd.contract.quadratic.Controls`, by C loops."""

from functools import cached_property
from math import ceil, log

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.engines.cells.level import Level


class CellControls:
    def __init__(self, level: Level, beta: float) -> None:
        self._level, self._kernels, self._beta = level, level.kernels, beta
        self.comm, self.lower, self.upper = level.comm, level.data.lower, level.data.upper
        self.lumped, self.inverse_lumped = level.lumped, level.inverse_lumped
        self.lowest_mass_eigenvalue = level.lowest_mass_eigenvalue

    @cached_property
    def costs(self) -> Vector:
        return self._beta * self.lumped

    def mass(self, values: Vector) -> Vector:
        return self._level.mass(values)

    def norm(self, values: Vector) -> float:
        return self._level.norm(values)

    def lumped_square(self, values: Vector, minus: Vector | None = None) -> float:
        return self._kernels.squared_distance(self.lumped, values, minus)

    def shrink_and_clip(self, values: Vector, threshold: Vector | float) -> Vector:
        if np.any(threshold):
            values -= np.clip(values, -threshold, threshold)
        np.maximum(values, self.lower, out=values)
        return np.minimum(values, self.upper, out=values)

    def project(self, values: Vector, step: float, z: Vector, reduction: float) -> Vector:
        """By projected Jacobi sweeps."""
        damping = 2 / (1 + self.lowest_mass_eigenvalue)
        threshold = damping * step * self._beta
        difference, force = values - z, np.empty(z.size)
        for _ in range(ceil(log(reduction) / log(damping - 1))):
            self._level.mass(difference, out=force)
            self._kernels.sweep(
                force,
                self.inverse_lumped,
                damping,
                threshold,
                self.lower,
                self.upper,
                values,
                z,
                difference,
            )
        return z

    def unbalanced(self, force: Vector, z: Vector) -> float:
        return self._kernels.unbalanced(
            force, self.lumped, self.inverse_lumped, self._beta, self.lower, self.upper, z
        )
