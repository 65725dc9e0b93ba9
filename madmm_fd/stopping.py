"""What stopping rules measure: a bound on the control's error, the mesh's error, and the paper's residuals."""
from dataclasses import dataclass

import numpy as np

from .discrete.iterate import Iterate
from .methods.base import Stage
from .parallel import total

# Rounding errors in the control, relative to the largest control that data of this size could call for.
ROUNDING = 1e-13


@dataclass
class Distance:
    """How far an iterate is from the discrete answer, in the units of the control."""
    primal: float
    dual: float
    linear: float
    size: float
    rounding: float

    @property
    def bound(self) -> float:
        return self.primal + self.dual + self.linear

    def relative(self, error: float) -> float:
        return error / (max(self.size, self.rounding) or 1.0)


def distance(stage: Stage, iterate: Iterate, linear: float) -> Distance:
    """Bounds ‖z − u*‖, by the objective's strong convexity; docs/method.md derives it.

    `linear` is the effect of the error in y and p. Norms use the lumped mass.
    """
    level, alpha, z = stage.level, stage.alpha, iterate.z
    square = level.kernels.square
    force = level.mass(level.kernels.combine(level.work[1], (1, iterate.p), (-alpha, z)), out=level.work[0])
    gap, dual, size, state = np.sqrt(total(level.comm, [
        square(level.lumped, iterate.u, z), level.unbalanced(force, z, stage.beta), square(level.lumped, z),
        square(level.lumped_observation, iterate.y)]))
    if not np.isfinite([gap, dual, size, state, linear]).all():
        raise FloatingPointError
    # The most that a change in the target can move the control.
    sensitivity = min(stage.operator_norm / alpha, 0.5 / np.sqrt(alpha))
    return Distance(float(max(1, stage.operator_norm * sensitivity) * gap), float(dual / alpha), float(linear),
                    float(size), float(ROUNDING * sensitivity * (np.sqrt(abs(level.data.target_squared)) + state)))


class MeshError:
    """Estimates the discretisation error from the change since the coarser mesh, and the change before that."""

    def __init__(self, stage: Stage, coarser_control: np.ndarray, earlier_change: float | None) -> None:
        self._level, self._coarser, self._earlier = stage.level, coarser_control, earlier_change

    def change(self, z: np.ndarray) -> float:
        return self._level.norm(np.subtract(z, self._coarser, out=self._level.work[1]))

    def estimate(self, z: np.ndarray) -> float:
        change = self.change(z)
        # A control with kinks converges like h^1.5. One that is nearly bang-bang is slower until h resolves it.
        ratio = 2**1.5 if not (self._earlier and change) else np.clip(self._earlier / change, 2**0.5, 3.2)
        # The errors of successive meshes are nearly orthogonal to their difference.
        return float(change / np.sqrt(ratio**2 - 1))


def paper_residuals(stage: Stage, iterate: Iterate, dual: np.ndarray, dual_before: np.ndarray) -> dict[str, float]:
    """η₁ … η₅ in the paper's Euclidean norms, and its R, whose minimum falls like o(1/k). `dual` is M λ."""
    level, data, u, z = stage.level, stage.level.data, iterate.u, iterate.z
    residuals = level.residuals(u, iterate.y, iterate.p, np.empty((level.size, 2)), np.empty((level.size, 2)))
    gradient = level.mass(stage.alpha * u - iterate.p)
    gap, free = level.mass(u - z), level.free
    fractions = [(residuals[:, 0], data.load * free), (gap, u), (residuals[:, 1], data.target * free),
                 (gradient + dual, u), (z - level.shrink_and_clip(z + dual, stage.beta * level.lumped), z)]
    optimality = (level.inverse_lumped @ (gradient + dual_before) ** 2 + gap @ (u - z)
                  + level.unbalanced(dual_before, z, stage.beta))
    sums = total(level.comm, [*(part @ part for fraction in fractions for part in fraction), optimality])
    norms = np.sqrt(sums[:-1])
    return {**{f"eta{i + 1}": float(norms[2 * i] / (1 + norms[2 * i + 1])) for i in range(5)}, "R": float(sums[-1])}
