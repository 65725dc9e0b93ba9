"""How often to halve each cell.

A round costs as much as its whole mesh, so it is better to take a few large ones than to mark a
fixed fraction. For each source of error we take the cheapest halvings that should make it fall by
the factor asked for: those after which its indicators are all about equal.
"""

import numpy as np

from madmm_fd.adapt.sources import CellSizes, Source, uniform_fall
from madmm_fd.base.parallel import anywhere, largest, total

# The most in one round, by dimension. Each is a pass over the whole mesh, and in 3D a slow one.
_MOST_HALVINGS = {1: 5, 2: 3, 3: 2}
# Next to the size of the coordinates, a narrower cell would lose its shape to rounding errors.
_NARROWEST = 1e-10
# If local refinement would make this share of the cells that uniform refinement does, and gain no
# more, uniform refinement is quicker.
_NEARLY_UNIFORM = {1: 0.9, 2: 0.7, 3: 0.45}
# An indicator stands out at this many times the mean.
_OUTSTANDING = 16
# Thresholds are chosen from a grid, with this many steps from one halving to the next.
_STEPS, _GRID = 64, 2048


class Marking:
    def __init__(self, sources: list[Source], cells: CellSizes) -> None:
        self._sources, self._cells = sources, cells
        self._dimension = cells.mesh.topological_dimension
        self._split, self._passes = 2**self._dimension, _MOST_HALVINGS[self._dimension]
        self._count = total(cells.comm, len(cells.volumes))
        size = largest(cells.comm, np.abs(cells.mesh.coordinates.dat.data_ro))
        room = np.floor(np.log2(cells.widths / (_NARROWEST * size)))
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
        for power in np.linspace(1, 0.05, 20):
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
        if self.growth(np.max(wanted, axis=0)) < _NEARLY_UNIFORM[self._dimension] * self._split:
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
        return indicators > _OUTSTANDING * self._cells.sum(indicators) / self._cells.sum(
            indicators > 0
        )

    def _for(self, source: Source, reduction: float) -> np.ndarray:
        comm, indicators = self._cells.comm, source.indicators
        if source.is_local and self._dimension == 1:
            # One cell's error is a matter of luck, and cells cost nothing: it is made negligible.
            reduction = max(reduction, 4.0) ** 2
        kept = 2.0**-source.rate
        # A cell's next halving gains this much less for each new cell than its last one did.
        decline = self._split / kept
        highest = largest(comm, indicators * (self._most > 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            depths = _STEPS * np.log(highest / indicators) / np.log(decline)
        places = np.clip(np.nan_to_num(depths, nan=_GRID), 0, _GRID).astype(int)

        # What all halvings gain that are worth at least each threshold.
        gains = np.zeros(_GRID + 1)
        for done in range(self._passes):
            gain = indicators * kept**done * (1 - kept) * (self._most > done)
            gains += np.bincount(np.minimum(places + done * _STEPS, _GRID), gain, _GRID + 1)
        gained = np.cumsum(total(comm, gains)[:-1])
        wanted = self._cells.sum(indicators) * (1 - reduction ** (-source.rate / source.order))
        threshold = np.searchsorted(gained, min(wanted, 0.99 * gained[-1]))
        return np.clip((threshold - places) // _STEPS + 1, 0, self._most)
