"""The Dirichlet conditions on one mesh. Their values may depend on the controls."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from madmm_fd.base import internals
from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.rewriting import Condition, Rewritten
from madmm_fd.linear import matrices
from madmm_fd.statement.form_checks import depends_on


class Dirichlet:
    def __init__(self, forms: Rewritten) -> None:
        self._forms, self._scratch = forms, fd.Function(forms.space)
        # Where conditions meet, the later holds.
        for number, condition in enumerate(forms.conditions, 1):
            condition.bc.set(self._scratch, number)
        self._numbers = arrays.read(self._scratch)
        self.is_free = self._numbers == 0
        self.fixed = np.flatnonzero(self._numbers)
        controls = forms.variables[1:]
        numbered = enumerate(forms.conditions, 1)
        controlled = [number for number, own in numbered if depends_on(own.value, controls)]
        self.is_controlled = bool(controlled)
        #: The fixed entries that no control moves.
        self.beyond_control = self.fixed[~np.isin(self._numbers[self.fixed], controlled)]

    @property
    def homogeneous(self) -> list[fd.DirichletBC]:
        spaces = [(c.bc.function_space(), c.bc.sub_domain) for c in self._forms.conditions]
        return [fd.DirichletBC(space, 0, where) for space, where in spaces]

    def values(self) -> Vector:
        """At the fixed entries, for the present data and controls."""
        for condition in self._forms.conditions:
            condition.bc.apply(self._scratch)
        return arrays.read(self._scratch)[self.fixed]

    def slopes(self, control: fd.Function) -> list[Expression]:
        """Of each value that depends on this control, as expressions in a trial function."""
        values = [c.value for c in self._forms.conditions if depends_on(c.value, [control])]
        return [_slope(value, control) for value in values]

    def derivative(self, control: fd.Function) -> PETSc.Mat | None:
        """How the state's fixed entries change with a control. Firedrake's `derivative` is blind
        to this, since the control enters through rows that the condition replaces."""
        terms = [
            matrices.product(self._placement(condition, number), self._own(condition, control))
            for number, condition in enumerate(self._forms.conditions, 1)
            if depends_on(condition.value, [control])
        ]
        return matrices.added(*terms)

    def _own(self, condition: Condition, control: fd.Function) -> PETSc.Mat:
        """The derivative of the value, at all nodes of the condition's own space."""
        space = fd.FunctionSpace(self._forms.mesh, condition.bc.function_space().ufl_element())
        slope = _slope(condition.value, control)
        if not arrays.is_real(control.function_space()):
            return arrays.interpolation_matrix(slope, space)
        column = arrays.read(fd.Function(space).interpolate(slope))
        return matrices.from_columns(space.comm, [column])

    def _placement(self, condition: Condition, number: int) -> PETSc.Mat:
        """From the condition's own space to the entries of the state at which it holds."""
        size = self._numbers.size
        arrays.write(self._scratch, np.arange(size))
        part = internals.part_like(self._scratch, condition.bc.function_space())
        places = np.rint(part.dat.data_ro.ravel()).astype(int)
        own = np.flatnonzero(self._numbers[places] == number)
        return matrices.selection(self._forms.mesh.comm, (size, places.size), places[own], own)


def _slope(value: Expression, control: fd.Function) -> Expression:
    space = control.function_space()
    direction = ufl.as_ufl(1.0) if arrays.is_real(space) else fd.TrialFunction(space)
    return expand_derivatives(ufl.derivative(value, control, direction))
