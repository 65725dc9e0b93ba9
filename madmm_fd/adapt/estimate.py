"""The control's error, from how far it has moved since an earlier round.

The indicators say by what factor ρ the error has fallen since then, but not how large it is. The
distance d between the two controls gives the size: the error is d/(ρ − 1) if the old and the new
error point the same way, and d/√(ρ² − 1) if the new one is orthogonal to the change. For ρ = 4 the
two differ by a factor of 1.3, and we take their geometric mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import sqrt
from statistics import median

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.adapt.sources import CellSizes, Source, uniform_fall
from madmm_fd.base.types import Expression
from madmm_fd.meshes.local import LocalHierarchy
from madmm_fd.results.parts import (
    as_constant,
    broken_function,
    components_of,
    degree_of,
    is_real,
    listed,
)
from madmm_fd.results.result import ControlResult, solutions_of
from madmm_fd.statement import moving
from madmm_fd.statement.form_checks import terminals_of
from madmm_fd.statement.markers import cell_function
from madmm_fd.statement.nodes import is_nodal
from madmm_fd.tuning import Estimating


@dataclass
class Estimate:
    error: float
    #: What must meet the tolerance. It is larger while the estimate is in doubt, and infinite
    #: until that rests on three meshes that differ enough.
    cautious: float = np.inf
    #: What the next round should plan with, if not `error`.
    expected: float | None = None


@dataclass
class _Comparison:
    distance: float
    fall: float
    is_sound: bool
    #: The share of the indicators' order with which it follows from the comparison before.
    fitted_share: float = 1.0

    def error(self, share_of_order: float) -> float:
        return self.distance / _changes_per_error(self.fall**share_of_order)


def _changes_per_error(fall: float) -> float:
    fall = max(fall, Estimating.least_fall)
    return sqrt((fall - 1) * sqrt(fall**2 - 1))


@dataclass
class _Round:
    #: For each source, a number in proportion to the error that it causes.
    errors: dict[str, float]
    #: These three follow the mesh. A control is None where it has a pull.
    pulls: list[Expression | None]
    controls: list[Expression | None]
    volumes: fd.Function
    comparison: _Comparison | None = None


class Estimator:
    def __init__(self) -> None:
        self._rounds: list[_Round] = []

    def follow(self, hierarchy: LocalHierarchy) -> None:
        """Takes the earlier rounds to the next mesh. Collective."""
        for own in self._rounds:
            own.pulls = [_carried(pull, hierarchy) for pull in own.pulls]
            own.controls = [_carried(control, hierarchy) for control in own.controls]
            own.volumes = hierarchy.carried(own.volumes)

    def last_falls(self) -> dict[str, float]:
        """The factor by which each source's error fell in the last round."""
        if len(self._rounds) < 2:
            return {}
        return _falls(*self._rounds[-2:])

    def estimate(
        self,
        result: ControlResult,
        sources: list[Source],
        cells: CellSizes,
        distance: Callable[[Expression, Expression], float],
    ) -> Estimate | None:
        """Adds a round. There is no estimate for the first. Collective."""
        (solution,) = solutions_of(result)
        pulls = [own.pull for own in solution.details]
        latest = _Round(
            errors={s.name: cells.sum(s.indicators) ** (s.order / s.rate) for s in sources},
            pulls=pulls,
            controls=[u if pull is None else None for u, pull in zip(solution.controls, pulls)],
            volumes=cell_function(cells.mesh, cells.volumes),
        )
        if not self._rounds:
            self._rounds.append(latest)
            return None
        for index in reversed(range(len(self._rounds))):
            earlier = self._rounds[index]
            fall = _least_fall(earlier, latest)
            is_sound = fall >= Estimating.enough_fall and _was_refined(earlier, sources, cells)
            if is_sound:
                break
        now, step = result.recovered_control, 1 / _changes_per_error(fall)
        change = distance(now, _continued(earlier, result, -1.0))
        latest.comparison = _Comparison(change, fall, is_sound)
        # The error of a steep control is in where it switches, and falls only like the square root
        # of that. Then a small step of the pull moves it by more than its share of the change.
        ahead = distance(now, _continued(earlier, result, step))
        steepness = max(ahead / (step * change), 1.0) if change else 1.0
        before = self._rounds[-1]
        self._rounds = [*self._rounds[index:], latest][-Estimating.most_kept :]
        if before.comparison is None:
            return Estimate(latest.comparison.error(1.0))
        found = _confirmed(before.comparison, latest.comparison, _least_fall(before, latest))
        # Over more than two halvings of every cell, a flaw in ρ grows too large.
        is_far = fall > uniform_fall(sources) ** 2
        # The slowest source decides when to stop. The likeliest error is nearer the typical one's.
        typical = median(_falls(earlier, latest).values() or [fall])
        likely = sqrt(_changes_per_error(fall) / _changes_per_error(typical))
        return Estimate(
            error=max(likely, Estimating.least_likely) * found.error,
            cautious=steepness * max(found.cautious, is_far * Estimating.doubt * found.error),
            expected=steepness * found.error,
        )


