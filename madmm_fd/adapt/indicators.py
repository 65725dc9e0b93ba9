"""Finds the sources of error that a discrete answer has."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from madmm_fd.adapt.equations import RoundEquations
from madmm_fd.adapt.quadrature import of_cut_cells
from madmm_fd.adapt.residuals import Errors, PartResiduals
from madmm_fd.adapt.sources import CellSizes, Source, by_cell
from madmm_fd.adapt.spaces import energy_order, is_flux
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Marker, Measure
from madmm_fd.meshes.geometry import Shape
from madmm_fd.results.details import ControlDetails
from madmm_fd.results.parts import degree_of, is_real, space_of_shape
from madmm_fd.statement.form_checks import integrated
from madmm_fd.statement.markers import ON_BOUNDARY, Markers
from madmm_fd.tuning import Indicators


def sources_of(
    equations: RoundEquations,
    recovered: list[Expression],
    shape: Shape,
    cells: CellSizes,
    noise: float,
) -> list[Source]:
    """All but those below the share `noise` of what they are the error of. Collective."""
    solution = equations.solution
    space = solution.state.function_space()
    degree, errors = energy_order(space), _of_equations(equations, cells, noise)
    # Values are right to one order more than the energy, but for fluxes and piecewise constants.
    of_values = degree + (degree_of(solution.state) > 0 and not any(map(is_flux, space)))
    pulls = [own.pull for own in solution.details if own.pull is not None]
    has_gradient = any(extract_type(pull, ufl.classes.Derivative) for pull in pulls)
    order = degree if has_gradient else of_values
    # What an error does far away is in proportion to its energy, by duality.
    far_order = 2 * degree if order > degree else degree
    sources = [Source(name, own.energies, 2 * degree, far_order) for name, own in errors.items()]
    sources += _of_discontinuities(equations, cells, order)
    for index, (control, details) in enumerate(zip(solution.controls, solution.details)):
        if is_real(control):
            continue
        name, measures = f"control {index}", _measures(details, control)
        if details.pull is None:
            sources += _of_roughness(name, control, details, cells, noise)
            continue
        sources += _of_projection(name, control, recovered[index], measures, cells, noise, degree)
        # The energy may be mostly elsewhere, while the control feels most what is near it.
        weights = cells.integrals(fd.Constant(1.0), measures) * _is_free(details)
        sources += [
            Source(f"{part} at {name}", weights * own.squares, 2 * of_values, order)
            for part, own in errors.items()
            if own.squares is not None
        ]
    sources += _of_shape(shape, cells)
    sources += of_cut_cells(equations, cells)
    present = [own for own in sources if cells.sum(own.indicators) > 0]
    return present or [Source("none", cells.widths**2 * cells.volumes, 2, 2)]


def _measures(details: ControlDetails, control: fd.Function) -> list[Measure]:
    mesh = control.function_space().mesh()
    return [own(degree=2 * degree_of(control) + 2) for own in details.measures(mesh)]


def _of_equations(equations: RoundEquations, cells: CellSizes, noise: float) -> dict[str, Errors]:
    adjoint_residual, found = equations.adjoint_residual, {}
    for index, part in enumerate(equations.solution.state.subfunctions):
        # A finite volume scheme leaves out the terms that a richer test function needs.
        if not (is_real(part) or (equations.joins_cells(index) and degree_of(part) == 0)):
            own = PartResiduals(equations, index, cells, noise)
            found[f"state {index}"] = own.of_state()
            found[f"adjoint {index}"] = own.of_adjoint(adjoint_residual)
    return {name: errors for name, errors in found.items() if errors is not None}


def _of_discontinuities(
    equations: RoundEquations, cells: CellSizes, order: int
) -> Iterator[Source]:
    """The jumps of a discontinuous Galerkin method, which continuous test functions miss."""
    solution = equations.solution
    for name, function in (("state", solution.state), ("adjoint", solution.adjoint)):
        for index, part in enumerate(function.subfunctions):
            if equations.joins_cells(index):
                jump = part("+") - part("-")
                squares = cells.integrals_of_facets(fd.inner(jump, jump)) * cells.widths
                yield Source(f"jumps of {name} {index}", squares, 2 * degree_of(part) + 2, order)


def _is_free(details: ControlDetails) -> np.ndarray:
    """For each owned cell, whether the control is off its bounds somewhere in it."""
    flags = by_cell(details.active_set)
    return (np.abs(flags.mean(axis=1)) < 1).any(axis=1)


def _of_roughness(
    name: str, control: fd.Function, details: ControlDetails, cells: CellSizes, noise: float
) -> Iterator[Source]:
    """For a control that is its own recovery: how far it, or its slope, is from continuous."""
    mesh, measures, degree = cells.mesh, _measures(details, control), min(degree_of(control), 2)
    slope = fd.grad(control) if degree else control
    if degree and details.is_on_facets:
        normal = fd.FacetNormal(mesh)
        slope -= fd.outer(fd.dot(slope, normal), normal)
    space = space_of_shape(mesh, "CG", 1, slope.ufl_shape)
    test, smoothed = fd.TestFunction(space), fd.Function(space)
    sums, weights = (
        fd.assemble(integrated(fd.inner(own, test), measures)).dat.data_ro
        for own in (slope, fd.Constant(np.ones(slope.ufl_shape)))
    )
    smoothed.dat.data[...] = sums / np.where(weights > 0, weights, 1.0)
    indicators = cells.integrals(fd.inner(slope - smoothed, slope - smoothed), measures)
    indicators *= cells.widths**2 if degree else 1
    if _is_above_noise(indicators, control, measures, cells, noise):
        yield Source(name, indicators, 2 * degree + 2, degree + 1)


def _of_projection(
    name: str,
    control: fd.Function,
    recovered: Expression,
    measures: list[Measure],
    cells: CellSizes,
    noise: float,
    degree: int,
) -> Iterator[Source]:
    """The state is that of the discrete control, which misses the kinks where a bound sets in."""
    squares = cells.integrals(fd.inner(recovered - control, recovered - control), measures)
    if _is_above_noise(squares, control, measures, cells, Indicators.projection_noise * noise):
        rate = Indicators.kink_rate if degree_of(control) else Indicators.jump_rate
        # The kinks' errors partly cancel, which shows once the state is of higher degree.
        order = 3 if degree > 1 and degree_of(control) else rate / 2
        yield Source(name, cells.widths**2 * squares, rate, order)


def _is_above_noise(
    squares: np.ndarray,
    control: fd.Function,
    measures: list[Measure],
    cells: CellSizes,
    noise: float,
) -> bool:
    size = cells.sum(cells.integrals(fd.inner(control, control), measures))
    return cells.sum(squares) > noise**2 * size


def _of_shape(shape: Shape, cells: CellSizes) -> Iterator[Source]:
    """The forms know nothing of a curve that the mesh only approximates."""
    mesh, order = cells.mesh, degree_of(cells.mesh.coordinates) + 1
    if shape.radius is not None:
        yield Source("sphere", cells.volumes * cells.widths ** (2 * order), 2 * order, order)
    for index, (markers, _) in enumerate(shape.curves):
        areas = cells.integrals(fd.Constant(1.0), _facet_measures(mesh, markers))
        yield Source(f"curve {index}", areas * cells.widths ** (2 * order), 2 * order, order)


def _facet_measures(mesh: fd.MeshGeometry, markers: tuple[Marker, ...]) -> list[Measure]:
    """A curve may be inside the domain, and Firedrake warns of a measure that is empty."""
    facets, measures = Markers(mesh, "facet"), []
    for marker in markers:
        is_outside = np.isin(facets.points((marker,)), facets.points((ON_BOUNDARY,)))
        for measure, is_own in ((fd.ds, is_outside), (fd.dS, ~is_outside)):
            if anywhere(mesh.comm, is_own):
                measures.append(
                    measure("everywhere" if marker == ON_BOUNDARY else marker, domain=mesh)
                )
    return measures
