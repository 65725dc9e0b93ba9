"""ControlResult: what a solve returns, and what `load` reads back."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from os import PathLike

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from madmm_fd.base.annotation import unannotated
from madmm_fd.base.types import Expression, Measure, Parameters, Record, Unchecked
from madmm_fd.results import format_1, format_2, h5_file, paraview, posterior
from madmm_fd.results.constraints import Reported, Scope, as_attributes, fields_by_name
from madmm_fd.results.details import ControlDetails
from madmm_fd.results.h5_file import Contents
from madmm_fd.results.on_disk import column
from madmm_fd.results.parts import PerControl, listed, mesh_at
from madmm_fd.results.paths import SUFFIXES, replacing, writable
from madmm_fd.results.solution import Solution


@dataclass(repr=False, eq=False)
class Outcome:
    """The part of a result that the walk supplies. ControlResult explains each."""

    residual: float
    converged_reason: str
    iterations: int
    fine_iterations: int
    error_estimate: float | None
    optimality_gap: float | None
    history: list[Record]
    options: Parameters
    recovered_error_estimate: float | None = field(default=None, kw_only=True)


@dataclass(repr=False, eq=False)
class ControlResult(Outcome):
    """The answer of one solve. Later solves, and changes to the data, leave it as it is.

    Results come from `ControlSolver.solve` and from `load`. `result[u]` is the answer for the
    control u.

    Attributes
    ----------
    control
        A Function, exactly within its bounds at the nodes where it acts, and 0 at the others.
    state, adjoint
        Functions. The adjoint's sign makes the control the projection of adjoint/α. With
        experiments, they and `state_multiplier` are lists with an item for each.
    control_multiplier
        The Function adjoint − α control: the force that the bounds and the L¹ term balance.
    state_multiplier
        With bounds on the state, their price as a Cofunction: positive at the nodes where the upper
        bound is active, and negative where the lower is. Otherwise None.
    constraint_values, constraint_multipliers
        An item for each of `constraints`: two numbers for an integral, and for a formula a Function
        and a Cofunction. A multiplier is positive at the upper limit, and is the objective's fall
        for each unit that the limit rises. One that holds in each step has a list over the steps,
        and one that holds in each experiment a list over those, outermost.
    times
        For a problem over time, the end of each step; the functions above are then lists, with an
        item for each. Otherwise None.
    objective
        The objective's value.
    alpha, beta
        Their values in this solve.
    residual
        The control's relative L² error: a bound for a quadratic problem with α > 0, no prior and no
        constraints but the control's bounds, and otherwise an estimate. Under `control_stop paper`
        it is the paper's η.
    converged_reason
        Why the solve ended, such as "CONVERGED_RTOL".
    iterations, fine_iterations
        The iterations on all meshes, and on the finest.
    error_estimate
        The estimated L² discretisation error of `control`, or None if there is no estimate.
    recovered_error_estimate
        With `control_adapt_rtol`, the estimated L² distance of `recovered_control` from the answer
        of the continuous problem; otherwise None.
    optimality_gap
        For a quadratic problem with α = 0, a proven bound on how far `objective` is above the
        minimum; otherwise None.
    history
        A dictionary for each iteration.
    options
        The options in force, flat and without their prefix.
    """

    # With a list of controls, what belongs to a control is a list too.
    control: PerControl[fd.Function]
    state: fd.Function
    adjoint: fd.Function
    control_multiplier: PerControl[fd.Function]
    objective: float
    alpha: PerControl[float]
    beta: PerControl[float]
    _details: list[ControlDetails]
    state_multiplier: fd.Cofunction | None = None
    times: np.ndarray | None = None
    constraint_values: list[Unchecked] = field(default_factory=list, kw_only=True)
    constraint_multipliers: list[Unchecked] = field(default_factory=list, kw_only=True)
    _scopes: list[Scope] = field(default_factory=list, kw_only=True)
    # The user's own controls, unless the result was loaded, and their names.
    _keys: list[fd.Function] = field(default_factory=list)
    _names: list[str] | None = None
    # The mesh's coordinates at the time of the solve.
    _coordinates: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._coordinates = self.mesh.coordinates.dat.data_ro.copy()

    # Else Python would iterate by __getitem__.
    __iter__ = None

    def __getitem__(self, control: fd.Function | str) -> fd.Function | list[fd.Function]:
        """The answer for one of the problem's controls, which is given as its Function or by its
        name: a Function, or a list over the steps if it has a value in each."""
        index = self._index_of(control)
        in_steps = [own[index] for own in column(self._steps(), "controls")]
        return in_steps[0] if self.times is None or self._details[index].is_constant else in_steps

    def _index_of(self, control: fd.Function | str) -> int:
        if not isinstance(control, fd.Function | str):
            raise TypeError(
                f"a result takes a control's Function or name, not {type(control).__name__}"
            )
        ours = [own.name() for own in self._steps()[0].controls]
        if isinstance(control, str):
            name = control
        else:
            name, mesh = control.name(), control.function_space().mesh().unique()
            for index, key in enumerate(self._keys):
                if key is control:
                    return index
            # Only on another mesh, as after loading or refining, does the name stand in for it.
            if self._keys and mesh is self.mesh:
                raise KeyError(f"the Function {name!r} is not a control of this result's problem")
        names = self._names or ours
        if names.count(name) > 1:
            raise KeyError(f"{names.count(name)} controls have the name {name!r}")
        if name not in (*names, *ours):
            raise KeyError(f"no control has the name {name!r}; there are {', '.join(names)}")
        return (names if name in names else ours).index(name)

    @property
    def converged(self) -> bool:
        """Whether the solve met its stopping rule."""
        return self.converged_reason.startswith("CONVERGED")

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The finest mesh. With `control_adapt_rtol` it is a new one."""
        return self._details[0].active_set.function_space().mesh().unique()

    @property
    @unannotated
    def control_measure(self) -> Measure:
        """The measure over which the control acts."""
        return self._steps()[0].as_given([own.measure(self.mesh) for own in self._details])

    @property
    def recovered_control(self) -> Expression:
        """The pointwise projection of adjoint/α, as UFL. It converges at second order."""
        solution = self._steps()[0]
        return solution.as_given(solution.recovered(listed(self.alpha), listed(self.beta)))

    def _steps(self) -> Sequence[Solution]:
        """Of the first experiment."""
        return self._experiments()[0]

    def _experiments(self) -> list[Sequence[Solution]]:
        solution = Solution(
            controls=listed(self.control),
            control_multipliers=listed(self.control_multiplier),
            details=self._details,
            has_list=isinstance(self.control, list),
            state=self.state,
            adjoint=self.adjoint,
            state_multiplier=self.state_multiplier,
        )
        return [[solution]]

    @unannotated
    def save(self, path: str | PathLike[str]) -> None:
        """Writes the result to a file. Collective.

        Parameters
        ----------
        path
            Ends in .h5, for a file that `madmm_fd.load` reads, or in .pvd, for ParaView.
        """
        comm = self.mesh.comm
        target = writable(path, SUFFIXES, "path", comm)
        with mesh_as_solved(self), replacing(target, comm) as draft:
            if draft.suffix == ".h5":
                h5_file.write(self._contents(), draft)
            else:
                constraints = constraints_of(self)
                steps = (
                    self._by_name(experiments) | fields_by_name(constraints, step)
                    for step, experiments in enumerate(zip(*self._experiments()))
                )
                paraview.write(draft, steps, self.times, comm)

    def _by_name(self, experiments: Sequence[Solution]) -> dict[str, fd.Function]:
        if experiments_of(self) is None:
            return experiments[0].by_name()
        named = [own.by_name(f"_experiment_{index}") for index, own in enumerate(experiments)]
        return {name: function for own in named for name, function in own.items()}

    def _contents(self) -> Contents:
        record, count = {name: getattr(self, name) for name in _VALUES}, experiments_of(self)
        if self._names is not None:
            record["control_names"] = self._names
        # The oldest format that holds the result whole, so that older releases open it.
        constraints = constraints_of(self)
        is_plain = self.times is None and not count and not constraints
        if is_plain and format_1.can_hold(self._steps()[0], record):
            return format_1.stored(self._steps()[0], record)
        record["experiments"] = count
        return format_2.stored(self._experiments(), constraints, self.times, record)

    def __repr__(self) -> str:
        return (
            f"ControlResult({self.converged_reason}, objective={self.objective:.6g}, "
            f"residual={self.residual:.1e}, iterations={self.iterations})"
        )


