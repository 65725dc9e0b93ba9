"""ControlResult: what a solve returns, and what `load` reads back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import TypeAlias, TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from madmm_fd.base.annotation import unannotated
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Measure, Parameters, Record
from madmm_fd.results import checkpoint, format_1, format_2, paraview
from madmm_fd.results.checkpoint import Contents
from madmm_fd.results.details import ControlDetails
from madmm_fd.results.paths import replacing, writable
from madmm_fd.results.solution import Solution

SUFFIXES = (".h5", ".pvd")

Item = TypeVar("Item")
#: One for a single control, and a list for a list of them.
PerControl: TypeAlias = Item | list[Item]


def listed(items: PerControl[Item]) -> list[Item]:
    return list(items) if isinstance(items, list | tuple) else [items]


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

    Results come from `ControlSolver.solve` and from `load`.

    Attributes
    ----------
    control
        A Function, exactly within its bounds at the nodes where it acts, and 0 at the others.
    state, adjoint
        Functions. The adjoint's sign makes the control the projection of adjoint/α.
    control_multiplier
        The Function adjoint − α control: the force that the bounds and the L¹ term balance.
    state_multiplier
        With bounds on the state, their price as a Cofunction: positive at the nodes where the upper
        bound is active, and negative where the lower is. Otherwise None.
    times
        For a problem over time, the end of each step; the functions above are then lists, with an
        item for each. Otherwise None.
    objective
        The objective's value.
    alpha, beta
        Their values in this solve.
    residual
        A bound on the control's relative L² error. Under `control_stop paper` it is the paper's η.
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
        With α = 0, a proven bound on how far `objective` is above the minimum; otherwise None.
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
    # The mesh's coordinates at the time of the solve.
    _coordinates: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._coordinates = self.mesh.coordinates.dat.data_ro.copy()

    @property
    def converged(self) -> bool:
        """Whether the solve met its stopping rule."""
        return self.converged_reason.startswith("CONVERGED")

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The finest mesh. With `control_adapt_rtol` it is a new one."""
        return self._steps()[0].mesh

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

    def _steps(self) -> list[Solution]:
        solution = Solution(
            controls=listed(self.control),
            control_multipliers=listed(self.control_multiplier),
            details=self._details,
            has_list=isinstance(self.control, list),
            state=self.state,
            adjoint=self.adjoint,
            state_multiplier=self.state_multiplier,
        )
        return [solution]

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
                checkpoint.write(self._contents(), draft)
            else:
                steps = (own.by_name() for own in self._steps())
                paraview.write(draft, steps, self.times, comm)

    def _contents(self) -> Contents:
        steps, record = self._steps(), {name: getattr(self, name) for name in _VALUES}
        # The oldest format that holds the result whole, so that older releases open it.
        if self.times is None and format_1.can_hold(steps[0], record):
            return format_1.stored(steps[0], record)
        return format_2.stored(steps, self.times, record)

    def __repr__(self) -> str:
        return (
            f"ControlResult({self.converged_reason}, objective={self.objective:.6g}, "
            f"residual={self.residual:.1e}, iterations={self.iterations})"
        )


@dataclass(repr=False, eq=False)
class ResultOverTime(ControlResult):
    """A ControlResult whose functions are lists, with an item for each of `times`."""

    _solutions: list[Solution] = field(kw_only=True)

    @classmethod
    def of(cls, values: Record, times: ArrayLike, solutions: list[Solution]) -> "ResultOverTime":
        """`values` are the attributes that are no functions."""
        prices = [own.state_multiplier for own in solutions]
        return cls(
            **values,
            control=[own.as_given(own.controls) for own in solutions],
            state=[own.state for own in solutions],
            adjoint=[own.adjoint for own in solutions],
            control_multiplier=[own.as_given(own.control_multipliers) for own in solutions],
            state_multiplier=None if prices[0] is None else prices,
            times=np.array(times, dtype=float),
            _details=solutions[0].details,
            _solutions=list(solutions),
        )

    @property
    def recovered_control(self) -> list[Expression]:
        """For each step, the pointwise projection of adjoint/α, as UFL."""
        weights = listed(self.alpha), listed(self.beta)
        return [own.as_given(own.recovered(*weights)) for own in self._solutions]

    def _steps(self) -> list[Solution]:
        return self._solutions


_VALUES = (*(entry.name for entry in fields(Outcome)), "objective", "alpha", "beta")


@unannotated
def load(path: str | PathLike[str], *, comm: MPI.Comm = fd.COMM_WORLD) -> ControlResult:
    """Reads a result, which gets a mesh of its own. Collective.

    Parameters
    ----------
    path
        A .h5 file that `ControlResult.save` wrote, on any number of ranks.
    comm
        The ranks to spread the mesh over.
    """
    with checkpoint.reading(path, comm) as contents:
        for later_addition in ("optimality_gap", "recovered_error_estimate"):
            contents.record.setdefault(later_addition, None)
        values = {name: contents.record[name] for name in _VALUES}
        steps = [format_1.loaded(contents)] if contents.version == 1 else format_2.loaded(contents)
        if (times := contents.record.get("times")) is not None:
            return ResultOverTime.of(values, times, steps)
        (solution,) = steps
        return ControlResult(
            **values,
            control=solution.as_given(solution.controls),
            state=solution.state,
            adjoint=solution.adjoint,
            control_multiplier=solution.as_given(solution.control_multipliers),
            state_multiplier=solution.state_multiplier,
            _details=solution.details,
        )


def details_of(result: ControlResult) -> list[ControlDetails]:
    return result._details


@contextmanager
def mesh_as_solved(result: ControlResult) -> Iterator[None]:
    """For the block, puts a mesh that has moved back where the result was solved. Collective."""
    coordinates = result.mesh.coordinates.dat
    if not anywhere(result.mesh.comm, coordinates.data_ro != result._coordinates):
        yield
        return
    present = coordinates.data_ro.copy()
    try:
        coordinates.data[...] = result._coordinates
        yield
    finally:
        coordinates.data[...] = present


def solutions_of(result: ControlResult) -> list[Solution]:
    """One for each step, and just one for a steady result."""
    return result._steps()
