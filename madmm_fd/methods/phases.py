"""Which method takes each step: ADMM, then semismooth Newton, then an interior point method."""

from math import inf

from madmm_fd.base.progress import Progress
from madmm_fd.contract.subproblem import FactorisableSubproblem
from madmm_fd.methods.interior import InteriorPoint, has_negligible_cost
from madmm_fd.methods.method import Method
from madmm_fd.methods.newton import Newton
from madmm_fd.methods.registry import method_named
from madmm_fd.options.settings import Settings

# ADMM's iterations grow like (‖S‖²/α)^¼. Below this α/‖S‖² Newton is the cheaper.
HARD = 0.01
# ADMM is slow if one mesh takes this many iterations.
SLOW = 30
# ADMM iterations that find a start for Newton on a hard problem, or restart it when it stalls.
WARM_UP = 10
# Newton has stalled after this many steps without a new smallest residual.
STALLED = 50
# Newton crawls if the mean length of its RECENT steps is below SHORT, or hopelessly so.
RECENT, SHORT, HOPELESS = 6, 0.2, 0.02
# The most Newton steps before the interior point method takes over, where that is affordable.
NEWTON_STEPS = 40


class Phases:
    """Chooses the method for each iteration of one solve.

    Once Newton has taken over, finer meshes start with it. That holds even after the interior
    point method, since a finer mesh resolves more of a steep control, and starts nearer to it.
    """

    def __init__(self) -> None:
        self._current: Method | None = None
        self._steps = self._linear_before = 0
        self._progress = Progress(1.0)

    def method(
        self, problem: FactorisableSubproblem, residual: float, *, has_good_start: bool
    ) -> Method:
        """The method for the next iteration, given the last one's residual."""
        if self._current is None or self._current.problem is not problem:
            return self._begin(self._first(problem, has_good_start), problem)
        self._steps += 1
        self._progress.record(residual)
        successor = self._successor(self._current, problem)
        return self._current if successor is None else self._begin(successor, problem)

    def end(self) -> None:
        """Frees the method's work space."""
        self._current = None

    def _first(self, problem: FactorisableSubproblem, has_good_start: bool) -> type[Method]:
        if has_negligible_cost(problem) and _may_leave_admm(problem):
            if problem.alpha == 0 or problem.factorisation_cost is not None:
                return InteriorPoint
        has_taken_over = self._current is not None and self._current.phase == "newton"
        if has_taken_over or (has_good_start and _admm_steps(problem) <= WARM_UP):
            return Newton
        return method_named(problem.settings.type)

    def _successor(self, method: Method, problem: FactorisableSubproblem) -> type[Method] | None:
        if isinstance(method, InteriorPoint):
            return None
        if not isinstance(method, Newton):
            return Newton if self._steps >= _admm_steps(problem) else None
        if problem.factorisation_cost is None:
            has_stalled = self._progress.stalled >= STALLED
            return method_named(problem.settings.type) if has_stalled else None
        spent = (method.linear_iterations - self._linear_before) / problem.factorisation_cost
        return InteriorPoint if is_crawling(method.lengths, spent) else None

    def _begin(self, kind: type[Method], problem: FactorisableSubproblem) -> Method:
        self.end()
        self._current = kind(problem)
        self._steps, self._progress = 0, Progress(1.0)
        self._linear_before = self._current.linear_iterations
        return self._current


def is_crawling(
    lengths: list[float], factorisations: float, most_steps: float = NEWTON_STEPS
) -> bool:
    """From Newton's step lengths, and its work so far. The dearer a factorisation is, the longer
    it may try."""
    if len(lengths) < RECENT:
        return False
    length = sum(lengths[-RECENT:]) / RECENT
    is_slow = length < HOPELESS or (length < SHORT and factorisations > 2)
    return is_slow or factorisations > 10 or len(lengths) >= most_steps


def _may_leave_admm(problem: FactorisableSubproblem) -> bool:
    settings = problem.settings
    return method_named(settings.type).has_finish and settings.newton != "never"


def _admm_steps(problem: FactorisableSubproblem) -> float:
    if not _may_leave_admm(problem):
        return inf
    if problem.alpha < HARD * problem.operator_norm**2:
        return WARM_UP
    return 1 if problem.settings.newton == "always" else SLOW


def require_interior_point(
    settings: Settings, refusal: str = "cannot apply with alpha = 0"
) -> None:
    """Refuses the options that rule it out, for a problem that nothing else solves."""
    allowed = {
        "type": method_named(settings.type).has_finish,
        "newton": settings.newton != "never",
        "stop": settings.stop != "paper",
    }
    for name, is_allowed in allowed.items():
        if not is_allowed:
            raise ValueError(
                f"control_{name} {getattr(settings, name)} {refusal}, "
                "which needs the interior point finish of madmm"
            )