@dataclass(repr=False, eq=False)
class ResultInLists(ControlResult):
    """A ControlResult over time or of several experiments."""

    _in_experiments: list[Sequence[Solution]] = field(kw_only=True)
    _has_experiments: bool = field(kw_only=True)

    @property
    def recovered_control(self) -> Expression:
        """The pointwise projection of adjoint/α, as UFL; over time, one for each step."""
        weights = listed(self.alpha), listed(self.beta)
        in_steps = [own.as_given(own.recovered(*weights)) for own in self._steps()]
        return in_steps[0] if self.times is None else in_steps

    def _experiments(self) -> list[Sequence[Solution]]:
        return self._in_experiments


def result_of(
    values: Record,
    solutions: Sequence[Solution],
    times: ArrayLike | None = None,
    experiments: int | None = None,
) -> ControlResult:
    """`values` are the attributes that are no functions. `solutions` has the steps of one
    experiment after another."""
    count, first = len(solutions) // (experiments or 1), solutions[0]
    groups = [solutions[start : start + count] for start in range(0, len(solutions), count)]

    def of_controls(name: str) -> Unchecked:
        in_steps = [first.as_given(own) for own in column(groups[0], name)]
        return in_steps[0] if times is None else in_steps

    def of_states(name: str) -> Unchecked:
        columns = [column(group, name) for group in groups]
        found = [own[0] for own in columns] if times is None else columns
        return found if experiments else found[0]

    values = {
        **values,
        "control": of_controls("controls"),
        "control_multiplier": of_controls("control_multipliers"),
        "state": of_states("state"),
        "adjoint": of_states("adjoint"),
        "_details": first.details,
    }
    if first.state_multiplier is not None:
        values["state_multiplier"] = of_states("state_multiplier")
    if times is not None:
        values["times"] = np.array(times, dtype=float)
    elif not experiments:
        return ControlResult(**values)
    return ResultInLists(**values, _in_experiments=groups, _has_experiments=bool(experiments))


