"""The problem on one mesh, with the present α and β and the means to solve its linear systems."""
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .discrete.iterate import Iterate
from .discrete.level import Level
from .linear.direct import DirectSolver
from .linear.krylov import Correction, StateAdjointSolver
from .options import Options, Settings
from .parallel import total

# Below this α/‖S‖², rounding errors can hide the control's cost.
NEGLIGIBLE = 1e-12


@dataclass
class Stage:
    """`linear(newton)` is the state-adjoint solver for ADMM or for Newton steps."""
    level: Level
    alpha: float
    beta: float
    operator_norm: float
    options: Options
    linear: Callable[[bool], StateAdjointSolver]

    @property
    def settings(self) -> Settings:
        return self.options.settings

    @property
    def alpha_is_negligible(self) -> bool:
        return self.alpha <= NEGLIGIBLE * self.operator_norm**2

    def direct(self) -> DirectSolver:
        return DirectSolver(self.level, self.alpha, self.operator_norm, self.options)

    def state_norm(self, iterate: Iterate) -> float:
        level = self.level
        return float(np.sqrt(total(level.comm, level.kernels.square(level.lumped_observation, iterate.y))))

    def effect_on_control(self, correction: Correction) -> float:
        """How far errors in y and p of this size can move the control."""
        level = self.level
        y, p = np.sqrt(total(level.comm, [level.kernels.square(level.lumped_observation, correction.y),
                                          level.kernels.square(level.lumped, correction.p)]))
        return y / (2 * np.sqrt(self.alpha)) + p / self.alpha

    def objective(self, iterate: Iterate) -> float:
        level, z, y = self.level, iterate.z, iterate.y
        mass_z = level.mass(z)
        # y is the state of u, so the last term carries the tracking term over to z.
        local = (y @ (level.mass(y, level.observation) / 2 - level.data.target) + self.alpha / 2 * z @ mass_z
                 + self.beta * level.lumped @ np.abs(z) + iterate.p @ (level.mass(iterate.u) - mass_z))
        return max(total(level.comm, local) + level.data.target_squared / 2, 0.0)
