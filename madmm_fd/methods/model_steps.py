"""Steps toward the minimiser of a model: the method for any PDE that can be solved.

1. Solve the state and adjoint equations at z, and so get the true gradient.
2. Minimise a model that has this gradient. Its curvature is from a coarse mesh, if there is one.
3. Step toward that minimiser, let the model learn from the gradient's change, and go back to 1.

Only the gradient decides the answer. A poor model costs time, and is replaced by a finer one once
it has cost as much as that would.
"""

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
    ReducedProblem,
    StateEquationError,
    not_convex,
)
from madmm_fd.methods.interior import tangent_drop
from madmm_fd.methods.learning import LearningModel
from madmm_fd.methods.line_search import LineSearch
from madmm_fd.methods.model_minimiser import (
    MANY_ADMM_STEPS,
    Minimiser,
    Model,
    from_the_interior,
    minimise,
)
from madmm_fd.methods.saddles import held, leave_saddle

# How much of its error a solve of the state or adjoint equation leaves, at least and at most.
TIGHT, LOOSE = 0.01, 0.1
# The same for a model that learns, over the root of α/‖S‖².
NOISE = 0.015
# The same at the very least. Solves get this much sharper each time that gradients contradict each
# other by more than NOISY.
EXACT, SHARPER, NOISY = 1e-8, 30, 0.25
# The same for a solve of the model: if that fits poorly, if it fits well, and if it is the problem.
ROUGH_REDUCTION, MODEL_REDUCTION, EXACT_REDUCTION = 0.05, 0.01, 1e-4
# A model is poor if steps shrink by less than this twice in a row, or by less than VERY_POOR once.
POOR, VERY_POOR = 0.25, 0.6
# The least factor for the error of a model's solve, if the last steps get nowhere.
MOST_CARE = 1e-4
# Rounding errors in the control, relative to the largest one that data of this size could call for.
ROUNDING = 1e-11
# Below this α/‖S‖², a model that knows nothing of the state has too much to learn step by step.
MANY_MODES = 0.01
# Steps below this share of the control hardly change the Hessian. Beyond MOVED, they do.
STEADY, MOVED = 0.01, 0.3
# So many iterations on a model cost about as much as a gradient.
MODEL_ITERATIONS = 15
# After so many steps in a row that are blocked, another start is better.
MOST_BLOCKED = 4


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
        self._learner: LearningModel | None = None
        # Where the learner was last given an estimate to start from.
        self._estimated_at: Vector | None = None
        self._proposal: Proposal | None = None
        # The lengths of the steps that the present model has proposed, and their cost.
        self._lengths: list[float] = []
        self._spent = 0.0
        # Whether the model is hard to minimise, and a finer one too dear.
        self._is_patient = False
        self._data_size = self._rounding = 0.0
        # A factor for the error that a solve of the model may leave, and what it goes by.
        self._care, self._last_unbalanced = 1.0, np.inf
        # A factor for the error that a solve of the state equation may leave.
        self._sharpness = 1.0
        # The line searches in a row that were blocked.
        self._blocked = 0

    def step(self, iterate: Iterate, count: int) -> Distance:
        if self._gradient is None:
            self._gradient = self._problem.evaluate_start(iterate, TIGHT)
            self._use_model(iterate, self._gradient)
            self._data_size, self._start = self._problem.data_size(iterate), iterate.z.copy()
            if self._is_answer(iterate, self._gradient):
                return self._distance(iterate, self._gradient)
        self._gradient = self._descend(iterate, self._gradient)
        iterate.u[:] = iterate.z
        found = self._distance(iterate, self._gradient)
        if not self._problem.is_quadratic and self._has_left_saddle(iterate, found):
            return self._distance(iterate, self._gradient)
        return found

    def _is_answer(self, iterate: Iterate, gradient: Gradient) -> bool:
        """Whether the start is. A rough step could only make its residual larger."""
        tolerance = self._problem.settings.rtol * self._controls.least_size(iterate.z)
        # The gradient vanishes at a saddle too, from where a step must look further.
        is_idle = anywhere(self._controls.comm, gradient.values == 0)
        is_small = self._unbalanced(iterate.z, gradient) < tolerance * self._hessian.modulus
        return is_small and (self._problem.is_quadratic or not is_idle)

    def _descend(self, iterate: Iterate, gradient: Gradient) -> Gradient:
        """If no step helps, the gradient or the model is to blame. It mends one after the other."""
        while True:
            proposal = self._proposal or self._propose(iterate, gradient)
            self._proposal, self.name = None, proposal.minimiser.method
            self.phase = "admm" if self.name == "admm" else "newton"
            found = self._line_search(iterate, gradient, proposal.minimiser.control)
            if found is not None:
                return found
            if self._sharpness > EXACT:
                self._sharpness, self._care = EXACT, MOST_CARE
            elif not self._has_improved_model(np.inf):
                raise LinearSolveError("no step along which the state exists lowers the objective")
            self._learner, self._lengths = None, []
            gradient = self._evaluate_again(iterate, EXACT)

    def _evaluate_again(self, iterate: Iterate, reduction: float) -> Gradient:
        try:
            return self._problem.evaluate(iterate, reduction)
        except StateEquationError as error:
            raise LinearSolveError(f"the state equation has no solution: {error}") from error

    def _has_left_saddle(self, iterate: Iterate, found: Distance) -> bool:
        """The gradient vanishes at saddles and maxima too, and symmetry can lead there."""
        problem, gradient = self._problem, self._gradient
        is_near = found.bound <= max(1e-3 * found.size, found.rounding)
        is_near |= found.gap is not None and found.gap.relative(1e-6) <= 1e-6
        is_crawling = self._hessian.is_exact and min(self._contractions()[-2:], default=0) > 0.9
        if not (is_near or is_crawling) or gradient is None:
            return False
        trial = leave_saddle(problem, iterate, gradient, self._start)
        if trial is None:
            return False
        iterate.z[:], iterate.y[:], iterate.p[:], iterate.u[:] = trial.z, trial.y, trial.p, trial.z
        self._gradient, self._lengths = problem.evaluate(iterate, TIGHT), []
        return True

    def _use_model(self, iterate: Iterate, gradient: Gradient) -> None:
        model = self._problem.model(iterate, gradient)
        if model.is_exact:
            self._learner = None
        elif self._learner is None or self._learner.base is not model:
            self._learner = LearningModel(model, self._controls)
            self._estimated_at = None
        self._hessian = self._learner or model
        if self._learner and self._learns_all and self._needs_estimate(iterate.z):
            self._estimated_at = iterate.z.copy()
            if (rough := self._problem.rough_curvature(iterate)) is not None:
                self._learner.start_from(rough)

    def _needs_estimate(self, z: Vector) -> bool:
        """Of the curvature, since there is too much of it to learn step by step."""
        controls = self._controls
        if self._estimated_at is None:
            return controls.alpha <= MANY_MODES * self._hessian.highest
        has_moved = controls.norm(z - self._estimated_at) > MOVED * controls.norm(z)
        return has_moved and not self._problem.is_quadratic

    def _has_improved_model(self, spent: float) -> bool:
        if not self._problem.improve_model(spent):
            return False
        self._lengths, self._spent, self._is_patient = [], 0.0, False
        return True

    def _propose(self, iterate: Iterate, gradient: Gradient) -> Proposal:
        problem, controls = self._problem, self._controls
        tolerance = problem.settings.rtol * controls.least_size(iterate.z) / 10
        if self._is_model_poor():
            self._has_improved_model(min(self._spent, self._still_to_spend(tolerance)))
        self._use_model(iterate, gradient)
        self._adjust_care(iterate.z, gradient, tolerance)
        model = Model(controls, self._hessian, iterate.z, gradient.values, self._care * tolerance)
        if not problem.has_cost:
            model.tolerance = 0.0
            found = from_the_interior(model, iterate.z, 0.0)
        else:
            is_sharp = self._hessian.is_factorised and problem.is_quadratic
            reduction = EXACT_REDUCTION if is_sharp else self._model_reduction()
            if not problem.is_quadratic:
                model = _on_face(model)
            if self._is_patient:
                model.most_admm_steps = MANY_ADMM_STEPS
            found = minimise(model, iterate.multiplier, problem.settings, self._care * reduction)
        self._model_iterations += found.iterations
        self._spent += 1 + found.iterations / MODEL_ITERATIONS
        if found.needs_finer_model and not self._is_patient:
            self._is_patient = not self._has_improved_model(self._spent)
            return self._propose(iterate, gradient)
        self._lengths.append(controls.norm(found.control - iterate.z))
        return Proposal(found, controls.largest_change(found.control - iterate.z, iterate.z))

    @property
    def _learns_all(self) -> bool:
        """Whether the model knows nothing of the state but what the steps have taught it."""
        return self._learner is not None and not self._learner.base.highest

    def _model_reduction(self) -> float:
        """A model need not be solved much better than it fits."""
        if self._hessian.is_exact:
            return MODEL_REDUCTION
        contraction = min(self._contractions()[-2:], default=float(self._learns_all))
        return float(np.clip(contraction / 4, MODEL_REDUCTION, ROUGH_REDUCTION))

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

    def _still_to_spend(self, tolerance: float) -> float:
        """If the steps go on shrinking as they have."""
        recent = self._contractions()[-5:]
        fall = -np.mean(np.log(recent))
        if fall <= 0 or not tolerance:
            return np.inf
        steps = np.log(max(self._lengths[-1] / tolerance, 1)) / fall
        return steps * self._spent / len(self._lengths)

    def _is_model_poor(self) -> bool:
        recent = self._contractions()[-2:]
        if not recent or self._hessian.is_exact:
            return False
        return recent[-1] > VERY_POOR or (len(recent) == 2 and min(recent) > POOR)

    def _line_search(self, iterate: Iterate, gradient: Gradient, target: Vector) -> Gradient | None:
        """Moves the iterate toward the target, and returns the gradient where it stops."""
        problem, reduction = self._problem, self._reduction(iterate.z, gradient)
        search = LineSearch(problem, iterate, gradient, target, reduction)
        found = search.whole_step() if problem.is_quadratic else self._backtrack(search)
        if found is None:
            return None
        step, change = iterate.z - search.start.z, found.values - gradient.values
        is_misled = self._is_misled(iterate.z, step, change, reduction)
        if self._learner is not None and not is_misled:
            noise = np.abs(found.error) + np.abs(gradient.error)
            self._learner.learn(step, change, noise, is_quadratic=problem.is_quadratic)
        if self._learner is not None and problem.is_quadratic:
            self._require_convex(search.start, iterate, change)
            found = search.least_of_parabola(found)
        if is_misled:
            self._sharpness = max(self._sharpness / SHARPER, EXACT)
            if self._learner is not None:
                self._learner.forget()
            found = self._evaluate_again(iterate, self._reduction(iterate.z, found))
        return found

    def _backtrack(self, search: LineSearch) -> Gradient | None:
        # A model that has learnt little may ask for a gain beyond the objective's whole size.
        most = np.inf if self._hessian.is_exact else self._data_size**2 or np.inf
        found = search.backtrack(self._data_size, most, is_patient=self._sharpness == EXACT)
        self._blocked = self._blocked + 1 if search.is_blocked else 0
        if self._blocked == MOST_BLOCKED and self._problem.has_other_start:
            raise LinearSolveError("the steps lead to controls for which the state does not exist")
        return found

    def _is_misled(self, z: Vector, step: Vector, change: Vector, reduction: float) -> bool:
        """A small residual can hide a large error, as in the bending of a slender part."""
        # With an exact model, nothing else can make the steps slow.
        is_noisy = self._learner is None or self._learner.asymmetry(step, change) > NOISY
        lengths, size = self._lengths[-2:], self._controls.norm(z)
        # Loose solves are meant to be rough, and a Hessian that moves explains any asymmetry.
        is_tight = EXACT < reduction <= self._sharpness * self._tight_reduction()
        is_steady = self._problem.is_quadratic or max(lengths, default=0) < STEADY * size
        is_slow = min(self._contractions()[-1:], default=0) > POOR
        return is_noisy and is_tight and is_steady and is_slow

    def _require_convex(self, start: Iterate, end: Iterate, change: Vector) -> None:
        """For a quadratic problem. Only exact gradients may show that it is not."""
        controls, step = self._controls, end.z - start.z
        length = controls.norm(step)
        is_long = length > max(1e-4 * controls.norm(self._start), self._rounding)
        if not is_long or total(controls.comm, step @ change) >= 0:
            return
        before, after = (self._evaluate_again(point.copy(), EXACT) for point in (start, end))
        noise = np.abs(step) @ (np.abs(after.error) + np.abs(before.error))
        curvature, blur = total(controls.comm, [step @ (after.values - before.values), noise])
        if curvature < -10 * blur:
            raise not_convex(curvature / length**2)

    def _tight_reduction(self) -> float:
        """A model learns from differences of gradients, whose errors grow with its condition."""
        hessian = self._hessian
        most = TIGHT / 10 if self._learns_all else TIGHT
        if hessian.is_exact or not hessian.modulus:
            return most
        return np.clip(NOISE * np.sqrt(hessian.modulus / (hessian.highest or np.inf)), 2e-4, most)

    def _reduction(self, z: Vector, gradient: Gradient) -> float:
        """The last solves need only bring their error below the tolerance."""
        reduction, modulus = self._tight_reduction(), self._hessian.modulus
        if modulus and (error := self._unbalanced(z, gradient) / modulus):
            tolerance = self._problem.settings.rtol * self._controls.least_size(z)
            reduction = np.clip(0.1 * tolerance / error, reduction, LOOSE)
        return float(max(self._sharpness * reduction, EXACT))

    def _distance(self, iterate: Iterate, gradient: Gradient) -> Distance:
        """‖z − u*‖ ≤ dist(−j′(z), ∂g(z))/modulus. Without a modulus, the next step tells."""
        problem, controls, hessian = self._problem, self._controls, self._hessian
        unbalanced = controls.distance_to_balance(-gradient.values, iterate.z)
        blur = np.sqrt(total(controls.comm, gradient.error**2 @ controls.inverse_lumped))
        if not np.isfinite([unbalanced, blur]).all():
            raise FloatingPointError
        self._rounding = self._rounding_error(self._data_size, hessian)
        found = Distance(0.0, 0.0, 0.0, controls.least_size(iterate.z), self._rounding)
        if not problem.has_cost:
            found.dual, found.gap = np.inf, self._gap(iterate, gradient)
            return found
        if hessian.modulus:
            found.dual, found.linear = unbalanced / hessian.modulus, float(blur / hessian.modulus)
        is_far = found.bound > max(1e-3 * found.size, 1e3 * found.rounding)
        if not hessian.modulus or not (problem.is_quadratic or (is_far and not hessian.is_exact)):
            self._proposal = self._propose(iterate, gradient)
            # A model that is not exact is believed only once it has been seen to contract.
            unknown = 0.5 if self._hessian.is_exact or hessian.modulus else 0.99
            contraction = min(max(self._contractions()[-2:], default=unknown), 0.99)
            found.dual = max(found.dual, self._proposal.length / (1 - contraction))
        if not hessian.modulus:
            response = self._hessian.shifted(held(controls, iterate.z), 0.1)(gradient.error)
            found.linear = controls.largest_change(response, iterate.z)
            if self._hessian.is_exact and self._proposal is not None:
                found.gap = self._gain(iterate, gradient, self._proposal.minimiser.control)
        return found

    def _gain(self, iterate: Iterate, gradient: Gradient, target: Vector) -> Gap:
        """What the exact model can still gain. It decides if the minimiser is not unique, since
        steps then never shrink along the directions that change nothing."""
        controls, step = self._controls, target - iterate.z
        rise = (gradient.values + self._hessian.apply(step) / 2) @ step
        rise += controls.costs @ (np.abs(target) - np.abs(iterate.z))
        gain, size = abs(total(controls.comm, rise)), self._data_size**2
        beyond_rounding = max(gain - np.finfo(float).eps * size, 0.0)
        return Gap(gain, beyond_rounding, 0.0, abs(self._problem.objective(iterate)), size)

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
