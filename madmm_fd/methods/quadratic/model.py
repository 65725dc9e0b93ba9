"""A quadratic model of any objective, as a `madmm_fd.contract.quadratic.QuadraticProblem`:

    minimise  (slope, u − z) + ½ (H (u − z), u − z) + g(u)

With constraints, an iterate's y has the values of the linearised rows, and its p the change of the
prices and of any inner unknowns. Without them y is empty, and only ADMM keeps its p.
"""

from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.constraints import ConflictError, Constraints, Standing
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.contract.limits import Sensitivity
from madmm_fd.contract.quadratic import Response
from madmm_fd.contract.reduced import Hessian, ReducedControls
from madmm_fd.options.settings import Settings
from madmm_fd.statement.nodes import Bounds
from madmm_fd.tuning import Choosing, Conflicts, Constraining, Interior


class ModelLimits:
    """The constraints of a model about an iterate, whose slope includes that iterate's prices."""

    def __init__(
        self, constraints: Constraints, at: Iterate, hessian: Hessian, controls: ReducedControls
    ) -> None:
        assert at.prices is not None
        self.are_few, self.owners = constraints.are_few, constraints.owners
        self.rows = rows = constraints.linearised(at, hessian)
        self.standing, self.prices = constraints.standing(at), at.prices.copy()
        self._z, self._comm, given = at.z, controls.comm, self.standing.bounds
        self.bounds = Bounds(
            np.where(rows.is_movable, given.lower, -np.inf),
            np.where(rows.is_movable, given.upper, np.inf),
        )
        self.is_pinned: np.ndarray | bool = self.bounds.lower == self.bounds.upper
        self.volumes = constraints.shares * total(self._comm, controls.lumped.sum())

    def move_of(self, iterate: Iterate) -> Vector:
        return np.append(iterate.u - self._z, iterate.p)

    def values(self, iterate: Iterate) -> Vector:
        """Of the rows. The iterate's own y may be off by what solves have left."""
        return self.standing.values + self.rows.values(self.move_of(iterate))

    def prices_of(self, iterate: Iterate) -> Vector:
        return self.prices + iterate.p[: self.prices.size]

    def violation(self, standing: Standing) -> float:
        """At another control, but of this model's rows and in its sizes."""
        return replace(standing, bounds=self.bounds, sizes=self.standing.sizes).violation

    def size(self, state: Vector) -> Vector:
        return self.standing.sizes

    def sensitivity(self, iterate: Iterate, weights: Vector) -> Sensitivity:
        slope, far = self.rows.transposed(weights), largest(self._comm, np.abs(iterate.u))
        # By the slope, which does not rest on the inner unknowns.
        unsolved = weights @ (self.standing.values - iterate.y) + slope @ (iterate.u - self._z)
        unsolved -= self.standing.noise * np.abs(weights) @ self.standing.sizes
        return Sensitivity(slope, total(self._comm, unsolved), Conflicts.far_in_forms * far)

    def conflict_error(self, conflict: Vector) -> Exception:
        return ConflictError()


@dataclass
class QuadraticModel:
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
        self.state_weights = np.zeros(0 if self.limits is None else self.limits.prices.size)
        self.forget_path()

    def forget_path(self) -> None:
        """And the rounding errors that an iterate far away has left in `gradient`."""
        further = np.zeros(
            0 if self.limits is None else self.limits.prices.size + self.limits.rows.inner
        )
        self._last = np.append(self.z, further), np.append(self.slope, further)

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
        if (limits := self.limits) is None:
            return Iterate(self.z.copy(), multiplier, np.empty(0), np.zeros(self.z.size))
        further = np.zeros(limits.prices.size + limits.rows.inner)
        return Iterate(self.z.copy(), multiplier, limits.standing.values.copy(), further)

    def gradient(self, iterate: Iterate) -> Vector:
        return self.residuals(iterate)[: self.z.size]

    def residuals(self, iterate: Iterate) -> Vector:
        """The gradient; and with constraints, the change of the rows and the inner residual."""
        here = iterate.u if self.limits is None else np.append(iterate.u, iterate.p)
        apply = self.hessian.apply if self.limits is None else self.limits.rows.apply
        # From the last one, so that its rounding errors shrink with the steps.
        before, residuals = self._last
        if anywhere(self.controls.comm, here != before):
            self._last = here.copy(), residuals + apply(here - before)
        return self._last[1]

    def data_size(self, iterate: Iterate) -> float:
        return self.size

    def state_norm(self, state: Vector) -> float:
        """H holds all of the curvature, so none is left to the state."""
        return 0.0

    def coupled_solver(self, *, for_newton: bool) -> "_ExactSolver":
        return _ExactSolver(self)

    def direct_solver(self) -> "_ShiftedSolver | SolverWithRows":
        return _ShiftedSolver(self) if self.limits is None else SolverWithRows(self, self.limits)


