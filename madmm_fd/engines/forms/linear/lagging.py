"""A solver that was set up for an assembled K, and serves while K moves on."""

from collections.abc import Callable
from typing import Generic, TypeVar

from firedrake.petsc import PETSc

from madmm_fd.base.parallel import length
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators, StateSolver
from madmm_fd.tuning import StateSolves

Inner = TypeVar("Inner", bound=StateSolver)


class Lagging(Generic[Inner]):
    """`make` sets the solver up for `operators.assembled`, and `moves` says whether K changes."""

    def __init__(self, operators: StateOperators, make: Callable[[], Inner], moves: bool) -> None:
        self._operators, self._make, self._moves = operators, make, moves
        self._inner: Inner | None = None
        self.iterations = 0

    @property
    def inner(self) -> Inner:
        if self._inner is None:
            if self._moves:
                self._operators.forget()
            self._inner, self._old = self._make(), self._operators.product
        return self._inner

    @property
    def description(self) -> str:
        return self.inner.description

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        if self._moves and self._inner is not None:
            if (solved := self._with_old_matrix(rhs, reduction, transposed)) is not None:
                return solved
            self._inner = None
        return self._by_inner(rhs, reduction, transposed)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._inner is not None:
            self._inner.view(viewer)

    def _by_inner(self, rhs: Vector, reduction: float, transposed: bool) -> Solved:
        inner, before = self.inner, self.inner.iterations
        if self._moves:
            self._inner = None  # A failure at one K says nothing of the next.
        try:
            solved = inner.solve(rhs, reduction, transposed=transposed)
        finally:
            self.iterations += inner.iterations - before
        self._inner = inner
        return solved

    def _with_old_matrix(self, rhs: Vector, reduction: float, transposed: bool) -> Solved | None:
        """Each pass solves for the load that the change of K has left. That load judges the old
        matrix. Its own corrections could not: after a penalty has gone, they are small however
        large the error is."""
        step, old, new = self._operators.step, self._old, self._operators.matrix_free
        first = size = length(step.comm, rhs)
        solved = self._by_inner(rhs, reduction, transposed)
        change = values = solved.values
        while size > 0:
            if transposed:
                load = old.transposed(change) - new.transposed(change)
            else:
                load = old(change) - new(change)
            load, before = step.equations_of(load, transposed), size
            size = length(step.comm, load)
            if not size <= StateSolves.stale * before:
                return None
            if size <= max(reduction, StateSolves.attainable) * first:
                break
            change = self._by_inner(load, reduction * first / size, transposed).values
            values = values + change
        return Solved(values, solved.left_over + (size / first if first else 0.0))
