"""Minimises a quadratic model with bounds on the state too, by an interior point method.

The barrier sees the control and the state as one vector. Its copy of the state starts inside the
bounds, wherever the true state is, and each step closes its share of the gap between the two.
"""

from dataclasses import dataclass

import numpy as np

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import largest, total
from madmm_fd.base.progress import Progress
from madmm_fd.base.types import Vector
from madmm_fd.contract.reduced import ConstrainedHessian, ReducedControls, StateConstraint
from madmm_fd.methods.barrier import Barrier, Box
from madmm_fd.methods.interior import NEAR

MOST_STEPS = 100
# The bounds are widened by this share of the state's size, so that they have an inside.
_WIDENING = 1e-11
# A control without bounds counts as bounded by this multiple of its size, to prove a conflict.
_FAR = 1e5


@dataclass
class ConstrainedMinimiser:
    control: Vector
    #: Of the state's bounds, as a dual vector. If they cannot be met, it shows where.
    multiplier: Vector
    is_feasible: bool
    #: About how far the control is from the model's minimiser.
    error: float
    iterations: int


@dataclass
class _Step:
    """Of the control and the state together."""

    u: Vector


class ConstrainedModel:
    """The model about the control z with the state y. `gradient` includes the old multiplier's
    effect, and `energy` is the size of the objective."""

    def __init__(
        self,
        controls: ReducedControls,
        hessian: ConstrainedHessian,
        constraint: StateConstraint,
        z: Vector,
        y: Vector,
        gradient: Vector,
        energy: float,
    ) -> None:
        self._controls, self._hessian, self._comm = controls, hessian, controls.comm
        self._z, self._y, self._gradient, self._energy = z, y, gradient, energy
        self._old_multiplier = constraint.multiplier
        self._sizes = constraint.sizes(y)
        self._lower = constraint.bounds.lower - _WIDENING * self._sizes
        self._upper = constraint.bounds.upper + _WIDENING * self._sizes
        self._volume = total(self._comm, controls.lumped.sum())
        is_bounded = np.isfinite(self._lower) | np.isfinite(self._upper)
        weights = is_bounded * self._volume / (total(self._comm, is_bounded.sum()) or 1.0)
        box = Box(
            self._comm,
            lower=np.append(controls.lower, self._lower),
            upper=np.append(controls.upper, self._upper),
            lumped=np.append(controls.lumped, weights),
            costs=np.append(controls.costs, 0 * y),
        )
        self._barrier, self._count = Barrier(box), z.size

    def minimise(self, tolerance: float) -> ConstrainedMinimiser:
        """`tolerance` is relative."""
        controls, hessian, barrier, count = (
            self._controls,
            self._hessian,
            self._barrier,
            self._count,
        )
        curvature = hessian.highest + controls.alpha or 1.0
        size = controls.norm(self._z) or np.sqrt(self._energy / curvature) or 1.0
        sizes = np.append(np.full(count, size / np.sqrt(self._volume)), self._sizes)
        point = barrier.move_inside(np.append(self._z, self._y), sizes)
        u, y = point[:count], point[count:]
        gradient = np.append(self._gradient + hessian.apply(u - self._z), -self._old_multiplier)
        gap = self._y + hessian.state_change(u - self._z) - y
        barrier.start(gradient, least=self._energy / 100 + controls.alpha * size**2)
        first, progress, error = barrier.complementarity, Progress(0.9), np.inf

        for steps in range(1, MOST_STEPS + 1):  # noqa: B007
            interrupts.raise_pending(self._comm)
            diagonal = barrier.diagonal()
            solve = hessian.shifted_with_state(diagonal[:count], diagonal[count:])

            def solve_both(force: Vector) -> _Step:
                return _Step(np.append(*solve(force[:count], force[count:], gap)))  # noqa: B023

            step, length = barrier.step(gradient, solve_both)
            moved = controls.norm(step.u[:count])
            if not np.isfinite(moved):
                raise FloatingPointError
            point += length * step.u
            gradient[:count] += length * hessian.apply(step.u[:count])
            gap = (1 - length) * gap
            size = controls.norm(u)
            z = barrier.snapped(point, NEAR * size / np.sqrt(self._volume))[:count]
            multiplier = barrier.bound_multipliers()[count:]
            left = largest(self._comm, np.abs(gap) / self._sizes)
            if left > _WIDENING and length < 0.5 and self._proves_conflict(multiplier, u):
                return ConstrainedMinimiser(z, multiplier, False, np.inf, steps)
            progress.record(barrier.complementarity + left * first)
            error = moved + controls.norm(u - z) + left * size
            if controls.alpha:
                error += np.sqrt(barrier.complementarity / controls.alpha)
            is_near = error <= tolerance * size and barrier.complementarity <= 1e-10 * first
            is_spent = barrier.complementarity <= 1e-22 * first and left <= _WIDENING
            if is_near or is_spent or progress.stalled >= 15:
                break
        is_active = np.minimum(y - self._lower, self._upper - y) <= 1e-6 * self._sizes
        return ConstrainedMinimiser(z, multiplier * is_active, True, float(error), steps)

    def _proves_conflict(self, multiplier: Vector, u: Vector) -> bool:
        """Farkas's lemma: with these weights, every control leaves the state outside on average."""
        controls, far = self._controls, _FAR * largest(self._comm, np.abs(u))
        bound = np.where(multiplier > 0, self._upper, np.where(multiplier < 0, self._lower, 0.0))
        slope = self._hessian.state_change_transposed(multiplier)
        best = np.where(
            slope > 0, np.maximum(controls.lower, -far), np.minimum(controls.upper, far)
        )
        return total(self._comm, multiplier @ (self._y - bound) + slope @ (best - self._z)) > 0
