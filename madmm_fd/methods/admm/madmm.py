"""The default: ADMM with a fitted penalty, over-relaxed and accelerated, on each mesh in turn."""

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import CoarseMeshes
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import QuadraticProblem
from madmm_fd.methods.admm.anderson import Anderson, Metric
from madmm_fd.methods.admm.splitting import Splitting
from madmm_fd.tuning import Admm, Projection


class Madmm(Splitting):
    coarse_meshes = CoarseMeshes.SOLVE
    has_finish = True
    default_tau, default_relaxation = 1.0, Admm.relaxation
    #: How many of z, λ, y and p the acceleration mixes.
    mixed: int | None = None

    def __init__(self, problem: QuadraticProblem) -> None:
        super().__init__(problem)
        lumped = self.controls.lumped
        # y and p belong to the fixed point too, since each u-step starts from them. These norms
        # put z, λ, y and p in the units of u.
        metrics = [
            Metric(lumped, 1.0),
            Metric(lumped, 1 / self.sigma**2),
            Metric(problem.state_weights, 1 / self.gamma),
            Metric(lumped, 1 / self.gamma**2),
        ]
        self._anderson = Anderson(self.controls.comm, metrics[: self.mixed])

    def default_sigma(self) -> float:
        alpha, highest = self.problem.alpha, self.problem.operator_norm**2
        return np.sqrt(alpha) * np.sqrt(alpha + Admm.share_of_spectrum * highest)

    def advance(self, iterate: Iterate, count: int) -> float:
        with self._anderson.accelerating(iterate.carried[: self.mixed]):
            return super().advance(iterate, count)

    def z_step(self, values: Vector, z: Vector) -> None:
        self.controls.project(values, 1 / self.sigma, z, Projection.in_admm)

    def summable_error(self, count: int) -> None:
        """A fixed reduction of a warm-started residual falls with the iteration by itself."""

    def adopt(self, iterate: Iterate) -> None:
        self._anderson.restart()


class MadmmOnModel(Madmm):
    """A model's u-step is exact, so it does not depend on the p that it starts from."""

    mixed = 2
