"""Results of every kind, made from formulas, for the tests of files and pictures.

They need no solve, so they compile no forms.
"""

import firedrake as fd
import numpy as np
import ufl

from madmm_fd import ControlResult
from madmm_fd.results.details import ControlDetails, MeasureTerm
from madmm_fd.results.parts import cofunction_of, components_of, is_real
from madmm_fd.statement.infinities import HUGE

CELLS = [MeasureTerm("cell", "everywhere")]


def field(space, formula):
    return fd.Function(space).interpolate(formula)


def numbers(mesh, values):
    space = fd.FunctionSpace(mesh, "R", 0)
    if np.ndim(values):
        space = fd.VectorFunctionSpace(mesh, "R", 0, dim=len(values))
    function = fd.Function(space)
    function.dat.data[...] = np.reshape(values, function.dat.data_ro.shape)
    return function


def details(control, terms=CELLS, lower=None, upper=None, pull=None):
    """The control counts as at its upper bound from 1 on."""
    active = fd.Function(control.function_space())
    active.dat.data[...] = control.dat.data_ro >= 1 - 1e-12
    return ControlDetails(active, lower, upper, terms, None, pull)


def made_up(control, state, own_details, state_multiplier=None):
    count = len(control) if isinstance(control, list) else None
    return ControlResult(
        control=control,
        state=state,
        adjoint=state,
        control_multiplier=control,
        state_multiplier=state_multiplier,
        objective=0.25,
        residual=1e-7,
        converged_reason="CONVERGED_RTOL",
        iterations=0,
        fine_iterations=0,
        error_estimate=None,
        optimality_gap=None,
        history=[],
        options={},
        alpha=[1.0] * count if count else 1.0,
        beta=[0.0] * count if count else 0.0,
        _details=own_details,
    )


def price_at(space, part, point, price):
    """A Dirac measure at the node of one part that is at this point."""
    coefficients = fd.Function(space)
    own = coefficients.subfunctions[part]
    mesh = space.mesh().unique()
    nodes = field(fd.VectorFunctionSpace(mesh, own.ufl_element()), fd.SpatialCoordinate(mesh))
    offsets = nodes.dat.data_ro.reshape(-1, len(point)) - point
    own.dat.data[np.abs(offsets).max(axis=1) < 1e-12] = price
    return cofunction_of(coefficients, "state_multiplier")


def everything(comm=fd.COMM_WORLD):
    """What results/format-2.h5 holds: a mixed state, and a control of each kind."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    x, y = position = fd.SpatialCoordinate(mesh)
    flux = fd.FunctionSpace(mesh, "BDM", 1, name="flux")
    heat = fd.FunctionSpace(mesh, "CG", 2, name="heat")
    state = fd.Function(flux * heat * fd.FunctionSpace(mesh, "R", 0))
    state.sub(0).interpolate(fd.as_vector([0.5 - y, x - 0.5]))
    state.sub(1).interpolate(x * y)
    state.sub(2).assign(3)
    controls = [
        field(fd.VectorFunctionSpace(mesh, "CG", 1), position),
        field(fd.FunctionSpace(mesh, "CG", 2), x * y),
        field(fd.FunctionSpace(mesh, "DG", 0), 2 * x),
        numbers(mesh, [1, -0.5, 0.25, 0]),
        numbers(mesh, 0.5),
    ]
    one, on_the_left = fd.Constant(1), fd.conditional(x < 0.5, 0.5, fd.Constant(HUGE))
    own_details = [
        details(controls[0], upper=fd.Constant([1, HUGE]), pull=2 * position),
        details(controls[1], [MeasureTerm("exterior_facet", (2, 4))], upper=one, pull=2 * x * y),
        details(controls[2], upper=on_the_left, pull=2 * x),
        details(controls[3], lower=fd.Constant([-1, -2, -HUGE, -1]), upper=one),
        details(controls[4], upper=2 * one),
    ]
    multiplier = price_at(state.function_space(), 1, (0.375, 0.5), 7)
    return made_up(controls, state, own_details, multiplier)


def layered():
    """A control on the top of 2 × 2 × 3 pairs of prisms."""
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 3)
    x, y, z = fd.SpatialCoordinate(mesh)
    control = field(fd.FunctionSpace(mesh, "CG", 1), x + y + z - 1)
    own = details(control, [MeasureTerm("exterior_facet_top", "everywhere")], pull=control)
    return made_up(control, control, [own])


def moments(function, measure):
    """Integrals that tell functions apart, however their meshes are numbered."""
    if isinstance(function, fd.Function) and is_real(function):
        return function.dat.data_ro.ravel().tolist()
    x = fd.SpatialCoordinate(ufl.domain.extract_unique_domain(function).unique())
    total = sum((index + 1) * own for index, own in enumerate(components_of(function)))
    return [fd.assemble((1 + x[0] + 3 * x[1] ** 2) * total * measure)]
