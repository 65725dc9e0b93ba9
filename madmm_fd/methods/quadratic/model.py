"""A quadratic model of any objective, as a `madmm_fd.contract.quadratic.QuadraticProblem`:

    minimise  (slope, u − z) + ½ (H (u − z), u − z) + g(u)

Its y is the linearised state, and is empty unless that has bounds. Only ADMM keeps its p.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.contract.limits import Sensitivity
from madmm_fd.contract.quadratic import Response
from madmm_fd.contract.reduced import (
    ConstrainedHessian,
    Hessian,
    ReducedControls,
    StateBoundsError,
    StateConstraint,
)
from madmm_fd.options.settings import Settings
from madmm_fd.tuning import Choosing, Conflicts, Interior


class ModelLimits:
    """The state's bounds, for a model about the state y. Its slope includes the effect of the
    constraint's present multiplier."""

    def __init__(
        self,
        constraint: StateConstraint,
        hessian: ConstrainedHessian,
        controls: ReducedControls,
        y: Vector,
    ) -> None:
        self.hessian, self.y, self.multiplier = hessian, y.copy(), constraint.multiplier
        self.bounds, self._sizes, self._comm = constraint.bounds, constraint.sizes(y), controls.comm
        is_bounded = np.isfinite(self.bounds.lower) | np.isfinite(self.bounds.upper)
        volume, count = total(self._comm, [controls.lumped.sum(), is_bounded.sum()])
        self.volumes = is_bounded * volume / (count or 1.0)

    def size(self, state: Vector) -> Vector:
        return self._sizes

    def sensitivity(self, iterate: Iterate, weights: Vector) -> Sensitivity:
        far = Conflicts.far_in_forms * largest(self._comm, np.abs(iterate.u))
        return Sensitivity(self.hessian.state_change_transposed(weights), 0.0, far)

    def conflict_error(self, conflict: Vector) -> Exception:
        return StateBoundsError()


@dataclass
class Model:
    controls: ReducedControls
    hessian: Hessian
    #: The feasible control about which it is made, and the true gradient there.
    z: Vector
    slope: Vector
    settings: Settings
    #: Whether every control that is a field has a cost.
    has_cost: bool
    #: The size of the state and its misfit, in the objective's norm.
    size: float
    limits: ModelLimits | None = None

    def __post_init__(self) -> None:
        self.alpha, self.operator_norm = self.controls.alpha, float(np.sqrt(self.hessian.highest))
        self.state_weights = np.zeros(0 if self.limits is None else self.limits.y.size)
        self.forget_path()

    def forget_path(self) -> None:
        """And the rounding errors that an iterate far away has left in `gradient`."""
        self._last = self.z, self.slope

    @property
    def is_hard(self) -> bool:
        return self.alpha < Choosing.hard_model * self.hessian.highest

    @property
    def is_very_hard(self) -> bool:
        return self.alpha < Choosing.very_hard_model * self.hessian.highest

    @property
    def is_nearly_diagonal(self) -> bool:
        """Whether H is α M and a few vectors, which its preconditioner then has too."""
        return self.hessian.suits_admm and self.hessian.suits_newton and not self.hessian.is_exact

    def start(self, multiplier: Vector) -> Iterate:
        y = np.empty(0) if self.limits is None else self.limits.y.copy()
        return Iterate(self.z.copy(), multiplier, y, np.zeros(self.z.size))

    def gradient(self, iterate: Iterate) -> Vector:
        # From the last one, so that its rounding errors shrink with the steps.
        before, gradient = self._last
        if anywhere(self.controls.comm, iterate.u != before):
            self._last = iterate.u.copy(), gradient + self.hessian.apply(iterate.u - before)
        return self._last[1]

    def data_size(self, iterate: Iterate) -> float:
        return self.size

    def state_norm(self, state: Vector) -> float:
        """H holds all of the curvature, so none is left to the state."""
        return 0.0

    def coupled_solver(self, *, for_newton: bool) -> "_ExactSolver":
        return _ExactSolver(self)

    def direct_solver(self) -> "_ShiftedSolver":
        return _ShiftedSolver(self)


class _Solver:
    """The engine counts and shows the solves with a model."""

    iterations = 0

    def __init__(self, model: Model) -> None:
        self._model = model

    def view(self, viewer: PETSc.Viewer) -> None:
        pass


class _ExactSolver(_Solver):
    """ADMM's u-step. The first iterate that it sees must have the p of the model's z."""

    is_healthy = True
    _offset: Vector | None = None

    def couple(self, gamma: float, response: Response | None = None) -> None:
        self._gamma = gamma
        self._penalised = self._model.hessian.penalised(gamma - self._model.alpha)

    def solve(self, iterate: Iterate, *, share_of_data: float | None = None) -> Correction:
        """It keeps γ u − p, which is σ z − λ."""
        if self._offset is None:
            self._offset = iterate.p - self._gamma * self._model.z
        kept = self._gamma * iterate.u - iterate.p
        change = self._model.z + self._penalised(kept + self._offset) - iterate.u
        return Correction(change, iterate.y, self._gamma * change, True)

    def check(self, iterate: Iterate) -> Correction:
        return self.solve(iterate)


class _ShiftedSolver(_Solver):
    """The interior point method's steps."""

    def set_diagonal(self, diagonal: Vector, of_state: Vector | None = None) -> None:
        if self._model.limits is None:
            self._solve = self._model.hessian.shifted(diagonal, Interior.reduction)
        else:
            assert of_state is not None
            self._solve_both = self._model.limits.hessian.shifted_with_state(diagonal, of_state)

    def solve(self, iterate: Iterate, force: Vector, on_state: Vector | None = None) -> Correction:
        if self._model.limits is None:
            return Correction(self._solve(force), iterate.y, 0 * force, True)
        u, y = self._solve_both(force, on_state + self._model.limits.multiplier)
        return Correction(u, y, 0 * force, True)

    def follow(self, iterate: Iterate, on_state: Vector | None = None) -> None:
        if (limits := self._model.limits) is not None:
            iterate.y[:] = limits.y + limits.hessian.state_change(iterate.u - self._model.z)
