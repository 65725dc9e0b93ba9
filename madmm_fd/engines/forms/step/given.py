"""Entries of the state that a formula gives: Dirichlet values, or the whole initial state.

The formula may depend on the controls.
"""

from itertools import product

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from madmm_fd.base import internals
from madmm_fd.base.parallel import length
from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.rewriting import GivenPart, Rewritten
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator
from madmm_fd.statement.fields import is_continuous
from madmm_fd.statement.form_checks import depends_on
from madmm_fd.statement.nodes import is_nodal
from madmm_fd.tuning import Rounding


class GivenValues:
    def __init__(self, forms: Rewritten, conditions: list[GivenPart]) -> None:
        self._forms, self._conditions, self._scratch = forms, conditions, fd.Function(forms.space)
        # Where conditions meet, the later holds.
        for number, condition in enumerate(conditions, 1):
            condition.bc.set(self._scratch, number)
        self._numbers = arrays.read(self._scratch)
        self.is_free = self._numbers == 0
        self.fixed = np.flatnonzero(self._numbers)
        controls = forms.controls
        numbered = enumerate(conditions, 1)
        controlled = [number for number, own in numbered if depends_on(own.value, controls)]
        self.is_controlled = bool(controlled)
        slopes = [slope for control in controls for slope in self.slopes(control)]
        #: Whether a value is not affine in the controls.
        self.is_curved = any(depends_on(slope, controls) for slope in slopes)
        self.all_slopes = slopes
        #: The fixed entries that no control moves.
        self.beyond_control = self.fixed[~np.isin(self._numbers[self.fixed], controlled)]

    @property
    def homogeneous(self) -> list[fd.DirichletBC]:
        spaces = [(c.bc.function_space(), c.bc.sub_domain) for c in self._conditions]
        return [fd.DirichletBC(space, 0, where) for space, where in spaces]

    def values(self) -> Vector:
        """At the fixed entries, for the present data and controls."""
        for condition in self._conditions:
            condition.bc.apply(self._scratch)
        return arrays.read(self._scratch)[self.fixed]

    def slopes(self, control: fd.Function) -> list[Expression]:
        """Of each value that depends on this control, as expressions in a trial function."""
        values = [c.value for c in self._conditions if depends_on(c.value, [control])]
        return [_slope(value, control) for value in values]

    def derivative(self, control: fd.Function) -> PETSc.Mat | None:
        """How the state's fixed entries change with a control. Firedrake's `derivative` is blind
        to this, since the control enters through rows that the condition replaces."""
        terms = [
            matrices.product(self._placement(condition, number), self._own(condition, control))
            for number, condition in enumerate(self._conditions, 1)
            if depends_on(condition.value, [control])
        ]
        return matrices.added(*terms)

    def curvature(self, first: fd.Function, second: fd.Function, force: Vector) -> PETSc.Mat | None:
        """The second derivative of Σ forceᵢ valueᵢ over the fixed entries, node by node."""
        terms = []
        for number, condition in enumerate(self._conditions, 1):
            space = self._space_of(condition)
            is_uniform = all(arrays.is_real(own.function_space()) for own in (first, second))
            if not (is_uniform or is_nodal(space)):
                continue
            own_force = Operator(self._placement(condition, number)).transposed(force)
            for one, other in product(np.ndindex(first.ufl_shape), np.ndindex(second.ufl_shape)):
                twice = _along(_along(condition.value, first, one), second, other)
                if not isinstance(twice, ufl.classes.Zero):
                    weights = own_force * arrays.read(arrays.interpolate(twice, fd.Function(space)))
                    left, right = _at_nodes(first, one, space), _at_nodes(second, other, space)
                    terms.append(
                        matrices.product(matrices.transpose(left), matrices.scaled(right, weights))
                    )
        return matrices.added(*terms)

    def require_single_values(self, argument: str) -> None:
        """Where a value jumps between cells, a node gets that of whichever cell comes last."""
        comm = self._forms.mesh.comm
        for control in self._forms.controls:
            for number, condition in enumerate(self._conditions, 1):
                if not depends_on(condition.value, [control]) or is_continuous(condition.value):
                    continue
                if arrays.is_real(control.function_space()):
                    continue
                direction = fd.Function(control.function_space())
                values = np.random.default_rng(comm.rank).uniform(1, 2, arrays.read(control).size)
                kept = arrays.read(control)
                arrays.write(direction, values)
                arrays.write(control, values)
                slope = expand_derivatives(ufl.derivative(condition.value, control, direction))
                true = arrays.read(fd.Function(self._space_of(condition)).interpolate(slope))
                place = Operator(self._placement(condition, number))
                miss = place(Operator(self._own(condition, control))(values) - true)
                arrays.write(control, kept)
                if length(comm, miss) > Rounding.single_valued * length(comm, place(true)):
                    raise ValueError(
                        f"{argument} has a value that depends on a control and jumps between "
                        "cells, so a node that they share has no single value. Use a continuous "
                        "control" + ", or impose the value weakly in F" * (argument == "bcs")
                    )

    def _space_of(self, condition: GivenPart) -> fd.FunctionSpace:
        return fd.FunctionSpace(self._forms.mesh, condition.bc.function_space().ufl_element())

    def _own(self, condition: GivenPart, control: fd.Function) -> PETSc.Mat:
        """The derivative of the value, at all nodes of the condition's own space."""
        space, slope = self._space_of(condition), _slope(condition.value, control)
        if isinstance(slope, ufl.Argument) and control.function_space() == space:
            return matrices.diagonal_matrix(space.comm, np.ones(arrays.size_of(space)))
        if not arrays.is_real(control.function_space()):
            return arrays.interpolation_matrix(slope, space)
        column = arrays.read(arrays.interpolate(slope, fd.Function(space)))
        return matrices.from_columns(space.comm, [column])

    def _placement(self, condition: GivenPart, number: int) -> PETSc.Mat:
        """From the condition's own space to the entries of the state at which it holds."""
        size = self._numbers.size
        arrays.write(self._scratch, np.arange(size))
        part = internals.part_like(self._scratch, condition.bc.function_space())
        places = np.rint(part.dat.data_ro.ravel()[: arrays.size_of(self._space_of(condition))])
        places = places.astype(int)
        own = np.flatnonzero(self._numbers[places] == number)
        return matrices.selection(self._forms.mesh.comm, (size, places.size), places[own], own)


def _slope(value: Expression, control: fd.Function) -> Expression:
    space = control.function_space()
    direction = ufl.as_ufl(1.0) if arrays.is_real(space) else fd.TrialFunction(space)
    return expand_derivatives(ufl.derivative(value, control, direction))


def _along(value: Expression, control: fd.Function, component: tuple[int, ...]) -> Expression:
    """The derivative by one component of the control, at a point."""
    unit = np.zeros(control.ufl_shape)
    unit[component] = 1
    direction = ufl.as_tensor(unit.tolist()) if component else ufl.as_ufl(1.0)
    return expand_derivatives(ufl.derivative(value, control, direction))


def _at_nodes(
    control: fd.Function, component: tuple[int, ...], space: fd.FunctionSpace
) -> PETSc.Mat:
    """Takes a control to the values of one component, at each entry of the space."""
    if arrays.is_real(control.function_space()):
        return matrices.from_columns(space.comm, [np.ones(arrays.size_of(space))])
    trial = fd.TrialFunction(control.function_space())
    ones = ufl.as_tensor(np.ones(space.value_shape).tolist()) if space.value_shape else 1
    return arrays.interpolation_matrix((trial[component] if component else trial) * ones, space)
