"""The paper's stopping rule. docs/paper.md has its formulas."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import PdeProblem
from madmm_fd.methods.method import Method


class UnderPaperRule:
    """A method whose steps also report η₁ … η₅, and R, whose minimum falls like o(1/k)."""

    checker = None

    def __init__(self, method: Method, problem: PdeProblem) -> None:
        self._method, self._problem = method, problem
        self.phase, self.name = method.phase, method.name

    @property
    def linear_iterations(self) -> int:
        return self._method.linear_iterations

    def parameters(self) -> dict[str, object]:
        return self._method.parameters()

    def view(self, viewer: PETSc.Viewer) -> None:
        self._method.view(viewer)

    def step(self, iterate: Iterate, count: int) -> Distance:
        multiplier_before = self._method.dual_multiplier(iterate)
        found = self._method.step(iterate, count)
        found.paper = {**self._etas(iterate), "R": self._optimality(iterate, multiplier_before)}
        return found

    def _etas(self, iterate: Iterate) -> dict[str, float]:
        problem, controls, u, z = self._problem, self._problem.controls, iterate.u, iterate.z
        residuals, loads = problem.residuals(iterate), problem.loads()
        multiplier = self._method.dual_multiplier(iterate)
        gradient = problem.gradient(iterate)
        projected = controls.shrink_and_clip(z + multiplier, controls.costs)

        def eta(residual: Vector, scale: Vector) -> float:
            top, bottom = np.sqrt(total(controls.comm, [residual @ residual, scale @ scale]))
            return float(top / (1 + bottom))

        return {
            "eta1": eta(residuals.state, loads.state),
            "eta2": eta(controls.mass(u - z), u),
            "eta3": eta(residuals.adjoint, loads.adjoint),
            "eta4": eta(gradient + multiplier, u),
            "eta5": eta(z - projected, z),
        }

    def _optimality(self, iterate: Iterate, multiplier: Vector) -> float:
        controls, u, z = self._problem.controls, iterate.u, iterate.z
        gradient = self._problem.gradient(iterate)
        stationarity = controls.inverse_lumped @ (gradient + multiplier) ** 2
        feasibility = controls.mass(u - z) @ (u - z)
        return total(controls.comm, stationarity + feasibility + controls.unbalanced(multiplier, z))
