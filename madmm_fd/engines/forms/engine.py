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
from madmm_fd.engines.forms.curvature.models import ExactModel
from madmm_fd.engines.forms.curvature.supply import ModelSupply
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.linear.choosing import StateSolvers
from madmm_fd.engines.forms.linear.configured import PREFIX, read_choice
from madmm_fd.engines.forms.reduced import FormProblem
from madmm_fd.engines.forms.results.last_check import Claim, LastCheck, UnsolvedStateError
from madmm_fd.engines.forms.results.solutions import Answer, SolutionMaker
from madmm_fd.engines.forms.stage import FormStage
from madmm_fd.methods.outer.taylor import taylor_test
from madmm_fd.methods.quadratic.interior import tangent_drop
from madmm_fd.options.chosen import Options
from madmm_fd.options.settings import Settings
from madmm_fd.results.over_time import result_over_time, solutions_of
from madmm_fd.results.parts import as_constant, degree_of, uniform_values
from madmm_fd.results.result import ControlResult, Outcome, listed
from madmm_fd.results.solution import Solution
from madmm_fd.statement.fields import Field
from madmm_fd.statement.form_checks import integrated
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.tuning import Stopping


class FormBackend:
    def __init__(self, statement: VariationalStatement) -> None:
        self._statement, self._discretisation = statement, Discretisation(statement)

    @property
    def dofs(self) -> int:
        return self._discretisation.finest.dofs

    def engine(self, options: Options, appctx: Parameters | None) -> "FormEngine":
        return FormEngine(self._discretisation, options, appctx)

    def distance(self, first: Expression, second: Expression) -> float:
        """Over time it is in L² over space and time, of two lists with an item for each step."""
        schedule = self._discretisation.schedule
        if self._statement.stepping is None:
            first, second = [first], [second]
        if not len(first) == len(second) == schedule.steps:
            raise ValueError(f"the problem has {schedule.steps} steps, and a control has not")
        return math.sqrt(schedule.time_step() * sum(map(self._squared_distance, first, second)))

    def _squared_distance(self, first: Expression, second: Expression) -> float:
        """Each control counts over its own measure, and a Real by its absolute value."""
        square, mesh, controls = 0.0, self._statement.mesh, self._statement.controls
        wanted = [control.function.ufl_shape for control in controls]
        for shapes in ([own.ufl_shape for own in listed(each)] for each in (first, second)):
            if shapes != wanted:
                raise ValueError(f"the problem's controls have the shapes {wanted}, not {shapes}")
        for control, one, other in zip(controls, listed(first), listed(second)):
            integrand = fd.inner(one - other, one - other)
            if control.is_real:
                square += float(uniform_values(integrand, mesh))
            else:
                # Two more for each degree above the first, as the squared error has.
                degree = ERROR_DEGREE + 2 * max(degree_of(control.function) - 1, 0)
                measures = [m.reconstruct(metadata={})(degree=degree) for m in control.measures]
                square += fd.assemble(integrated(integrand, measures))
        return abs(square)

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
        self.discard()

    @property
    def has_coarser_mesh(self) -> bool:
        return any(chain.step.dofs for chain in self._discretisation.chains[:-1])

    def refresh(self) -> Hashable:
        discretisation = self._discretisation
        version = discretisation.refresh()
        has_own_cost = any(discretisation.structure.has_cost_in_objective)
        if self._options.settings.newton == "never" and (
            has_own_cost or 0 in discretisation.alphas
        ):
            raise ValueError(
                "control_newton never cannot apply: ADMM needs a positive alpha for every control, "
                "and no other cost of the control in J"
            )
        return version

    def stages(self) -> list[FormStage]:
        discretisation = self._discretisation
        version = discretisation.operator_version
        if not discretisation.structure.is_quadratic:
            self.discard()
        solvers = self._solvers.get(
            version, lambda: StateSolvers(discretisation, self._options, self._choice)
        )
        models = self._models.get((version, *discretisation.alphas), dict)
        supply = ModelSupply(discretisation, solvers, self._options, models)
        at_work: dict[FormProblem, Iteration] = {}
        stages = [FormStage(supply, index, at_work) for index in range(len(discretisation.chains))]
        self._finest = stages[-1]
        return stages

    def check_gradient(self) -> list[str]:
        finest = self.stages()[-1]
        return taylor_test(finest.problem, finest.zero())

    def guess(self, result: ControlResult) -> Iterate | None:
        solutions, steps = solutions_of(result), self._discretisation.schedule.steps
        if len(solutions) != steps:
            raise ValueError(f"initial_guess has {len(solutions)} steps, and the problem {steps}")
        z, y, p = map(np.concatenate, zip(*map(self._arrays_of, solutions)))
        return Iterate(z, 0 * z, y, self._discretisation.chains[-1].time_step * p)

    def _arrays_of(self, solution: Solution) -> tuple[Vector, Vector, Vector]:
        statement = self._discretisation.statement
        if len(solution.controls) != len(statement.controls):
            raise ValueError(
                f"initial_guess has {len(solution.controls)} controls, "
                f"and the problem {len(statement.controls)}"
            )
        pairs = zip(solution.controls, statement.controls)
        z = self._discretisation.gathered([_like(own.function, given) for given, own in pairs])
        y, p = (
            arrays.read_state(_like(statement.state, f)) for f in (solution.state, solution.adjoint)
        )
        return z, y, p

    def result(self, iterate: Iterate, outcome: Outcome) -> ControlResult:
        try:
            if outcome.converged_reason.startswith("CONVERGED"):
                self._verify(iterate, max(Stopping.unsolved, 10 * min(outcome.residual, 1.0)))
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
                self._finest.problem.finish_state(iterate, tolerance / 10)
            self._verify_claims(check, iterate)
        except UnsolvedStateError:
            # One accurate solve may mend that.
            with suppress(LinearSolveError, StateEquationError, FloatingPointError):
                self._finest.problem.evaluate(iterate, Stopping.unsolved / 100)
            self._verify_claims(check, iterate)

    def _verify_claims(self, check: LastCheck, iterate: Iterate) -> None:
        """In the first step, the middle one and the last; with a null space, also in the step
        that is furthest from its balance."""
        discretisation, stepping = self._discretisation, self._discretisation.statement.stepping
        chain, last = discretisation.chains[-1], discretisation.schedule.steps - 1
        along, residuals = chain.along(iterate), chain.rows(chain.residual(iterate))
        indices = {0, last // 2, last}
        for vector in chain.step.transpose_null_vectors:
            indices.add(int(np.abs(total(chain.comm, residuals @ vector)).argmax()))
        with discretisation.schedule.borrowed() as move_to:
            for point in (along[index] for index in sorted(indices)):
                move_to(point.index)
                claim = Claim(
                    state=self._state(point.state),
                    controls=discretisation.scattered(point.control, "control"),
                    residual=residuals[point.index],
                    objective=chain.running(point),
                    when=chain.step.clock.when(point.index),
                )
                if stepping is not None:
                    initial = stepping.previous.copy(deepcopy=True)
                    claim.previous = self._state(point.previous) if point.index else initial
                    claim.final = chain.final(point) if point.index == last else None
                check.verify(claim)

    def _state(self, values: Vector) -> fd.Function:
        space = self._discretisation.statement.state.function_space()
        return arrays.write_state(fd.Function(space), values)

    def snapshot(self, iterate: Iterate, outcome: Outcome) -> ControlResult:
        discretisation, problem = self._discretisation, self._finest.problem
        controls = discretisation.controls[-1]
        objective, z = problem.objective(iterate), iterate.z
        gradient = problem.gradient(iterate) + controls.alphas * controls.mass(z)
        multiplier = controls.shares * controls.riesz(-gradient, iterate.multiplier, 1e-8)
        if not discretisation.structure.is_quadratic:
            outcome.optimality_gap = None
        elif outcome.optimality_gap is None and not controls.alpha and controls.is_bounded:
            rounding = 10 * np.finfo(float).eps * abs(objective)
            outcome.optimality_gap = max(tangent_drop(controls, gradient, z), 0.0) + rounding
        prices = None if problem.state_bounds is None else problem.state_bounds.multiplier
        if problem.state_bounds is not None and outcome.optimality_gap is not None:
            outcome.optimality_gap += problem.state_bounds.slackness(iterate.y)
        active = (z >= controls.upper) * 1.0 - (z <= controls.lower)
        adjoint = iterate.p / discretisation.chains[-1].time_step
        return self._result(
            outcome, objective, Answer(z, multiplier, active, iterate.y, adjoint, prices)
        )

    def _result(self, outcome: Outcome, objective: float, answer: Answer) -> ControlResult:
        discretisation, maker = self._discretisation, SolutionMaker(self._discretisation)
        alpha, beta = maker.as_given(discretisation.alphas), maker.as_given(discretisation.betas)
        solutions = maker.solutions(answer)
        if discretisation.statement.stepping is not None:
            times = discretisation.finest.clock.times.copy()
            return result_over_time(
                outcome,
                objective=objective,
                alpha=alpha,
                beta=beta,
                times=times,
                solutions=solutions,
            )
        (solution,) = solutions
        return ControlResult(
            **vars(outcome),
            control=maker.as_given(solution.controls),
            state=solution.state,
            adjoint=solution.adjoint,
            control_multiplier=maker.as_given(solution.control_multipliers),
            state_multiplier=solution.state_multiplier,
            objective=objective,
            alpha=alpha,
            beta=beta,
            _details=solution.details,
        )

    def discard(self) -> None:
        self._solvers: Cached[StateSolvers] = Cached()
        self._models: Cached[dict[int, ExactModel]] = Cached()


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
