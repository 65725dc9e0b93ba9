"""The forms engine's side of `madmm_fd.contract.engine`, which explains each method."""

import math
from collections.abc import Hashable
from contextlib import suppress

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.cache import Cached
from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Expression, Parameters, Vector
from madmm_fd.contract.engine import ERROR_DEGREE, Iteration
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.defaults import STATE_MULTIGRID
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.curvature.models import ExactHessian
from madmm_fd.engines.forms.curvature.supply import ModelSupply
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.linear.choosing import SolverSupply
from madmm_fd.engines.forms.linear.configured import PREFIX, read_choice
from madmm_fd.engines.forms.posterior.checks import require_fit
from madmm_fd.engines.forms.posterior.source import posterior_at
from madmm_fd.engines.forms.priors.term import PriorTerm, prior_terms
from madmm_fd.engines.forms.reduced import FormProblem
from madmm_fd.engines.forms.results.constraints import reported_constraints
from madmm_fd.engines.forms.results.last_check import Claim, LastCheck, UnsolvedStateError
from madmm_fd.engines.forms.results.solutions import Optimum, SolutionMaker
from madmm_fd.engines.forms.stage import FormStage
from madmm_fd.engines.forms.system.memory import Budget
from madmm_fd.methods.outer.taylor import taylor_test
from madmm_fd.methods.quadratic.interior import tangent_drop
from madmm_fd.options.chosen import Options
from madmm_fd.options.settings import Settings
from madmm_fd.results.on_disk import column
from madmm_fd.results.parts import as_constant, degree_of, listed, uniform_values
from madmm_fd.results.posterior import Posterior
from madmm_fd.results.result import (
    ControlResult,
    Outcome,
    experiments_of,
    result_of,
    solutions_of,
)
from madmm_fd.statement.fields import Field
from madmm_fd.statement.form_checks import integrated
from madmm_fd.statement.variational import ControlStatement, VariationalStatement
from madmm_fd.tuning import MassMatrices, Rounding, Verifying


class FormBackend:
    def __init__(self, statement: VariationalStatement) -> None:
        self._statement, self._discretisation = statement, Discretisation(statement)

    @property
    def dofs(self) -> int:
        return self._discretisation.finest.dofs

    def engine(self, options: Options, appctx: Parameters | None) -> "FormEngine":
        return FormEngine(self._discretisation, options, appctx)

    def distance(self, first: Expression, second: Expression) -> float:
        """Over time it is in L² over space and time, of two lists with an item for each step. A
        control with one value counts once."""
        lengths = self._discretisation.clock.lengths
        if self._statement.stepping is None:
            first, second = [first], [second]
        if not len(first) == len(second) == len(lengths):
            raise ValueError(f"the problem has {len(lengths)} steps, and a control has not")
        square, controls = 0.0, self._statement.controls
        wanted = [control.function.ufl_shape for control in controls]
        for step, pair in enumerate(zip(map(listed, first), map(listed, second))):
            for shapes in ([own.ufl_shape for own in each] for each in pair):
                if shapes != wanted:
                    raise ValueError(
                        f"the problem's controls have the shapes {wanted}, not {shapes}"
                    )
            for control, one, other in zip(controls, *pair):
                if weight := float(not step) if control.is_constant else lengths[step]:
                    square += weight * self._squared_norm(control, one - other)
        return math.sqrt(square)

    def _squared_norm(self, control: ControlStatement, formula: Expression) -> float:
        """Over the control's own measure, and of a Real by its absolute value."""
        integrand = fd.inner(formula, formula)
        if control.is_real:
            return float(uniform_values(integrand, self._statement.mesh))
        # Two more for each degree above the first, as the squared error has.
        degree = ERROR_DEGREE + 2 * max(degree_of(control.function) - 1, 0)
        measures = [m.reconstruct(metadata={})(degree=degree) for m in control.measures]
        return abs(fd.assemble(integrated(integrand, measures)))

    def lifted(self, function: Expression) -> Expression:
        if isinstance(function, list | tuple):
            return [self.lifted(item) for item in function]
        return _on_mesh("the control", function, self._statement.mesh)


