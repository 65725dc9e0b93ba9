"""Solves with mass-like matrices, whose spectrum is known, so that no inner product is needed."""

from collections.abc import Callable
from math import acosh, ceil

import numpy as np


def chebyshev(
    residual: Callable[[np.ndarray], np.ndarray], start: np.ndarray, lowest: float, reduction: float
) -> np.ndarray:
    """Shrinks the error of `start` by `reduction`.

    `residual` is preconditioned to a spectrum in [lowest, 1].
    """
    centre, radius = (1 + lowest) / 2, max((1 - lowest) / 2, np.finfo(float).eps)
    step = residual(start) / centre
    solution, weight = start + step, radius / centre
    for _ in range(ceil(acosh(1 / reduction) / acosh(centre / radius)) - 1):
        previous, weight = weight, 1 / (2 * centre / radius - weight)
        step *= weight * previous
        step += (2 * weight / radius) * residual(solution)
        solution += step
    return solution
