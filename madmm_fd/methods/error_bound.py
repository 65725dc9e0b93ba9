"""A bound on the control's error, from the objective's strong convexity. See docs/method.md."""

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.contract.quadratic import QuadraticProblem
from madmm_fd.tuning import Stopping


def distance(problem: QuadraticProblem, iterate: Iterate, linear: float) -> Distance:
    """‖z − u*‖ ≤ max(1, ‖S‖ sensitivity) ‖u − z‖ + dist(p − α z, ∂g(z))/α + linear.

    `linear` is the effect of the error in y and p. Norms use the lumped mass.
    """
    controls, alpha, z = problem.controls, problem.alpha, iterate.z
    force = controls.mass(iterate.p - alpha * z)
    squares = [
        controls.lumped_square(iterate.u, minus=z),
        controls.unbalanced(force, z),
        controls.lumped_square(z),
    ]
    apart, unbalanced, size = map(float, np.sqrt(total(controls.comm, squares)))
    rounding = rounding_error(problem, iterate)
    if not np.isfinite([apart, unbalanced, size, rounding, linear]).all():
        raise FloatingPointError
    primal = max(1, problem.operator_norm * _sensitivity(problem.operator_norm, alpha)) * apart
    return Distance(primal, unbalanced / alpha, float(linear), size, rounding)


def effect_on_control(problem: QuadraticProblem, correction: Correction) -> float:
    """How far errors in y and p of this size can move the control."""
    controls, alpha = problem.controls, problem.alpha
    adjoint = np.sqrt(total(controls.comm, controls.lumped_square(correction.p)))
    return problem.state_norm(correction.y) / (2 * np.sqrt(alpha)) + adjoint / alpha


def rounding_error(problem: QuadraticProblem, iterate: Iterate, least_alpha: float = 0.0) -> float:
    sensitivity = _sensitivity(problem.operator_norm, max(problem.alpha, least_alpha))
    return Stopping.rounding * sensitivity * problem.data_size(iterate)


def _sensitivity(operator_norm: float, alpha: float) -> float:
    """The most that a change in the target can move the control."""
    return float(min(operator_norm / alpha, 0.5 / np.sqrt(alpha)))
