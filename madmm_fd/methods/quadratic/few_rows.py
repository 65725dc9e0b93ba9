"""Any model of the Hessian, with a few rows whose slopes are written out."""

from collections.abc import Callable

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.reduced import Hessian, ReducedControls
from madmm_fd.linear.bordering import Bordered
from madmm_fd.linear.krylov_arrays import conjugate_gradients
from madmm_fd.tuning import Accuracy, ModelSolves, Rounding


class FewRows:
    """A `madmm_fd.contract.constraints.LinearisedRows`. The rows belong to rank 0."""

    inner = 0

    def __init__(self, hessian: Hessian, controls: ReducedControls, slopes: np.ndarray) -> None:
        self._hessian, self._slopes, self._comm = hessian, slopes, controls.comm
        self._count, self._own = controls.lumped.size, slice(0 if self._comm.rank else None)
        squares = total(self._comm, slopes**2 @ controls.inverse_lumped)
        self.is_movable = (squares > 0)[self._own]
        # That of the stiffest direction, so it errs on the small side.
        smooth = slopes.sum(axis=0) * controls.inverse_lumped + Rounding.tiny
        smooth /= controls.norm(smooth) or 1.0
        curvature = abs(total(self._comm, smooth @ hessian.apply(smooth)))
        curvature = max(curvature, controls.alpha + hessian.highest) or 1.0
        self.reach = np.where(squares > 0, squares / curvature, 1.0)[self._own]

    def apply(self, move: Vector) -> Vector:
        step, prices = np.split(move, [self._count])
        return np.append(self._hessian.apply(step) + self.transposed(prices), self.values(move))

    def values(self, move: Vector) -> Vector:
        return total(self._comm, self._slopes @ move[: self._count])[self._own]

    def transposed(self, prices: Vector) -> Vector:
        return self._comm.bcast(prices) @ self._slopes

    def factorise(self, *, at_any_cost: bool) -> bool:
        return False

    def shifted(self, diagonal: Vector, give: Vector) -> Callable[[Vector, float], Vector]:
        """By conjugate gradients among the steps that keep the rows, unless there are factors."""
        comm, hessian, count = self._comm, self._hessian, self._count
        is_free, is_held = np.isfinite(diagonal), np.isfinite(all_give := comm.bcast(give))
        if hessian.is_factorised:
            inverse = hessian.shifted(diagonal, Accuracy.exact)
        else:
            inverse = hessian.preconditioner(diagonal)
        bordered = Bordered(
            comm, inverse, self._slopes[is_held] * is_free, -np.diag(all_give[is_held])
        )
        is_unknown = np.append(is_free, np.isfinite(give))
        added = np.where(is_unknown, np.append(diagonal, -give), 0.0)

        def precondition(force: Vector) -> Vector:
            prices = np.zeros(is_held.size)
            step, prices[is_held] = bordered(force[:count], comm.bcast(force[count:])[is_held])
            return np.append(step, prices[self._own])

        def apply(move: Vector) -> Vector:
            return is_unknown * (self.apply(move) + added * move)

        def solve(force: Vector, reduction: float) -> Vector:
            force = is_unknown * force
            move = precondition(force)
            if hessian.is_factorised:
                return move + precondition(force - apply(move))
            # A start that meets the rows, and no more.
            move = precondition(np.append(np.zeros(count), force[count:]))
            residual = force - apply(move)
            # What the prices can take up would swamp the inner products.
            taken_up = np.append(np.zeros(count), precondition(residual)[count:])
            residual[:count] -= is_free * self.transposed(taken_up[count:])
            residual[count:] -= (added * taken_up)[count:]
            move += taken_up + conjugate_gradients(
                comm, apply, precondition, residual, reduction, ModelSolves.most_steps
            )
            move[count:] += precondition(force - apply(move))[count:]
            return move

        return solve
