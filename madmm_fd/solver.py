"""ControlSolver: options in, result out."""
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from . import interrupts
from .annotation import unannotated
from .defaults import CONTROL
from .discrete.discretisation import Discretisation
from .discrete.iterate import Iterate
from .discrete.level import Level
from .discrete.nodal import interpolate_on
from .fields import Field
from .linear.configuration import Configuration
from .linear.krylov import StateAdjointSolver
from .linear.multigrid import COARSE_VERTICES, Strength
from .linear.norm import solution_operator_norm
from .methods.base import Stage
from .options import Options
from .parallel import anywhere, shared_errors
from .problem import ControlProblem
from .reports import Reports
from .result import ControlResult
from .walk import Answer, Walk

_KEPT_VERTICES = 20_000


class ControlSolver:
    """Solves a ControlProblem.

    `solver_parameters` is a PETSc dictionary, nested or flat, laid over `madmm_fd.defaults`. Options on
    the command line that start with `options_prefix` override it. docs/options.md lists them.
    """

    def __init__(self, problem: ControlProblem, *, solver_parameters: dict[str, Any] | None = None,
                 options_prefix: str | None = "") -> None:
        if not isinstance(problem, ControlProblem):
            raise TypeError(f"problem must be a ControlProblem, not {type(problem).__name__}")
        self._problem, self._comm = problem, problem.mesh.comm
        with shared_errors(self._comm):
            self._options = Options(solver_parameters, options_prefix)
            self._configuration = Configuration(self._options)
        self._settings = self._options.settings
        if self._settings.stop == "mesh" and not self._has_coarser_mesh():
            raise ValueError("control_stop mesh needs a hierarchy with a coarser mesh, to estimate the error from")
        self._configuration.warn_if_short_of_meshes(len(problem._discretisation.levels))
        self._reports = Reports(self._options, self._comm)
        self._operators: _Operators | None = None
        self._solved: tuple[Any, ...] = ()
        self._answers: dict[int, Answer] = {}

    def _has_coarser_mesh(self) -> bool:
        return any(level.dofs for level in self._problem._discretisation.levels[:-1])

    @PETSc.Log.EventDecorator("ControlSolve")
    @unannotated
    def solve(self, *, initial_guess: ControlResult | None = None) -> ControlResult:
        """Solves with the present values of the problem's Constants and Functions. Collective.

        `initial_guess` is a result on any mesh of the domain, such as a loaded one. Without convergence this
        raises ConvergenceError, whose `result` is the last iterate. firedrake.adjoint does not
        record a solve, so it is not differentiated.
        """
        PETSc.garbage_cleanup(self._comm)  # What an interrupted solve left, for one.
        with interrupts.held(self._comm):
            result, linear_failure = self._solve(initial_guess)
        if result.converged_reason == "CONVERGED_GAP" and result.alpha:
            warnings.warn(f"alpha = {result.alpha:g} is lost in rounding errors, so the objective is minimal "
                          "but the control is not determined; see optimality_gap", stacklevel=4)
        if result.iterations:
            self._options.report_unused()
        PETSc.garbage_cleanup(self._comm)
        if not result.converged:
            raise _convergence_error(result, linear_failure)
        return result

    def _solve(self, initial_guess: ControlResult | None) -> tuple[ControlResult, str]:
        discretisation = self._problem._discretisation
        alpha, beta = self._problem._weights()
        discretisation.refresh()
        self._problem._require_cost_or_bounds(alpha)
        if alpha == 0:
            self._require_interior_point()
        guess = None
        if initial_guess is not None:
            guess = self._guess(initial_guess, discretisation.levels[-1], alpha)
        with self._reports.opened():
            try:
                with _naming_options(self._options), np.errstate(all="ignore"):
                    walk, stage = self._walk(alpha, beta, guess)
            except BaseException:
                self._operators = None  # PETSc's objects may be half set up.
                raise
            walk.finish()
        return self._result(walk, stage), walk.linear_failure

    def _require_interior_point(self) -> None:
        settings = self._settings
        for name, is_allowed in (("type", settings.type == "madmm"), ("newton", settings.newton != "never"),
                                 ("stop", settings.stop != "paper")):
            if not is_allowed:
                raise ValueError(f"control_{name} {getattr(settings, name)} cannot apply with alpha = 0, "
                                 "which needs the interior point finish of madmm")

    def _walk(self, alpha: float, beta: float, guess: Iterate | None) -> tuple[Walk, Stage]:
        discretisation = self._problem._discretisation
        levels = discretisation.levels
        earlier, self._answers = self._answers, {}
        if self._operators is None or self._operators.levels is not levels:
            self._operators = None  # Freed before its successor is made.
            self._operators = _Operators(discretisation, self._configuration)
        stages = [Stage(level, alpha, beta, self._operators.norm, self._options,
                        partial(self._operators.linear, index)) for index, level in enumerate(levels)]
        walk = Walk(stages, discretisation.transfers, discretisation.labels, self._reports)
        last, state = earlier.get(walk.finest), (levels[-1].data.version, alpha, beta)
        if guess is not None and self._settings.stop != "mesh":
            walk.resume(Answer(guess))
        elif guess is None and last and last.converged and state == self._solved:
            walk.answers.update(earlier)
            walk.resume(last)
        else:
            walk.climb(earlier, guess)
        self._answers, self._solved = walk.answers, state
        return walk, stages[-1]

    def _guess(self, result: Any, level: Level, alpha: float) -> Iterate | None:
        if not isinstance(result, ControlResult):
            raise TypeError(f"initial_guess must be a result of solve or load, not {type(result).__name__}")
        rows = []
        for function in (result.control, result.state, result.adjoint):
            field = Field("initial_guess", function, self._problem.mesh)
            field.version()
            rows.append(interpolate_on(level.cells.space, field.expression))
            field.require_finite(rows[-1])
        data = level.data
        if not anywhere(level.comm, [part.any() for part in (data.target, data.load, data.boundary_values)]):
            return None  # Without data the answer may be 0, which a guess could only tend to.
        z, y, p = rows
        multiplier = p - alpha * z
        if self._settings.type == "admm":
            multiplier = level.mass(multiplier)
        return Iterate(np.array([z, multiplier, y, p])).fitted(level)

    def _result(self, walk: Walk, stage: Stage) -> ControlResult:
        level, model, answer = stage.level, self._problem._model, walk.answers[walk.finest]
        iterate = answer.iterate
        active = ((iterate.z >= level.data.upper) * 1.0 - (iterate.z <= level.data.lower)) * level.controlled
        control, state, adjoint, active_set = (
            _function(level, name, values)
            for name, values in (("control", iterate.z), ("state", iterate.y), ("adjoint", iterate.p),
                                 ("active_set", active)))
        settings = {name: getattr(self._settings, name.removeprefix("control_")) for name in CONTROL}
        options = {**self._configuration.defaults, **self._options.chosen, **settings}
        lower, upper = (None if bound is None else bound.snapshot() for bound in (model.lower, model.upper))
        return ControlResult(
            control, state, adjoint, stage.objective(iterate), float(answer.residual), answer.reason,
            len(walk.history), walk.fine_iterations,
            answer.mesh_error.estimate(iterate.z) if answer.mesh_error and answer.converged else None, walk.history,
            {name: value if isinstance(value, int | float | str | None) else str(value)
             for name, value in options.items()},
            stage.alpha, stage.beta, active_set, lower, upper, model.control_region.numbers,
            model.control_region.indicator, answer.gap)


