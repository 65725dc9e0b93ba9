"""What all methods for a quadratic problem share."""

from abc import ABC, abstractmethod

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.engine import Checker, CoarseMeshes
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import Controls, LinearSolver, QuadraticProblem
from madmm_fd.methods.quadratic.feasibility import Feasibility


def free_nodes(controls: Controls, z: Vector) -> np.ndarray:
    """Those that are neither on a bound nor at the L¹ term's kink."""
    return (z > controls.lower) & (z < controls.upper) & ((z != 0) | (controls.costs == 0))


class Method(ABC):
    """An iteration on one mesh. `madmm_fd.contract.engine.Iteration` says what each part is for."""

    phase = name = "admm"
    coarse_meshes = CoarseMeshes.SKIP
    #: Whether Newton's method and the interior point method may take over from this one.
    has_finish = False
    #: Whether an iterate holds M λ in place of λ.
    has_dual_multiplier = False
    #: If the state has bounds.
    feasibility: Feasibility | None = None
    linear: LinearSolver

    def __init__(self, problem: QuadraticProblem) -> None:
        self.problem, self.controls = problem, problem.controls

    @abstractmethod
    def step(self, iterate: Iterate, count: int) -> Distance: ...

    @property
    def checker(self) -> Checker | None:
        return None

    @property
    def linear_iterations(self) -> int:
        return self.linear.iterations

    def dual_multiplier(self, iterate: Iterate) -> Vector:
        """M λ."""
        if self.has_dual_multiplier:
            return iterate.multiplier.copy()
        return self.controls.mass(iterate.multiplier)

    def parameters(self) -> dict[str, object]:
        return {}

    def view(self, viewer: PETSc.Viewer) -> None:
        self.linear.view(viewer)
