"""Solves with the block bidiagonal K, forward through the steps, and with its transpose."""

from collections.abc import Callable

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.time.trajectory import Trajectory

#: From a step's index and a vector, the solution of that step's system, or a product with the
#: block that joins it to the step before.
InStep = Callable[[int, Vector], Vector]


def forward(trajectory: Trajectory, rhs: Vector, solve: InStep, couple: InStep) -> Vector:
    rows, is_free = trajectory.rows(rhs), trajectory.step.dirichlet.is_free
    values = np.empty_like(rows)
    for index, row in enumerate(rows):
        force = row - couple(index, values[index - 1]) if index else row
        values[index] = solve(index, force * is_free)
    return values.ravel()


def backward(trajectory: Trajectory, rhs: Vector, solve: InStep, couple: InStep) -> Vector:
    """`solve` and `couple` are the transposes, and are called in that order for each step."""
    rows, is_free = trajectory.rows(rhs), trajectory.step.dirichlet.is_free
    values, carried = np.empty_like(rows), np.zeros(is_free.size)
    for index in reversed(range(trajectory.steps)):
        values[index] = solve(index, (rows[index] - carried) * is_free)
        if index:
            carried = couple(index, values[index])
    return values.ravel()
