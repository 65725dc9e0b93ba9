"""What the methods ask of an engine beyond `subproblem`, when the state has bounds at its nodes.

Their multiplier μ is a dual vector, and the adjoint solves K p = M (y_d − y) − μ.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.contract.subproblem import FactorisableSubproblem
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


class StateLimits(Protocol):
    #: The nodes that no boundary condition fixes. At the others the bounds are infinite.
    free: np.ndarray
    bounds: Bounds
    #: Each node's share of the domain.
    volumes: Vector
    #: About the objective's curvature when the state moves at one node alone.
    stiffness: Vector

    def size(self, state: Vector) -> float:
        """What a violation is measured against. It is positive."""

    def impose(self, penalty: Penalty) -> None:
        """Puts it in the adjoint equation of Newton's coupled solver, from its next `couple` on."""

    def potential(self, force: Vector) -> Vector | None:
        """K⁻¹ force, accurately. None if the solver fails."""

    def conflict_error(self, conflict: Vector) -> Exception:
        """For bounds that no control meets. On a coarser mesh it ends the work on that one only."""


class ConstrainedSubproblem(FactorisableSubproblem, Protocol):
    @property
    def limits(self) -> StateLimits: ...
