"""Steps toward the minimiser of a model: the method for any PDE that can be solved.

1. Solve the state and adjoint equations at z, and so get the true gradient.
2. Minimise a model that has this gradient, and most of its curvature from a coarse mesh.
3. Step toward that minimiser, and go back to 1.

Only the gradient decides the answer. A poor model costs time, and is replaced by a finer one.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance, Gap
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import (
    Gradient,
    Hessian,
    ReducedControls,
    ReducedProblem,
    StateEquationError,
)
from madmm_fd.methods.interior import tangent_drop
from madmm_fd.methods.model_minimiser import Minimiser, Model, from_the_interior, minimise

# How much of its error a solve of the state or adjoint equation leaves, at least and at most.
TIGHT, LOOSE = 0.01, 0.1
# The same for a solve of the model, if that is from a coarser mesh and if it is exact.
MODEL_REDUCTION, EXACT_REDUCTION = 0.01, 1e-4
# A model is poor if steps shrink by less than this twice in a row, or by less than VERY_POOR once.
POOR, VERY_POOR = 0.25, 0.6
# The least factor for the error of a model's solve, if the last steps get nowhere.
MOST_CARE = 1e-4
# Rounding errors in the control, relative to the largest one that data of this size could call for.
ROUNDING = 1e-11
MOST_TRIALS = 30


@dataclass
class Proposal:
    """The minimiser of a model about the present z, and the distance to it."""

    minimiser: Minimiser
    length: float


class ReducedMethod:
    """`madmm_fd.contract.engine.Iteration` says what each public part is for."""

    phase = name = "admm"
    checker = None

    def __init__(self, problem: ReducedProblem) -> None:
        self._problem, self._controls = problem, problem.controls
        self._model_iterations = 0

    @property
    def linear_iterations(self) -> int:
        return self._problem.linear_iterations

    def parameters(self) -> dict[str, object]:
        return {"iterations on models": self._model_iterations}

    def view(self, viewer: PETSc.Viewer) -> None:
        self._problem.view(viewer)

    def _unbalanced(self, z: Vector, gradient: Gradient) -> float:
        controls = self._controls
        return float(np.sqrt(total(controls.comm, controls.unbalanced(-gradient.values, z))))

    def _rounding_error(self, data_size: float, hessian: Hessian) -> float:
        curvature = max(self._controls.alpha, 1e-6 * hessian.highest)
        return ROUNDING * data_size / np.sqrt(curvature or np.inf)


class ModelSteps(ReducedMethod):
    def __init__(self, problem: ReducedProblem) -> None:
        super().__init__(problem)
        self._gradient: Gradient | None = None
        self._hessian: Hessian
        self._proposal: Proposal | None = None
        # The lengths of the steps that the present model has proposed.
        self._lengths: list[float] = []
        self._data_size = self._rounding = 0.0
        # A factor for the error that a solve of the model may leave, and what it goes by.
        self._care, self._last_unbalanced = 1.0, np.inf

    def step(self, iterate: Iterate, count: int) -> Distance:
        if self._gradient is None:
            self._gradient = self._problem.evaluate_start(iterate, TIGHT)
            self._hessian = self._problem.model(iterate)
            self._data_size = self._problem.data_size(iterate)
            self._rounding = self._rounding_error(self._data_size, self._hessian)
        proposal = self._proposal or self._propose(iterate, self._gradient)
        self._proposal, self.name = None, proposal.minimiser.method
        self.phase = "admm" if self.name == "admm" else "newton"
        self._gradient = self._line_search(iterate, self._gradient, proposal.minimiser.control)
        iterate.u[:] = iterate.z
        found = self._distance(iterate, self._gradient)
        if not self._problem.is_quadratic and self._has_left_saddle(iterate, found):
            return self._distance(iterate, self._gradient)
        return found

    def _has_left_saddle(self, iterate: Iterate, found: Distance) -> bool:
        """The gradient vanishes at saddles and maxima too, and symmetry can lead there."""
        problem, controls, gradient = self._problem, self._controls, self._gradient
        is_near = found.bound <= max(1e-3 * found.size, found.rounding)
        is_crawling = self._hessian.is_exact and min(self._contractions()[-2:], default=0) > 0.9
        if not (is_near or is_crawling) or gradient is None:
            return False
        # Nodes at a bound count as free if nothing pushes them against it.
        is_free = np.isfinite(_held(controls, iterate.z)) | (gradient.values == 0)
        direction = problem.way_down(iterate, is_free)
        if direction is None:
            return False
        size = controls.norm(iterate.z) or np.sqrt(total(controls.comm, controls.lumped.sum()))
        objective, trial = problem.objective(iterate), iterate.copy()
        for length in size / controls.norm(direction) * (-0.5) ** np.arange(MOST_TRIALS):
            trial.z[:] = controls.shrink_and_clip(iterate.z + length * direction, 0.0)
            trial.y[:], trial.p[:] = iterate.y, iterate.p
            with suppress(StateEquationError, FloatingPointError):
                problem.evaluate(trial, TIGHT**2)
                if problem.objective(trial) < objective - 1e-9 * abs(objective):
                    iterate.z[:], iterate.y[:], iterate.p[:] = trial.z, trial.y, trial.p
                    iterate.u[:] = trial.z
                    self._gradient, self._lengths = problem.evaluate(iterate, TIGHT), []
                    return True
        problem.evaluate(iterate, TIGHT)
        return False

    def _propose(self, iterate: Iterate, gradient: Gradient) -> Proposal:
        problem, controls = self._problem, self._controls
        if self._is_model_poor():
            problem.improve_model()
            self._lengths = []
        self._hessian = problem.model(iterate)
        tolerance = problem.settings.rtol * controls.least_size(iterate.z) / 10
        self._adjust_care(iterate.z, gradient, tolerance)
        model = Model(controls, self._hessian, iterate.z, gradient.values, self._care * tolerance)
        if not problem.has_cost:
            model.tolerance = 0.0
            found = from_the_interior(model, iterate.z, 0.0)
        else:
            is_sharp = self._hessian.is_factorised and problem.is_quadratic
            reduction = EXACT_REDUCTION if is_sharp else MODEL_REDUCTION
            if not problem.is_quadratic:
                model = _on_face(model)
            found = minimise(model, iterate.multiplier, problem.settings, self._care * reduction)
        self._model_iterations += found.iterations
        if found.needs_finer_model:
            problem.improve_model()
            self._lengths = []
            return self._propose(iterate, gradient)
        self._lengths.append(controls.norm(found.control - iterate.z))
        return Proposal(found, controls.largest_change(found.control - iterate.z, iterate.z))

    def _adjust_care(self, z: Vector, gradient: Gradient, tolerance: float) -> None:
        """An error in z shows up to ‖S‖²/α times as large in the gradient. So steps that are
        already within the tolerance may still be too rough for the stopping rule to see it."""
        unbalanced = self._unbalanced(z, gradient)
        is_near = bool(self._lengths) and self._lengths[-1] < 100 * tolerance
        if is_near and unbalanced > POOR * self._last_unbalanced:
            self._care = max(self._care / 10, MOST_CARE)
        self._last_unbalanced = unbalanced

    def _contractions(self) -> list[float]:
        """How much each step was shorter than the one before."""
        pairs = zip(self._lengths, self._lengths[1:])
        return [after / before for before, after in pairs if after > self._rounding and before]

    def _is_model_poor(self) -> bool:
        recent = self._contractions()[-2:]
        if not recent or self._hessian.is_exact:
            return False
        return recent[-1] > VERY_POOR or (len(recent) == 2 and min(recent) > POOR)

    def _line_search(self, iterate: Iterate, gradient: Gradient, target: Vector) -> Gradient:
        """Moves the iterate toward the target, and returns the gradient where it stops."""
        problem, controls, start = self._problem, self._controls, iterate.copy()
        step = target - start.z
        # The L¹ term is convex, so its chord bounds it along the step.
        chord = controls.costs @ (np.abs(target) - np.abs(start.z))

        def slope_of(found: Gradient) -> float:
            return total(controls.comm, found.values @ step + chord)

        slope, reduction = slope_of(gradient), self._reduction(start.z, gradient)
        if not problem.is_quadratic:
            return self._backtrack(iterate, start, target, slope_of, slope, reduction)
        iterate.z[:] = target
        found = problem.evaluate(iterate, reduction)
        length = slope / (slope - slope_of(found)) if slope < 0 < slope_of(found) else 1.0
        if length > 0.8 or self._hessian.is_exact:
            return found
        # Everything is linear along the step, so no further solve is needed.
        for now, before in ((iterate.z, start.z), (iterate.y, start.y), (iterate.p, start.p)):
            now[:] = before + length * (now - before)
        controls.shrink_and_clip(iterate.z, 0.0)
        values = gradient.values + length * (found.values - gradient.values)
        return Gradient(values, np.abs(gradient.error) + np.abs(found.error))

    def _backtrack(
        self,
        iterate: Iterate,
        start: Iterate,
        target: Vector,
        slope_of: Callable[[Gradient], float],
        slope: float,
        reduction: float,
    ) -> Gradient:
        """For an objective that is not quadratic. A control without a state is a step too long."""
        problem, length, objective = self._problem, 1.0, self._problem.objective(start)
        # Inexact solves and quadrature blur a change of the objective below this.
        blur = 1e-6 * abs(objective) + 1e-10 * self._data_size**2
        for _ in range(MOST_TRIALS):
            iterate.z[:] = target if length == 1 else start.z + length * (target - start.z)
            iterate.y[:], iterate.p[:] = start.y, start.p
            self._controls.shrink_and_clip(iterate.z, 0.0)
            try:
                found = problem.evaluate(iterate, reduction)
            except (StateEquationError, FloatingPointError):
                length /= 4
                continue
            rise, end_slope = problem.objective(iterate) - objective, slope_of(found)
            is_lower = rise <= 1e-4 * length * slope - blur
            is_level = rise <= blur and (slope >= 0 or end_slope <= -0.5 * slope)
            if is_lower and length == 1 and end_slope < 0.8 * slope < 0:
                return self._extend(iterate, start, reduction)
            if is_lower or is_level:
                return found
            by_slopes = slope / (slope - end_slope) if slope < 0 < end_slope else 0.5
            length *= float(np.clip(by_slopes, 0.1, 0.7))
        iterate.z[:], iterate.y[:], iterate.p[:] = start.z, start.y, start.p
        raise LinearSolveError("no step along which the state exists lowers the objective")

    def _extend(self, iterate: Iterate, start: Iterate, reduction: float) -> Gradient:
        """A model that had to be made convex can be far too stiff. This goes on along its step,
        and along the bounds, for as long as the objective falls."""
        problem, step = self._problem, iterate.z - start.z
        objective = problem.objective(iterate)
        for length in 3.0 ** np.arange(1, 8):
            trial = iterate.copy()
            trial.z[:] = self._controls.shrink_and_clip(start.z + length * step, 0.0)
            try:
                problem.evaluate(trial, reduction)
            except (StateEquationError, FloatingPointError):
                break
            if not (lower := problem.objective(trial)) < objective:
                break
            iterate.z[:], iterate.y[:], iterate.p[:] = trial.z, trial.y, trial.p
            objective = lower
        # The engine must stand at the iterate again.
        return problem.evaluate(iterate, reduction)

    def _reduction(self, z: Vector, gradient: Gradient) -> float:
        """The last solves need only bring their error below the tolerance."""
        if not self._hessian.modulus:
            return TIGHT
        tolerance = self._problem.settings.rtol * self._controls.least_size(z)
        error = self._unbalanced(z, gradient) / self._hessian.modulus
        return float(np.clip(0.3 * tolerance / error, TIGHT, LOOSE)) if error else TIGHT

    def _distance(self, iterate: Iterate, gradient: Gradient) -> Distance:
        """‖z − u*‖ ≤ dist(−j′(z), ∂g(z))/modulus. Without a modulus, the next step tells."""
        problem, controls, hessian = self._problem, self._controls, self._hessian
        unbalanced = self._unbalanced(iterate.z, gradient)
        blur = np.sqrt(total(controls.comm, gradient.error**2 @ controls.inverse_lumped))
        if not np.isfinite([unbalanced, blur]).all():
            raise FloatingPointError
        found = Distance(0.0, 0.0, 0.0, controls.least_size(iterate.z), self._rounding)
        if not problem.has_cost:
            found.dual, found.gap = np.inf, self._gap(iterate, gradient)
            return found
        if hessian.modulus:
            # The true norm exceeds the lumped one by at most 1/√eigenvalue. So the error is at most
            # 5 times the sum, where 10 times is promised.
            scale = 0.2 / np.sqrt(controls.lowest_mass_eigenvalue) / hessian.modulus
            found.dual, found.linear = float(scale * unbalanced), float(scale * blur)
        if not hessian.modulus or not problem.is_quadratic:
            self._proposal = self._propose(iterate, gradient)
            # A coarser mesh's model is believed only once it has been seen to contract.
            unknown = 0.5 if self._hessian.is_exact or hessian.modulus else 0.99
            contraction = min(max(self._contractions()[-2:], default=unknown), 0.99)
            found.dual = max(found.dual, self._proposal.length / (1 - contraction))
        if not hessian.modulus:
            response = self._hessian.shifted(_held(controls, iterate.z), 0.1)(gradient.error)
            found.linear = controls.largest_change(response, iterate.z)
        return found

    def _gap(self, iterate: Iterate, gradient: Gradient) -> Gap:
        controls = self._controls
        ranges = np.where(gradient.error == 0, 0.0, controls.upper - controls.lower)
        drop = tangent_drop(controls, gradient.values, iterate.z)
        drop += total(controls.comm, np.abs(gradient.error) @ ranges)
        objective, size = self._problem.objective(iterate), self._problem.data_size(iterate)
        return Gap(max(drop, 0.0), 0.0, 0.0, abs(objective), size**2)


def _on_face(model: Model) -> Model:
    """At a minimiser the objective may still curve downward across the active bounds. The true
    Hessian then serves if the nodes that are pushed against their bounds stay there."""
    controls, z, gradient = copy(model.controls), model.z, model.gradient
    is_held = (z <= controls.lower) & (gradient > controls.costs)
    is_held |= (z >= controls.upper) & (gradient < -controls.costs)
    hessian = model.hessian.on_face(~is_held) if anywhere(controls.comm, is_held) else None
    if hessian is None:
        return model
    controls.lower = np.where(is_held, z, controls.lower)
    controls.upper = np.where(is_held, z, controls.upper)
    return replace(model, controls=controls, hessian=hessian)


def _held(controls: ReducedControls, z: Vector) -> Vector:
    """A diagonal that holds the nodes which are at a bound, or at the L¹ term's kink."""
    is_free = (z > controls.lower) & (z < controls.upper) & ((z != 0) | (controls.costs == 0))
    return np.where(is_free, 0.0, np.inf)
