"""Which method takes each step on a quadratic problem.

The methods stand on a *ladder*, from the cheapest to the most robust. Each works until it is slow,
and then hands over to the next.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from madmm_fd.base.progress import Progress
from madmm_fd.contract.quadratic import PdeProblem, QuadraticProblem
from madmm_fd.methods.admm.madmm import MadmmOnModel
from madmm_fd.methods.method import Method
from madmm_fd.methods.quadratic.active_sets import ActiveSets
from madmm_fd.methods.quadratic.augmented import AugmentedNewton
from madmm_fd.methods.quadratic.interior import InteriorPoint, has_negligible_cost
from madmm_fd.methods.quadratic.model import QuadraticModel
from madmm_fd.methods.quadratic.newton_on_model import NewtonOnModel
from madmm_fd.methods.quadratic.newton_on_pde import NewtonOnPde
from madmm_fd.methods.registry import method_named
from madmm_fd.options.settings import Settings
from madmm_fd.tuning import Choosing


@dataclass
class Turn:
    """One method's time at work."""

    method: Method
    linear_iterations_before: int
    steps: int = 0
    residuals: Progress = field(default_factory=lambda: Progress(1.0))


@dataclass(frozen=True)
class Rung:
    kind: Callable[..., Method]
    most_steps: float = inf
    is_slow: Callable[[Turn], bool] = lambda turn: False


class Ladder:
    """For one problem. After the last rung it starts again from the first."""

    def __init__(self, problem: QuadraticProblem, rungs: list[Rung]) -> None:
        self.problem, self._rungs = problem, rungs
        self._begin(0)

    @property
    def method(self) -> Method:
        return self._turn.method

    @property
    def steps(self) -> int:
        """Of the present method."""
        return self._turn.steps

    @property
    def stalled(self) -> int:
        """Its steps since the smallest residual."""
        return self._turn.residuals.stalled

    @property
    def is_on_top(self) -> bool:
        return self._index == len(self._rungs) - 1

    def record(self, residual: float) -> bool:
        """Counts a step, and returns whether the method should hand over."""
        turn, rung = self._turn, self._rungs[self._index]
        turn.steps += 1
        turn.residuals.record(residual)
        return turn.steps >= rung.most_steps or rung.is_slow(turn)

    def climb(self) -> None:
        del self._turn  # Its work space is freed before the next is made.
        self._begin((self._index + 1) % len(self._rungs))

    def _begin(self, index: int) -> None:
        method = self._rungs[index].kind(self.problem)
        self._index, self._turn = index, Turn(method, method.linear_iterations)


def rungs_for_model(model: QuadraticModel, is_patient: bool) -> list[Rung]:
    hessian, newton = model.hessian, model.settings.newton
    interior = Rung(InteriorPoint, Choosing.most_interior_steps)
    if not model.has_cost:
        return [interior]
    if model.limits is not None:
        return [Rung(ActiveSets, Choosing.most_active_row_steps, _is_cycling), interior]
    admm = Rung(MadmmOnModel, Choosing.many_admm_steps if is_patient else Choosing.few_admm_steps)
    if hessian.suits_admm and newton == "never":
        return [admm]
    finish = [Rung(ActiveSets, Choosing.most_active_set_steps), interior]
    is_for_dual = hessian.suits_admm and hessian.is_by_sweeps and not model.is_very_hard
    if is_for_dual or model.is_nearly_diagonal:
        # ADMM is next, since it does not need G to smooth, as a wave's does not.
        return [Rung(NewtonOnModel, Choosing.most_dual_steps), admm, *finish]
    is_for_newton = hessian.suits_newton and model.is_hard
    wants_admm = hessian.suits_admm and newton == "auto" and not is_for_newton
    return [admm, *finish] if wants_admm else finish


def _is_cycling(turn: Turn) -> bool:
    return turn.residuals.stalled >= Choosing.stalled_with_rows


