"""What the methods share whose steps solve for y and p only roughly."""

from abc import abstractmethod

from madmm_fd.contract.distance import Check
from madmm_fd.contract.engine import Checker
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import CoupledSolver
from madmm_fd.methods.error_bound import distance, effect_on_control
from madmm_fd.methods.method import Method
from madmm_fd.tuning import Stopping


class InexactMethod(Method):
    """It is its own `Checker`, which the stopping rule asks before it believes a step."""

    linear: CoupledSolver

    @property
    def checker(self) -> Checker:
        return self

    @property
    def is_healthy(self) -> bool:
        return self.linear.is_healthy

    def check(self, iterate: Iterate) -> Check:
        correction = self.linear.check(iterate)
        correction.add_to(iterate)
        self.adopt(iterate)
        left_over = Stopping.left_over if correction.converged else 1.0
        linear_error = left_over * effect_on_control(self.problem, correction)
        return Check(distance(self.problem, iterate, linear_error), correction.converged)

    def adopt(self, iterate: Iterate) -> None:
        """Takes up an iterate whose u, y and p were corrected outside a step."""

    @abstractmethod
    def for_zero(self, iterate: Iterate) -> Checker: ...
