"""ControlSolver: options in, result out."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.adapt.refusals import require_refinable
from madmm_fd.base import interrupts
from madmm_fd.base.annotation import unannotated
from madmm_fd.base.parallel import shared_errors
from madmm_fd.base.types import Parameters
from madmm_fd.contract.engine import CoarseMeshes
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.defaults import CONTROL
from madmm_fd.methods.registry import method_named
from madmm_fd.options.chosen import Options
from madmm_fd.problems.problem import Problem, all_ranks_of, backend_of, statement_of
from madmm_fd.results.posterior import Posterior
from madmm_fd.results.result import ControlResult
from madmm_fd.solve.callbacks import STOPPED, Callback, CallbackExit, on_all_ranks
from madmm_fd.solve.monitor import Monitor
from madmm_fd.solve.resuming.checkpoint import Checkpoint
from madmm_fd.solve.resuming.journal import Journal
from madmm_fd.solve.rounds import REFINEMENT_FAILURES, Rounds
from madmm_fd.solve.walk import Answer, Walk


class ControlSolver:
    """Solves a control problem, and keeps what a later solve with changed data can use again.

    Parameters
    ----------
    problem
        A ControlProblem, a VariationalControlProblem or a TimeDependentControlProblem.
    solver_parameters
        A dictionary of PETSc options, nested or flat, laid over `madmm_fd.defaults`. Those that
        start with `control_` steer the optimisation, and the others its linear solver.
        docs/options.md lists them.
    options_prefix
        Options on the command line that start with this override the dictionary. With None, the
        command line is ignored.
    appctx
        For a problem in forms: what Firedrake's Python preconditioners get as their context.
    """

    #: Whether `control_stop mesh` is refused on a single mesh, or solves it in full.
    _refuses_single_mesh = True
    #: Whether adaptive refinement sets out from the hierarchy's coarsest mesh, or its finest.
    _starts_on_coarsest = False
    #: Whether the solves are timed, so that none may go on from another's work.
    _refuses_checkpoint = False

    def __init__(
        self,
        problem: Problem,
        *,
        solver_parameters: Parameters | None = None,
        options_prefix: str | None = "",
        appctx: Parameters | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a ControlProblem or its like, not {type(problem).__name__}"
            )
        self._problem, self._appctx, self._comm = problem, appctx, all_ranks_of(problem)
        with shared_errors(self._comm):
            self._options = Options(solver_parameters, options_prefix)
            self._settings = self._options.settings
            self._require_options_to_fit_the_method()
            if self._settings.adapt_rtol is not None:
                require_refinable(statement_of(problem))
            self._engine = backend_of(problem).engine(self._options, appctx)
        if self._settings.stop == "mesh" and self._refuses_single_mesh:
            if not self._engine.has_coarser_mesh:
                raise ValueError(
                    "control_stop mesh needs a hierarchy with a coarser mesh, "
                    "to estimate the error from"
                )
        has_checkpoint = self._settings.checkpoint is not None
        if has_checkpoint and self._refuses_checkpoint:
            raise ValueError("control_checkpoint cannot apply to a table, which times whole solves")
        self._checkpoint = Checkpoint(problem, self._settings) if has_checkpoint else None
        self._monitor = Monitor(self._options, self._comm)
        # The last solve's answer on each mesh, and the version of the data that it was for.
        self._answers: dict[int, Answer] = {}
        self._version: Hashable = None

    @PETSc.Log.EventDecorator("ControlSolve")
    @unannotated
    def solve(
        self, *, initial_guess: ControlResult | None = None, callback: Callback | None = None
    ) -> ControlResult:
        """Solves with the present values of the problem's Constants and Functions. Collective.

        firedrake.adjoint does not record a solve, so it is not differentiated.

        Parameters
        ----------
        initial_guess
            A result on any mesh of the domain, such as a loaded one, to start from. A
            `control_checkpoint` that another solver has left takes its place.
        callback
            Called as callback(record, result) on every rank after each iteration. `record` is the
            row of `history`, and `result()` builds the present result, which is collective. If it
            raises StopIteration, the solve returns that result, with `converged` false.

        Raises
        ------
        firedrake.ConvergenceError
            Without convergence. Its `result` is the last iterate.
        """
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function, not {type(callback).__name__}")
        PETSc.garbage_cleanup(self._problem.mesh.comm)  # What an interrupted solve left, for one.
        try:
            with interrupts.held(self._comm), self._monitor.showing_progress():
                watcher = None if callback is None else on_all_ranks(callback, self._comm)
                result, cause = self._solve(initial_guess, watcher)
        except CallbackExit as ended:
            if isinstance(ended.outcome, Exception):
                raise ended.outcome from ended.outcome.__cause__
            return ended.outcome
        if result.converged_reason == "CONVERGED_GAP" and np.all(result.alpha):
            warnings.warn(
                f"alpha = {result.alpha} is lost in rounding errors, so the objective is minimal "
                "but the control is not determined; see optimality_gap",
                stacklevel=4,
            )
        if result.iterations:
            self._options.report_unused()
        PETSc.garbage_cleanup(self._problem.mesh.comm)
        if not result.converged:
            raise _convergence_error(result, cause)
        return result

    @PETSc.Log.EventDecorator("ControlPosterior")
    @unannotated
    def posterior(self, result: ControlResult) -> Posterior:
        """The Gaussian at a minimiser, with the objective read as a negative log-density.
        Collective.

        Its precision is the Gauss-Newton Hessian. Without a `prior`, alpha and the control's cost
        in J are the prior. It warns if it has to ignore active bounds, constraints or beta.

        Parameters
        ----------
        result
            A result of this problem in forms, with its present data. It may be a loaded one.

        Raises
        ------
        ValueError
            If neither the data nor a prior fix the control in some direction.
        """
        if not isinstance(result, ControlResult):
            raise TypeError(
                f"result must come from solve or load, not be a {type(result).__name__}"
            )
        with interrupts.held(self._comm), self._monitor.showing_progress(beside_monitor=True):
            self._engine.refresh()
            try:
                with _naming_options(self._options), np.errstate(all="ignore"):
                    return self._engine.posterior(result)
            except LinearSolveError as error:
                raise fd.ConvergenceError(f"a solve for the posterior failed: {error}") from error

    def _solve(
        self, initial_guess: ControlResult | None, callback: Callback | None
    ) -> tuple[ControlResult, str]:
        """The result, and what failed if its reason does not say it all."""
        version = self._engine.refresh()
        if not isinstance(initial_guess, ControlResult | None):
            kind = type(initial_guess).__name__
            raise TypeError(f"initial_guess must be a result of solve or load, not {kind}")
        if self._settings.adapt_rtol is not None:
            with self._saving(version, initial_guess) as journal, self._running():
                rounds = Rounds(
                    self._problem, self._options, self._appctx, self._monitor, callback, journal
                )
                result = rounds.run(initial_guess, self._starts_on_coarsest)
            return result, rounds.cause
        guess = None if initial_guess is None else self._engine.guess(initial_guess)
        with self._saving(version, initial_guess) as journal, self._running():
            walk = self._walk(version, guess, callback, journal)
            result = walk.result()
            walk.finish()
        return result, walk.answers[walk.finest].cause

    def _saving(
        self, version: Hashable, guess: ControlResult | None
    ) -> AbstractContextManager[Journal | None]:
        if self._checkpoint is None:
            return nullcontext()
        return self._checkpoint.in_use(version, has_guess=guess is not None)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with self._monitor.opened():
            try:
                with _naming_options(self._options), np.errstate(all="ignore"):
                    if self._settings.check_gradient is not None:
                        self._monitor.gradient_check(self._engine.check_gradient())
                    yield
            except BaseException as error:
                self._engine.discard()
                if isinstance(error, CallbackExit) and isinstance(error.outcome, ControlResult):
                    result = error.outcome
                    result.converged_reason = STOPPED
                    self._monitor.outcome(STOPPED, result.iterations, result.fine_iterations)
                raise

    def _walk(
        self,
        version: Hashable,
        guess: Iterate | None,
        callback: Callback | None,
        journal: Journal | None,
    ) -> Walk:
        earlier, self._answers = self._answers, {}
        walk = Walk(self._engine, self._options, self._monitor, callback, journal=journal)
        last, manner = earlier.get(walk.finest), method_named(self._settings.type).coarse_meshes
        if guess is None and last and last.converged and version == self._version:
            walk.keep(earlier)
        elif not walk.has_gone_on(manner):
            if guess is not None and self._settings.stop != "mesh":
                walk.resume(guess)
            else:
                walk.climb(manner, earlier, guess)
        self._answers, self._version = walk.answers, version
        return walk

    def _require_options_to_fit_the_method(self) -> None:
        settings, method = self._settings, method_named(self._settings.type)
        if settings.newton == "always" and not method.has_finish:
            warnings.warn(
                f"control_newton applies to control_type madmm, and not to {settings.type}",
                stacklevel=3,
            )
        if settings.stop == "mesh" and method.coarse_meshes is not CoarseMeshes.SOLVE:
            raise ValueError(
                "control_stop mesh needs converged coarser meshes, "
                f"and control_type {settings.type} makes none; use madmm"
            )


def failure(result: ControlResult, cause: str = "") -> str:
    """Why and where a solve ended without convergence."""
    reason = result.converged_reason + (f" ({cause})" if cause else "")
    if result.converged_reason not in REFINEMENT_FAILURES:
        last = result.history[-1] if result.history else {}
        where = f"in round {last['round']}" if "round" in last else "on the finest mesh"
        return (
            f"{reason} after {result.fine_iterations} iterations {where}, "
            f"with residual {result.residual:.1e}"
        )
    estimate = result.recovered_error_estimate
    return f"{reason} at {result.history[-1]['vertices']:,} vertices, with " + (
        "no error estimate yet" if estimate is None else f"an estimated error of {estimate:.1e}"
    )


def _convergence_error(result: ControlResult, cause: str) -> fd.ConvergenceError:
    error = fd.ConvergenceError(f"the control solve did not converge: {failure(result, cause)}")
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
        lines = [line for line in str(error).splitlines()[1:] if "() at " not in line]
        messages = [line.partition("] ")[2] for line in lines]
        cause = " ".join(filter(None, messages)) or str(error.__cause__ or error)
        names = ", ".join(name for name in options.chosen if name not in CONTROL)
        raise ValueError(
            f"solver_parameters: PETSc cannot solve with these options ({names}): {cause}"
        ) from error
