"""The three steps of ADMM, on the splitting

    minimise  ½‖S u − y_d‖² + α/2 ‖u‖² + g(z)   subject to  u = z

with the augmented Lagrangian term (λ, u − z) + σ/2 ‖u − z‖².
"""

from abc import abstractmethod
from typing import cast

from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.engine import Checker
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import PdeProblem, QuadraticProblem
from madmm_fd.methods.error_bound import distance, effect_on_control
from madmm_fd.methods.inexact import InexactMethod
from madmm_fd.methods.quadratic.newton_on_pde import linearised_at
from madmm_fd.tuning import Stopping

# These define the paper's methods: τ, σ/α, and the first of the errors ξ_k = ξ₁/k².
_PAPER_TAU, _PAPER_SIGMA, _PAPER_XI = 1.618, 0.1, 1e-3


class Splitting(InexactMethod):
    """By default in the L² inner product, with the paper's parameters. Subclasses add a z-step."""

    default_tau, default_relaxation = _PAPER_TAU, 1.0

    def __init__(self, problem: QuadraticProblem) -> None:
        super().__init__(problem)
        settings = problem.settings
        self.sigma = settings.sigma or self.default_sigma()
        # Step length and relaxation replace each other.
        self.tau = settings.tau or (self.default_tau if settings.relaxation in (None, 1) else 1.0)
        self.relaxation = settings.relaxation or (self.default_relaxation if self.tau == 1 else 1.0)
        self.gamma = problem.alpha + self.sigma
        self.linear = problem.coupled_solver(for_newton=False)
        self.couple()

    def step(self, iterate: Iterate, count: int) -> Distance:
        linear_error = self.advance(iterate, count)
        return distance(self.problem, iterate, linear_error)

    def advance(self, iterate: Iterate, count: int) -> float:
        """One iteration. Returns how far its unfinished linear solve may have moved the control."""
        sigma, tau, rho = self.sigma, self.tau, self.relaxation

        # 1. The u-step: y, p and u = (p − λ + σ z)/(α + σ) together, by an inexact solve.
        iterate.u[:] = self.control_for_adjoint(iterate)
        correction = self.linear.solve(iterate, share_of_data=self.summable_error(count))
        correction.add_to(iterate)

        # 2. The z-step: project û + λ/σ on the bounds.
        relaxed = rho * iterate.u + (1 - rho) * iterate.z
        self.z_step(relaxed + self.multiplier_in_z_step(iterate) / sigma, iterate.z)

        # 3. The multiplier.
        iterate.multiplier += tau * sigma * (relaxed - iterate.z)

        return Stopping.left_over * effect_on_control(self.problem, correction)

    def default_sigma(self) -> float:
        return _PAPER_SIGMA * self.problem.alpha

    def couple(self) -> None:
        self.linear.couple(self.gamma)

    def control_for_adjoint(self, iterate: Iterate) -> Vector:
        """The u that minimises the augmented Lagrangian, were the adjoint to stay as it is."""
        u = (iterate.p - iterate.multiplier + self.sigma * iterate.z) / self.gamma
        u *= self.controls.lumped > 0
        return u

    def multiplier_in_z_step(self, iterate: Iterate) -> Vector:
        """λ as the z-step's inner product sees it."""
        return iterate.multiplier

    @abstractmethod
    def z_step(self, values: Vector, z: Vector) -> None:
        """Sets z to the projection of values = û + λ/σ."""

    def summable_error(self, count: int) -> float | None:
        """ξ_k, the share of the data that a u-step may leave as its residual."""
        return _PAPER_XI / count**2

    def parameters(self) -> dict[str, object]:
        return {"sigma": self.sigma, "tau": self.tau, "relaxation": self.relaxation}

    def for_zero(self, iterate: Iterate) -> Checker:
        return linearised_at(cast(PdeProblem, self.problem), iterate.z)
