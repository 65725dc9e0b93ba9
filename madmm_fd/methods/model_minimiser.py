"""Minimises a quadratic model  (gradient, d) + ½ (H d, d) + g(z + d)  over the step d."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.progress import Progress
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.contract.reduced import Hessian, ReducedControls
from madmm_fd.contract.subproblem import Controls, Equations, Response
from madmm_fd.methods.barrier import Barrier
from madmm_fd.methods.interior import NEAR
from madmm_fd.methods.madmm import Madmm
from madmm_fd.options.settings import Settings

# Below this α/‖S‖², Newton's method is the cheaper for a model that can be factorised.
HARD = 1e-3
# Below this, only ADMM makes headway on a model that cannot.
VERY_HARD = 1e-4
#: ADMM gets few steps while another method or model may do better, and otherwise many.
FEW_ADMM_STEPS, MANY_ADMM_STEPS = 100, 2000
MOST_NEWTON_STEPS, MOST_INTERIOR_STEPS = 12, 80
# The bound on a model's error may exceed the step by ‖S‖²/α. It counts as at most this many steps.
_MOST_EXCESS = 30
_FIRST_STEPS = 12


@dataclass
class Minimiser:
    control: Vector
    #: The method that ended the search, and the iterations of all.
    method: str
    iterations: int
    #: Whether the search gave up, since a model that can be factorised would serve better.
    needs_finer_model: bool = False


@dataclass
class Model:
    """The model about the feasible control z. Its minimiser is needed to within `tolerance`."""

    controls: ReducedControls
    hessian: Hessian
    z: Vector
    gradient: Vector
    tolerance: float
    most_admm_steps: int = FEW_ADMM_STEPS


def minimise(model: Model, multiplier: Vector, settings: Settings, reduction: float) -> Minimiser:
    """By ADMM where that suits, else by active sets, and if they cycle, from the interior.

    `reduction` is the error allowed, relative to the step. `multiplier` is λ, updated in place.
    """
    hessian, start, iterations = model.hessian, model.z, 0
    is_hard = hessian.suits_newton and model.controls.alpha < HARD * hessian.highest
    wants_admm = settings.newton == "never" or (settings.newton == "auto" and not is_hard)
    if hessian.suits_admm and wants_admm:
        found, is_done = _by_admm(model, multiplier, settings, reduction)
        if is_done or settings.newton == "never":
            return found
        start, iterations = found.control, found.iterations
    is_coarse = hessian.suits_admm and not hessian.suits_newton
    if is_coarse and iterations and model.controls.alpha < VERY_HARD * hessian.highest:
        return Minimiser(start, "admm", iterations, needs_finer_model=True)
    found, is_done = _by_active_sets(model, start, reduction)
    if not is_done:
        iterations += found.iterations
        found = from_the_interior(model, start, reduction)
    found.iterations += iterations
    return found


class _ModelForAdmm:
    """The model as a Subproblem that is its own CoupledSolver. It has no state, and its p is
    minus the gradient without the cost α/2 ‖u‖², as a function."""

    is_healthy, iterations, target_norm = True, 0, 0.0
    state_weights = np.empty(0)

    def __init__(self, model: Model, pull: Vector, settings: Settings) -> None:
        self._model, self.settings = model, settings
        self.controls: Controls = model.controls
        self.alpha, self.operator_norm = model.controls.alpha, np.sqrt(model.hessian.highest)
        self._pull = pull

    def coupled_solver(self, *, for_newton: bool) -> "_ModelForAdmm":
        return self

    def couple(self, gamma: float, response: Response | None = None) -> None:
        self._gamma = gamma
        self._penalised = self._model.hessian.penalised(gamma - self.alpha)
        self._offset = self._pull - gamma * self._model.z

    def solve(self, iterate: Iterate, *, below: float | None = None) -> Correction:
        """The exact u-step. It keeps γ u − p, which is σ z − λ."""
        kept = self._gamma * iterate.u - iterate.p
        change = self._model.z + self._penalised(kept + self._offset) - iterate.u
        return Correction(change, np.empty(0), self._gamma * change, True)

    def check(self, iterate: Iterate) -> Correction:
        return self.solve(iterate)

    def state_norm(self, state: Vector) -> float:
        return 0.0

    def loads(self, *, at_free_nodes: bool) -> Equations:
        return Equations(np.empty(0), np.empty(0))

    def residuals(self, iterate: Iterate) -> Equations:
        return self.loads(at_free_nodes=True)

    def view(self, viewer: PETSc.Viewer) -> None:
        """The engine shows the model."""


class _ExactAdmm(Madmm):
    """An exact u-step does not depend on the p that it starts from."""

    mixed = 2


def _by_admm(
    model: Model, multiplier: Vector, settings: Settings, reduction: float
) -> tuple[Minimiser, bool]:
    controls, alpha = model.controls, model.controls.alpha
    unbalanced = np.sqrt(total(controls.comm, controls.unbalanced(-model.gradient, model.z)))
    # The error left in λ must not swamp a gradient that is almost balanced, as at a restart.
    missing = model.gradient + controls.mass(multiplier)
    size = np.sqrt(total(controls.comm, missing**2 @ controls.inverse_lumped))
    share = np.clip(0.1 * unbalanced / (size or 1.0), 1e-12, reduction / 30)
    multiplier[:] = controls.riesz(-model.gradient, multiplier, float(share))
    pull = multiplier + alpha * model.z
    iterate = Iterate(model.z.copy(), multiplier.copy(), np.empty(0), pull.copy())
    admm = _ExactAdmm(_ModelForAdmm(model, pull, settings))
    # The last solve need only reach the tolerance, but every solve must make headway.
    error = unbalanced / alpha
    least = max(min(2 * model.tolerance, error / 10), model.tolerance / 10)
    for count in range(1, model.most_admm_steps + 1):
        interrupts.raise_pending(controls.comm)
        # A bound costs a fifth of a step, so a long run takes one only now and then.
        if count > _FIRST_STEPS and count % 3:
            admm.advance(iterate, count)
            continue
        found = admm.step(iterate, count)
        left, is_done = found.primal + found.dual, False
        if left <= max(reduction * error, least):
            step = controls.norm(iterate.z - model.z)
            if is_done := left <= max(reduction * _MOST_EXCESS * step, least):
                break
    multiplier[:] = iterate.multiplier
    return Minimiser(iterate.z, "admm", count), is_done


def _by_active_sets(model: Model, start: Vector, reduction: float) -> tuple[Minimiser, bool]:
    """The primal-dual active set method, which is semismooth Newton without a line search."""
    controls, hessian = model.controls, model.hessian
    lower, upper, costs = controls.lower, controls.upper, controls.costs
    z, gradient = start.copy(), model.gradient.copy()
    if start is not model.z:
        gradient += hessian.apply(start - model.z)
    is_free, signs = (z > lower) & (z < upper) & ((z != 0) | (costs == 0)), np.sign(z)
    for count in range(1, MOST_NEWTON_STEPS + 1):
        interrupts.raise_pending(controls.comm)
        # Free nodes that have crossed a bound, or 0, are held there. Held ones that the gradient
        # pulls away are freed.
        held_at = np.clip(np.where((costs > 0) & (z * signs < 0), 0.0, z), lower, upper)
        strays = held_at != z
        rises = ~is_free & (z < upper) & (gradient + np.where(z < 0, -costs, costs) < 0)
        falls = ~is_free & (z > lower) & (gradient + np.where(z > 0, costs, -costs) > 0)
        if count > 1 and not anywhere(controls.comm, strays | rises | falls):
            return Minimiser(z, "newton", count - 1), True
        is_free = (is_free & ~strays) | rises | falls
        signs = np.where(held_at == 0, 1.0 * rises - falls, np.sign(held_at))

        if anywhere(controls.comm, strays):
            gradient += hessian.apply(held_at - z)
        solve = hessian.shifted(np.where(is_free, 0.0, np.inf), reduction / 10)
        step = solve(-(gradient + costs * signs) * is_free)
        moved, z = controls.norm(held_at + step - z), held_at + step
        if not np.isfinite(moved):
            break
        if count > 1 and moved <= max(reduction * controls.norm(z - model.z), model.tolerance) / 10:
            return Minimiser(np.clip(z, lower, upper), "newton", count), True
        gradient += hessian.apply(step)
    return Minimiser(start, "newton", count), False


@dataclass
class _Step:
    u: Vector


def from_the_interior(model: Model, start: Vector, reduction: float) -> Minimiser:
    controls, hessian = model.controls, model.hessian
    volume = total(controls.comm, controls.lumped.sum())
    pull = np.sqrt(total(controls.comm, model.gradient**2 @ controls.inverse_lumped))
    size = controls.norm(start) or pull / (hessian.highest + controls.alpha or 1.0) or 1.0
    barrier = Barrier(controls)
    u = barrier.move_inside(start, size / np.sqrt(volume))
    gradient = model.gradient + hessian.apply(u - model.z)
    barrier.start(gradient)
    first, progress = barrier.complementarity, Progress(0.9)

    def as_step(solve: Callable[[Vector], Vector]) -> Callable[[Vector], _Step]:
        return lambda force: _Step(solve(force))

    for count in range(1, MOST_INTERIOR_STEPS + 1):  # noqa: B007
        interrupts.raise_pending(controls.comm)
        solve = hessian.shifted(barrier.diagonal(), 1e-6)
        step, length = barrier.step(gradient, as_step(solve))
        moved = controls.norm(step.u)
        if not np.isfinite(moved):
            raise FloatingPointError
        u += length * step.u
        gradient += length * hessian.apply(step.u)
        z = barrier.snapped(u, NEAR * controls.norm(u) / np.sqrt(volume))
        progress.record(barrier.complementarity)
        allowed = max(reduction**2 * controls.norm(z - model.z), model.tolerance)
        is_near = (
            moved + controls.norm(u - z) <= allowed and barrier.complementarity <= 1e-8 * first
        )
        if is_near or barrier.complementarity <= 1e-20 * first or progress.stalled >= 8:
            break
    return Minimiser(z, "interior", count)
