"""Lists that keep the states and adjoints of a long run on disk, and read each on request."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import firedrake as fd
import numpy as np

from madmm_fd.base.disk import DiskRows
from madmm_fd.results.solution import Solution
from madmm_fd.statement.values import fill, values_of

Item = TypeVar("Item")


class _OnDisk(Sequence[Item], Generic[Item]):
    """A slice is a view."""

    _places = range(0)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self._view(self._places[index])
        return self._read(self._places[index])

    def _view(self, places: range) -> Self:
        view = copy(self)
        view._places = places
        return view

    @abstractmethod
    def _read(self, place: int) -> Item: ...


class FunctionsOnDisk(_OnDisk[fd.Function]):
    """Of one space. Each access makes a new Function, with the names of the first."""

    def append(self, function: fd.Function) -> None:
        """Collective."""
        values, count = np.concatenate([own.ravel() for own in values_of(function)]), len(self)
        if not count:
            self._space = function.function_space()
            self._names = [own.name() for own in (function, *function.subfunctions)]
            self._rows = DiskRows(function.comm, 0, values.size)
        self._rows.extend(1)
        self._rows[count], self._places = values, range(count + 1)

    def _read(self, place: int) -> fd.Function:
        function = fd.Function(self._space)
        for own, name in zip((function, *function.subfunctions), self._names):
            own.rename(name)
        shapes = [part.dat.data_ro.shape for part in function.subfunctions]
        pieces = np.split(self._rows[place], np.cumsum([np.prod(shape) for shape in shapes]))
        fill(function, [piece.reshape(shape) for piece, shape in zip(pieces, shapes)])
        return function

    def __repr__(self) -> str:
        return f"<{len(self)} Functions on disk>"


class SolutionsOnDisk(_OnDisk[Solution]):
    def __init__(self) -> None:
        self._on_disk = {"state": FunctionsOnDisk(), "adjoint": FunctionsOnDisk()}
        self._rest: list[Solution] = []

    def append(self, solution: Solution) -> None:
        """Collective."""
        for name, functions in self._on_disk.items():
            functions.append(getattr(solution, name))
        self._rest.append(replace(solution, state=None, adjoint=None))
        self._places = range(len(self._rest))

    def _read(self, place: int) -> Solution:
        state, adjoint = (functions[place] for functions in self._on_disk.values())
        return replace(self._rest[place], state=state, adjoint=adjoint)

    def column(self, name: str) -> Sequence[Any]:
        if name in self._on_disk:
            return self._on_disk[name]._view(self._places)
        return [getattr(self._rest[place], name) for place in self._places]


def column(solutions: Sequence[Solution], name: str) -> Sequence[Any]:
    """One attribute of each, without reading any from disk."""
    if isinstance(solutions, SolutionsOnDisk):
        return solutions.column(name)
    return [getattr(own, name) for own in solutions]
