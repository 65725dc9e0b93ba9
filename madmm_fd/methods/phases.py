"""Which method takes each step: ADMM, then semismooth Newton, then an interior point method."""

from ..linear.direct import AFFORDABLE_VERTICES
from . import METHODS
from .base import Method, Stage
from .interior import InteriorPoint
from .newton import Newton

# ADMM's iterations grow like (‖S‖²/α)^¼. Below this α/‖S‖² Newton is the cheaper.
HARD = 0.01
# ADMM is slow if one mesh takes this many iterations.
SLOW = 30
# ADMM iterations that find a start for Newton on a hard problem, or restart it when it stalls.
WARM_UP = 10
# Newton has stalled after this many steps without a new smallest residual.
STALLED = 50
# Newton's recent steps are this many. Their mean length is at most HOPELESS or SHORT if it crawls.
RECENT, HOPELESS, SHORT = 6, 0.02, 0.2
# The most Newton steps before the interior point method takes over, where that is affordable.
NEWTON_STEPS = 40


class Phases:
    """Chooses the method for each iteration of one solve.

    Once Newton has taken over, finer meshes start with it. That holds even after the interior
    point method, since a finer mesh resolves more of a steep control, and starts nearer to it.
    """

    def __init__(self) -> None:
        self.current: Method | None = None
        self._newton = False
        self._steps = self._stalled = self._linear_before = 0
        self._smallest = float("inf")

    def method(self, stage: Stage, residual: float) -> Method:
        """The method for the next iteration, given the last one's residual."""
        if self.current is None:
            return self._begin(self._first(stage), stage)
        self._steps += 1
        self._stalled = 0 if residual < self._smallest else self._stalled + 1
        self._smallest = min(residual, self._smallest)
        successor = self._successor(self.current, stage)
        return self.current if successor is None else self._begin(successor, stage)

    def enter_mesh(self, stage: Stage) -> None:
        """Begins on a mesh with a good start, which needs no warming up."""
        self.current = None
        self._newton = self._newton or _admm_steps(stage) <= WARM_UP

    def _first(self, stage: Stage) -> type[Method]:
        if stage.alpha_is_negligible and _may_leave_admm(stage):
            if stage.alpha == 0 or _is_affordable(stage):
                return InteriorPoint
        return Newton if self._newton else METHODS[stage.settings.type]

    def _successor(self, method: Method, stage: Stage) -> type[Method] | None:
        if isinstance(method, InteriorPoint):
            return None
        if not isinstance(method, Newton):
            return Newton if self._steps >= _admm_steps(stage) else None
        if not _is_affordable(stage):
            return METHODS[stage.settings.type] if self._stalled >= STALLED else None
        return InteriorPoint if self._is_crawling(method, stage) else None

    def _is_crawling(self, newton: Newton, stage: Stage) -> bool:
        """The dearer a factorisation is, the longer Newton may try."""
        if len(newton.lengths) < RECENT:
            return False
        length = sum(newton.lengths[-RECENT:]) / RECENT
        spent = (newton.linear.iterations - self._linear_before) / _cycles_per_factorisation(stage)
        is_slow = length < HOPELESS or (length < SHORT and spent > 2)
        return is_slow or spent > 10 or self._steps >= NEWTON_STEPS

    def _begin(self, kind: type[Method], stage: Stage) -> Method:
        self.current = None  # Its memory is free before the next one is made.
        self.current = kind(stage)
        self._newton = self.current.phase == "newton"
        self._steps, self._stalled, self._smallest = 0, 0, float("inf")
        self._linear_before = self.current.linear.iterations
        return self.current


def _may_leave_admm(stage: Stage) -> bool:
    return stage.settings.type == "madmm" and stage.settings.newton != "never"


def _admm_steps(stage: Stage) -> float:
    if not _may_leave_admm(stage):
        return float("inf")
    if stage.alpha < HARD * stage.operator_norm**2:
        return WARM_UP
    return 1 if stage.settings.newton == "always" else SLOW


def _is_affordable(stage: Stage) -> bool:
    cells = stage.level.cells
    return cells.global_size <= AFFORDABLE_VERTICES[cells.mesh.topological_dimension]


def _cycles_per_factorisation(stage: Stage) -> float:
    """Roughly, from the work of nested dissection."""
    cells = stage.level.cells
    by_dimension = {1: 0.0, 2: cells.global_size**0.5 / 2, 3: cells.global_size / 30}
    return max(by_dimension[cells.mesh.topological_dimension], 20.0)
