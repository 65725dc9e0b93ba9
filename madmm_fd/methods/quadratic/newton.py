"""Semismooth Newton on the dual of a quadratic problem whose control costs α/2 ‖u‖².

Guess the state y, and so the force f(y) that it puts on the control. The best control under that
fixed force is a projection on the bounds. The right guess minimises the convex function

    Φ(y) = ½‖y‖² + max over u of [(f(y), u) − α/2 ‖u‖² − g(u)]

Full Newton steps can cycle. With a line search on Φ they converge from anywhere, for any α > 0.
Subclasses say how the guess is stored, and solve the linear system.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import QuadraticProblem
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.methods.method import Method
from madmm_fd.tuning import Searching


@dataclass
class DualLine:
    """Φ along a Newton step."""

    #: Φ′ at length 0, and Φ″ while the control stays as it is.
    slope: float
    curvature: float
    #: What a full step adds to the force, as a dual vector.
    pull: Vector
    #: Gives f − α M z at length 0, which only the bounds and the L¹ term resist.
    net_force: Callable[[], Vector]


class Newton(Method):
    phase = name = "newton"

    def __init__(self, problem: QuadraticProblem) -> None:
        super().__init__(problem)
        #: The share of each step that was taken. Clear it after a change of the objective.
        self.lengths: list[float] = []

    def step(self, iterate: Iterate, count: int) -> Distance:
        self.solve_for_step(iterate)
        if self.lengths:
            length, z = self._search(iterate)
        else:
            # The start need not be on Φ's graph, and a full step puts it there.
            length, z = 1.0, self.control_at(iterate, 1.0)
        self.lengths.append(length)
        return self.move(iterate, length, z)

    @abstractmethod
    def solve_for_step(self, iterate: Iterate) -> None:
        """Solves Newton's system, in which only the nodes that are free at z follow the force."""

    @abstractmethod
    def line(self, iterate: Iterate) -> DualLine: ...

    @abstractmethod
    def control_at(self, iterate: Iterate, length: float) -> Vector:
        """The u at which the maximum in Φ is taken, so far along the step."""

    @abstractmethod
    def move(self, iterate: Iterate, length: float, z: Vector) -> Distance:
        """Goes so far along the step, where z is the control."""

    def _search(self, iterate: Iterate) -> tuple[float, Vector]:
        """Returns a good length and its control; or else the longest that is not too long."""
        controls, line, start = self.controls, self.line(iterate), iterate.z
        net_force, best = cache(line.net_force), (0.0, start)

        def has_fallen_enough(length: float, z: Vector) -> bool:
            shift = z - start
            force = net_force() + length * line.pull - self.problem.alpha / 2 * controls.mass(shift)
            gain = force @ shift - controls.costs @ (np.abs(z) - np.abs(start))
            rise = length * line.slope + length**2 / 2 * line.curvature + total(controls.comm, gain)
            return rise <= Searching.sufficient_decrease * length * line.slope

        def judge(length: float) -> Trial:
            nonlocal best
            z = self.control_at(iterate, length)
            bend = total(controls.comm, line.pull @ (z - start))
            slope = line.slope + length * line.curvature + bend
            may_end = length == 1 or abs(slope) <= -Searching.flat_enough * line.slope
            # An inexact step need not lead down, and is then taken as it is.
            if line.slope >= 0 or (may_end and (slope <= 0 or has_fallen_enough(length, z))):
                best = length, z
                return Trial(Length.GOOD)
            if slope < 0:
                best = length, z
                return Trial(Length.TOO_SHORT, slope)
            return Trial(Length.TOO_LONG, slope)

        line_search(judge, line.slope)
        return best
