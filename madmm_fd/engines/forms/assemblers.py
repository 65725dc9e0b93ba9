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
        is_affine = slope is not None and not depends_on(slope, [state])
        self._data = VectorAssembler(None, space)
        if is_affine and not depends_on(form, others) and not has_jumps(form, [state]):
            # At a state of zero. A difference at any other would keep that state's rounding errors.
            self._data = VectorAssembler(ufl.replace(form, {state: fd.Function(space)}), space)
            form = ufl.replace(slope, {slope.arguments()[1]: state})
        self._rest = VectorAssembler(form, space)
        self._constant: Vector | None = None

    def data_changed(self) -> None:
        self._constant = None

    def __call__(self) -> Vector:
        if self._constant is None:
            self._constant = self._data()
        return self._constant + self._rest()
