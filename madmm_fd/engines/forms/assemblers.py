"""Forms of rank 1 that are assembled many times."""

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.arrays import read, size_of
from madmm_fd.statement.form_checks import depends_on, derivative, has_jumps


class VectorAssembler:
    """None stands for zero."""

    def __init__(self, form: ufl.Form | None, space: fd.FunctionSpace) -> None:
        self._size = size_of(space)
        self._assemble = None if form is None else internals.assembler(form)
        self._tensor = None if form is None else fd.Cofunction(space.dual())

    def __call__(self) -> Vector:
        if self._assemble is None:
            return np.zeros(self._size)
        return read(self._assemble(tensor=self._tensor))


class SplitAssembler:
    """If the form is affine in the state, its data are integrated only once: a target with a few
    sines costs ten times as much as the rest."""

    def __init__(
        self, form: ufl.Form | None, state: fd.Function, others: list[fd.Function]
    ) -> None:
        space, slope = state.function_space(), derivative(form, state)
        self._whole = VectorAssembler(form, space)
        self._linear: VectorAssembler | None = None
        self._constant: Vector | None = None
        if slope is not None and not depends_on(form, others) and not depends_on(slope, [state]):
            if not has_jumps(form, [state]):
                self._linear = VectorAssembler(
                    ufl.replace(slope, {slope.arguments()[1]: state}), space
                )

    def data_changed(self) -> None:
        self._constant = None

    def __call__(self) -> Vector:
        if self._linear is None:
            return self._whole()
        if self._constant is not None:
            return self._constant + self._linear()
        whole = self._whole()
        self._constant = whole - self._linear()
        return whole
