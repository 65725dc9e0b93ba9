"""The points of all links."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from madmm_fd.base.disk import Rows
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.controls.vector import ControlVector
from madmm_fd.engines.forms.step.step import Point, Step
from madmm_fd.engines.forms.system.rows import RowVector


@dataclass
class Trajectory:
    """A control and its prices, with a row of the state and of the adjoint for each link.

    The control must stay as it is for as long as this is used.
    """

    step: Step
    controls: ControlVector
    rows: RowVector
    z: Vector
    prices: Vector | None
    states: Rows
    adjoints: Rows
    _initial: dict[int, Vector] = field(default_factory=dict)

    def __getitem__(self, link: int) -> Point:
        control = self.controls.in_link(self.z, link)
        point = Point(link, control, self.states[link], self.adjoints[link], np.empty(0))
        point.prices = self.rows.in_link(self.prices, link)
        if not self.step.clock.is_first(link):
            point.previous = self.states[link - 1]
        elif link in self._initial:
            point.previous = self._initial[link]
        else:
            point.previous = self._initial[link] = self.step.initial_state(point)
        return point

    def __iter__(self) -> Iterator[Point]:
        return (self[link] for link in range(len(self.states)))

    def of(self, experiment: int, *, backward: bool = False) -> Iterator[Point]:
        links = self.step.clock.links_of(experiment)
        return (self[link] for link in (reversed(links) if backward else links))

    def keep(self, point: Point) -> None:
        """After a change. A point from memory is a view, and needs no more."""
        if not isinstance(self.states, np.ndarray):
            self.states[point.index], self.adjoints[point.index] = point.state, point.adjoint
