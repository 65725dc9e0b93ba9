"""The gradient vanishes at saddles and maxima too. This looks for a way down from them."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import Gradient, ReducedControls, ReducedProblem, StateEquationError

# The trials along a direction of negative curvature, and along one that is merely flat.
_MANY_TRIALS, _FEW_TRIALS = 30, 8
_REDUCTION = 1e-4


def held(controls: ReducedControls, z: Vector) -> Vector:
    """A diagonal that holds the nodes which are at a bound, or at the L¹ term's kink."""
    is_free = (z > controls.lower) & (z < controls.upper) & ((z != 0) | (controls.costs == 0))
    return np.where(is_free, 0.0, np.inf)


def leave_saddle(
    problem: ReducedProblem,
    iterate: Iterate,
    gradient: Gradient,
    start: Vector,
    is_allowed: Callable[[Iterate], bool] = lambda trial: True,
) -> Iterate | None:
    """A point with a lower objective, if one is found. `start` is this mesh's first control."""
    controls, z = problem.controls, iterate.z
    # Nodes at a bound count as free if nothing pushes them against it.
    is_idle = (gradient.values == 0) & (controls.lower < controls.upper)
    is_free = np.isfinite(held(controls, z)) | is_idle
    # Free nodes that no step has moved may have started where the gradient vanishes.
    is_unmoved = is_free & (z == start) & is_idle
    has_unmoved = anywhere(controls.comm, is_unmoved)
    direction, trials = problem.way_down(iterate, is_free, at_any_cost=has_unmoved), _MANY_TRIALS
    if direction is None and has_unmoved and not controls.alpha:
        direction, trials = 1.0 * is_unmoved, _FEW_TRIALS  # As at an inflection.
    if direction is None:
        return None
    size = controls.norm(z) or np.sqrt(total(controls.comm, controls.lumped.sum()))
    objective, trial = problem.objective(iterate), iterate.copy()
    for length in size / controls.norm(direction) * (-0.5) ** np.arange(trials):
        trial.z[:] = controls.shrink_and_clip(z + length * direction, 0.0)
        trial.y[:], trial.p[:] = iterate.y, iterate.p
        with suppress(StateEquationError, FloatingPointError):
            problem.evaluate(trial, _REDUCTION)
            if problem.objective(trial) < objective - 1e-9 * abs(objective) and is_allowed(trial):
                return trial
    problem.evaluate(iterate, _REDUCTION)
    return None
