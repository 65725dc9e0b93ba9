"""What ADMM, Newton's method and the interior point method ask of a problem. They

    minimise  ½‖S u − y_d‖² + α/2 ‖u‖² + g(u)

where S maps a control to its state, and g holds the bounds and the L¹ term. The adjoint p is
S*(y_d − S u), so the smooth part has the gradient α u − p. Such a problem is a ControlProblem on
one mesh, or a model of any other objective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.contract.limits import PenalisedLimits, StateLimits
from madmm_fd.options.settings import Settings


class Controls(Protocol):
    """The control's space with its mass matrix M, and g(u) = β Σ wᵢ |uᵢ| within the bounds."""

    comm: MPI.Comm
    lower: Vector
    upper: Vector
    #: The lumped mass W, and its inverse. Both are 0 at nodes outside the control's region.
    lumped: Vector
    inverse_lumped: Vector
    #: The spectrum of W⁻¹M reaches from here to 1.
    lowest_mass_eigenvalue: float

    @property
    def costs(self) -> Vector:
        """β wᵢ."""

    def mass(self, values: Vector) -> Vector: ...

    def norm(self, values: Vector) -> float: ...

    def lumped_square(self, values: Vector, minus: Vector | None = None) -> float:
        """This rank's part of Σ Wᵢ (valuesᵢ − minusᵢ)²."""

    def shrink_and_clip(self, values: Vector, threshold: Vector | float) -> Vector:
        """Moves values toward 0 by the threshold and then into the bounds, in place."""

    def project(self, values: Vector, step: float, z: Vector, reduction: float) -> Vector:
        """Moves z, in place, toward the minimiser of ½‖z − values‖² + step g(z).

        Its error shrinks by `reduction`. M is not diagonal, so a clip would not do.
        """

    def unbalanced(self, force: Vector, z: Vector) -> float:
        """This rank's part of the squared distance from a dual vector to ∂g(z)."""


@dataclass(frozen=True)
class Response:
    """A linear map from a change in p to γ times the change in u that follows it.

    For preconditioners, `shares` is about its diagonal: a number or a truth value at each node.
    """

    apply: Callable[[Vector], Vector]
    shares: Vector


class LinearSolver(Protocol):
    @property
    def iterations(self) -> int:
        """A running total."""

    def view(self, viewer: PETSc.Viewer) -> None: ...


class CoupledSolver(LinearSolver, Protocol):
    """Solves the state and adjoint equations together, while u follows p."""

    @property
    def is_healthy(self) -> bool:
        """Whether a small residual is likely to mean a small error."""

    def couple(self, gamma: float, response: Response | None = None) -> None:
        """From now on a change δp moves u by δp/γ, or by response(δp)/γ. γ must be finite."""

    def solve(self, iterate: Iterate, *, share_of_data: float | None = None) -> Correction:
        """An inexact solve. Its residual is below that share of the right-hand side, if given."""

    def check(self, iterate: Iterate) -> Correction:
        """An accurate solve."""


class DirectSolver(LinearSolver, Protocol):
    """Solves with the Hessian α M + S*S plus a diagonal."""

    def set_diagonal(self, diagonal: Vector, of_state: Vector | None = None) -> None:
        """Where it is infinite, u stays as it is. `of_state` is added to the state's Hessian."""

    def solve(self, iterate: Iterate, force: Vector, on_state: Vector | None = None) -> Correction:
        """The response to a force on the control. It also mends the equations of y and p.

        `on_state` is the whole force on the state, in place of any that p has felt so far.
        """

    def follow(self, iterate: Iterate, on_state: Vector | None = None) -> None:
        """Solves for the y and p of the iterate's u, in place."""


@dataclass
class Equations:
    """The state and the adjoint equation's residuals, or their data, as dual vectors."""

    state: Vector
    adjoint: Vector


class QuadraticProblem(Protocol):
    alpha: float
    #: ‖S‖.
    operator_norm: float
    settings: Settings
    #: The lumped mass of the region where the state is observed.
    state_weights: Vector

    @property
    def controls(self) -> Controls: ...

    @property
    def limits(self) -> StateLimits | None:
        """If the state has bounds."""

    def gradient(self, iterate: Iterate) -> Vector:
        """Of the smooth part at u, as a dual vector."""

    def data_size(self, iterate: Iterate) -> float:
        """The size of the state and of its target, in the objective's norm."""

    def state_norm(self, state: Vector) -> float: ...

    def coupled_solver(self, *, for_newton: bool) -> CoupledSolver: ...

    def direct_solver(self) -> DirectSolver: ...


class PdeProblem(QuadraticProblem, Protocol):
    """One whose y and p are unknowns of their own, which solve their equations only in the end."""

    #: ‖y_d‖.
    target_norm: float

    @property
    def limits(self) -> PenalisedLimits | None: ...

    @property
    def factorisation_cost(self) -> float | None:
        """Of `direct_solver`, in iterations of a coupled one. None if it is too large to choose."""

    def loads(self) -> Equations:
        """The right-hand sides M f and M y_d, at the free nodes."""

    def residuals(self, iterate: Iterate) -> Equations: ...

    def objective(self, iterate: Iterate) -> float:
        """At z."""

    def reset(self, iterate: Iterate) -> None:
        """To zero, as far as the bounds and the boundary values allow."""
