"""A Taylor test: with the right gradient, j(u + ε d) − j(u) − ε (j′, d) falls like ε²."""

from contextlib import suppress

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import ReducedProblem, StateEquationError
from madmm_fd.tuning import Accuracy, Taylor


def taylor_test(problem: ReducedProblem, iterate: Iterate) -> list[str]:
    """At the iterate, along a random direction. Returns the lines of a report."""
    controls = problem.controls
    problem.evaluate_start(iterate, Accuracy.in_taylor_test)
    gradient = problem.evaluate(iterate, Accuracy.in_taylor_test).values
    direction = 0.5 + np.random.default_rng(controls.comm.rank).random(iterate.z.size)
    size = controls.norm(iterate.z) or controls.norm(direction)
    direction *= size / controls.norm(direction)

    def smooth_objective(point: Iterate) -> float:
        return problem.objective(point) - total(controls.comm, controls.costs @ np.abs(point.z))

    value, slope = smooth_objective(iterate), total(controls.comm, gradient @ direction)
    remainders: dict[float, float] = {}
    for step in Taylor.first_step * 0.5 ** np.arange(Taylor.steps):
        trial = iterate.copy()
        trial.z += step * direction
        with suppress(StateEquationError, FloatingPointError):
            problem.evaluate(trial, Accuracy.in_taylor_test)
            remainders[step] = abs(smooth_objective(trial) - value - step * slope)
    lines = [f"  step {step:.3e}  remainder {left:.3e}" for step, left in remainders.items()]
    noise = Taylor.noise * abs(value)
    usable = [(step, left) for step, left in remainders.items() if left > noise]
    if len(usable) < 2:
        return [*lines, "Taylor test of the gradient: no order, since no remainder is measurable"]
    (long, large), (short, small) = usable[-2:]
    order = np.log(large / small) / np.log(long / short)
    return [*lines, f"Taylor test of the gradient: order {order:.2f} (should be 2 or more)"]