def rungs_for_pde(problem: PdeProblem, has_good_start: bool, had_newton: bool) -> list[Rung]:
    """`had_newton` says whether ADMM had handed over on the mesh before."""
    settings, kind = problem.settings, method_named(problem.settings.type)
    if not kind.has_finish or settings.newton == "never":
        return [Rung(kind)]
    can_factorise = problem.factorisation_cost is not None
    if problem.alpha == 0 or (has_negligible_cost(problem) and can_factorise):
        return [Rung(InteriorPoint)]

    if problem.limits is not None:
        return [Rung(AugmentedNewton, is_slow=is_crawling), Rung(InteriorPoint)]
    admm_steps = 1 if settings.newton == "always" else Choosing.slow_admm
    if problem.alpha < Choosing.hard * problem.operator_norm**2:
        admm_steps = Choosing.warm_up
    admm, skips_admm = Rung(kind, admm_steps), has_good_start and admm_steps <= Choosing.warm_up
    if can_factorise:
        finish = [Rung(NewtonOnPde, is_slow=is_crawling), Rung(InteriorPoint)]
        return finish if had_newton or skips_admm else [admm, *finish]
    newton = Rung(NewtonOnPde, is_slow=lambda turn: turn.residuals.stalled >= Choosing.stalled)
    return [newton, admm] if had_newton or skips_admm else [admm, newton]


def is_crawling(turn: Turn) -> bool:
    """Of Newton's method. The dearer a factorisation is, the longer it may try."""
    method = turn.method
    assert isinstance(method, NewtonOnPde | AugmentedNewton)
    if (cost := method.problem.factorisation_cost) is None:
        return False
    most_steps: float = Choosing.most_newton_steps
    if method.feasibility is not None:
        # Bounds that a coarser mesh could not meet are at best barely within reach.
        if method.feasibility.suspects_conflict:
            return True
        if turn.residuals.stalled >= Choosing.stalled_with_rows * Choosing.patience_if_short:
            return True
        most_steps, cost = max(most_steps, cost / 2), Choosing.patience_with_state_bounds * cost
    if len(method.lengths) < Choosing.recent:
        return False
    spent = (method.linear_iterations - turn.linear_iterations_before) / cost
    length = sum(method.lengths[-Choosing.recent :]) / Choosing.recent
    patience = Choosing.patience_if_short if length < Choosing.short else Choosing.patience
    return length < Choosing.hopeless or spent > patience or turn.steps >= most_steps


class Chooser:
    """Takes one solve from mesh to mesh, with a ladder for each.

    Once Newton has taken over, finer meshes start with it. That holds even after the interior
    point method, since a finer mesh resolves more of a steep control, and starts nearer to it.
    """

    def __init__(self) -> None:
        self._ladder: Ladder | None = None

    def method(
        self,
        problem: PdeProblem,
        residual: float,
        *,
        has_good_start: bool,
        resumes_newton: bool = False,
    ) -> Method:
        """For the next iteration, given the last one's residual."""
        if self._ladder is None or self._ladder.problem is not problem:
            had_newton, had_conflict = self._legacy()
            had_newton |= resumes_newton
            self.end()
            self._ladder = Ladder(problem, rungs_for_pde(problem, has_good_start, had_newton))
            if (feasibility := self._ladder.method.feasibility) is not None:
                feasibility.suspects_conflict = had_conflict
        elif self._ladder.record(residual):
            self._ladder.climb()
        return self._ladder.method

    def end(self) -> None:
        """Frees the method's work space."""
        self._ladder = None

    def _legacy(self) -> tuple[bool, bool]:
        """Whether the last mesh ended beyond ADMM, and whether it pointed to a conflict."""
        if self._ladder is None:
            return False, False
        method = self._ladder.method
        had_conflict = method.feasibility is not None and method.feasibility.points_to_conflict
        return method.phase == "newton", had_conflict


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
