"""Forms of rank 1 and 0 that are evaluated at many points."""

from collections.abc import Callable, Iterable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.disk import Rows
from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.step import Point, Step
from madmm_fd.linear.matrices import Operator
from madmm_fd.statement.form_checks import derivative, has_jumps, terminals_of

AtPoint = Callable[[Point], Vector]


class StepVector:
    """A form of rank 1 that is assembled at many points. None stands for zero, and `loads` are
    Cofunctions with weights."""

    def __init__(
        self,
        step: Step,
        form: ufl.Form | None,
        space: fd.FunctionSpace,
        loads: Iterable[tuple[Expression, fd.Cofunction]] = (),
    ) -> None:
        self.step, self.form, self.space, self.loads = step, form, space, list(loads)
        self.size = arrays.size_of(space)

    @cached_property
    def _parts(self) -> tuple[internals.Assembler, fd.Cofunction, set[Expression]]:
        tensor = fd.Cofunction(self.space.dual())
        return internals.assembler(self.form), tensor, set(terminals_of(self.form))

    def __call__(self, point: Point) -> Vector:
        if self.form is None:
            return np.zeros(self.size)
        assemble, tensor, terminals = self._parts
        self.step.enter(point, only=terminals)
        values = arrays.read(assemble(tensor=tensor))
        for weight, load in self.loads:
            values += float(weight) * arrays.read_state(load)
        return values


class StepNumber:
    """The same for a functional."""

    def __init__(self, step: Step, form: ufl.Form | None) -> None:
        self._step, self._form = step, form

    @cached_property
    def _assemble(self) -> internals.Assembler:
        return internals.assembler(self._form)

    def __call__(self, point: Point) -> float:
        if self._form is None:
            return 0.0
        self._step.enter(point)
        return float(self._assemble())


class KeptData:
    """A vector that depends on no unknown. It is made once for each link, or once for all."""

    def __init__(self, step: Step, make: AtPoint, size: int, follows_clock: bool) -> None:
        count = step.clock.links if follows_clock else 1
        self._rows: Rows = step.new_rows(count, size)
        self._make, self._is_made = make, np.zeros(count, dtype=bool)

    def __call__(self, point: Point) -> Vector:
        """It must not be written to."""
        index = point.index % len(self._is_made)
        if not self._is_made[index]:
            self._rows[index] = self._make(point)
            self._is_made[index] = True
        return self._rows[index]


class SplitVector:
    """A StepVector that, if it is affine in the unknowns, has its data integrated only once: a
    target with a few sines costs ten times as much as the rest.

    Over many links that rest is products with matrices. For one, those cost more than they save.
    """

    def __init__(self, whole: StepVector, *, may_split: bool) -> None:
        self._whole, self._step, self.form = whole, whole.step, whole.form
        unknowns = [*self._step.forms.unknowns, self._step.forms.adjoint]
        self._slopes = {own: derivative(self.form, own) for own in unknowns if may_split}
        self._is_split = may_split and self.form is not None and not has_jumps(self.form, unknowns)
        self._is_split = self._is_split and not self._step.varies(self._slopes.values())
        self.data_changed()

    def data_changed(self) -> None:
        self._terms: list[AtPoint] = []

    def __call__(self, point: Point) -> Vector:
        if not self._is_split:
            return self._whole(point)
        if not self._terms:
            is_single = self._step.clock.links == 1
            self._terms = [self._data(), *(self._assembled() if is_single else self._products())]
        values = self._terms[0](point).copy()
        for term in self._terms[1:]:
            values += term(point)
        return values

    def _data(self) -> KeptData:
        """They are taken at zero, since a difference at any other point would keep that point's
        rounding errors."""
        step, whole = self._step, self._whole
        moves = step.follows_clock([whole.form, *(weight for weight, _ in whole.loads)])
        moves |= any(load in set(step.forms.clocked.values()) for _, load in whole.loads)
        return KeptData(step, lambda point: whole(step.rest(point.index)), whole.size, moves)

    def _assembled(self) -> list[AtPoint]:
        return [
            StepVector(
                self._step, ufl.replace(slope, {slope.arguments()[1]: own}), self._whole.space
            )
            for own, slope in self._slopes.items()
            if slope is not None
        ]

    def _products(self) -> list[AtPoint]:
        def term(matrix: Operator, name: str) -> AtPoint:
            return lambda point: matrix(getattr(point, name))

        forms = self._step.forms
        matrices = {unknown: arrays.matrix_of(slope) for unknown, slope in self._slopes.items()}
        by_name = {
            "state": matrices[forms.state],
            "previous": matrices.get(forms.previous),
            "adjoint": matrices[forms.adjoint],
            "control": self._step.layout.beside([matrices[own] for own in forms.controls]),
        }
        return [term(Operator(own), name) for name, own in by_name.items() if own is not None]