def _confirmed(before: _Comparison, latest: _Comparison, fall: float) -> Estimate:
    """`fall` is that between the two rounds."""

    def predicted(share: float) -> float:
        return before.error(share) / fall**share

    shares = np.linspace(1, Estimating.least_share_of_order, Estimating.shares_tried)
    fitting = (own for own in shares if latest.error(own) <= Estimating.fitting * predicted(own))
    latest.fitted_share = next(fitting, shares[-1])
    # One slow round may be chance. Two show an order, or else a start that was too hopeful, so the
    # estimate goes half the way.
    share = max(latest.fitted_share, before.fitted_share)
    error = latest.error((1 + share) / 2)
    if not latest.is_sound:
        return Estimate(error)
    return Estimate(error, _cautious(latest.error(share), predicted(share)))


def _cautious(error: float, predicted: float) -> float:
    """Grows with their disagreement, and sooner if the error has fallen less than predicted."""
    if predicted <= Estimating.agreement * error and error <= Estimating.agreement * predicted:
        return error
    if predicted > error:
        ratio = predicted / (Estimating.agreement * error) if error else np.inf
        return predicted * min(ratio**2, Estimating.doubt)
    return error * min(error / predicted if predicted else np.inf, Estimating.doubt)


def _falls(earlier: _Round, later: _Round) -> dict[str, float]:
    return {
        name: earlier.errors[name] / error
        for name, error in later.errors.items()
        if name in earlier.errors
    }


def _least_fall(earlier: _Round, later: _Round) -> float:
    return min(_falls(earlier, later).values(), default=1.0)


def _was_refined(earlier: _Round, sources: list[Source], cells: CellSizes) -> bool:
    shrinking = cells.volumes / cells.values_of(earlier.volumes)
    widths = shrinking ** (1 / cells.mesh.topological_dimension)
    return all(
        Estimating.enough_refinement * cells.sum(own.indicators * widths**own.order)
        <= cells.sum(own.indicators)
        for own in sources
    )


def _continued(earlier: _Round, result: ControlResult, step: float) -> Expression:
    """The recovered control, if its pull went on by this share of its change since that round.

    A step of −1 gives that round's control, with the present bounds, which may be infinite.
    """
    (solution,), share, controls = solutions_of(result), fd.Constant(step), []
    weights = zip(listed(result.alpha), listed(result.beta))
    each = zip(solution.details, listed(result.recovered_control), earlier.pulls, earlier.controls)
    for (details, now, pull, control), (alpha, beta) in zip(each, weights):
        if pull is not None and details.pull is not None:
            continued = replace(details, pull=details.pull + share * (details.pull - pull))
            controls.append(continued.recovered(now, alpha, beta))
            continue
        if pull is not None:
            control = replace(details, pull=pull).recovered(now, alpha, beta)
        controls.append(now + share * (now - control))
    return solution.as_given(controls)


def _carried(expression: Expression | None, hierarchy: LocalHierarchy) -> Expression | None:
    if expression is None:
        return None

    def carried_part(part: fd.Function) -> Expression:
        if is_real(part):
            return as_constant(part)
        if not is_nodal(part.function_space()):
            part = broken_function(part.function_space().mesh(), part, degree_of(part))
        return hierarchy.carried(part)

    def carried_function(function: fd.Function) -> Expression:
        parts = [carried_part(part) for part in function.subfunctions]
        if len(parts) == 1:
            return parts[0]
        return fd.as_vector([own for part in parts for own in components_of(part)])

    functions = [own for own in terminals_of(expression) if isinstance(own, fd.Function)]
    moved = ufl.replace(expression, {own: carried_function(own) for own in functions})
    return moving.moved(moved, hierarchy.mesh)