class _Solver:
    """The engine counts and shows the solves with a model."""

    iterations = 0

    def __init__(self, model: QuadraticModel) -> None:
        self._model = model

    def view(self, viewer: PETSc.Viewer) -> None:
        pass


class _ExactSolver(_Solver):
    """ADMM's u-step. The first iterate that it sees must have the p of the model's z."""

    is_healthy = True
    _offset: Vector | None = None

    def couple(self, gamma: float, response: Response | None = None) -> None:
        assert response is None, "a model has no adjoint for the control to follow"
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
    """The steps of the active sets and of the interior point method."""

    reduction = Interior.reduction

    def set_diagonal(self, diagonal: Vector, of_state: Vector | None = None) -> None:
        self._solve = self._model.hessian.shifted(diagonal, self.reduction)

    def solve(self, iterate: Iterate, force: Vector, on_state: Vector | None = None) -> Correction:
        return Correction(self._solve(force), iterate.y, 0 * force, True)

    def follow(self, iterate: Iterate, on_state: Vector | None = None) -> None:
        """There is no y or p to solve for."""


class SolverWithRows(_Solver):
    """The same with constraints. The new prices are `of_state` δy − `on_state`."""

    def __init__(self, model: QuadraticModel, limits: ModelLimits) -> None:
        super().__init__(model)
        self._limits, self._holds_control = limits, False
        self.reduction = Interior.reduction if limits.are_few else Constraining.in_interior

    def set_diagonal(self, diagonal: Vector, of_state: Vector | None = None) -> None:
        assert of_state is not None
        rows, self._is_tied = self._limits.rows, of_state > 0
        self._give = np.where(self._is_tied, 1 / np.where(self._is_tied, of_state, 1.0), np.inf)
        # Rows that repeat each other, or whose controls are all held, would make it singular.
        self._solve = rows.shifted(diagonal, self._give + Constraining.least_give * rows.reach)
        self._holds_control = False

    def solve(self, iterate: Iterate, force: Vector, on_state: Vector | None = None) -> Correction:
        limits, rows, count = self._limits, self._limits.rows, force.size
        prices, is_tied = slice(count, count + limits.prices.size), self._is_tied
        excess = limits.prices_of(iterate) + (0.0 if on_state is None else on_state)
        give, drift = np.where(is_tied, self._give, 0.0), limits.values(iterate) - iterate.y
        rhs = np.concatenate(
            [force, give * excess - drift, -self._model.residuals(iterate)[prices.stop :]]
        )
        # A row that is not tied gets its price as it is given.
        move = np.zeros(rhs.size)
        move[prices] = -excess * ~is_tied
        if anywhere(self._model.controls.comm, move):
            rhs -= rows.apply(move)
        move += self._solve(rhs, self.reduction)
        # A stiff row's change is far below the rounding error of its value, but follows its price.
        change = np.where(
            is_tied & (give < rows.reach), give * (excess + move[prices]), drift + rows.values(move)
        )
        return Correction(move[:count], change, move[count:], True)

    def follow(self, iterate: Iterate, on_state: Vector | None = None) -> None:
        if not self._holds_control:
            self.set_diagonal(np.full(iterate.u.size, np.inf), 0 * iterate.y)
            self._holds_control = True
        self.solve(iterate, 0 * iterate.u, on_state).add_to(iterate)
