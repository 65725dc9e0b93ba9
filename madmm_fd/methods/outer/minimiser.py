"""Runs the methods for quadratic problems on a model, until its minimiser is known well enough."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import count

import numpy as np

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import largest, total
from madmm_fd.base.progress import Progress
from madmm_fd.base.types import Vector
from madmm_fd.contract.constraints import ConflictError
from madmm_fd.contract.iterate import Iterate
from madmm_fd.methods.admm.madmm import MadmmOnModel
from madmm_fd.methods.choosing import Ladder, rungs_for_model
from madmm_fd.methods.outer import judging
from madmm_fd.methods.quadratic.active_sets import ActiveSets
from madmm_fd.methods.quadratic.feasibility import Feasibility
from madmm_fd.methods.quadratic.interior import InteriorPoint
from madmm_fd.methods.quadratic.model import QuadraticModel
from madmm_fd.tuning import Accuracy, Conflicts, Constraining, Interior


@dataclass
class Proposal:
    control: Vector
    #: The method that ended the search, and the iterations of all.
    method: str
    iterations: int
    #: Whether the search gave up, since a model that can be factorised would serve better.
    needs_finer_model: bool = False
    #: With constraints: their prices, and about how far the control is from the model's minimiser.
    #: If they cannot be met, the prices show where.
    prices: Vector | None = None
    error: float = 0.0
    is_feasible: bool = True
    is_proven_infeasible: bool = False


class ModelMinimiser:
    """The error may be `reduction` times the step, or `tolerance`."""

    def __init__(self, model: QuadraticModel, reduction: float, tolerance: float) -> None:
        self._model, self._controls = model, model.controls
        self._reduction, self._tolerance = reduction, tolerance
        self._unbalanced = judging.unbalanced(model.controls, model.z, model.slope)
        self._complementarity, self._error = Progress(Interior.progress), 0.0
        self._last_outside = np.inf

    def run(self, multiplier: Vector, *, is_patient: bool = False) -> Proposal:
        """`multiplier` is ADMM's λ, which it updates in place for the next model."""
        model, iterate = self._model, self._model.start(multiplier.copy())
        ladder, start = Ladder(model, rungs_for_model(model, is_patient)), model.z
        if not self._unbalanced and model.limits is None:
            return Proposal(iterate.z, ladder.method.name, 0)
        for iterations in count(1):
            interrupts.raise_pending(self._controls.comm)
            name, is_admm = ladder.method.name, isinstance(ladder.method, MadmmOnModel)
            try:
                is_done = self._step(ladder, iterate)
            except ConflictError:
                assert ladder.method.feasibility is not None
                blame = self._culprits(ladder.method.feasibility, iterate)
                return Proposal(iterate.z, name, iterations, False, blame, np.inf, False, True)
            if not (is_done or ladder.record(self._error)):
                continue
            if is_admm:
                multiplier[:], start = iterate.multiplier, iterate.z.copy()
            if (is_done or ladder.is_on_top) and not self._has_better_solver():
                break
            if is_admm and model.is_very_hard and not model.hessian.suits_newton:
                return Proposal(start, name, iterations, needs_finer_model=True)
            # Active sets that cycle have made nothing better.
            iterate.z[:] = start
            if model.limits is not None:
                iterate = model.start(multiplier)
            model.forget_path()
            ladder.climb()
        return Proposal(
            iterate.z, name, iterations, False, iterate.prices, self._error, self._is_feasible()
        )

    def _step(self, ladder: Ladder, iterate: Iterate) -> bool:
        """Returns whether the iterate is good enough."""
        method = ladder.method
        if isinstance(method, MadmmOnModel):
            return self._admm_step(method, iterate, ladder.steps + 1)
        if isinstance(method, InteriorPoint):
            if self._model.limits is not None and not ladder.steps:
                self._model.limits.rows.factorise(at_any_cost=False)
            return self._interior_step(method, iterate)
        if isinstance(method, ActiveSets):
            return self._active_set_step(method, iterate, ladder)
        return self._is_near(method.step(iterate, ladder.steps + 1).bound, iterate)

    def _active_set_step(self, method: ActiveSets, iterate: Iterate, ladder: Ladder) -> bool:
        method.reduction = self._reduction
        error = self._error = method.step(iterate, ladder.steps + 1).bound
        allowed = self._allowed(self._reduction, iterate)
        # Rows that nearly repeat each other are slow to settle, and the outer steps check anyway.
        is_stuck = ladder.stalled >= Constraining.stuck and self._model.limits is not None
        return error < np.inf and error <= allowed / (Accuracy.of_tolerance if is_stuck else 1.0)

    def _allowed(self, share: float, iterate: Iterate) -> float:
        model, norm, tolerance = self._model, self._controls.norm, self._tolerance
        if model.limits is not None and not tolerance:
            # No step with rows is exact, so a control of zero cannot be what sets the scale.
            tolerance = Accuracy.of_tolerance * model.settings.rtol * norm(iterate.z)
        return max(share * norm(iterate.z - model.z), tolerance)

    def _admm_step(self, admm: MadmmOnModel, iterate: Iterate, number: int) -> bool:
        if number == 1:
            self._start_admm(iterate)
        if number > Accuracy.always_bounded and number % Accuracy.bounded_every:
            admm.advance(iterate, number)
            return False
        found = admm.step(iterate, number)
        return self._is_near(found.primal + found.dual, iterate)

    def _is_near(self, error: float, iterate: Iterate) -> bool:
        """By a bound on the error, which the gradient gives."""
        self._error, first_error = error, self._unbalanced / self._model.alpha
        # The last model need only reach the tolerance, but every model must make headway.
        headway = Accuracy.headway * max(first_error, self._tolerance)
        least = min(Accuracy.last_model * self._tolerance, headway)
        if error > max(self._reduction * first_error, least):
            return False
        step = self._controls.norm(iterate.z - self._model.z)
        return error <= max(self._reduction * Accuracy.most_excess * step, least)

    def _start_admm(self, iterate: Iterate) -> None:
        """λ and p as functions. Their errors must not swamp a gradient that is almost balanced."""
        model, controls = self._model, self._controls
        missing = model.slope + controls.mass(iterate.multiplier)
        size = np.sqrt(total(controls.comm, missing**2 @ controls.inverse_lumped)) or 1.0
        most = self._reduction / Accuracy.most_excess
        needed = Accuracy.of_tolerance * self._unbalanced / size
        reduction = float(np.clip(needed, Accuracy.finest_multiplier, most))
        iterate.multiplier[:] = controls.riesz(-model.slope, iterate.multiplier, reduction)
        iterate.p[:] = iterate.multiplier + model.alpha * model.z

    def _interior_step(self, method: InteriorPoint, iterate: Iterate) -> bool:
        found = method.advance(iterate)
        error, outside = found.primal + found.linear, 0.0
        if method.feasibility is None:
            allowed = self._allowed(self._reduction**2, iterate)
            least_fall, patience = Interior.least_fall, Interior.stalled
        else:
            outside = self._outside(method.feasibility, iterate)
            error += outside * found.size + (found.dual if self._model.alpha else 0.0)
            self._error, allowed = error, self._allowed(self._reduction**2, iterate)
            least_fall, patience = Interior.least_fall_with_state, Interior.stalled_with_state
            if method.fall <= Interior.utmost_fall_with_state:
                # What is left is the error of the solves.
                patience = 0 if outside <= self._model.settings.rtol else Interior.stalled_outside
        self._complementarity.record(method.fall + outside)
        is_spent = method.fall <= Interior.utmost_fall and not outside
        is_near = error <= allowed and method.fall <= least_fall
        return is_near or is_spent or self._complementarity.stalled >= patience

    def _outside(self, feasibility: Feasibility, iterate: Iterate) -> float:
        """How far the rows are. If that is slow to fall, the prices may prove a conflict."""
        limits = self._model.limits
        assert limits is not None and iterate.prices is not None
        prices, outside = limits.prices_of(iterate), feasibility.violation(limits.values(iterate))
        iterate.prices = np.where(limits.is_pinned, prices, iterate.prices)
        if outside > max(Interior.blocked * self._last_outside, Conflicts.clear):
            feasibility.raise_if_conflict(iterate, feasibility.admissible(prices))
        self._last_outside = outside
        return max(outside - 2 * Interior.widening, 0.0)

    def _culprits(self, feasibility: Feasibility, iterate: Iterate) -> Vector:
        """The weights of a conflict's proof, without the constraints that it can do without."""
        limits, comm = self._model.limits, self._controls.comm
        assert limits is not None and iterate.prices is not None
        owners = limits.owners
        for owner in reversed(range(round(max(largest(comm, owners), 0)) + 1)):
            with suppress(ConflictError):  # A proof becomes the iterate's prices.
                feasibility.raise_if_conflict(iterate, iterate.prices * (owners != owner))
        return iterate.prices

    def _has_better_solver(self) -> bool:
        """For an interior point method that has ended outside the limits."""
        limits, outside = self._model.limits, self._last_outside
        if limits is None or not self._model.settings.rtol < outside < np.inf:
            return False
        if is_better := limits.rows.factorise(at_any_cost=True):
            self._complementarity, self._last_outside = Progress(Interior.progress), np.inf
        return is_better

    def _is_feasible(self) -> bool:
        """If the interior point method has given up, it may have been for a conflict."""
        limits, outside = self._model.limits, self._last_outside
        if limits is None or outside == np.inf:
            return True
        return outside <= max(Interior.blocked * limits.standing.violation, Conflicts.suspect)
