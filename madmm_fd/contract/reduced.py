"""What the steps on a model ask of an engine that can only solve the state equation. On one mesh:

    minimise  j(u) + g(u)

where j is the smooth objective with the state eliminated, and g holds the bounds and the L¹ term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from firedrake.petsc import PETSc

from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import Controls
from madmm_fd.options.settings import Settings


class StateEquationError(Exception):
    """The state equation has no solution that Newton's method can find, for this control."""


def not_convex(eigenvalue: float) -> ValueError:
    """For a quadratic objective."""
    return ValueError(
        "the objective is not convex: with the state eliminated, its Hessian has an "
        f"eigenvalue of about {eigenvalue:.2g}. Check the signs in J, or raise alpha"
    )


class ReducedControls(Controls, Protocol):
    """Several controls in one vector. M weighs each by its share of the largest α."""

    #: So that the quadratic cost is α/2 ‖u‖², or 0 if a control has none.
    alpha: float

    def riesz(self, force: Vector, start: Vector, reduction: float) -> Vector:
        """M⁻¹ force, by shrinking the error of a start."""

    def descend(self, values: Vector, gradient: Vector, z: Vector) -> None:
        """Moves z, in place, toward the least (gradient, z) + α/2 ‖z − values‖² + g(z)."""

    def distance_to_balance(self, force: Vector, z: Vector) -> float:
        """A bound on the distance from a dual vector to ∂g(z), in the norm of M⁻¹."""

    def least_size(self, z: Vector) -> float:
        """The norm of the smallest control, so that a tolerance holds for each."""

    def largest_change(self, change: Vector, z: Vector) -> float:
        """The largest norm of a control's change, relative to that control, times `least_size`."""


@dataclass
class Gradient:
    """j′ as a dual vector, and an estimate of the error that inexact solves left in it."""

    values: Vector
    error: Vector


class Hessian(Protocol):
    """A convex model H of j″."""

    #: Whether it comes from this mesh, and whether `shifted` is by a factorisation.
    is_exact: bool
    is_factorised: bool
    #: Whether it is α M plus a part that smooths, and whether `penalised` may be called.
    suits_admm: bool
    #: Whether `shifted` stays cheap however small α is.
    suits_newton: bool
    #: Whether `penalised` iterates too, with a sweep through time for each product.
    is_by_sweeps: bool
    #: The largest eigenvalue of what the state adds, which is ‖S‖² for tracking.
    highest: float
    #: A lower bound on the eigenvalues of j″ itself, or 0 if none is known.
    modulus: float

    def apply(self, change: Vector) -> Vector: ...

    def through_state(self, change: Vector) -> Vector:
        """The same without the control's own cost."""

    def shifted(self, diagonal: Vector, reduction: float) -> Callable[[Vector], Vector]:
        """(H + diagonal)⁻¹, to that accuracy. Where the diagonal is infinite, it gives 0."""

    def preconditioner(self, diagonal: Vector) -> Callable[[Vector], Vector]:
        """The same for a cheap part of H."""

    def penalised(self, sigma: float) -> Callable[[Vector], Vector]:
        """(H + σ M)⁻¹ M."""

    def on_face(self, is_free: Vector) -> "Hessian | None":
        """A truer model, if there is one that is convex while only these entries move."""


class ReducedProblem(Protocol):
    settings: Settings
    #: Whether the state is affine in u, whether j is quadratic too, and whether every control that
    #: is a field has a cost.
    is_affine: bool
    is_quadratic: bool
    has_cost: bool
    #: With a prior, the eigenvalues of j″ span so many orders that a gradient's norm says little.
    has_prior: bool

    @property
    def controls(self) -> ReducedControls: ...

    @property
    def linear_iterations(self) -> int:
        """A running total."""

    @property
    def wants_secants(self) -> bool:
        """Whether the last model was the control's own cost alone, since j″ is of little use."""

    @property
    def has_other_start(self) -> bool:
        """Whether the start came from a coarser mesh, so that the user's own is left to try."""

    def evaluate(self, iterate: Iterate, reduction: float) -> Gradient:
        """Shrinks the errors of y and p for the control z, or raises StateEquationError."""

    def evaluate_start(self, iterate: Iterate, reduction: float) -> Gradient:
        """The same for the first iterate on this mesh, which may be poor."""

    def objective(self, iterate: Iterate) -> float:
        """j + g."""

    def data_size(self, iterate: Iterate) -> float:
        """The size of the state and its misfit, in the objective's norm."""

    def model(self, iterate: Iterate, gradient: Gradient) -> Hessian:
        """The same object as before, for as long as it serves."""

    def rough_curvature(self, iterate: Iterate) -> Callable[[Vector], Vector] | None:
        """A cheap estimate of what the state adds to j″, for a model that has none of it."""

    def improve_model(self, spent: float) -> bool:
        """Takes later models from a finer mesh, if that costs less than so many iterations.

        An exact model gives way to that of Gauss and Newton, in case it was not convex after all.
        Returns whether anything changes.
        """

    def way_down(self, iterate: Iterate, is_free: Vector, *, at_any_cost: bool) -> Vector | None:
        """A change of the free entries along which j curves downward, if one can be found.

        That takes the exact Hessian. Unless `at_any_cost`, it is used only where it is at hand.
        """

    def view(self, viewer: PETSc.Viewer) -> None: ...
