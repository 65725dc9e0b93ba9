"""Between Firedrake's Functions and forms, and flat arrays and plain PETSc matrices.

An array holds this rank's entries of each part in turn. A Real number belongs to rank 0.
"""

from itertools import pairwise

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.restricted import in_whole_space, unrestricted
from madmm_fd.base.types import Vector
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator
from madmm_fd.results.parts import uniform_values


def read(function: fd.Function | fd.Cofunction) -> Vector:
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def write(function: fd.Function | fd.Cofunction, values: Vector | float) -> fd.Function:
    with function.dat.vec_wo as vector:
        vector.array_w[:] = values
    return function


def read_state(function: fd.Function | fd.Cofunction) -> Vector:
    """From the user's space, which may be restricted, or its dual."""
    if not any(part.boundary_set for part in function.function_space()):
        return read(function)
    if isinstance(function, fd.Cofunction):
        function = fd.Function(function.function_space().dual(), val=function.dat)
    return read(in_whole_space(function))


def write_state(function: fd.Function, values: Vector) -> fd.Function:
    space = function.function_space()
    if (whole := unrestricted(space)) is space:
        return write(function, values)
    return function.assign(write(fd.Function(whole), values))


def read_control(function: fd.Function | fd.Cofunction) -> Vector:
    """In any space that a control may have, or its dual."""
    if not is_real(function.function_space()):
        return read(function)
    return function.dat.data_ro.ravel()[: 0 if function.comm.rank else None].copy()


def write_control(function: fd.Function | fd.Cofunction, values: Vector) -> fd.Function:
    if not is_real(function.function_space()):
        return write(function, values)
    function.dat.data[:] = function.comm.bcast(values).reshape(function.dat.data_ro.shape)
    return function


def size_of(space: fd.FunctionSpace) -> int:
    return internals.owned_size(space)


def parts_of(space: fd.FunctionSpace) -> list[slice]:
    """Where each part of a mixed space lies in an array."""
    ends = np.cumsum([0, *map(size_of, space)]).tolist()
    return [slice(start, end) for start, end in pairwise(ends)]


def is_real(space: fd.FunctionSpace) -> bool:
    return space.ufl_element().family() == "Real"


def matrix_of(form: ufl.Form | None) -> PETSc.Mat | None:
    """A form of rank 2 in AIJ format, without boundary conditions."""
    if form is None:
        return None
    rows, columns = (argument.function_space() for argument in form.arguments())
    if not any(map(is_real, (*rows, *columns))):
        kinds = {integral.integral_type() for integral in form.integrals()}
        # The cells' pattern holds that of the walls, and other forms have paid for it already.
        pattern = ("cell",) if kinds == {"cell", "exterior_facet"} else None
        return _plain(fd.assemble(form, mat_type="aij", allocation_integral_types=pattern).petscmat)
    matrix = fd.assemble(form, mat_type="nest", sub_mat_type="aij").petscmat
    if matrix.getType() != PETSc.Mat.Type.NEST:
        return _explicit(matrix, is_real(columns))
    blocks = [
        [_explicit(matrix.getNestSubMatrix(i, j), is_real(part)) for j, part in enumerate(columns)]
        for i in range(len(rows))
    ]
    return matrices.stacked(blocks)


def _plain(matrix: PETSc.Mat) -> PETSc.Mat:
    """Without the block sizes and fixed pattern that Firedrake gives it, which products inherit."""
    csr = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def _explicit(block: PETSc.Mat, is_column: bool) -> PETSc.Mat:
    """Firedrake keeps the row or column of a Real number as a Python matrix."""
    if block.getType() != PETSc.Mat.Type.PYTHON:
        return _plain(block)
    comm = block.comm.tompi4py()
    if is_column:
        return matrices.from_columns(comm, [Operator(block)(np.ones(int(comm.rank == 0)))])
    return matrices.transpose(matrices.from_columns(comm, [internals.entries_of_real_row(block)]))


def interpolation_matrix(expression: ufl.classes.Expr, space: fd.FunctionSpace) -> PETSc.Mat:
    """Of an expression that is linear in a trial function."""
    return _plain(fd.assemble(fd.interpolate(expression, space), mat_type="aij").petscmat)


def interpolate(expression: ufl.classes.Expr, function: fd.Function) -> fd.Function:
    """A Real function takes the value of a formula that is the same everywhere."""
    if not is_real(function.function_space()):
        return function.interpolate(expression)
    values = uniform_values(expression, function.function_space().mesh().unique())
    function.dat.data[...] = values.reshape(function.dat.data_ro.shape)
    return function
