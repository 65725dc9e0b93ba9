"""Whether the state keeps its bounds, and whether any control could make it do so."""

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.limits import StateLimits
from madmm_fd.contract.quadratic import QuadraticProblem
from madmm_fd.statement.state_bounds import bound_on, violation
from madmm_fd.tuning import Conflicts


class Feasibility:
    def __init__(self, problem: QuadraticProblem, limits: StateLimits) -> None:
        self._controls, self._settings, self.limits = problem.controls, problem.settings, limits
        self._comm = problem.controls.comm
        #: Whether it has proved that no control meets the bounds, or has found them far from met.
        self.points_to_conflict = False
        #: Whether that was so on the mesh before. Then the start's multiplier may be a proof.
        self.suspects_conflict = False

    def admissible(self, multiplier: Vector) -> Vector:
        """Without the entries whose sign belongs to no bound."""
        return np.where(np.isfinite(bound_on(self.limits.bounds, multiplier)), multiplier, 0.0)

    def violation(self, state: Vector) -> float:
        """The largest, as a share of the state's size."""
        return largest(self._comm, violation(self.limits.bounds, state) / self.limits.size(state))

    def add_violation(self, found: Distance, state: Vector) -> None:
        share = self.violation(state)
        self.points_to_conflict, found.violation = share > Conflicts.far_outside, max(share, 0.0)
        found.add_mismatch(share, self._settings)

    def try_coarser_proof(self, start: Iterate) -> None:
        if self.suspects_conflict and start.prices is not None:
            self.raise_if_conflict(start, self.admissible(start.prices))

    def raise_if_conflict(self, iterate: Iterate, weights: Vector) -> None:
        """Farkas's lemma: raises if every control leaves a weighted mean of the state outside.

        The weights have a multiplier's signs. They then become the iterate's multiplier, for a
        finer mesh to try.
        """
        controls, limits = self._controls, self.limits
        peak = largest(self._comm, np.abs(weights))
        if not 0 < peak < np.inf:
            return
        weights = weights / peak
        if (found := limits.sensitivity(iterate, weights)) is None:
            return
        # The mean excess is affine in the control.
        excess = weights @ (iterate.y - bound_on(limits.bounds, weights))
        best = np.where(found.slope > 0, controls.lower, controls.upper)
        best = np.where(np.isinf(best), np.copysign(found.far, best), best)
        scale = (np.abs(weights) * limits.size(iterate.y)).sum()
        least, scale = total(self._comm, [excess + found.slope @ (best - iterate.u), scale])
        if least + found.unsolved > Conflicts.clear * scale:
            self.points_to_conflict, iterate.prices = True, weights
            raise limits.conflict_error(np.abs(weights))
