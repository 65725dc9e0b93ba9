"""The constraints of one solve on one mesh: `madmm_fd.contract.constraints.Constraints`."""

from collections.abc import Callable

import numpy as np

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.constraints import LinearisedRows, Standing
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import Hessian
from madmm_fd.engines.forms.constraints import errors
from madmm_fd.engines.forms.constraints.slopes import IntegralSlopes
from madmm_fd.engines.forms.controls.costs import FormControls
from madmm_fd.engines.forms.curvature.models import ExactHessian
from madmm_fd.engines.forms.curvature.with_prior import PriorHessian
from madmm_fd.engines.forms.step.newton import finite
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.rows import RowBlock
from madmm_fd.engines.forms.system.sweeps import Sweeps
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.methods.outer.learning import LearningHessian
from madmm_fd.methods.quadratic.few_rows import FewRows
from madmm_fd.statement.nodes import Bounds
from madmm_fd.statement.state_bounds import bound_on, violation
from madmm_fd.tuning import Conflicts, Constraining, Models, Rounding


class FormConstraints:
    """`solved` gives an iterate's trajectory, and the relative error that its state may have."""

    def __init__(
        self,
        chain: Chain,
        controls: FormControls,
        limits: Bounds,
        sweeps: Sweeps,
        solved: Callable[[Iterate], tuple[Trajectory, float]],
        *,
        is_equation_affine: bool,
    ) -> None:
        self._chain, self._comm, self._rows = chain, chain.comm, chain.constraints
        self._controls, self._solved = controls, solved
        self.limits = Bounds(limits.lower.copy(), limits.upper.copy())
        self._is_affine = {
            own: own.constraint.is_affine and (is_equation_affine or not own.given.is_on_state)
            for own in self._rows.blocks
        }
        self.are_affine = all(self._is_affine.values())
        self.are_few = all(own.constraint.is_number for own in self._rows.blocks)
        is_equation = limits.lower == limits.upper
        equations = sum(anywhere(self._comm, own.of(is_equation)) for own in self._rows.blocks)
        self.needs_exact_states = not self.are_few or equations > 1
        is_limited = np.isfinite(limits.lower) | np.isfinite(limits.upper)
        counts = total(self._comm, [own.of(is_limited).sum() for own in self._rows.blocks])
        self.shares = is_limited / self._rows.spread(np.maximum(counts, 1))
        self.owners = self._rows.spread(np.arange(len(counts)))
        self._integrals = IntegralSlopes(chain, sweeps) if self.are_few else None
        # For each integral: the control at which its slopes were taken, and those.
        self._slopes: dict[RowBlock, tuple[Vector, np.ndarray]] = {}
        # The sum of the sizes of each row's terms, in the last linearisation.
        self._terms = np.zeros(self._rows.size)

    def standing(self, iterate: Iterate) -> Standing:
        (along, state_error), blocks = self._solved(iterate), self._rows.blocks
        values = np.concatenate([block.values(along.__getitem__).ravel() for block in blocks])
        for block in blocks:
            finite(self._comm, values[block.place], block.given.name)
        sizes = self._rows.spread([self._size(block, values) for block in blocks])
        noise = state_error * any(block.given.is_on_state for block in blocks)
        return Standing(self._comm, values, self.limits, sizes, noise)

    def _size(self, block: RowBlock, values: Vector) -> float:
        own, lower, upper = (a[block.place] for a in (values, self.limits.lower, self.limits.upper))
        nearest = np.clip(own, lower, upper)
        terms = Constraining.of_terms * self._terms[block.place]
        if size := largest(self._comm, [np.abs(own), np.abs(nearest), terms]):
            return size
        # Values of zero take their scale from the nearest limit.
        rooms = np.minimum(-lower, upper)
        room = -largest(self._comm, -rooms[rooms > 0])
        return room if room < np.inf else 1.0

    def linearised(self, iterate: Iterate, hessian: Hessian) -> LinearisedRows:
        system: LinearisedRows
        if self.are_few:
            slopes = self._all_slopes(iterate)
            system = FewRows(hessian, self._controls, slopes)
            self._terms = total(self._comm, np.abs(slopes) @ np.abs(iterate.z))[: self._rows.size]
        else:
            hessian = hessian.base if isinstance(hessian, LearningHessian) else hessian
            assert isinstance(hessian, ExactHessian | PriorHessian)
            system = hessian.with_rows
            self._terms = system.terms(iterate.z, iterate.y)
        self._drop_idle_balances(system.is_movable)
        if self._chain.step.is_finest:
            self._require_movable(system.is_movable, iterate)
        return system

    def normals(self, iterate: Iterate) -> list[Vector]:
        """The slopes of the active integrals."""
        if not self.are_few:
            return []
        assert iterate.prices is not None
        is_active = (iterate.prices != 0) | (self.limits.lower == self.limits.upper)
        return list(self._all_slopes(iterate)[self._comm.bcast(is_active)])

    def _all_slopes(self, iterate: Iterate) -> np.ndarray:
        assert self._integrals is not None
        for block in self._rows.blocks:
            if block not in self._slopes or self._is_stale(block, iterate.z):
                slopes = self._integrals.of(block, self._solved(iterate)[0])
                self._slopes[block] = iterate.z.copy(), slopes
        return np.vstack([self._slopes[block][1] for block in self._rows.blocks])

    def _is_stale(self, block: RowBlock, z: Vector) -> bool:
        if self._is_affine[block]:
            return False
        allowed = Models.moved_if_constrained * block.given.is_on_state
        change = self._controls.largest_change(z - self._slopes[block][0], z)
        return change > allowed * self._controls.least_size(z)

    def _drop_idle_balances(self, is_movable: np.ndarray) -> None:
        """Those that a null space implies, but no control moves. The last check has them."""
        for block in self._rows.blocks:
            if block.given.null_vector is not None and self._is_affine[block]:
                is_idle = ~block.of(is_movable)
                block.of(self.limits.lower)[is_idle] = -np.inf
                block.of(self.limits.upper)[is_idle] = np.inf

    def _require_movable(self, is_movable: np.ndarray, iterate: Iterate) -> None:
        """A nonlinear constraint may be flat at one point only."""
        if not anywhere(self._comm, ~is_movable):
            return
        standing = self.standing(iterate)
        excess = violation(self.limits, standing.values) * ~is_movable
        excess *= excess > max(Conflicts.clear, Rounding.clear * standing.noise) * standing.sizes
        for block in filter(self._is_affine.get, self._rows.blocks):
            is_void = not anywhere(self._comm, block.of(is_movable))
            is_void &= block.given.part is None and block.given.null_vector is None
            if is_void or anywhere(self._comm, block.of(excess)):
                raise errors.immovable_error(self._chain, block, excess)

    def admissible(self, prices: Vector) -> Vector:
        """Without the entries whose sign belongs to no limit."""
        return np.where(np.isfinite(bound_on(self.limits, prices)), prices, 0.0)

    def conflict_error(self, blame: Vector, is_proven: bool) -> Exception:
        if not self._chain.step.is_finest:
            return LinearSolveError("the constraints conflict")
        caveat = "" if is_proven else ". None was found, though that is not proved"
        if not self.are_affine:
            caveat = ". The problem is nonlinear, so another start may do better"
        return errors.conflict_error(self._chain, blame, caveat)
