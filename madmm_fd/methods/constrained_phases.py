"""Which method takes each step when the state has bounds: Newton's, or an interior point method."""

from madmm_fd.contract.constrained import ConstrainedSubproblem
from madmm_fd.methods.augmented import AugmentedNewton
from madmm_fd.methods.constrained import Constrained
from madmm_fd.methods.constrained_interior import ConstrainedInterior
from madmm_fd.methods.interior import has_negligible_cost
from madmm_fd.methods.phases import NEWTON_STEPS, is_crawling


class ConstrainedPhases:
    """Each mesh starts with Newton's method, unless the control has next to no cost."""

    def __init__(self) -> None:
        self._current: Constrained | None = None
        self._linear_before = 0

    def method(
        self, problem: ConstrainedSubproblem, residual: float, *, has_good_start: bool
    ) -> Constrained:
        current, cost = self._current, problem.factorisation_cost
        if current is None or current.problem is not problem:
            had_conflict = current is not None and current.points_to_conflict
            is_for_interior = problem.alpha == 0 or (has_negligible_cost(problem) and cost)
            kind = ConstrainedInterior if is_for_interior else AugmentedNewton
            current = self._begin(kind, problem)
            current.suspects_conflict = had_conflict
        elif isinstance(current, AugmentedNewton) and cost is not None:
            factorisations = (current.linear_iterations - self._linear_before) / cost
            # Two sets of active nodes take longer to find than one, so Newton is given longer.
            is_slow = is_crawling(current.lengths, factorisations / 3, max(NEWTON_STEPS, cost / 2))
            # Bounds that a coarser mesh could not meet are at best barely within reach.
            if is_slow or current.suspects_conflict:
                current = self._begin(ConstrainedInterior, problem)
        return current

    def end(self) -> None:
        """Frees the method's work space."""
        self._current = None

    def _begin(self, kind: type[Constrained], problem: ConstrainedSubproblem) -> Constrained:
        self.end()
        self._current = kind(problem)
        self._linear_before = self._current.linear_iterations
        return self._current
