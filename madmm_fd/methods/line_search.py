"""The search for a step length. Each caller says what makes a length good."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from math import inf, nan

from madmm_fd.tuning import Searching


class Length(Enum):
    GOOD = auto()
    TOO_SHORT = auto()
    TOO_LONG = auto()
    #: Nothing could be evaluated there.
    FAILED = auto()


@dataclass
class Trial:
    """What a length was found to be, and the slope there, if that is known."""

    verdict: Length
    slope: float = nan


def line_search(
    judge: Callable[[float], Trial],
    slope: float = nan,
    *,
    first: float = 1.0,
    most_trials: int = Searching.most_trials,
    most_too_long: float = inf,
) -> float | None:
    """The first length that is good, which is the last that was judged; or None.

    `slope` is that at length 0. Trials close in from both sides, on the zero of the slope where
    they know it, and otherwise by halves.
    """
    short, short_slope, long, long_slope = 0.0, slope, inf, nan
    length, too_long = first, 0
    for _ in range(most_trials):
        trial = judge(length)
        if trial.verdict is Length.GOOD:
            return length
        if trial.verdict is Length.TOO_SHORT:
            short, short_slope = length, trial.slope
        else:
            long, long_slope = length, trial.slope
        too_long += trial.verdict is Length.TOO_LONG
        if too_long >= most_too_long:
            break

        share = Searching.retreat if trial.verdict is Length.FAILED else 0.5
        if (zero := zero_of_slope(short_slope, long_slope)) is not None:
            share = min(max(zero, Searching.least_share), Searching.most_share)
        length = Searching.growth * short if long == inf else short + share * (long - short)
    return None


def zero_of_slope(at_start: float, at_end: float) -> float | None:
    """The share of the way at which a parabola with these slopes is least, if that is between."""
    return at_start / (at_start - at_end) if at_start < 0 < at_end else None
