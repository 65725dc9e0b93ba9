"""All controls of one mesh with their costs: `madmm_fd.contract.reduced.ReducedControls`."""

from math import ceil, log

import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.layout import Layout
from madmm_fd.methods.chebyshev import chebyshev
from madmm_fd.statement.nodes import Bounds

# A control that is this small beside the others is held to their tolerance, not to its own.
_NEGLIGIBLE = 1e-3
# The relative error of the solve with M that a norm takes.
_NORM_ERROR = 0.1
# Each projection starts from the last, so the next step of ADMM makes up for what one leaves.
_MOST_SWEEPS = 2


class FormControls:
    """`alphas` and `betas` have an item for each of the user's controls."""

    def __init__(
        self, layout: Layout, bounds: Bounds, alphas: list[float], betas: list[float]
    ) -> None:
        self.comm, self.lower, self.upper = layout.comm, bounds.lower, bounds.upper
        self._layout, self._mass = layout, layout.mass
        self._own_alphas = np.array(alphas)[layout.owners] if len(alphas) > 1 else alphas[0]
        self.alpha = max(alphas) if all(alphas) else 0.0
        self.lowest_mass_eigenvalue = layout.lowest_eigenvalue
        self.costs = np.array(betas)[layout.owners] * layout.l1_weights
        self._has_l1 = any(betas)
        # The tolerance holds for each group. Without α, each number may have a unit of its own.
        self._groups = layout.owners if self.alpha else layout.in_block
        self.count = len(alphas) if self.alpha else len(layout.blocks)
        self.weigh(alphas if self.alpha else [1.0] * self.count)

    def weigh(self, curvatures: list[float]) -> None:
        """Weighs each group in M by its curvature, so that no norm depends on its unit."""
        shares = np.array(curvatures) / max(curvatures)
        #: The factor of each row of M, and the α that goes with that row.
        self.shares = shares[self._groups] if self.count > 1 else 1.0
        self.alphas = self._own_alphas / self.shares
        self.lumped = self.shares * self._layout.lumped
        self.inverse_lumped = 1 / self.lumped

    def indicators(self) -> list[Vector]:
        """For each group, 1 at its entries."""
        return [1.0 * (self._groups == group) for group in range(self.count)]

    def mass(self, values: Vector) -> Vector:
        product = self._mass(values)
        return product if self.count == 1 else self.shares * product

    def norm(self, values: Vector) -> float:
        return float(np.sqrt(max(total(self.comm, values @ self.mass(values)), 0)))

    def lumped_square(self, values: Vector, minus: Vector | None = None) -> float:
        difference = values if minus is None else values - minus
        return float((self.lumped * difference) @ difference)

    def shrink_and_clip(self, values: Vector, threshold: Vector | float) -> Vector:
        if self._has_l1:
            values -= np.clip(values, -threshold, threshold)
        np.maximum(values, self.lower, out=values)
        return np.minimum(values, self.upper, out=values)

    def project(self, values: Vector, step: float, z: Vector, reduction: float) -> Vector:
        costs = step * self.costs / self.shares if self._has_l1 else None
        # About how much of the error a sweep leaves.
        rate = max((1 - self.lowest_mass_eigenvalue) ** 5, 0.01)
        count = min(ceil(log(reduction, rate)), _MOST_SWEEPS)
        self._layout.sweeps(values, z, self.lower, self.upper, costs, count)
        return z

    def unbalanced(self, force: Vector, z: Vector) -> float:
        left = self._beyond_balance(force, z)
        return float((left * self.inverse_lumped) @ left)

    def distance_to_balance(self, force: Vector, z: Vector) -> float:
        left = self._beyond_balance(force, z)
        square = total(self.comm, left @ self.riesz(left, 0 * left, _NORM_ERROR))
        return float(np.sqrt(max(square, 0) / (1 - _NORM_ERROR)))

    def _beyond_balance(self, force: Vector, z: Vector) -> Vector:
        if self._has_l1:
            balanced = np.clip(force, -self.costs, self.costs)
            force = force - np.where(z == 0, balanced, self.costs * np.sign(z))
        is_held = ((z <= self.lower) & (force < 0)) | ((z >= self.upper) & (force > 0))
        return np.where(is_held, 0.0, force)

    def riesz(self, force: Vector, start: Vector, reduction: float) -> Vector:
        def residual(values: Vector) -> Vector:
            return self.inverse_lumped * (force - self.mass(values))

        return chebyshev(residual, start, self.lowest_mass_eigenvalue, reduction)

    def least_size(self, z: Vector) -> float:
        return float(self._sizes(z).min())

    def largest_change(self, change: Vector, z: Vector) -> float:
        sizes, changes = self._sizes(z), self._norms(change)
        return float((changes / sizes).max() * sizes.min() if sizes.all() else changes.max())

    @property
    def is_bounded(self) -> bool:
        return not anywhere(self.comm, np.isinf([self.lower, self.upper]))

    def _norms(self, values: Vector) -> np.ndarray:
        if self.count == 1:
            return np.array([self.norm(values)])
        squares = np.bincount(self._groups, values * self.mass(values), minlength=self.count)
        return np.sqrt(np.maximum(total(self.comm, squares), 0))

    def _sizes(self, z: Vector) -> np.ndarray:
        norms = self._norms(z)
        return np.maximum(norms, _NEGLIGIBLE * norms.max())
