"""The state's bounds on one mesh: `madmm_fd.contract.limits.PenalisedLimits`."""

import numpy as np

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.limits import Penalty, Sensitivity
from madmm_fd.engines.cells.linear.solvers import CellSolvers
from madmm_fd.statement.nodes import Bounds
from madmm_fd.statement.state_bounds import infeasibility_error
from madmm_fd.tuning import Conflicts


class CellLimits:
    is_pinned: np.ndarray | bool = False

    def __init__(self, solvers: CellSolvers, index: int) -> None:
        discretisation = solvers.discretisation
        self._solvers, self._index = solvers, index
        self._level = level = discretisation.levels[index]
        self._is_finest = level is discretisation.levels[-1]
        given = level.data.state_bounds
        assert given is not None
        self.bounds = Bounds(
            np.where(level.free, given.lower, -np.inf), np.where(level.free, given.upper, np.inf)
        )
        self.volumes = level.nodal_volumes
        diagonal = level.stiffness_diagonals[:, 0]
        weight = total(level.comm, level.lumped_observation.sum())
        tracking = self.volumes * weight / total(level.comm, self.volumes.sum())
        self.stiffness = discretisation.alpha * diagonal**2 / self.volumes + tracking
        target = np.sqrt(abs(level.data.loads.target_squared) / weight) if weight else 0.0
        self._least_size = Conflicts.least_state_size * float(target)

    def size(self, state: Vector) -> float:
        nearest = np.clip(state, self.bounds.lower, self.bounds.upper)
        own = largest(self._level.comm, np.maximum(np.abs(state), np.abs(nearest)))
        return max(own, self._least_size) or 1.0

    def impose(self, penalty: Penalty) -> None:
        self._solvers.coupled(self._index, for_newton=True).penalty = penalty

    def sensitivity(self, iterate: Iterate, weights: Vector) -> Sensitivity | None:
        level = self._level
        if not anywhere(level.comm, np.isfinite([level.data.lower, level.data.upper])):
            return None  # Such a control can make any state.
        solver = self._solvers.coupled(self._index, for_newton=True)
        if (potential := solver.solve_state_operator(weights)) is None:
            return None
        unsolved = potential @ level.equation_residuals(iterate).state
        sums = [unsolved, np.abs(weights).sum(), self.volumes @ np.abs(potential)]
        unsolved, weight, reach = total(level.comm, sums)
        far = Conflicts.far * weight * self.size(iterate.y) / reach
        far = max(far, Conflicts.far_from_present * largest(level.comm, np.abs(iterate.u)))
        return Sensitivity(level.mass(potential), unsolved, far)

    def conflict_error(self, conflict: Vector) -> Exception:
        if self._is_finest:
            return infeasibility_error(conflict, self._level.cells.space)
        return LinearSolveError("the state bounds conflict")
