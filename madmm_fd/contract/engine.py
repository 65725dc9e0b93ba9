"""What the solver, the walk and the tables ask of an engine."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base.types import Expression, Parameters, Vector
from madmm_fd.contract.distance import Check, Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.options.chosen import Options
from madmm_fd.results.posterior import Posterior
from madmm_fd.results.result import ControlResult, Outcome

#: The quadrature degree for the error of a control.
ERROR_DEGREE = 6


class CoarseMeshes(Enum):
    """What a `control_type` does before it reaches the finest mesh."""

    SOLVE = auto()
    STEP_ONCE = auto()
    SKIP = auto()


@dataclass
class SpaceValues:
    """A view of those entries of a vector that lie in one space, which is not mixed."""

    space: fd.FunctionSpace
    #: One for each time step or experiment.
    rows: np.ndarray
    #: Which of this rank's entries of the space a row has, if not all.
    entries: np.ndarray | None = None


class Checker(Protocol):
    """Solves for y and p accurately, for a method whose own solves are inexact."""

    @property
    def is_healthy(self) -> bool:
        """Whether the inexact solves have given no cause for doubt."""

    def check(self, iterate: Iterate) -> Check:
        """Improves y and p in place, and measures the distance again."""

    def for_zero(self, iterate: Iterate) -> "Checker":
        """A checker that leaves the zeros of z as they are."""


class Iteration(Protocol):
    """A method at work on one mesh."""

    #: "admm" or "newton", and the name that the monitor shows.
    phase: str
    name: str

    @property
    def linear_iterations(self) -> int:
        """A running total."""

    @property
    def checker(self) -> Checker | None:
        """None if the distance that a step reports needs no check."""

    def step(self, iterate: Iterate, count: int) -> Distance:
        """Does iteration `count`, from 1 and over all meshes, in place."""

    def parameters(self) -> dict[str, object]:
        """What `control_view` lists."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Shows the linear solver."""


class Stage(Protocol):
    """The problem on one mesh, with the present data."""

    @property
    def comm(self) -> MPI.Comm: ...

    @property
    def mesh(self) -> fd.MeshGeometry: ...

    @property
    def label(self) -> float:
        """The mesh's index in the user's hierarchy."""

    @property
    def dofs(self) -> int:
        """The state's unknowns, without those that boundary conditions fix."""

    @property
    def halvings(self) -> int | None:
        """How often every cell of the mesh before was halved; None if not all alike."""

    def zero(self) -> Iterate:
        """The start on the first mesh."""

    def blank(self, phase: str) -> Iterate:
        """A start to be filled from a checkpoint, which was written in this phase."""

    def control_parts(self, control: Vector) -> list[SpaceValues]: ...

    def state_parts(self, state: Vector) -> list[SpaceValues]:
        """There are none if the states are on disk."""

    def price_parts(self, prices: Vector) -> list[SpaceValues]: ...

    def start_alone(self) -> Iterate | None:
        """After a failure, a start that owes nothing to coarser meshes, which are then left out.

        None if the start cannot be to blame.
        """

    def prolonged(self, coarse: Iterate) -> Iterate:
        """An iterate of the stage before, on this mesh. It is linear in `coarse`."""

    def fit(self, iterate: Iterate) -> None:
        """Imposes the bounds and the boundary values, and sets u = z."""

    def clip(self, control: Vector) -> None:
        """Imposes the bounds."""

    def norm(self, control: Vector) -> float: ...

    def iteration(self, residual: float) -> Iteration:
        """The method for the next step, given the residual of the last."""

    def parameters(self) -> dict[str, object]:
        """What `control_view` lists."""


class Engine(Protocol):
    """One problem under one set of options, with the set-up that its solves share."""

    #: The default options of its linear solvers, as far as they are in force.
    defaults: Parameters

    @property
    def has_coarser_mesh(self) -> bool: ...

    def refresh(self) -> Hashable:
        """Reads and checks the live data. The value returned changes whenever they have."""

    def stages(self) -> Sequence[Stage]:
        """For one solve, from the coarsest mesh to the finest."""

    def check_gradient(self) -> list[str]:
        """The lines that `control_check_gradient` prints."""

    def guess(self, result: ControlResult) -> Iterate | None:
        """A start on the finest mesh from another solve's result, if it is of any use."""

    def result(self, iterate: Iterate, outcome: Outcome) -> ControlResult:
        """Ends a solve. Raises ValueError for a converged answer that fails a last check."""

    def snapshot(self, iterate: Iterate, outcome: Outcome) -> ControlResult:
        """A result from an iterate on the finest mesh, while the solve goes on."""

    def posterior(self, result: ControlResult) -> Posterior:
        """After `refresh`."""

    def discard(self) -> None:
        """Drops the set-up, which an error may have left half made."""


class Backend(Protocol):
    """A checked problem, before any options."""

    @property
    def dofs(self) -> int: ...

    def engine(self, options: Options, appctx: Parameters | None) -> Engine: ...

    def distance(self, first: Expression, second: Expression) -> float:
        """The L² distance of two controls."""

    def lifted(self, function: Expression) -> Expression:
        """A function from a coarser mesh of the domain, on the finest."""
