"""How the rows of all constraints, in all links, lie in one vector.

A constraint has one or more *copies* of its rows: one for each step, or experiment, in which it
holds. The vector has one constraint after another, and within that one copy after another.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.step.constraint import StepConstraint
from madmm_fd.engines.forms.step.step import Point, Step
from madmm_fd.engines.forms.step.vectors import StepVector
from madmm_fd.linear import matrices
from madmm_fd.statement.constraints import EACH, FINAL, TOTAL


class RowBlock:
    """Those of one constraint. `start` is their place in the vector."""

    def __init__(self, step: Step, constraint: StepConstraint, start: int) -> None:
        self.constraint, self.given, self._step = constraint, constraint.given, step
        clock, given = step.clock, self.given
        #: Whether there is a copy for each step, and for each experiment.
        self.in_steps = given.when == EACH and given.follows_steps and clock.time is not None
        self.in_experiments = given.follows_experiments and bool(clock.experiments)
        experiments, steps = np.divmod(np.arange(clock.links), clock.steps)
        is_last = steps == clock.steps - 1
        counts = {EACH: is_last | self.in_steps, FINAL: is_last, TOTAL: True}[given.when]
        counts &= (experiments == 0) | self.in_experiments
        #: For each link, the copy that it adds to, and with which factor. That may be 0.
        self.copy_of = (np.arange(clock.links) if self.in_steps else experiments) * counts
        self.factors = counts * (clock.lengths[steps] if given.when == TOTAL else 1.0)
        self.copies = int(self.copy_of.max()) + 1
        self.place = slice(start, start + self.copies * constraint.size)
        self._assemble = StepVector(step, constraint.form, constraint.space)

    def of(self, values: Vector) -> np.ndarray:
        """A view of its part of the vector, with one line for each copy."""
        return values[self.place].reshape(self.copies, self.constraint.size)

    def links(self) -> Iterator[tuple[int, int]]:
        """Those that count, each with its copy."""
        return ((int(link), int(self.copy_of[link])) for link in np.flatnonzero(self.factors))

    def when(self, copy: int) -> str:
        """Words to add to a message."""
        if self.in_steps:
            return self._step.clock.when(copy)
        return f", in experiment {copy + 1}" if self.in_experiments else ""

    def values(self, point_in: Callable[[int], Point]) -> np.ndarray:
        """With one line for each copy."""
        values = np.zeros((self.copies, self.constraint.size))
        for link, copy in self.links():
            values[copy] += self.factors[link] * self._assemble(point_in(link))
        return values / self.constraint.weights


class RowVector:
    def __init__(self, step: Step) -> None:
        self._comm = step.comm
        self.blocks: list[RowBlock] = []
        self.size = 0
        for constraint in step.constraints:
            self.blocks.append(RowBlock(step, constraint, self.size))
            self.size = self.blocks[-1].place.stop

    def in_link(self, prices: Vector | None, link: int) -> list[Vector]:
        """For a Point."""
        if prices is None:
            return []
        return [
            own.factors[link] * own.of(prices)[own.copy_of[link]] / own.constraint.weights
            for own in self.blocks
        ]

    def put(self, prices: Vector | None, link: int, own: list[Vector]) -> None:
        """The inverse of that."""
        for block, values in zip(self.blocks, own):
            if prices is not None and (factor := block.factors[link]):
                block.of(prices)[block.copy_of[link]] = values * block.constraint.weights / factor

    def gathering(self, block: RowBlock) -> PETSc.Mat:
        """It takes the entries of that form, in one link after another, to the vector."""
        size, links = block.constraint.size, np.flatnonzero(block.factors)
        rows, columns = (
            (own[:, None] * size + np.arange(size)).ravel() for own in (block.copy_of[links], links)
        )
        shape = (self.size, block.factors.size * size)
        entries = np.outer(block.factors[links], 1 / block.constraint.weights).ravel()
        columns += matrices.first_index(self._comm, shape[1])
        return matrices.from_entries(self._comm, shape, rows + block.place.start, columns, entries)

    def spread(self, numbers: Sequence[float] | np.ndarray) -> np.ndarray:
        """The vector that has one of these at all rows of each constraint."""
        return np.repeat(numbers, [own.place.stop - own.place.start for own in self.blocks])
