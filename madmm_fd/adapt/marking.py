"""How often to halve each cell.

A round costs as much as its whole mesh, so it is better to take a few large ones than to mark a
fixed fraction. For each source of error we take the cheapest halvings that should make it fall by
the factor asked for: those after which its indicators are all about equal.
"""

import numpy as np

from madmm_fd.adapt.sources import CellSizes, Source, uniform_fall
from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.tuning import Halving


class Marking:
    def __init__(self, sources: list[Source], cells: CellSizes) -> None:
        self._sources, self._cells = sources, cells
        self._dimension = cells.mesh.topological_dimension
        self._split, self._passes = 2**self._dimension, Halving.most[self._dimension]
        self._count = total(cells.comm, len(cells.volumes))
        size = largest(cells.comm, np.abs(cells.mesh.coordinates.dat.data_ro))
        room = np.floor(np.log2(cells.widths / (Halving.narrowest * size)))
        self._most = np.clip(room, 0, self._passes).astype(int)

    def is_at_rounding_level(self) -> bool:
        """Whether most of some source is in cells that are too small to halve."""
        return any(
            self._cells.sum(own.indicators[self._most == 0]) > self._cells.sum(own.indicators) / 2
            for own in self._sources
        )

    def even_halvings(self) -> np.ndarray | None:
        """One for every cell, and more for local sources; or None if the error is not even."""
        full = uniform_fall(self._sources)
        wanted = [self._for(own, full) for own in self._sources]
        spread = [0 * own if s.is_local else own for own, s in zip(wanted, self._sources)]
        uniform = self._as_uniform(spread)
        if uniform is None or anywhere(self._cells.comm, uniform != 1):
            return None
        return self._as_uniform(wanted)

    def halvings(self, reductions: dict[str, float], most_growth: float) -> np.ndarray:
        """For each owned cell, so that each source's error falls by its reduction.

        The reductions shrink, all alike, until the cells are few enough.
        """
        for power in np.linspace(1, Halving.least_power, Halving.powers_tried):
            wanted = [self._for(own, reductions[own.name] ** power) for own in self._sources]
            halvings = np.max(wanted, axis=0)
            if self.growth(halvings) <= most_growth:
                break
        is_enough = all(reductions[own.name] ** power <= 2**own.order for own in self._sources)
        uniform = self._as_uniform(wanted) if is_enough else None
        return halvings if uniform is None or self.growth(uniform) > most_growth else uniform

    def _as_uniform(self, wanted: list[np.ndarray]) -> np.ndarray | None:
        """One halving for every cell, if the sources want nearly that many new ones.

        Only cells that stand out, as those at a singular point do, keep their further halvings.
        """
        nearly_all = Halving.nearly_uniform[self._dimension] * self._split
        if self.growth(np.max(wanted, axis=0)) < nearly_all:
            return None
        deeper = [own * self._stands_out(source) for own, source in zip(wanted, self._sources)]
        return np.max([np.minimum(self._most, 1), *deeper], axis=0)

    def growth(self, halvings: np.ndarray) -> float:
        """The factor by which the cells multiply, without those that keep the mesh conforming."""
        return self._cells.sum(float(self._split) ** halvings) / self._count

    def _stands_out(self, source: Source) -> np.ndarray:
        indicators = source.indicators
        if source.is_local:
            return indicators > 0
        count = self._cells.sum(indicators > 0)
        return indicators > Halving.outstanding * self._cells.sum(indicators) / count

    def _for(self, source: Source, reduction: float) -> np.ndarray:
        comm, indicators = self._cells.comm, source.indicators
        if source.is_local and self._dimension == 1:
            # One cell's error is a matter of luck, and cells cost nothing: it is made negligible.
            reduction = max(reduction, Halving.least_local_fall) ** 2
        kept = 2.0**-source.rate
        # A cell's next halving gains this much less for each new cell than its last one did.
        decline = self._split / kept
        highest = largest(comm, indicators * (self._most > 0))
        steps, grid = Halving.grid_steps, Halving.grid_size
        with np.errstate(divide="ignore", invalid="ignore"):
            depths = steps * np.log(highest / indicators) / np.log(decline)
        places = np.clip(np.nan_to_num(depths, nan=grid), 0, grid).astype(int)

        # What all halvings gain that are worth at least each threshold.
        gains = np.zeros(grid + 1)
        for done in range(self._passes):
            gain = indicators * kept**done * (1 - kept) * (self._most > done)
            gains += np.bincount(np.minimum(places + done * steps, grid), gain, grid + 1)
        gained = np.cumsum(total(comm, gains)[:-1])
        wanted = self._cells.sum(indicators) * (1 - reduction ** (-source.rate / source.order))
        threshold = np.searchsorted(gained, min(wanted, Halving.most_gain * gained[-1]))
        return np.clip((threshold - places) // steps + 1, 0, self._most)
