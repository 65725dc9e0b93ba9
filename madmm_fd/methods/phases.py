"""When the Newton finish takes over from ADMM, and when it hands back."""
from . import METHODS
from .base import Method, Stage
from .newton import Newton

# ADMM's iterations grow like (‖S‖²/α)^¼. Below this α/‖S‖² Newton is the cheaper.
HARD = 0.01
# ADMM is slow if one mesh takes this many iterations.
SLOW = 30
# ADMM iterations that find a start for Newton on a hard problem, or restart it when it stalls.
WARM_UP = 10
# Newton has stalled after this many steps without a new smallest residual.
STALLED = 50


class Phases:
    """Chooses the method for each iteration of one solve. Once Newton has taken over, finer meshes start with it."""

    def __init__(self) -> None:
        self.newton = False
        self.current: Method | None = None
        self._steps = self._stalled = 0
        self._smallest = float("inf")

    def method(self, stage: Stage, residual: float) -> Method:
        """The method for the next iteration, given the last one's residual."""
        if self.current is not None:
            self._steps += 1
            self._stalled = 0 if residual < self._smallest else self._stalled + 1
            self._smallest = min(residual, self._smallest)
            if not (self._stalled >= STALLED if self.newton else self._steps >= self._admm_steps(stage)):
                return self.current
            self.newton = not self.newton
        self.current = Newton(stage) if self.newton else METHODS[stage.settings.type](stage)
        self._steps, self._stalled, self._smallest = 0, 0, float("inf")
        return self.current

    def enter_mesh(self, stage: Stage) -> None:
        """Begins on a mesh with a good start, which needs no warming up."""
        self.current = None
        self.newton = self.newton or self._admm_steps(stage) <= WARM_UP

    @staticmethod
    def _admm_steps(stage: Stage) -> float:
        settings = stage.settings
        if settings.type != "madmm" or settings.newton == "never":
            return float("inf")
        if stage.alpha < HARD * stage.operator_norm**2:
            return WARM_UP
        return 1 if settings.newton == "always" else SLOW
