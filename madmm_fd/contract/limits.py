"""What the methods ask of a quadratic problem whose state has bounds at its nodes.

Their multiplier μ is a dual vector, and the adjoint solves K p = M (y_d − y) − μ.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.statement.nodes import Bounds


@dataclass(frozen=True)
class Penalty:
    """A quadratic term in the objective, with a part for the state at each node."""

    weights: Vector
    bound: Vector
    offset: Vector

    def force(self, state: Vector) -> Vector:
        """Its gradient."""
        return self.offset + self.weights * (state - self.bound)


@dataclass(frozen=True)
class Sensitivity:
    """Of a weighted sum of the state."""

    #: Its gradient by the control.
    slope: Vector
    #: What solving the state equation exactly would add to it.
    unsolved: float
    #: A control without a bound counts as bounded by this.
    far: float


class StateLimits(Protocol):
    #: They are infinite where no control can move the state.
    bounds: Bounds
    #: Each node's share of the domain.
    volumes: Vector
    #: Where the bounds meet, and the direct solver keeps the multiplier of that equation itself.
    is_pinned: np.ndarray | bool

    def size(self, state: Vector) -> Vector | float:
        """What a violation is measured against, at each node or at all. It is positive."""

    def sensitivity(self, iterate: Iterate, weights: Vector) -> Sensitivity | None:
        """None if it cannot prove anything."""

    def conflict_error(self, conflict: Vector) -> Exception:
        """For bounds that no control meets. On a coarser mesh it ends the work on that one only."""


class PenalisedLimits(StateLimits, Protocol):
    """What Newton's method needs beyond that."""

    #: About the objective's curvature when the state moves at one node alone.
    stiffness: Vector

    def size(self, state: Vector) -> float: ...

    def impose(self, penalty: Penalty) -> None:
        """Puts it in the adjoint equation of Newton's coupled solver, from its next `couple` on."""
