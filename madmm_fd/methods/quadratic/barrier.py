"""Mehrotra's predictor-corrector steps for bounds and an L¹ term, whatever the smooth objective.

The L¹ term c |u| becomes c t with −t ≤ u ≤ t. So an entry of u has up to four constraints, and
each has a slack s > 0 and a multiplier λ > 0:

    u − lower,    upper − u,    t − u,    t + u

The steps follow the path on which λ s = μ w, with w the entry's share of the domain, to μ = 0.
Slacks are unknowns of their own, so they can fall far below the rounding error of u.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from mpi4py import MPI

from madmm_fd.base.parallel import largest, total
from madmm_fd.contract.quadratic import Controls
from madmm_fd.tuning import Interior

LOWER, UPPER, POSITIVE, NEGATIVE = range(4)


@dataclass
class Box:
    """Bounds on a vector that is more than a control, with what Barrier needs of `Controls`."""

    comm: MPI.Comm
    lower: np.ndarray
    upper: np.ndarray
    lumped: np.ndarray
    costs: np.ndarray


class HasControl(Protocol):
    u: np.ndarray


Change = TypeVar("Change", bound=HasControl)


@dataclass
class Direction(Generic[Change]):
    """A solution of the Newton equations, and the longest step that keeps s and λ positive."""

    change: Change
    slacks: np.ndarray
    multipliers: np.ndarray
    reach: float


class Barrier:
    """The slacks and multipliers of one run, with a row for each of the four constraints.

    Where a constraint is absent, s is 1 and λ is 0.
    """

    def __init__(self, controls: Controls | Box) -> None:
        comm, lower, upper = controls.comm, controls.lower, controls.upper
        weights, costs = controls.lumped, controls.costs
        self._comm, self._lower, self._upper = comm, lower, upper
        self._pinned = lower >= upper
        self._kinked = (costs > 0) & (lower < 0) & (upper > 0)
        self._present = np.array([np.isfinite(lower), np.isfinite(upper), *[self._kinked] * 2])
        self._present &= ~self._pinned
        self._weights = weights * self._present
        self._total_weight = total(comm, self._weights.sum()) or 1.0
        self._kink_costs = costs * self._kinked
        # Where the bounds allow one sign only, the L¹ term is linear.
        self._slopes = np.where(lower >= 0, costs, -costs) * ~self._kinked
        self._slacks = np.ones(self._present.shape)
        self._multipliers = np.zeros(self._present.shape)
        self._shrinking = np.zeros_like(self._present)

    def move_inside(self, z: np.ndarray, size: np.ndarray | float) -> np.ndarray:
        """A point near z that touches no constraint. `size` is a typical value."""
        margin = Interior.margin * np.minimum(self._upper - self._lower, 2 * size)
        u = np.clip(z, self._lower + margin, self._upper - margin)
        t = np.abs(u) + margin
        slacks = np.array([u - self._lower, self._upper - u, t - u, t + u])
        self._slacks = np.where(self._present, slacks, 1.0)
        self._margin = margin
        return u

    def start(self, gradient: np.ndarray, least: float = 0.0) -> None:
        """Chooses multipliers that can balance the gradient, with Σ λ s at least `least`."""
        work = (np.abs(gradient + self._slopes) + self._kink_costs) * self._margin
        mu = max(total(self._comm, work @ self._present.any(axis=0)), least) / self._total_weight
        self._multipliers = max(mu, np.finfo(float).tiny ** 0.5) * self._weights / self._slacks

    @property
    def complementarity(self) -> float:
        """Σ λ s. Once the gradient is balanced, the objective is at most this far from least."""
        return total(self._comm, (self._multipliers * self._slacks).sum())

    def bound_multipliers(self) -> np.ndarray:
        """The upper bound's λ minus the lower bound's."""
        return self._multipliers[UPPER] - self._multipliers[LOWER]

    def diagonal(self) -> np.ndarray:
        """What the barrier adds to the Hessian. It is infinite where the bounds meet."""
        d = self._multipliers / self._slacks
        kink = 4 * d[POSITIVE] * d[NEGATIVE] / self._kink_stiffness(d)
        return np.where(self._pinned, np.inf, d[LOWER] + d[UPPER] + kink)

    def step(
        self, gradient: np.ndarray, solve: Callable[[np.ndarray], Change]
    ) -> tuple[Change, float]:
        """Moves s and λ, and returns the change in u and the share of it to take.

        `solve(force)` has the Hessian plus `diagonal()` for its matrix.
        """
        now = self.complementarity
        predictor = self._direction(gradient, np.zeros_like(self._slacks), solve)
        predicted = total(self._comm, self._products(predictor, min(predictor.reach, 1)).sum())
        centring = min(predicted / now, 1) ** 3 if now else 0.0
        centre = centring * now / self._total_weight * self._weights
        targets = centre - predictor.slacks * predictor.multipliers
        direction = self._direction(gradient, targets, solve)

        for _ in range(Interior.most_correctors):
            if direction.reach > Interior.long_enough:
                break
            # Aim at a longer step, and pull the products that would stray back to the centre.
            aim = Interior.aim_factor * direction.reach + Interior.aim_extra
            products = self._products(direction, min(1.0, aim))
            low, high = Interior.least_product * centre, Interior.most_product * centre
            pull = np.maximum(np.clip(products, low, high) - products, -high)
            trial = self._direction(gradient, targets + pull, solve)
            if trial.reach < Interior.worthwhile * direction.reach:
                break
            direction, targets = trial, targets + pull

        length = min(1.0, np.clip(1 - centring, Interior.cautious, Interior.bold) * direction.reach)
        self._shrinking = self._present & (
            direction.slacks * self._multipliers < direction.multipliers * self._slacks
        )
        self._slacks += length * direction.slacks
        self._multipliers += length * direction.multipliers
        return direction.change, length

    def snapped(self, u: np.ndarray, within: float) -> np.ndarray:
        """u, put exactly on the constraints whose slack is small and falls faster than λ."""
        holds = self._shrinking & (self._slacks <= within)
        z = np.where(holds[POSITIVE] & holds[NEGATIVE], 0.0, u)
        z = np.where(holds[LOWER], self._lower, np.where(holds[UPPER], self._upper, z))
        return np.clip(z, self._lower, self._upper)

    def _kink_stiffness(self, d: np.ndarray) -> np.ndarray:
        return np.where(self._kinked, d[POSITIVE] + d[NEGATIVE], 1.0)

    def _products(self, direction: Direction[Change], length: float) -> np.ndarray:
        slacks = self._slacks + length * direction.slacks
        return slacks * (self._multipliers + length * direction.multipliers)

    def _direction(
        self, gradient: np.ndarray, targets: np.ndarray, solve: Callable[[np.ndarray], Change]
    ) -> Direction[Change]:
        """Newton's step to a balanced gradient and λ s = targets, with s, λ and t eliminated."""
        d, q = self._multipliers / self._slacks, targets / self._slacks
        stiffness, cost = self._kink_stiffness(d), self._kink_costs
        kink_force = (
            d[POSITIVE] * (2 * q[NEGATIVE] - cost) - d[NEGATIVE] * (2 * q[POSITIVE] - cost)
        ) / stiffness
        force = -gradient - self._slopes + q[LOWER] - q[UPPER] + kink_force
        change = solve(np.where(self._pinned, 0.0, force))

        du, excess = change.u, q[POSITIVE] + q[NEGATIVE] - cost
        above = (excess - 2 * d[NEGATIVE] * du) / stiffness
        below = (excess + 2 * d[POSITIVE] * du) / stiffness
        slacks = np.array([du, -du, above, below]) * self._present
        multipliers = q - d * slacks - self._multipliers
        fastest_fall = np.maximum(
            -slacks / self._slacks, -multipliers / np.where(self._present, self._multipliers, 1.0)
        )
        reach = 1 / max(largest(self._comm, fastest_fall), Interior.slowest_fall)
        return Direction(change, slacks, multipliers, reach)
