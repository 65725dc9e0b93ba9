"""Steps toward the minimiser of a model: the method for any PDE that can be solved.

1. Solve the state and adjoint equations at z, and so get the true gradient.
2. Minimise a model that has this gradient. Its curvature is from a coarse mesh, if there is one.
3. Step toward that minimiser, let the model learn from the gradient's change, and go back to 1.

Only the gradient decides the answer. A poor model costs time, and is replaced by a finer one once
it has cost as much as that would.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import (
    Gradient,
    Hessian,
    ReducedProblem,
    StateEquationError,
    not_convex,
)
from madmm_fd.methods.outer import judging
from madmm_fd.methods.outer.learning import LearningHessian, knows_no_state
from madmm_fd.methods.outer.minimiser import ModelMinimiser, Proposal
from madmm_fd.methods.outer.pace import Pace
from madmm_fd.methods.outer.reductions import Reductions
from madmm_fd.methods.outer.saddles import has_left_saddle
from madmm_fd.methods.outer.search import StepSearch
from madmm_fd.methods.outer.secants import SecantHessian
from madmm_fd.methods.quadratic.model import QuadraticModel
from madmm_fd.tuning import Accuracy, Learning, Models, Rounding, Searching


class ModelSteps:
    """`madmm_fd.contract.engine.Iteration` says what each public part is for."""

    phase = name = "admm"
    checker = None
    _hessian: Hessian

    def __init__(self, problem: ReducedProblem) -> None:
        self._problem, self._controls = problem, problem.controls
        self._model_iterations = 0
        self._pace = Pace()
        self._reductions = Reductions(self._pace, problem.is_quadratic, problem.has_prior)
        self._gradient: Gradient | None = None
        self._learner: LearningHessian | None = None
        # Where the learner was last given an estimate to start from.
        self._estimated_at: Vector | None = None
        # The next step, if the stopping rule has had to find it already.
        self._proposal: Proposal | None = None
        # Whether the model is hard to minimise, and a finer one too dear.
        self._is_patient = False
        self._blocked_searches = 0

    @property
    def linear_iterations(self) -> int:
        return self._problem.linear_iterations

    def parameters(self) -> dict[str, object]:
        return {"iterations on models": self._model_iterations}

    def view(self, viewer: PETSc.Viewer) -> None:
        self._problem.view(viewer)

    def step(self, iterate: Iterate, count: int) -> Distance:
        problem = self._problem
        if self._gradient is None:
            self._gradient = problem.evaluate_start(iterate, self._first_reduction())
            self._use_model(iterate, self._gradient)
            self._data_size, self._start = problem.data_size(iterate), iterate.z.copy()
            if self._is_answer(iterate, self._gradient):
                return self._distance(iterate, self._gradient)
        self._gradient = self._descend(iterate, self._gradient)
        iterate.u[:] = iterate.z
        found = self._distance(iterate, self._gradient)
        if self._may_be_saddle(found):
            if has_left_saddle(problem, iterate, self._gradient, self._start, self._merit(iterate)):
                self._gradient = problem.evaluate(iterate, self._first_reduction())
                self._pace.restart()
                return self._distance(iterate, self._gradient)
        return found

    def _merit(self, start: Iterate) -> Callable[[Iterate], float]:
        """What a move from a saddle must lower."""
        return self._problem.objective

    def _tolerance(self, z: Vector) -> float:
        return self._problem.settings.rtol * self._controls.least_size(z)

    def _is_answer(self, iterate: Iterate, gradient: Gradient) -> bool:
        """Whether the start is. A rough step could only make its residual larger."""
        # The gradient vanishes at a saddle too, from where a step must look further.
        is_idle = anywhere(self._controls.comm, gradient.values == 0)
        unbalanced = judging.unbalanced(self._controls, iterate.z, gradient.values)
        is_small = unbalanced < self._tolerance(iterate.z) * self._hessian.modulus
        return is_small and (self._problem.is_quadratic or not is_idle)

    def _may_be_saddle(self, found: Distance) -> bool:
        is_near = found.bound <= max(Models.near * found.size, found.rounding)
        is_near |= found.gap is not None and found.gap.relative(Models.near**2) <= Models.near**2
        is_crawling = min(self._pace.contractions(2), default=0) > Models.crawling
        is_crawling &= self._hessian.is_exact
        return (is_near or is_crawling) and not self._problem.is_quadratic

    def _descend(self, iterate: Iterate, gradient: Gradient) -> Gradient:
        """If no step helps, the gradient or the model is to blame. It mends one after the other."""
        while True:
            proposal = self._proposal or self._propose(iterate, gradient)
            self._proposal, self.name = None, proposal.method
            self.phase = "admm" if self.name == "admm" else "newton"
            if (found := self._step_toward(proposal, iterate, gradient)) is not None:
                return found
            if not self._reductions.is_utmost:
                self._reductions.make_utmost()
            elif not self._has_improved_model(np.inf):
                raise LinearSolveError("no step along which the state exists lowers the objective")
            self._learner = None
            self._pace.restart()
            gradient = self._evaluate_again(iterate, Accuracy.exact)

    def _evaluate_again(self, iterate: Iterate, reduction: float) -> Gradient:
        try:
            return self._problem.evaluate(iterate, reduction)
        except StateEquationError as error:
            raise LinearSolveError(f"the state equation has no solution: {error}") from error

    def _use_model(self, iterate: Iterate, gradient: Gradient) -> None:
        model = self._problem.model(iterate, gradient)
        if self._problem.wants_secants:
            if not isinstance(self._learner, SecantHessian):
                self._learner = SecantHessian(model, self._controls, gradient.values)
            self._learner.rebase(model)
            self._hessian = self._learner
            return
        if model.is_exact:
            self._learner = None
        elif self._learner is None or self._learner.base is not model:
            self._learner = LearningHessian(model, self._controls, is_eager=self._problem.has_prior)
            self._estimated_at = None
        self._hessian = self._learner or model
        if self._learner and knows_no_state(self._learner) and self._needs_estimate(iterate.z):
            self._estimated_at = iterate.z.copy()
            if (rough := self._problem.rough_curvature(iterate)) is not None:
                self._learner.start_from(rough)

    def _needs_estimate(self, z: Vector) -> bool:
        """Of the curvature, since there is too much of it to learn step by step."""
        controls = self._controls
        if self._estimated_at is None:
            return controls.alpha <= Learning.many_modes * self._hessian.highest
        if self._problem.is_quadratic:
            return False
        return controls.norm(z - self._estimated_at) > Models.moved_if_estimated * controls.norm(z)

    def _has_improved_model(self, spent: float) -> bool:
        if not self._problem.improve_model(spent):
            return False
        self._pace.restart()
        self._pace.spent, self._is_patient = 0.0, False
        return True

    def _propose(self, iterate: Iterate, gradient: Gradient) -> Proposal:
        problem, controls, pace, z = self._problem, self._controls, self._pace, iterate.z
        tolerance, reductions = Accuracy.of_tolerance * self._tolerance(z), self._reductions
        if pace.is_poor and not self._hessian.is_exact:
            self._has_improved_model(min(pace.spent, pace.still_to_spend(tolerance)))
        self._use_model(iterate, gradient)
        reductions.watch_residual(judging.unbalanced(controls, z, gradient.values), tolerance)

        hessian, settings, size = self._hessian, problem.settings, self._data_size
        has_cost = problem.has_cost or problem.wants_secants
        model = QuadraticModel(controls, hessian, z, gradient.values, settings, has_cost, size)
        reduction, tolerance = reductions.of_model(hessian), reductions.model_factor * tolerance
        if not has_cost:
            reduction = tolerance = 0.0  # Nothing but the objective's gap will judge the answer.
        found = self._minimise(model, iterate, reduction, tolerance)

        self._model_iterations += found.iterations
        pace.spent += 1 + found.iterations / Models.iterations_a_gradient
        if found.needs_finer_model and not self._is_patient:
            self._is_patient = not self._has_improved_model(pace.spent)
            return self._propose(iterate, gradient)
        pace.lengths.append(controls.norm(found.control - z))
        return found

    def _minimise(
        self, model: QuadraticModel, iterate: Iterate, reduction: float, tolerance: float
    ) -> Proposal:
        minimisation = ModelMinimiser(self._shaped(model), reduction, tolerance)
        return minimisation.run(iterate.multiplier, is_patient=self._is_patient)

    def _shaped(self, model: QuadraticModel) -> QuadraticModel:
        problem = self._problem
        return _on_face(model) if problem.has_cost and not problem.is_quadratic else model

    def _first_reduction(self) -> float:
        return Accuracy.tight

    def _reduction(self, z: Vector, gradient: Gradient) -> float:
        unbalanced = judging.unbalanced(self._controls, z, gradient.values)
        return self._reductions.of_solves(self._hessian, unbalanced, self._tolerance(z))

    def _step_toward(
        self, proposal: Proposal, iterate: Iterate, gradient: Gradient
    ) -> Gradient | None:
        """Moves the iterate, and returns the gradient where it stops."""
        problem, learner = self._problem, self._learner
        reduction = self._reduction(iterate.z, gradient)
        search = self._search(iterate, proposal.control, gradient, reduction)
        found = search.whole_step() if problem.is_quadratic else self._backtrack(search, gradient)
        if found is None:
            return None
        step, change = iterate.z - search.start.z, found.values - gradient.values
        is_misled = self._is_misled(iterate.z, step, change, reduction)
        if learner is not None and not is_misled:
            noise = np.abs(found.error) + np.abs(gradient.error)
            learner.learn(step, change, noise, is_quadratic=problem.is_quadratic)
        if learner is not None and problem.is_quadratic:
            self._require_convex(search.start, iterate, change)
            found = search.least_of_parabola(gradient, found)
        if is_misled:
            self._reductions.sharpen_solves()
            if learner is not None:
                learner.forget()
            found = self._evaluate_again(iterate, self._reduction(iterate.z, found))
        return found

    def _search(
        self, iterate: Iterate, target: Vector, gradient: Gradient, reduction: float
    ) -> StepSearch:
        return StepSearch(self._problem, iterate, target, reduction)

    def _backtrack(self, search: StepSearch, gradient: Gradient) -> Gradient | None:
        # A model that has learnt little may ask for a gain beyond the objective's whole size.
        size = max(self._data_size**2, 2 * abs(self._problem.objective(search.start)))
        most = np.inf if self._hessian.is_exact else size or np.inf
        is_patient = self._reductions.is_utmost
        found = search.backtrack(gradient, self._data_size, most, is_patient=is_patient)
        self._blocked_searches = self._blocked_searches + 1 if search.is_blocked else 0
        if self._blocked_searches == Searching.most_blocked and self._problem.has_other_start:
            raise LinearSolveError("the steps lead to controls for which the state does not exist")
        return found

    def _is_misled(self, z: Vector, step: Vector, change: Vector, reduction: float) -> bool:
        """A small residual can hide a large error, as in the bending of a slender part."""
        # With an exact model, nothing else can make the steps slow.
        is_noisy = self._learner is None or self._learner.asymmetry(step, change) > Accuracy.noisy
        if not (is_noisy and self._pace.is_slow):
            return False
        # Loose solves are meant to be rough, and a Hessian that moves explains any asymmetry.
        is_steady = max(self._pace.lengths[-2:]) < Models.steady * self._controls.norm(z)
        is_steady |= self._problem.is_quadratic
        return is_steady and self._reductions.was_tight(self._hessian, reduction)

    def _require_convex(self, start: Iterate, end: Iterate, change: Vector) -> None:
        """For a quadratic problem. Only exact gradients may show that it is not."""
        controls, step = self._controls, end.z - start.z
        if total(controls.comm, step @ change) >= 0:
            return
        length = controls.norm(step)
        if length <= max(Models.steady**2 * controls.norm(self._start), self._pace.rounding):
            return
        before, after = (self._evaluate_again(at.copy(), Accuracy.exact) for at in (start, end))
        noise = np.abs(step) @ (np.abs(after.error) + np.abs(before.error))
        curvature, noise = total(controls.comm, [step @ (after.values - before.values), noise])
        if curvature < -Rounding.clear * noise:
            raise not_convex(curvature / length**2)

    def _is_gradient_enough(self, found: Distance) -> bool:
        """Whether it tells the distance, without a look at the next step."""
        is_far = found.bound > max(Models.near * found.size, found.rounding / Models.near)
        is_enough = self._problem.is_quadratic or (is_far and not self._hessian.is_exact)
        return not self._problem.has_cost or bool(self._hessian.modulus and is_enough)

    def _distance(self, iterate: Iterate, gradient: Gradient) -> Distance:
        problem, controls, hessian, z = self._problem, self._controls, self._hessian, iterate.z
        self._pace.rounding = judging.rounding_error(controls, hessian, self._data_size)
        found = judging.by_gradient(problem, hessian, iterate, gradient, self._pace.rounding)
        if self._is_gradient_enough(found):
            return found

        # The steps that are still to come add up to the error.
        self._proposal = self._propose(iterate, gradient)
        target, is_exact = self._proposal.control, self._hessian.is_exact
        # A model that is not exact is believed only once it has been seen to contract.
        unknown = Models.unknown if is_exact or hessian.modulus else Models.unknown_without_modulus
        contraction = max(self._pace.contractions(2), default=unknown)
        contraction = min(contraction, Models.unknown_without_modulus)
        found.dual = max(found.dual, controls.largest_change(target - z, z) / (1 - contraction))
        if not hessian.modulus:
            small = Accuracy.of_contraction * found.dual
            found.linear = judging.effect_of_noise(controls, self._hessian, z, gradient, small)
        if not hessian.modulus and problem.wants_secants:
            found.gap = judging.tangent_gap(problem, iterate, gradient)
        if not hessian.modulus and is_exact:
            found.gap = judging.gain_of_step(
                problem, self._hessian, iterate, gradient, target, self._data_size
            )
        return found


def _on_face(model: QuadraticModel) -> QuadraticModel:
    """At a minimiser the objective may still curve downward across the active bounds. The true
    Hessian then serves if the nodes that are pushed against their bounds stay there."""
    controls, z, gradient = copy(model.controls), model.z, model.slope
    is_held = (z <= controls.lower) & (gradient > controls.costs)
    is_held |= (z >= controls.upper) & (gradient < -controls.costs)
    hessian = model.hessian.on_face(~is_held) if anywhere(controls.comm, is_held) else None
    if hessian is None:
        return model
    controls.lower = np.where(is_held, z, controls.lower)
    controls.upper = np.where(is_held, z, controls.upper)
    return replace(model, controls=controls, hessian=hessian)
