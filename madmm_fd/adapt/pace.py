"""By what factor each source of error should fall in the next round."""

from madmm_fd.adapt.sources import Source, uniform_fall
from madmm_fd.tuning import Adapting


class FallPlanner:
    def __init__(self) -> None:
        self._leads: dict[str, float] = {}

    def reductions(
        self, sources: list[Source], last_falls: dict[str, float], excess: float | None
    ) -> dict[str, float]:
        """`excess` is the estimated error over the tolerance, if there is an estimate."""
        leads = {name: self._leads.get(name, 1.0) * fall for name, fall in last_falls.items()}
        slowest = min(leads.values(), default=1.0)
        most, free = Adapting.most_lead, Adapting.free_lead
        self._leads = {name: min(lead / slowest, most) for name, lead in leads.items()}
        # A full round gains what halving every cell would.
        fall = _fall(excess, full=uniform_fall(sources))
        held_back = {own.name: self._leads.get(own.name, 1.0) / free for own in sources}
        least = Adapting.least_source_fall
        return {name: max(fall / max(lead, 1.0), least) for name, lead in held_back.items()}


def _fall(excess: float | None, full: float) -> float:
    """The last round is the dearest, so the odd part of the way comes before it."""
    if excess is None:
        return full
    if excess <= 1:  # The estimate only waits to be confirmed.
        return min(full, Adapting.confirming_fall)
    wanted = Adapting.margin * excess
    if wanted <= Adapting.stretch * full:
        return max(wanted, Adapting.least_fall)
    return min(max(wanted / full, Adapting.least_early_fall), full)
