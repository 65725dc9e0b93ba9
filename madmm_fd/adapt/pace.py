"""By what factor each source of error should fall in the next round."""

from madmm_fd.adapt.sources import Source, uniform_fall

# A round aims this far below the tolerance, since one that just misses it costs another.
_MARGIN = 1.15
# The least fall that is worth a round.
_LEAST = 1.5
# A source may get this far ahead of the slowest before it is held back, and no lead counts for
# more than the most.
_FREE_LEAD, _MOST_LEAD = 2.0, 8.0


class Pace:
    def __init__(self) -> None:
        self._leads: dict[str, float] = {}

    def reductions(
        self, sources: list[Source], last_falls: dict[str, float], excess: float | None
    ) -> dict[str, float]:
        """`excess` is the estimated error over the tolerance, if there is an estimate."""
        leads = {name: self._leads.get(name, 1.0) * fall for name, fall in last_falls.items()}
        slowest = min(leads.values(), default=1.0)
        self._leads = {name: min(lead / slowest, _MOST_LEAD) for name, lead in leads.items()}
        # A full round gains what halving every cell would.
        fall = _fall(excess, full=uniform_fall(sources))
        held_back = {own.name: self._leads.get(own.name, 1.0) / _FREE_LEAD for own in sources}
        return {name: max(fall / max(lead, 1.0), 1.3) for name, lead in held_back.items()}


def _fall(excess: float | None, full: float) -> float:
    """The last round is the dearest, so the odd part of the way comes before it."""
    if excess is None:
        return full
    if excess <= 1:  # The estimate only waits to be confirmed.
        return min(full, 3.0)
    wanted = _MARGIN * excess
    if wanted <= 1.25 * full:
        return max(wanted, _LEAST)
    return min(max(wanted / full, 2.0), full)
