"""`table`: every method on every mesh."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral

import firedrake as fd
from petsctools import flatten_parameters

from madmm_fd.adapt.refusals import require_refinable
from madmm_fd.base.types import Parameters, Record, Unchecked
from madmm_fd.meshes import memory
from madmm_fd.methods.registry import method_named
from madmm_fd.options.chosen import Options, is_report
from madmm_fd.options.viewers import one_run
from madmm_fd.problems.elliptic import ControlProblem
from madmm_fd.problems.problem import Problem, backend_of, statement_of
from madmm_fd.results.result import ControlResult
from madmm_fd.solve.monitor import logger
from madmm_fd.tables import adaptive, timed_solve
from madmm_fd.tables.error_table import Table
from madmm_fd.tables.timed_solve import Reference

Method = Callable[[Problem], Unchecked]


@dataclass
class _BuiltIn:
    parameters: Parameters

    def __call__(self, problem: Problem) -> ControlResult:
        return timed_solve.solve(problem, self.parameters, solver=timed_solve.TableSolver)


@one_run()
def table(
    problem: Callable[[int], Problem],
    levels: int,
    *,
    types: Iterable[str] | Mapping[str, Unchecked] | None = None,
    solver_parameters: Parameters | None = None,
    on_row: Callable[[Record], None] | None = None,
) -> Table:
    """Solves problem(0) … problem(levels) by each method, and returns a Table. Collective.

    Without an exact control, the finest mesh is solved first, for reference. A method with
    `control_adapt_rtol` gets a row for each round, from the coarsest mesh of problem(levels) on.

    Parameters
    ----------
    problem
        A function from a number of refinements to a ControlProblem or its like.
    levels
        The most refinements.
    types
        A list of values of `control_type`, or a dictionary from names to methods. A method is a
        `control_type`, a dictionary laid over `solver_parameters`, or a function of the problem
        that returns the control, or the list of them, or an object with a `control`. By default,
        the `control_type` in force.
    solver_parameters
        Options for every solve, as for ControlSolver.
    on_row
        A function that gets each row as it finishes.
    """
    if not callable(problem):
        raise TypeError(
            "problem must be a function from levels to a ControlProblem, "
            f"not {type(problem).__name__}"
        )
    if isinstance(levels, bool) or not isinstance(levels, Integral) or levels < 0:
        raise ValueError(f"levels must be an integer that is not negative, not {levels!r}")
    methods = _methods(types, solver_parameters)
    # This one pays for compiling the kernels, so that the first row does not.
    trial, _ = timed_solve.build(problem, 0)
    _require_room(problem, trial, levels)
    _require_methods_to_apply(methods, trial)
    adapting = {
        name: method.parameters
        for name, method in methods.items()
        if isinstance(method, _BuiltIn) and adaptive.is_asked_for(method.parameters)
    }
    uniform = {name: method for name, method in methods.items() if name not in adapting}
    rows: list[Record] = []

    def add(row: Record) -> None:
        rows.append(row)
        if on_row:
            on_row(row)

    if adapting:
        require_refinable(statement_of(trial))
    reference = finest = None
    if uniform and trial.exact_control is None and levels:
        if trial.mesh.comm.rank == 0:
            logger.info("solving level %d first, as the reference for errors", levels)
        finest = timed_solve.build(problem, levels)
        reference = _reference(finest[0], solver_parameters)
    for level in range(levels + 1) if uniform else [levels]:
        built, mesh_seconds = (
            finest if finest and level == levels else timed_solve.build(problem, level)
        )
        for name, method in uniform.items():
            row, _ = timed_solve.measure(name, method, built, level, mesh_seconds, reference)
            if level:
                coarser = rows[-len(uniform)]
                row["eoc"], row["recovered_eoc"] = (
                    _order(coarser, row, key) for key in ("error", "recovered_error")
                )
            add(row | adaptive.added_columns(built) if adapting else row)
    for name, parameters in adapting.items():
        adaptive.measure_rounds(name, parameters, built, mesh_seconds, add)
    return Table(rows, comm=trial.mesh.comm)


def _reference(finest: Problem, parameters: Parameters | None) -> Reference | None:
    result = timed_solve.solve(finest, _reference_options(parameters), "reference_")
    if result.converged:
        return Reference(finest, result)
    warnings.warn(
        f"the table has no errors: the reference solve ended with {result.converged_reason}; "
        "its options have the prefix reference_",
        stacklevel=3,
    )
    return None


def _require_room(problem: Callable[[int], Problem], coarsest: Problem, levels: int) -> None:
    try:
        memory.require_room(coarsest.mesh, levels)
    except ValueError:
        # That estimate is for uniform refinement, and local refinement grows more slowly.
        cells = [fd.FunctionSpace(built.mesh, "DG", 0).dim() for built in (coarsest, problem(1))]
        if cells[1] >= cells[0] * 2**coarsest.mesh.topological_dimension:
            raise


def _require_methods_to_apply(methods: Mapping[str, Method], trial: Problem) -> None:
    """Before the reference solve, which may be long. Every method applies to a ControlProblem."""
    if not isinstance(trial, ControlProblem):
        for method in methods.values():
            if isinstance(method, _BuiltIn):
                backend_of(trial).engine(Options(method.parameters, ""), None)


def _reference_options(parameters: Parameters | None) -> Parameters:
    """With the user's solver for the state, since the default one may not fit in memory."""
    chosen = Options(parameters, "").chosen
    names = [name for name in chosen if name.startswith("state_") and not is_report(name)]
    return {"control_rtol": 1e-7, **{name: chosen[name] for name in names}}


def _methods(types: Unchecked, parameters: Parameters | None) -> dict[str, Method]:
    if types is None:
        types = [Options(parameters, "").settings.type]
    if not isinstance(types, Mapping):
        types = {name: name for name in ([types] if isinstance(types, str) else types)}
    if not types:
        raise ValueError("types must name at least one method")
    methods = {}
    for name, method in types.items():
        if isinstance(method, str):
            method = {"control_type": method}
        if isinstance(method, Mapping):
            own = flatten_parameters(dict(method))
            merged = {**flatten_parameters(parameters or {}), **own}
            actual = Options(merged, "").settings.type
            method_named(actual)
            if own.get("control_type", actual) != actual:
                raise ValueError(
                    f"types: -control_type {actual} on the command line would override {name}"
                )
            method = _BuiltIn(merged)
        if not callable(method):
            raise TypeError(
                f"types: {name} must be a control_type, a dictionary of options or a function"
            )
        methods[str(name)] = method
    return methods


def _order(coarse: Record, fine: Record, key: str) -> float | None:
    if (
        not (coarse[key] and fine[key] and coarse["converged"] and fine["converged"])
        or coarse["h"] == fine["h"]
    ):
        return None
    return math.log(coarse[key] / fine[key]) / math.log(coarse["h"] / fine["h"])
