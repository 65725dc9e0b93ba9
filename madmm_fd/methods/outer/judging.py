"""How far an iterate is from the answer, by its true gradient. See docs/method-forms.md."""

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance, Gap
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import Gradient, Hessian, ReducedControls, ReducedProblem
from madmm_fd.methods.method import free_nodes
from madmm_fd.methods.quadratic.interior import tangent_drop
from madmm_fd.tuning import Accuracy, Stopping


def unbalanced(controls: ReducedControls, z: Vector, gradient: Vector) -> float:
    """The norm of what the bounds and the L¹ term leave of the gradient, roughly."""
    return float(np.sqrt(total(controls.comm, controls.unbalanced(-gradient, z))))


def rounding_error(controls: ReducedControls, hessian: Hessian, data_size: float) -> float:
    curvature = max(controls.alpha, Stopping.least_cost_ratio * hessian.highest)
    return Stopping.rounding_in_forms * data_size / np.sqrt(curvature or np.inf)


def by_gradient(
    problem: ReducedProblem, hessian: Hessian, iterate: Iterate, gradient: Gradient, rounding: float
) -> Distance:
    """‖z − u*‖ ≤ dist(−j′(z), ∂g(z))/modulus. Without a modulus, the next step must tell."""
    controls, z = problem.controls, iterate.z
    residual = controls.distance_to_balance(-gradient.values, z)
    noise = np.sqrt(total(controls.comm, gradient.error**2 @ controls.inverse_lumped))
    if not np.isfinite([residual, noise]).all():
        raise FloatingPointError
    found = Distance(0.0, 0.0, 0.0, controls.least_size(z), rounding)
    if not problem.has_cost:
        found.dual, found.gap = np.inf, tangent_gap(problem, iterate, gradient)
    elif hessian.modulus:
        found.dual, found.linear = residual / hessian.modulus, float(noise / hessian.modulus)
    return found


def effect_of_noise(
    controls: ReducedControls, hessian: Hessian, z: Vector, gradient: Gradient, negligible: float
) -> float:
    """How far the gradient's error may move the model's minimiser."""
    held = np.where(free_nodes(controls, z), 0.0, np.inf)
    if not hessian.is_exact:
        # The control's own cost alone resists less, and needs no iteration.
        rough = controls.largest_change(hessian.preconditioner(held)(gradient.error), z)
        if rough <= negligible:
            return rough
    return controls.largest_change(hessian.shifted(held, Accuracy.loose)(gradient.error), z)


def gain_of_step(
    problem: ReducedProblem,
    hessian: Hessian,
    iterate: Iterate,
    gradient: Gradient,
    target: Vector,
    data_size: float,
) -> Gap:
    """What the exact model can still gain. It decides if the minimiser is not unique, since steps
    then never shrink along the directions that change nothing."""
    controls, step = problem.controls, target - iterate.z
    rise = (gradient.values + hessian.apply(step) / 2) @ step
    rise += controls.costs @ (np.abs(target) - np.abs(iterate.z))
    gain = abs(total(controls.comm, rise))
    beyond_rounding = max(gain - np.finfo(float).eps * data_size**2, 0.0)
    return Gap(gain, beyond_rounding, 0.0, abs(problem.objective(iterate)), data_size**2)


def tangent_gap(problem: ReducedProblem, iterate: Iterate, gradient: Gradient) -> Gap:
    controls = problem.controls
    ranges = np.where(gradient.error == 0, 0.0, controls.upper - controls.lower)
    drop = tangent_drop(controls, gradient.values, iterate.z)
    drop += total(controls.comm, np.abs(gradient.error) @ ranges)
    objective, size = problem.objective(iterate), problem.data_size(iterate)
    return Gap(max(drop, 0.0), 0.0, 0.0, abs(objective), size**2)
