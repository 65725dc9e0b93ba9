"""Functions of any element on rank 0, as small simplices within each cell or facet."""

from itertools import combinations, permutations, product

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.types import Expression
from madmm_fd.plotting.sections import Section
from madmm_fd.results.details import MeasureTerm
from madmm_fd.results.parts import broken_function, components_of
from madmm_fd.statement.form_checks import integrated

# In reference coordinates, a point this near to a facet is on it.
_ON_FACET = 1e-8


def sample(
    mesh: fd.MeshGeometry,
    expressions: list[Expression],
    divisions: int,
    facets: list[MeasureTerm] | None = None,
) -> Section | None:
    """All cells, or just these facets, with each edge divided. None but on rank 0. Collective.

    Cells share no vertices, so that jumps show. There is a column for each component.
    """
    dimension, width = mesh.topological_dimension, mesh.geometric_dimension
    sampled = [fd.SpatialCoordinate(mesh), *expressions]
    if facets:
        sampled.append(_facet_flags(mesh, facets))
    columns = fd.as_vector([own for each in sampled for own in components_of(each)])
    function = broken_function(mesh, columns, divisions, "equispaced")
    lattice, simplices = _divided_cell(mesh, divisions)
    own = _at_points_of_cells(function, lattice / divisions)
    if facets:
        heights = np.array(_facet_heights(mesh, list(lattice.T / divisions)))
        own = own[own[:, 0, -len(heights) :].any(axis=1)]
    pieces = mesh.comm.gather(own)
    if pieces is None:
        return None
    by_cell = np.concatenate(pieces)
    starts = np.arange(len(by_cell))[:, None, None] * len(lattice)
    rows = by_cell.reshape(-1, by_cell.shape[2])
    if not facets:
        cells = (starts + simplices).reshape(-1, dimension + 1)
        return Section(cells, rows[:, :width], rows[:, width:])
    faces = simplices[:, list(combinations(range(dimension + 1), dimension))].reshape(-1, dimension)
    chosen = []
    for height, flags in zip(heights, by_cell[:, 0, -len(heights) :].T):
        on_facet = faces[(np.abs(height[faces]) < _ON_FACET).all(axis=1)]
        chosen.append((starts[flags > 0] + on_facet).reshape(-1, dimension))
    used, cells = np.unique(np.concatenate(chosen), return_inverse=True)
    return Section(
        cells.reshape(-1, dimension), rows[used, :width], rows[used, width : -len(heights)]
    )


def _at_points_of_cells(function: fd.Function, points: np.ndarray) -> np.ndarray:
    """A discontinuous vector at its nodes' reference points, indexed [cell, point, component]."""
    space = function.function_space()
    by_cell = function.dat.data_ro.reshape(-1, len(points), space.value_size)
    # A cell's nodes are stored together, in an order that depends on its orientation.
    nodes = internals.cell_nodes(space)[:, internals.basis_values(space, points).argmax(axis=1)]
    nodes = nodes[np.argsort(nodes[:, 0])]
    # In an extruded mesh, the cells of a column follow the lowest and share its order.
    lowest = np.searchsorted(nodes[:, 0] // len(points), np.arange(len(by_cell)), side="right") - 1
    return np.take_along_axis(by_cell, nodes[lowest, :, None] % len(points), axis=1)


def _simplex_dimension(mesh: fd.MeshGeometry) -> int:
    """Every cell is a simplex of this dimension times some intervals."""
    cell = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    return cell.topological_dimension if cell.is_simplex else 1


def _facet_heights(mesh: fd.MeshGeometry, point: list[Expression]) -> list[Expression]:
    """For each facet of the reference cell, a linear function of the point that is 0 on it."""
    count = _simplex_dimension(mesh)
    return [*point, 1 - sum(point[:count]), *(1 - coordinate for coordinate in point[count:])]


def _facet_flags(mesh: fd.MeshGeometry, terms: list[MeasureTerm]) -> fd.Function:
    """In each cell, for each of its facets, 1 if the measure has it and otherwise 0."""
    heights = _facet_heights(mesh, components_of(ufl.classes.CellCoordinate(mesh)))
    is_here = fd.as_vector([fd.conditional(abs(own) < _ON_FACET, 1.0, 0.0) for own in heights])
    space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(heights))
    # With a single quadrature point, Firedrake cannot compile this for hexahedra.
    measures = [fd.Measure(term.integral_type, mesh, term.markers)(degree=2) for term in terms]
    areas = fd.assemble(integrated(fd.inner(is_here, fd.TestFunction(space)), measures))
    flags = fd.Function(space)
    flags.dat.data[...] = areas.dat.data_ro > 0
    return flags


def _divided_cell(mesh: fd.MeshGeometry, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """The reference cell's lattice in lexicographic order, and simplices that fill the cell."""
    dimension, count = mesh.topological_dimension, _simplex_dimension(mesh)
    grid = product(range(divisions + 1), repeat=dimension)
    lattice = [point for point in grid if sum(point[:count]) <= divisions]
    numbers = {point: number for number, point in enumerate(lattice)}
    # Freudenthal's triangulation: each simplex takes these steps, in some order.
    steps = np.eye(dimension, dtype=int)
    steps[1:count] -= np.eye(dimension, dtype=int)[: count - 1]
    simplices = []
    for start, order in product(lattice, permutations(steps)):
        corners = [tuple(corner) for corner in np.cumsum([start, *order], axis=0).tolist()]
        if all(corner in numbers for corner in corners):
            simplices.append([numbers[corner] for corner in corners])
    return np.array(lattice), np.array(simplices)
