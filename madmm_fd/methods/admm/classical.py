"""Classical ADMM, on the finest mesh. λ and σ are Euclidean, so the u-step has α M + σ I."""

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import Response
from madmm_fd.linear.chebyshev import chebyshev
from madmm_fd.methods.admm.splitting import Splitting
from madmm_fd.tuning import Admm


class ClassicalAdmm(Splitting):
    has_dual_multiplier = True

    def couple(self) -> None:
        controls, alpha, sigma = self.controls, self.problem.alpha, self.sigma
        self._diagonal = alpha * controls.lumped + sigma
        mass_share = largest(controls.comm, alpha * controls.lumped / self._diagonal)
        self._lowest_eigenvalue = 1 - (1 - controls.lowest_mass_eigenvalue) * mass_share
        volume, nodes = total(controls.comm, [controls.lumped.sum(), (controls.lumped > 0).sum()])
        gamma = self.gamma = alpha + sigma * nodes / volume
        response = Response(
            apply=lambda p: gamma * self._solve_penalised(controls.mass(p)),
            shares=gamma * controls.lumped / self._diagonal,
        )
        self.linear.couple(gamma, response)

    def control_for_adjoint(self, iterate: Iterate) -> Vector:
        force = self.controls.mass(iterate.p) - iterate.multiplier + self.sigma * iterate.z
        return self._solve_penalised(force)

    def z_step(self, values: Vector, z: Vector) -> None:
        z[:] = self.controls.shrink_and_clip(values, self.controls.costs / self.sigma)

    def _solve_penalised(self, force: Vector) -> Vector:
        """(α M + σ I)⁻¹ force."""

        def residual(u: Vector) -> Vector:
            left = force - self.problem.alpha * self.controls.mass(u) - self.sigma * u
            return left / self._diagonal

        start = force / self._diagonal
        return chebyshev(residual, start, self._lowest_eigenvalue, Admm.classical_reduction)
