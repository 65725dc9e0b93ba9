"""What the methods for bounds on the state share: the tests of feasibility."""

import numpy as np

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.constrained import ConstrainedSubproblem
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.methods.method import Method
from madmm_fd.statement.state_bounds import violation

# To prove a conflict, a control without a bound counts as bounded by this multiple of one that
# would move the state by its own size.
FAR = 1e7
# A conflict must be this share of the state's size, so that rounding errors cannot fake it.
CLEAR = 1e-9
# A violation of this share of the state's size.
FAR_OUTSIDE = 0.3


class Constrained(Method):
    phase = "newton"
    problem: ConstrainedSubproblem

    def __init__(self, problem: ConstrainedSubproblem) -> None:
        super().__init__(problem)
        self.limits, self.comm = problem.limits, problem.controls.comm
        #: Whether it has proved that no control meets the bounds, or has left them far from met.
        self.points_to_conflict = False
        #: Whether that was so on the mesh before. Then the start's multiplier may be a proof.
        self.suspects_conflict = False

    def first_multiplier(self, start: Iterate) -> Vector:
        """Also tries a coarser mesh's proof of a conflict, which is of no use as a start."""
        assert start.state_multiplier is not None
        multiplier = self.admissible(start.state_multiplier)
        if self.suspects_conflict:
            self.raise_if_conflict(start, multiplier)
            multiplier[:] = 0
            self.reset(start)
        return multiplier

    def reset(self, iterate: Iterate) -> None:
        """Forgets an iterate, which may have grown beyond all sense."""
        iterate.z[:] = iterate.p[:] = iterate.multiplier[:] = iterate.y[self.limits.free] = 0
        iterate.u[:] = self.controls.shrink_and_clip(iterate.z, 0.0)

    def bound_on(self, side: Vector) -> Vector:
        """The upper bound where `side` is positive, the lower where negative, and otherwise 0."""
        bounds = self.limits.bounds
        return np.where(side > 0, bounds.upper, np.where(side < 0, bounds.lower, 0.0))

    def admissible(self, multiplier: Vector) -> Vector:
        """Without the entries whose sign belongs to no bound."""
        return np.where(np.isfinite(self.bound_on(multiplier)), multiplier, 0.0)

    def add_violation(self, found: Distance, state: Vector) -> None:
        """Scales it so that the stopping rule passes only if it is within the tolerance."""
        settings, limits = self.problem.settings, self.limits
        share = largest(self.comm, violation(limits.bounds, state)) / limits.size(state)
        self.points_to_conflict = share > FAR_OUTSIDE
        atol = found.rounding if settings.atol is None else settings.atol
        found.primal += share * (max(found.size, atol / settings.rtol) or 1.0)

    def raise_if_conflict(self, iterate: Iterate, weights: Vector) -> None:
        """Farkas's lemma: raises if every control leaves a weighted mean of the state outside.

        The weights have a multiplier's signs. They then become the iterate's multiplier, for a
        finer mesh to try.
        """
        controls, limits = self.controls, self.limits
        if not anywhere(self.comm, np.isfinite([controls.lower, controls.upper])):
            return  # Such a control can make any state.
        peak = largest(self.comm, np.abs(weights))
        if not 0 < peak < np.inf:
            return
        weights = weights / peak
        potential = limits.potential(weights)
        if potential is None:
            return
        # The mean excess is affine in the control. The residual corrects for an inexact state.
        excess = weights @ (iterate.y - self.bound_on(weights))
        excess += potential @ self.problem.residuals(iterate).state
        slope = controls.mass(potential)

        weight, reach = total(self.comm, [np.abs(weights).sum(), limits.volumes @ abs(potential)])
        scale = weight * limits.size(iterate.y)
        far = max(FAR * scale / reach, 1e3 * largest(self.comm, np.abs(iterate.u)))
        best = np.where(slope > 0, controls.lower, controls.upper)
        best = np.where(np.isinf(best), np.copysign(far, best), best)
        if total(self.comm, excess + slope @ (best - iterate.u)) > CLEAR * scale:
            self.points_to_conflict, iterate.state_multiplier = True, weights
            raise limits.conflict_error(np.abs(weights))
