"""The gradient vanishes at saddles and maxima too. This looks for a way down from them."""

from collections.abc import Callable
from itertools import cycle

import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import Gradient, ReducedProblem
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.methods.method import free_nodes
from madmm_fd.methods.outer.search import StepSearch
from madmm_fd.tuning import Accuracy, Models, Rounding, Searching


def has_left_saddle(
    problem: ReducedProblem,
    iterate: Iterate,
    gradient: Gradient,
    start: Vector,
    merit: Callable[[Iterate], float],
) -> bool:
    """Moves the iterate to a lower merit, if it can. `start` is this mesh's first control."""
    controls, z = problem.controls, iterate.z
    # Nodes at a bound count as free if nothing pushes them against it.
    is_idle = (gradient.values == 0) & (controls.lower < controls.upper)
    # Those that no step has moved may have started where the gradient vanishes.
    is_unmoved = (z == start) & is_idle
    has_unmoved = anywhere(controls.comm, is_unmoved)
    is_free, trials = free_nodes(controls, z) | is_idle, Searching.most_trials
    direction = problem.way_down(iterate, is_free, at_any_cost=has_unmoved)
    if direction is None and has_unmoved and not controls.alpha:
        direction, trials = 1.0 * is_unmoved, Models.flat_trials  # As at an inflection.
    if direction is None:
        return False

    size = controls.norm(z) or np.sqrt(total(controls.comm, controls.lumped.sum()))
    target, objective = z + size / controls.norm(direction) * direction, merit(iterate)
    clearly_lower = objective - Rounding.objective * abs(objective)
    search, signs = StepSearch(problem, iterate, target, Accuracy.at_saddle), cycle((1, -1))

    def judge(length: float) -> Trial:
        is_lower = search.move_to(next(signs) * length) is not None
        return Trial(
            Length.GOOD if is_lower and merit(iterate) < clearly_lower else Length.TOO_LONG
        )

    has_left = line_search(judge, most_trials=trials) is not None
    if not has_left:
        iterate.assign(search.start)
    iterate.u[:] = iterate.z
    return has_left
