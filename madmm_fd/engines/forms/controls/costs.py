"""All controls of one mesh with their costs: `madmm_fd.contract.reduced.ReducedControls`."""

from math import ceil, log

import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.controls.rate import RateCost
from madmm_fd.engines.forms.controls.vector import ControlVector
from madmm_fd.linear.chebyshev import chebyshev
from madmm_fd.statement.nodes import Bounds
from madmm_fd.tuning import Projection, Stopping


class FormControls:
    """`alphas`, `betas` and `rates` have an item for each of the user's controls."""

    def __init__(
        self,
        vector: ControlVector,
        bounds: Bounds,
        alphas: list[float],
        betas: list[float],
        rates: list[float],
    ) -> None:
        self.comm, self.lower, self.upper = vector.comm, bounds.lower, bounds.upper
        self._vector, self._mass = vector, vector.mass
        self._own_alphas = np.array(alphas)[vector.owners] if len(alphas) > 1 else alphas[0]
        self.alpha = max(alphas) if all(alphas) else 0.0
        self.lowest_mass_eigenvalue = vector.lowest_eigenvalue
        self.costs = np.array(betas)[vector.owners] * vector.l1_weights
        self._has_l1 = any(betas)
        self.rate = RateCost(vector, rates) if any(rates) else None
        # The tolerance holds for each group. Without α, each number may have a unit of its own.
        self._groups = vector.owners if self.alpha else vector.in_block
        self.count = len(alphas) if self.alpha else vector.block_count
        self.weigh(alphas if self.alpha else [1.0] * self.count)

    def weigh(self, curvatures: list[float]) -> None:
        """Weighs each group in M by its curvature, so that no norm depends on its unit."""
        shares = np.array(curvatures) / max(curvatures)
        #: The factor of each row of M, and the α that goes with that row.
        self.shares = shares[self._groups] if self.count > 1 else 1.0
        self.alphas = self._own_alphas / self.shares
        self.lumped = self.shares * self._vector.lumped
        self.inverse_lumped = 1 / self.lumped

    def indicators(self) -> list[Vector]:
        """For each group, 1 at its entries."""
        return [1.0 * (self._groups == group) for group in range(self.count)]

    def cost(self, z: Vector) -> float:
        """Of α, β and the rate."""
        own = total(self.comm, (self.alphas * z) @ self.mass(z) / 2 + self.costs @ np.abs(z))
        return own if self.rate is None else own + self.rate.value(z)

    def slope(self, z: Vector) -> Vector:
        """Of that cost, without β."""
        slope = self.alphas * self.mass(z)
        return slope if self.rate is None else slope + self.rate(z)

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
        # About how much of the error a sweep leaves.
        rate = max(
            (1 - self.lowest_mass_eigenvalue) ** Projection.jacobi_sweeps, Projection.best_sweep
        )
        self._sweep(values, step, None, z, min(ceil(log(reduction, rate)), Projection.most_sweeps))
        return z

    def descend(self, values: Vector, gradient: Vector, z: Vector) -> None:
        force = gradient / (-self.alpha * self.shares)
        self._sweep(values, 1 / self.alpha, force, z, Projection.most_sweeps)

    def _sweep(
        self, values: Vector, step: float, force: Vector | None, z: Vector, count: int
    ) -> None:
        costs = step * self.costs / self.shares if self._has_l1 else None
        self._vector.sweep(values, force, z, (self.lower, self.upper), costs, count)

    def unbalanced(self, force: Vector, z: Vector) -> float:
        left = self._beyond_balance(force, z)
        return float((left * self.inverse_lumped) @ left)

    def distance_to_balance(self, force: Vector, z: Vector) -> float:
        left = self._beyond_balance(force, z)
        square = total(self.comm, left @ self.riesz(left, 0 * left, Projection.norm_error))
        return float(np.sqrt(max(square, 0) / (1 - Projection.norm_error)))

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
        return np.maximum(norms, Stopping.negligible_control * norms.max())
