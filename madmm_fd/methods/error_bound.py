"""A bound on the control's error, from the objective's strong convexity. See docs/method.md."""

from collections.abc import Callable

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.contract.distance import Check, Distance
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.contract.subproblem import CoupledSolver, Subproblem

# Rounding errors in the control, relative to the largest one that data of this size could call for.
ROUNDING = 1e-13
# The share of an inexact solve's correction that is taken for the error it left.
LEFT_OVER = 0.1


def distance(problem: Subproblem, iterate: Iterate, linear: float) -> Distance:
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
    primal = max(1, problem.operator_norm * _sensitivity(problem)) * apart
    return Distance(primal, unbalanced / alpha, float(linear), size, rounding)


def effect_on_control(problem: Subproblem, correction: Correction) -> float:
    """How far errors in y and p of this size can move the control."""
    controls, alpha = problem.controls, problem.alpha
    adjoint = np.sqrt(total(controls.comm, controls.lumped_square(correction.p)))
    return problem.state_norm(correction.y) / (2 * np.sqrt(alpha)) + adjoint / alpha


def rounding_error(problem: Subproblem, iterate: Iterate) -> float:
    data_size = problem.target_norm + problem.state_norm(iterate.y)
    return ROUNDING * _sensitivity(problem) * data_size


def _sensitivity(problem: Subproblem) -> float:
    """The most that a change in the target can move the control."""
    return float(min(problem.operator_norm / problem.alpha, 0.5 / np.sqrt(problem.alpha)))


def checked(
    problem: Subproblem, solver: CoupledSolver, iterate: Iterate, adopt: Callable[[Iterate], None]
) -> Check:
    """Solves for y and p accurately. `adopt` lets the method take up the corrected iterate."""
    correction = solver.check(iterate)
    correction.add_to(iterate)
    adopt(iterate)
    left_over = LEFT_OVER if correction.converged else 1.0
    found = distance(problem, iterate, left_over * effect_on_control(problem, correction))
    return Check(found, correction.converged)
