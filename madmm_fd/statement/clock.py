"""The data that change from one time step, or one experiment, to the next.

A *link* is one step of one experiment. Links are numbered one experiment after another, and a
steady problem without experiments has a single one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from madmm_fd.base import interrupts, ticker
from madmm_fd.statement.values import Values, fill, restored
from madmm_fd.statement.watch import Live


@dataclass(eq=False)
class Clock:
    """It writes into `time` and the keys of `values`: the user's own, or one mesh's copies."""

    comm: MPI.Comm
    #: None for a steady problem, whose one step has the length 1.
    time: Live | None = None
    start: float = 0.0
    lengths: np.ndarray = field(default_factory=lambda: np.ones(1))
    #: Their number, if the user gave any.
    experiments: int | None = None
    #: For each link.
    values: dict[Live, list[Values]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.steps = len(self.lengths)
        self.links = self.steps * (self.experiments or 1)
        self.has_equal_steps = bool((self.lengths == self.lengths[0]).all())
        counted = self.lengths[0] * np.arange(1, self.steps + 1)
        #: At the end of each step.
        self.times = self.start + (counted if self.has_equal_steps else np.cumsum(self.lengths))

    @property
    def keys(self) -> list[Live]:
        return [*self.values] if self.time is None else [self.time, *self.values]

    def links_of(self, experiment: int) -> range:
        return range(experiment * self.steps, (experiment + 1) * self.steps)

    def length(self, link: int) -> float:
        return self.lengths[link % self.steps]

    def is_first(self, link: int) -> bool:
        return link % self.steps == 0

    def is_last(self, link: int) -> bool:
        return self.is_first(link + 1)

    def when(self, link: int, before: str = ", ") -> str:
        """Words to add to a message."""
        experiment, step = divmod(link, self.steps)
        words = [f"in experiment {experiment + 1}"] if self.experiments else []
        if self.time is not None:
            words.append(f"in step {step + 1}, at time {self.times[step]:.6g}")
        return before + ", ".join(words) if words else ""

    def announce(self, link: int) -> None:
        """Shows progress, and lets Ctrl-C through. Collective."""
        if self.links > 1:
            interrupts.raise_pending(self.comm)
            kind = "experiment" if self.time is None else "step"
            ticker.tick(f"{kind} {link + 1} of {self.links}")

    def set(self, link: int) -> None:
        if self.time is not None:
            fill(self.time, [self.times[link % self.steps]])
        for key, values in self.values.items():
            fill(key, values[link])

    def set_start(self, experiment: int) -> None:
        """For the initial state."""
        self.set(experiment * self.steps)
        if self.time is not None:
            fill(self.time, [np.array(self.start)])

    @contextmanager
    def borrowed(self) -> Iterator["Clock"]:
        """Gives the keys their values back after the block."""
        with restored(self.keys):
            yield self

    def is_like(self, other: "Clock") -> bool:
        """On this rank."""
        return np.array_equal(self.times, other.times) and all(
            np.array_equal(one, another)
            for key in self.values
            for own, others in zip(self.values[key], other.values[key])
            for one, another in zip(own, others)
        )
