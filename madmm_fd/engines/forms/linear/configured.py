"""K by a Firedrake solver with the user's own `state_` options."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.parallel import length
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.defaults import STATE_MULTIGRID
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.linear.algebraic import smoothest_vectors
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators
from madmm_fd.engines.forms.step.step import Step
from madmm_fd.linear import matrices
from madmm_fd.linear.ksp import explain_failure
from madmm_fd.options import database
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Rounding, StateSolves

PREFIX = "state_"
# A solve that runs out of iterations has not failed, since it can be repeated.
_KSP_FAILURES = {
    reason: name
    for name, reason in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED") and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
}
# With one of these the user has chosen a solver. Other options only adjust the default one.
_CHOICES = ("pc_type", "ksp_type", "mat_type", "pmat_type")


@dataclass
class Choice:
    """The user's solver, as Firedrake takes it."""

    parameters: Parameters
    prefix: str
    appctx: Parameters | None
    #: The three kinds of null space, by the names of Firedrake's arguments.
    bases: Parameters
    #: Takes the name of a parameter that has been used.
    mark_read: Callable[[str], None]

    @property
    def is_complete(self) -> bool:
        return any(name in self.parameters for name in _CHOICES)

    @property
    def adjusts_factors(self) -> bool:
        """Whether some option is meant for a factorisation of K itself."""
        return any(name.startswith(("pc_factor_", "mat_mumps_")) for name in self.parameters)

    def solver_arguments(
        self, step: Step, *, is_linear: bool, transposed: bool = False
    ) -> Parameters:
        parameters = dict(self.parameters)
        if is_linear:
            # Newton's method is ours, and these equations are for its corrections.
            parameters = {
                n: v for n, v in parameters.items() if not n.startswith(("snes_", "npc_"))
            }
        if step.is_finest and step.forms.start.function_space() == step.space:
            right, near = self.bases["nullspace"], self.bases["near_nullspace"]
            left = self.bases["transpose_nullspace"] or right
        else:
            right, left = (_basis_on(step, step.null_vectors_of(side)) for side in (False, True))
            near = None
        if near is None and "gamg" in parameters.values() and len(step.space) == 1:
            near = _basis_on(step, matrices.orthonormal(step.comm, smoothest_vectors(step, 0)))
        return {
            "solver_parameters": parameters,
            "options_prefix": self.prefix,
            "appctx": dict(self.appctx or {}),
            "nullspace": left if transposed else right,
            "transpose_nullspace": right if transposed else left,
            "near_nullspace": near,
        }


def read_choice(options: Options, appctx: Parameters | None, bases: Parameters) -> Choice:
    parameters = {name.removeprefix(PREFIX): options.chosen[name] for name in options.under(PREFIX)}
    choice = Choice(
        parameters,
        options.prefix + PREFIX,
        appctx,
        bases,
        lambda name: options.mark_read(PREFIX + name),
    )
    if not choice.is_complete and any(name.endswith("pc_python_type") for name in parameters):
        # Firedrake's preconditioners find their forms through a Firedrake solver.
        choice.parameters = {**STATE_MULTIGRID, "mat_type": "aij", **parameters}
    for name in parameters:
        # PETSc notes which of the others its solvers read.
        if name.startswith(("snes_", "npc_")) or name.endswith("mat_type"):
            choice.mark_read(name)
    return choice


def _basis_on(step: Step, vectors: list[Vector]) -> fd.VectorSpaceBasis | None:
    if not vectors or len(step.space) > 1:
        return None
    functions = [arrays.write(fd.Function(step.space), vector) for vector in vectors]
    return fd.VectorSpaceBasis(functions, comm=step.comm)


