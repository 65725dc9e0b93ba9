"""The cells in which quadrature cannot follow the data. No residual shows that error."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from madmm_fd.adapt.equations import RoundEquations
from madmm_fd.adapt.sources import CellSizes, Source, by_cell
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression
from madmm_fd.results.parts import broken_function, degree_of
from madmm_fd.statement.form_checks import depends_on, derivative, terminals_of
from madmm_fd.tuning import Indicators

# The error is of first order. In 3D the errors of many cells partly cancel.
_ORDER = {1: 1, 2: 1, 3: 4 / 3}


def of_rough_data(equations: RoundEquations, cells: CellSizes) -> Iterator[Source]:
    """Such as a singular source, or a wave that is shorter than the cells. Collective."""
    forms = {"F": equations.F, "J": derivative(equations.J, equations.solution.state)}
    for name, form in forms.items():
        if not (integrals := _with_formulas(form, cells.mesh)):
            continue
        usual, better = (
            cells.values_of(fd.assemble(_with_degree(integrals, degree)))
            for degree in Indicators.compared_degrees
        )
        mean = cells.sum(np.abs(better)) / cells.sum(cells.volumes)
        sizes = np.maximum(np.abs(better), mean * cells.volumes)
        is_rough = np.abs(usual - better) > Indicators.rough * sizes
        if anywhere(cells.comm, is_rough):
            # The difference itself depends on luck, and would not fall steadily.
            yield _source(f"data in {name}", sizes * is_rough, cells)


def _source(name: str, indicators: np.ndarray, cells: CellSizes) -> Source:
    return Source(name, indicators, 1, _ORDER[cells.mesh.topological_dimension], is_local=True)


def _with_formulas(form: ufl.Form | None, mesh: fd.MeshGeometry) -> list[ufl.Integral]:
    """The integrals over cells that have the coordinates in them, with a constant test function."""
    if form is None:
        return []
    (test,), constant = form.arguments(), fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    ones = ufl.as_tensor(np.ones(test.ufl_shape).tolist()) if test.ufl_shape else 1
    tested = expand_derivatives(ufl.replace(form, {test: ones * constant}))
    x = fd.SpatialCoordinate(mesh)
    return [own for own in tested.integrals_by_type("cell") if depends_on(own.integrand(), [x])]


def _with_degree(integrals: list[ufl.Integral], degree: int) -> ufl.Form:
    # Without a lopsided weight, both rules would agree on all that is odd about a cell's centre.
    inside = ufl.classes.CellCoordinate(integrals[0].ufl_domain())
    weight = 1 + sum((axis + 1) * inside[axis] for axis in range(len(inside)))
    metadata = {"quadrature_degree": degree}
    weighted = [own.reconstruct(integrand=weight * own.integrand()) for own in integrals]
    return ufl.Form([own.reconstruct(metadata=metadata) for own in weighted])


def of_cut_cells(equations: RoundEquations, cells: CellSizes) -> Iterator[Source]:
    """Quadrature is of first order in cells that a `conditional` cuts, whatever the residual."""
    mesh, solution = cells.mesh, equations.solution
    forms = [form for form in (equations.F, equations.J) if form is not None]
    formulas = [own.integrand() for form in forms for own in form.integrals_by_type("cell")]
    choices = [
        node.ufl_operands[0]
        for formula in (*formulas, *equations.bounds)
        for node in ufl.corealg.traversal.unique_pre_traversal(formula)
        if isinstance(node, ufl.classes.Conditional)
    ]
    unknowns = [solution.state, *solution.controls]
    cuts = [own for own in dict.fromkeys(choices) if _varies(own) and not depends_on(own, unknowns)]
    if not cuts:
        return
    x = fd.SpatialCoordinate(mesh)
    inward = {x: x + Indicators.inward * (broken_function(mesh, x, 0) - x)}
    sides = fd.as_vector([fd.conditional(own, 1.0, 0.0) for own in cuts])
    sampled = broken_function(mesh, ufl.replace(sides, inward), 2, "equispaced")
    is_cut = np.ptp(by_cell(sampled), axis=1).any(axis=1)
    is_wide = cells.widths > Indicators.resolved * cells.extent
    yield _source("cut cells", cells.volumes * (is_cut & is_wide), cells)


def _varies(condition: Expression) -> bool:
    """Whether it can change within a cell."""
    return any(
        isinstance(own, ufl.classes.SpatialCoordinate)
        or (isinstance(own, fd.Function) and degree_of(own) > 0)
        for own in terminals_of(condition)
    )