class FormEngine:
    def __init__(
        self, discretisation: Discretisation, options: Options, appctx: Parameters | None
    ) -> None:
        _refuse_what_cannot_apply(options.settings)
        self._discretisation, self._options = discretisation, options
        self._choice = read_choice(options, appctx, discretisation.statement.bases_as_given)
        own = {} if self._choice.is_complete else STATE_MULTIGRID
        self.defaults = {PREFIX + name: value for name, value in own.items()}
        self._priors: Cached[list[PriorTerm]] = Cached()
        self.discard()

    @property
    def has_coarser_mesh(self) -> bool:
        return any(chain.step.dofs for chain in self._discretisation.chains[:-1])

    def refresh(self) -> Hashable:
        discretisation = self._discretisation
        version = discretisation.refresh()
        has_own_cost = any(discretisation.structure.has_cost_in_objective + discretisation.rates)
        priors = discretisation.statement.priors
        if self._options.settings.newton == "never" and (
            has_own_cost or priors or 0 in discretisation.alphas
        ):
            raise ValueError(
                "control_newton never cannot apply: ADMM needs a positive alpha for every control, "
                "and no other cost of the control, in J, alpha_rate or prior"
            )
        self._plan_memory()
        self._prior_version = (discretisation.shape_version, *(own.version() for own in priors))
        return (
            version,
            self._prior_version,
            *(chain.step.is_on_disk for chain in discretisation.chains),
        )

    def _plan_memory(self) -> None:
        discretisation, limit = self._discretisation, self._options.settings.memory_limit
        needs_exact_model = discretisation.needs_exact_model
        finest = discretisation.chains[-1]
        self._budget = Budget(discretisation.statement, limit, finest, needs_exact_model)
        for chain in discretisation.chains:
            if chain.step.is_on_disk == self._budget.holds_states(chain):
                chain.step.is_on_disk = not chain.step.is_on_disk
                chain.data_changed()

    def stages(self) -> list[FormStage]:
        supply, at_work = self._supply(), dict[FormProblem, Iteration]()
        count = len(self._discretisation.chains)
        stages = [FormStage(supply, index, at_work) for index in range(count)]
        self._finest = stages[-1]
        return stages

    def _supply(self) -> ModelSupply:
        discretisation = self._discretisation
        version = discretisation.operator_version
        if not discretisation.structure.is_quadratic:
            self.discard()
        solvers = self._solvers.get(
            version, lambda: SolverSupply(discretisation, self._options, self._choice)
        )
        models = self._models.get((version, *discretisation.alphas, *discretisation.rates), dict)
        priors = self._priors.get(
            self._prior_version, lambda: prior_terms(discretisation, self._options)
        )
        return ModelSupply(discretisation, solvers, self._options, models, self._budget, priors)

    def posterior(self, result: ControlResult) -> Posterior:
        require_fit(self._discretisation, self._budget, result)
        return posterior_at(self._supply(), self.guess(result), result)

    def check_gradient(self) -> list[str]:
        finest = self.stages()[-1]
        return taylor_test(finest.problem, finest.zero())

    def guess(self, result: ControlResult) -> Iterate:
        chain, count = self._discretisation.chains[-1], experiments_of(result) or 1
        iterate, steps = chain.rest(), len(solutions_of(result))
        if steps != chain.steps:
            raise ValueError(f"initial_guess has {steps} steps, and the problem {chain.steps}")
        for step, controls in enumerate(column(solutions_of(result), "controls")):
            if not step or chain.controls.has_varying:
                chain.controls.put(iterate.z, step, self._control_of(controls))
        if not chain.step.is_on_disk:
            # A guess with fewer experiments lends its states to the further ones.
            for point in chain.along(iterate):
                experiment, step = divmod(point.index, steps)
                solution = solutions_of(result, experiment % count)[step]
                point.state[:], point.adjoint[:] = (
                    arrays.read_state(_like(self._discretisation.statement.state, own))
                    for own in (solution.state, solution.adjoint)
                )
                point.adjoint *= chain.step.clock.length(step)
        return iterate

    def _control_of(self, given: list[fd.Function]) -> Vector:
        controls = self._discretisation.statement.controls
        if len(given) != len(controls):
            raise ValueError(
                f"initial_guess has {len(given)} controls, and the problem {len(controls)}"
            )
        pairs = zip(given, controls)
        return self._discretisation.gathered([_like(own.function, guess) for guess, own in pairs])

    def result(self, iterate: Iterate, outcome: Outcome) -> ControlResult:
        try:
            if outcome.converged_reason.startswith("CONVERGED"):
                of_residual = Verifying.of_residual * min(outcome.residual, 1.0)
                self._verify(iterate, max(Verifying.unsolved, of_residual))
            return self.snapshot(iterate, outcome)
        finally:
            del self._finest

    @PETSc.Log.EventDecorator("ControlLastCheck")
    def _verify(self, iterate: Iterate, tolerance: float) -> None:
        discretisation = self._discretisation
        null_vectors = discretisation.finest.transpose_null_vectors
        check = LastCheck(discretisation.statement, null_vectors, tolerance)
        try:
            with suppress(LinearSolveError, StateEquationError):
                self._finest.problem.finish_state(iterate, Verifying.share_of_allowed * tolerance)
            self._verify_claims(check, iterate)
        except UnsolvedStateError:
            # One accurate solve may mend that.
            with suppress(LinearSolveError, StateEquationError, FloatingPointError):
                self._finest.problem.evaluate(iterate, Verifying.second_try)
            self._verify_claims(check, iterate)

    def _verify_claims(self, check: LastCheck, iterate: Iterate) -> None:
        """In the first link, the middle one and the last; with a null space, also in the link
        that is furthest from its balance."""
        discretisation, chain = self._discretisation, self._discretisation.chains[-1]
        along, last = self._finest.problem.solved_along(iterate), chain.links - 1
        links = {0, last // 2, last}
        for vector in chain.step.transpose_null_vectors:
            imbalances = total(chain.comm, [chain.residual(point) @ vector for point in along])
            links.add(int(np.abs(imbalances).argmax()))
        with discretisation.clock.borrowed() as clock:
            for point in (along[link] for link in sorted(links)):
                claim = Claim(
                    state=self._state(point.state),
                    controls=discretisation.scattered(point.control, "control"),
                    residual=chain.residual(point),
                    objective=chain.running(point),
                    when=clock.when(point.index),
                )
                if chain.is_over_time and clock.is_first(point.index):
                    clock.set_start(point.index // clock.steps)
                    claim.previous = check.initial_state(claim.controls)
                elif chain.is_over_time:
                    claim.previous = self._state(point.previous)
                if chain.is_over_time and point.index == last:
                    claim.final = chain.final(point)
                clock.set(point.index)
                check.verify(claim)

    def _state(self, values: Vector) -> fd.Function:
        space = self._discretisation.statement.state.function_space()
        return arrays.write_state(fd.Function(space), values)

    def snapshot(self, iterate: Iterate, outcome: Outcome) -> ControlResult:
        discretisation, problem = self._discretisation, self._finest.problem
        controls = discretisation.controls[-1]
        objective, z = problem.objective(iterate), iterate.z
        gradient = problem.gradient(iterate)
        multiplier = controls.shares * controls.riesz(
            -gradient, iterate.multiplier, MassMatrices.exact
        )
        if not discretisation.structure.is_quadratic:
            outcome.optimality_gap = None
        elif outcome.optimality_gap is None and not controls.alpha and controls.is_bounded:
            rounding = Rounding.clear * np.finfo(float).eps * abs(objective)
            outcome.optimality_gap = max(tangent_drop(controls, gradient, z), 0.0) + rounding
        if iterate.prices is not None and outcome.optimality_gap is not None:
            outcome.optimality_gap += problem.constraints.standing(iterate).slackness(
                iterate.prices
            )
        active = (z >= controls.upper) * 1.0 - (z <= controls.lower)
        answer = Optimum(problem.solved_along(iterate), multiplier, active)
        maker, clock = SolutionMaker(discretisation), discretisation.clock
        keys = [control.function for control in discretisation.statement.controls]
        values = {
            **vars(outcome),
            "objective": objective,
            "alpha": maker.as_given(discretisation.alphas),
            "beta": maker.as_given(discretisation.betas),
            **reported_constraints(discretisation.chains[-1], answer.along),
            "_keys": keys,
            "_names": [key.name() for key in keys],
        }
        times = None if clock.time is None else clock.times
        return result_of(values, maker.solutions(answer), times, clock.experiments)

    def discard(self) -> None:
        self._solvers: Cached[SolverSupply] = Cached()
        self._models: Cached[dict[int, ExactHessian]] = Cached()


def _refuse_what_cannot_apply(settings: Settings) -> None:
    if settings.type != "madmm":
        raise ValueError(
            f"control_type {settings.type} cannot apply to a problem in forms: it is for "
            "ControlProblem. Use madmm"
        )
    if settings.stop == "paper":
        raise ValueError(
            "control_stop paper cannot apply to a problem in forms: it is for ControlProblem"
        )


def _on_mesh(name: str, function: Expression, mesh: fd.MeshGeometry) -> Expression:
    if isinstance(function, fd.Function) and arrays.is_real(function.function_space()):
        return as_constant(function)
    return Field(name, function, mesh, shapes=[function.ufl_shape]).present()


def _like(model: fd.Function, given: fd.Function) -> fd.Function:
    """A guess from any mesh, in the space of the model."""
    made, mesh = fd.Function(model.function_space()), model.function_space().mesh().unique()
    shapes = [[part.ufl_shape for part in function.subfunctions] for function in (model, given)]
    if shapes[0] != shapes[1]:
        raise ValueError("initial_guess is the result of a problem with other kinds of unknowns")
    for part, source in zip(made.subfunctions, given.subfunctions):
        if source.function_space() == part.function_space() or arrays.is_real(
            part.function_space()
        ):
            part.dat.data[...] = source.dat.data_ro
        else:
            part.interpolate(_on_mesh("initial_guess", source, mesh))
        if anywhere(mesh.comm, ~np.isfinite(part.dat.data_ro)):
            raise ValueError("initial_guess has NaN values, or its mesh does not cover the domain")
    return made
