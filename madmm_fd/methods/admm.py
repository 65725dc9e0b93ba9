"""Classical ADMM, on the finest mesh. Multiplier and penalty are Euclidean, so αM + σI appears in the u-step."""
import numpy as np

from ..discrete.iterate import Iterate
from ..linear.mass import chebyshev
from ..parallel import largest, total
from .base import Splitting


class Admm(Splitting):
    def couple(self) -> None:
        level, alpha, sigma = self.level, self.stage.alpha, self.sigma
        diagonal = alpha * level.lumped + sigma
        lowest = 1 - (1 - level.lowest_mass_eigenvalue) * largest(level.comm, alpha * level.lumped / diagonal)
        volume, nodes = total(level.comm, [level.lumped.sum(), level.controlled.sum()])
        gamma = self.gamma = alpha + sigma * nodes / volume

        def solve(rhs: np.ndarray) -> np.ndarray:
            return chebyshev(lambda x: (rhs - alpha * level.mass(x) - sigma * x) / diagonal, rhs / diagonal,
                             lowest, 1e-13)

        self._solve_penalised = solve
        fractions = level.cells.at_vertices(gamma * level.lumped / diagonal).mean(axis=1)
        self.linear.couple(gamma, lambda p: gamma * solve(level.mass(p)), fractions)

    def dual(self, iterate: Iterate) -> np.ndarray:
        return iterate.multiplier.copy()

    def follow_adjoint(self, iterate: Iterate) -> None:
        iterate.u[:] = self._solve_penalised(self.level.mass(iterate.p) - iterate.multiplier + self.sigma * iterate.z)

    def z_step(self, values: np.ndarray, z: np.ndarray) -> None:
        z[:] = self.level.shrink_and_clip(values, self.stage.beta * self.level.lumped / self.sigma)