class _Operators:
    """The set-up that lasts while the differential operator is unchanged."""

    def __init__(self, discretisation: Discretisation, configuration: Configuration) -> None:
        self._discretisation, self._configuration, self.levels = discretisation, configuration, discretisation.levels
        self.norm = solution_operator_norm(discretisation, configuration.options)
        self._solvers: dict[tuple[int, bool], StateAdjointSolver] = {}

    def linear(self, index: int, newton: bool) -> StateAdjointSolver:
        if (index, newton) not in self._solvers:
            # Meshes that share multigrid's coarsest one have the same trouble with it.
            strength = max((solver.strength for (other, _), solver in self._solvers.items()
                            if other == index or (other < index and solver.level.cells.global_size > COARSE_VERTICES)),
                           default=Strength.CONFIGURED)
            # A large solver is quick to set up beside its work, and its vectors are most of a solve's memory.
            self._solvers = {key: solver for key, solver in self._solvers.items()
                             if key[0] >= index or solver.level.cells.global_size <= _KEPT_VERTICES}
            self._solvers[index, newton] = StateAdjointSolver(self._discretisation, index, self._configuration, newton,
                                                              strength)
        return self._solvers[index, newton]


def _function(level: Level, name: str, values: np.ndarray) -> fd.Function:
    function = fd.Function(level.cells.space, name=name)
    function.dat.data[:] = values
    return function


def _convergence_error(result: ControlResult, linear_failure: str) -> fd.ConvergenceError:
    cause = result.converged_reason + (f" ({linear_failure})" if linear_failure else "")
    error = fd.ConvergenceError(
        f"the control solve did not converge: {cause} after {result.fine_iterations} "
        f"iterations on the finest mesh, with residual {result.residual:.1e}")
    error.result = result
    return error


@contextmanager
def _naming_options(options: Options) -> Iterator[None]:
    """PETSc refuses only what the options ask of it, so its errors are bad input."""
    try:
        yield
    except PETSc.Error as error:
        if isinstance(error.__cause__, KeyboardInterrupt | MemoryError | ValueError):
            raise error.__cause__ from None
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
        cause = " ".join(filter(None, lines)) or str(error.__cause__ or error)
        names = ", ".join(name for name in options.chosen if name not in CONTROL)
        raise ValueError(f"solver_parameters: PETSc cannot solve with these options ({names}): "
                         f"{cause}") from error
