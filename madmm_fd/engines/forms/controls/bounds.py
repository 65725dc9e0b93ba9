"""Bounds at the nodes of any Lagrange or discontinuous space."""

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.statement import infinities
from madmm_fd.statement.fields import Field, is_continuous
from madmm_fd.statement.form_checks import terminals_of
from madmm_fd.statement.markers import Region
from madmm_fd.statement.nodes import Bounds, checked_bounds
from madmm_fd.statement.variational import ControlStatement


def at_nodes(field: Field, sign: int, space: fd.FunctionSpace, region: Region | None) -> Vector:
    """Where the cells of the region disagree about a node, the largest sign × field holds."""
    shape = space.value_shape
    size = space.value_size if arrays.is_real(space) else arrays.size_of(space)
    if isinstance(field.expression, fd.Constant) or arrays.is_real(space):
        return np.tile(np.broadcast_to(_numbers(field), shape).ravel(), size // space.value_size)
    expression, huge = sign * field.snapshot(), fd.Constant(infinities.HUGE)
    if expression.ufl_shape != shape:
        expression = expression * ufl.as_tensor(np.ones(shape).tolist())
    if is_continuous(field.expression):
        values = arrays.read(fd.Function(space).interpolate(expression))
    else:
        if region is not None and region.indicator is not None:
            nothing = -huge * (ufl.as_tensor(np.ones(shape).tolist()) if shape else 1)
            expression = fd.conditional(region.indicator > 0.5, expression, nothing)
        highest = arrays.write(fd.Function(space), -infinities.HUGE)
        fd.assemble(fd.interpolate(expression, space, access=fd.op2.MAX), tensor=highest)
        values = arrays.read(highest)
    return sign * infinities.with_infinities(values)


def _numbers(field: Field) -> np.ndarray:
    """The value of a field that is the same everywhere."""
    expression = field.expression
    if isinstance(expression, fd.Constant):
        return expression.values().reshape(expression.ufl_shape)
    constants = {}
    for terminal in terminals_of(expression):
        if isinstance(terminal, fd.Function) and arrays.is_real(terminal.function_space()):
            constants[terminal] = fd.Constant(terminal.dat.data_ro.reshape(terminal.ufl_shape))
        elif isinstance(terminal, fd.Function | ufl.classes.GeometricQuantity):
            raise ValueError(f"{field.name} bounds a Real, so it must be the same everywhere")
    uniform = ufl.replace(expression, constants)
    numbers = [
        float(uniform[index] if index else uniform) for index in np.ndindex(uniform.ufl_shape)
    ]
    return np.reshape(numbers, uniform.ufl_shape)


def bounds_of(control: ControlStatement, acts: fd.Function) -> Bounds:
    """`acts` is 1 at the nodes where the control does."""
    space = control.function.function_space()

    def values(field: Field, sign: int) -> Vector:
        return at_nodes(field, sign, space, control.region)

    where = (acts.dat.data_ro.ravel() if control.is_real else arrays.read(acts)) > 0
    return checked_bounds(control.lower, control.upper, values, where, space.comm)