def one_experiment(result: ControlResult, index: int) -> ControlResult:
    """As if there were no others."""
    values = {name: getattr(result, name) for name in _VALUES}
    values |= as_attributes([own.of_experiment(index) for own in constraints_of(result)])
    own = result_of(values, result._experiments()[index], result.times)
    own._coordinates = result._coordinates
    return own


def experiments_of(result: ControlResult) -> int | None:
    """Their number, if the problem had any."""
    has_any = isinstance(result, ResultInLists) and result._has_experiments
    return len(result._experiments()) if has_any else None


_VALUES = (*(entry.name for entry in fields(Outcome)), "objective", "alpha", "beta")


@unannotated
def load(
    path: str | PathLike[str], *, comm: MPI.Comm = fd.COMM_WORLD
) -> ControlResult | posterior.Posterior:
    """Reads a result or a posterior, which gets a mesh of its own. Collective.

    Parameters
    ----------
    path
        A .h5 file that their `save` wrote, on any number of ranks.
    comm
        The ranks to spread the mesh over.
    """
    with h5_file.reading(path, comm) as contents:
        if contents.version == posterior.VERSION:
            return posterior.loaded(contents)
        for later_addition in ("optimality_gap", "recovered_error_estimate"):
            contents.record.setdefault(later_addition, None)
        values = {name: contents.record[name] for name in _VALUES}
        record = contents.record
        steps = [format_1.loaded(contents)] if contents.version == 1 else format_2.loaded(contents)
        values["_names"] = record.get("control_names")
        values |= as_attributes(format_2.loaded_constraints(contents))
        return result_of(values, steps, record.get("times"), record.get("experiments"))


def constraints_of(result: ControlResult) -> list[Reported]:
    return list(
        map(Reported, result._scopes, result.constraint_values, result.constraint_multipliers)
    )


def details_of(result: ControlResult) -> list[ControlDetails]:
    return result._details


def mesh_as_solved(result: ControlResult) -> AbstractContextManager[None]:
    return mesh_at(result.mesh, result._coordinates)


def solutions_of(result: ControlResult, experiment: int = 0) -> Sequence[Solution]:
    """One for each step, and just one for a steady result."""
    return result._experiments()[experiment]
