"""What stopping rules measure: a bound on the control's error, the mesh's error, and the paper's residuals."""
from dataclasses import dataclass

import numpy as np

from .discrete.iterate import Iterate
from .parallel import total
from .stage import Stage

# Rounding errors in the control, relative to the largest control that data of this size could call for.
ROUNDING = 1e-13


@dataclass
class Gap:
    """How far the objective is above its minimum, which is all there is to go by without a cost."""
    proven: float
    complementarity: float
    #: The squared change of the state that putting nodes on their bounds makes.
    shift: float
    objective: float
    data_size: float

    @property
    def bound(self) -> float:
        """With the rounding error of the objective itself."""
        return self.proven + 10 * np.finfo(float).eps * self.data_size

    def relative(self, rtol: float) -> float:
        return self.proven / self._scale(rtol)

    def is_within(self, rtol: float) -> bool:
        """The state's error is like the root of the complementarity, so that must go further."""
        return self.relative(rtol) <= rtol and self.complementarity <= rtol**2 * self._scale(rtol)

    def is_settled(self, rtol: float) -> bool:
        """Whether the reported state and adjoint are those of the reported control, amply."""
        return self.shift <= (rtol / 100) ** 2 * self._scale(rtol)

    def _scale(self, rtol: float) -> float:
        """The objective may be 0, so this is at least a share of the data's size."""
        return max(self.objective, rtol * self.data_size) or 1.0


@dataclass
class Distance:
    """How far an iterate is from the discrete answer, in the units of the control."""
    primal: float
    dual: float
    linear: float
    size: float
    rounding: float
    gap: Gap | None = None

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
    gap, dual, size = np.sqrt(total(level.comm, [
        square(level.lumped, iterate.u, z), level.unbalanced(force, z, stage.beta), square(level.lumped, z)]))
    rounding = rounding_error(stage, iterate)
    if not np.isfinite([gap, dual, size, rounding, linear]).all():
        raise FloatingPointError
    primal = max(1, stage.operator_norm * _sensitivity(stage)) * gap
    return Distance(float(primal), float(dual / alpha), float(linear), float(size), rounding)


def _sensitivity(stage: Stage) -> float:
    """The most that a change in the target can move the control."""
    return float(min(stage.operator_norm / stage.alpha, 0.5 / np.sqrt(stage.alpha)))


def rounding_error(stage: Stage, iterate: Iterate) -> float:
    data_size = np.sqrt(abs(stage.level.data.target_squared)) + stage.state_norm(iterate)
    return float(ROUNDING * _sensitivity(stage) * data_size)


class MeshError:
    """Estimates the discretisation error from the change since the coarser mesh, and the change before that.

    Every cell must have been halved `halvings` times: a change says nothing of cells that stayed.
    """

    def __init__(self, stage: Stage, coarser_control: np.ndarray, earlier_change: float | None,
                 halvings: int) -> None:
        self._level, self._coarser, self._earlier = stage.level, coarser_control, earlier_change
        self.halvings = halvings

    def change(self, z: np.ndarray) -> float:
        return self._level.norm(np.subtract(z, self._coarser, out=self._level.work[1]))

    def estimate(self, z: np.ndarray) -> float:
        change = self.change(z)
        # A control with kinks converges like h^1.5. One that is nearly bang-bang is slower until h resolves it.
        ratio = 2**1.5 if not (self._earlier and change) else np.clip(self._earlier / change, 2**0.5, 3.2)
        if self.halvings > 1:
            ratio = 3.2**self.halvings  # Between the rates with kinks and without.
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
