"""What the steps on a model ask of a problem with constraints:  lower ≤ c(u) ≤ upper.

The entries of c are its *rows*, whatever they are: integrals, or values at nodes. Their multipliers
are *prices*, which are positive at an upper limit. With them, `evaluate` gives the gradient of the
Lagrangian j + (prices, c), and a model has that function's curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import Hessian, ReducedProblem
from madmm_fd.statement.nodes import Bounds
from madmm_fd.statement.state_bounds import bound_on, violation


class ConflictError(Exception):
    """No control meets the constraints of a model."""


@dataclass
class Standing:
    """The rows' values at one control, and what they are measured against."""

    comm: MPI.Comm
    values: Vector
    bounds: Bounds
    sizes: Vector
    #: The share of their sizes by which inexact solves may have moved the values.
    noise: float = 0.0

    @property
    def excess(self) -> Vector:
        """How far each is outside its limits, as a share of its size."""
        return violation(self.bounds, self.values) / self.sizes

    @property
    def violation(self) -> float:
        return max(largest(self.comm, self.excess), 0.0)

    def beyond(self, prices: Vector) -> Vector:
        """Where there is a price, the value less the limit that it belongs to."""
        return (self.values - bound_on(self.bounds, prices)) * (prices != 0)

    def mismatch(self, prices: Vector) -> float:
        """The violation, or the largest room that is left in a row with a price."""
        return max(self.violation, largest(self.comm, np.abs(self.beyond(prices)) / self.sizes))

    def slackness(self, prices: Vector) -> float:
        """A bound on how far the Lagrangian is from the objective."""
        return total(self.comm, np.abs(prices) @ np.abs(self.beyond(prices)))


class LinearisedRows(Protocol):
    """A model's Hessian H together with the derivative A of the rows.

    A *move* is one vector: the change of the control, that of the prices, and any `inner` unknowns,
    such as the changes of the state and the adjoint. Those have equations of their own, so an
    inexact solve leaves a residual, which the next one mends.
    """

    inner: int
    #: Whether any control moves the row.
    is_movable: np.ndarray
    #: About how far a unit price moves its row, if the neighbouring rows stay. It is positive.
    reach: Vector

    def apply(self, move: Vector) -> Vector:
        """(H δu + Aᵀ δprices,  A δu,  the inner residual)."""

    def values(self, move: Vector) -> Vector:
        """The second of those alone."""

    def transposed(self, prices: Vector) -> Vector:
        """Aᵀ prices."""

    def shifted(self, diagonal: Vector, give: Vector) -> Callable[[Vector, float], Vector]:
        """The inverse of `apply`, with `diagonal` added for the controls and `give` taken off for
        the prices. Where either is infinite it gives 0. It also takes a reduction."""

    def factorise(self, *, at_any_cost: bool) -> bool:
        """Gives up multigrid if factors are cheap, or to be had at all. Says whether it did."""


class Constraints(Protocol):
    #: Whether the rows are affine in the control.
    are_affine: bool
    #: Whether any model can take them, and not only an exact one.
    are_few: bool
    #: Each row's share of its constraint, and that constraint's index.
    shares: Vector
    owners: np.ndarray
    #: Whether the state's errors would be magnified: by rows at nodes, or by equations that
    #: repeat each other only for an exact state.
    needs_exact_states: bool

    def standing(self, iterate: Iterate) -> Standing:
        """At an iterate that has been evaluated."""

    def linearised(self, iterate: Iterate, hessian: Hessian) -> LinearisedRows: ...

    def conflict_error(self, blame: Vector, is_proven: bool) -> Exception:
        """From each row's share in a conflict. On a coarser mesh it ends the work there only."""


class ConstrainedProblem(ReducedProblem, Protocol):
    @property
    def constraints(self) -> Constraints: ...