class _OneWay:
    def __init__(self, step: Step, choice: Choice, moves: bool, transposed: bool) -> None:
        self._rhs, self._solution = fd.Cofunction(step.space.dual()), fd.Function(step.space)
        problem = fd.LinearVariationalProblem(
            fd.adjoint(step.jacobian) if transposed else step.jacobian,
            self._rhs,
            self._solution,
            bcs=step.dirichlet.homogeneous,
            constant_jacobian=not moves,
        )
        arguments = choice.solver_arguments(step, is_linear=True, transposed=transposed)
        # Preconditioners such as PCD read the state of the nonlinear problem here.
        arguments["appctx"].setdefault("state", step.forms.state if moves else self._solution)
        self.solver = fd.LinearVariationalSolver(problem, **arguments)
        self._mark_read, self._marked = choice.mark_read, set[str]()
        self.ksp = self.solver.snes.getKSP()
        # Else SNES drops what a solve has gained by the time it runs out of iterations.
        self.solver.snes.setMaxKSPFailures(2)
        self._own_rtol = self.ksp.getTolerances()[0]

    def solve(self, rhs: Vector, reduction: float) -> Vector:
        """To the user's own tolerance, unless `reduction` is looser."""
        self.ksp.setTolerances(rtol=max(self._own_rtol, reduction))
        arrays.write(self._rhs, rhs)
        arrays.write(self._solution, 0.0)
        try:
            # Some of Firedrake's preconditioners leave options of their own in the database.
            with database.changed({}, []):
                self.solver.solve()
            cause = _KSP_FAILURES.get(self.ksp.getConvergedReason())
        except fd.ConvergenceError as error:
            cause = " ".join(str(error).split("Reason:")[-1].split())
        if cause:
            explain_failure(self.ksp)
            raise LinearSolveError(f"the state_ solver failed: {cause}")
        for name in internals.used_options(self.solver) - self._marked:
            self._mark_read(name)
            self._marked.add(name)
        return arrays.read(self._solution)


class ConfiguredSolver:
    """The transpose gets a solver of its own, since few preconditioners can be transposed."""

    description = "a Firedrake solver with the state_ options"

    def __init__(self, operators: StateOperators, choice: Choice, moves: bool) -> None:
        self._operators, self._step = operators, operators.step
        self._choice, self._moves, self.iterations = choice, moves, 0
        self._forward = _OneWay(self._step, choice, moves, transposed=False)
        # Whether the solver has been slow, so that a loose solve may hide a large error.
        self._is_slow = self._has_warned = False
        self._backward: _OneWay | None = None

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        step, operator = self._step, self._operators.matrix_free
        way = self._transposed_way() if transposed else self._forward
        apply = operator.transposed if transposed else operator
        values, residual, before = np.zeros(step.size), rhs, self.iterations
        first = size = length(step.comm, rhs)
        enough, safety = StateSolves.enough_configured, StateSolves.configured_safety
        for _ in range(StateSolves.most_passes):
            loosest = enough if self._is_slow else StateSolves.loosest_configured
            wanted = first * min(reduction, loosest)
            if size <= wanted:
                return Solved(values, safety * size / first if first else 0.0)
            asked = 0.0 if self._is_slow else wanted / size / StateSolves.configured_margin
            # Of norm one, so that absolute tolerances mean nothing.
            change = size * way.solve(residual / size, asked)
            values += step.without_null_part(change * step.dirichlet.is_free, transposed)
            self.iterations += max(way.ksp.getIterationNumber(), 1)
            residual = step.equations_of(rhs - apply(values), transposed)
            size = length(step.comm, residual)
            if not size < StateSolves.diverged * first:
                break
            digits = np.log10(first / max(size, np.finfo(float).eps * first))
            self._watch_pace((self.iterations - before) / max(digits, 1))
        if size <= enough * first:
            return Solved(values, safety * size / first)
        raise LinearSolveError(f"the state_ solver leaves {size / first:.1e} of its residual")

    def _watch_pace(self, iterations_a_digit: float) -> None:
        self._is_slow |= iterations_a_digit > StateSolves.slow
        if iterations_a_digit > StateSolves.very_slow and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the state_ solver takes {iterations_a_digit:.0f} iterations for each digit, so "
                "its preconditioner makes this solve slow; change state_pc_type",
                stacklevel=2,
            )

    def view(self, viewer: PETSc.Viewer) -> None:
        self._forward.ksp.view(viewer)

    def _transposed_way(self) -> _OneWay:
        if self._backward is None:
            if not self._moves and self._is_symmetric():
                self._backward = self._forward
            else:
                self._backward = _OneWay(self._step, self._choice, self._moves, transposed=True)
        return self._backward

    def _is_symmetric(self) -> bool:
        step, operator = self._step, self._operators.matrix_free
        probe = step.equations_of(np.random.default_rng(step.comm.rank).normal(size=step.size))
        image = operator(probe)
        difference = length(step.comm, image - operator.transposed(probe))
        return difference <= Rounding.asymmetric_operator * length(step.comm, image)
