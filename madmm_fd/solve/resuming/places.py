"""Where nodes and cells lie, which unlike their numbers is the same on any number of ranks."""

from functools import reduce

import firedrake as fd
import numpy as np

from madmm_fd.base import internals
from madmm_fd.results.parts import degree_of, space_of_shape
from madmm_fd.statement.nodes import is_lagrange, is_nodal

# A node counts as this much nearer to its cell's centre, so that discontinuous ones lie apart.
_INWARD = 0.01
# Without values at points, but recovered by interpolation from a discontinuous space.
_INTERPOLABLE = (
    "Raviart-Thomas",
    "Brezzi-Douglas-Marini",
    "Nedelec 1st kind H(curl)",
    "Nedelec 2nd kind H(curl)",
    "RTCF",
    "RTCE",
    "Crouzeix-Raviart",
)


def vertices(mesh: fd.MeshGeometry) -> np.ndarray:
    """A row for each owned node of the coordinates."""
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def centres(mesh: fd.MeshGeometry) -> np.ndarray:
    """A row for each owned cell. An extruded mesh gives its lowest layer."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    corners = internals.cell_nodes(mesh.coordinates.function_space()).T
    return reduce(np.add, (points.take(corner, axis=0) for corner in corners)) / len(corners)


def node_points(space: fd.FunctionSpace) -> np.ndarray:
    """A row for each owned node of a space with values at points. Collective."""
    mesh, element = space.mesh(), space.ufl_element()
    if element.family() == "Real":
        return np.zeros((int(mesh.comm.rank == 0), mesh.geometric_dimension))
    scalar = element.sub_elements[0] if space.value_shape else element
    is_continuous = scalar.family() in ("Lagrange", "Q")
    if is_continuous and scalar == mesh.coordinates.ufl_element().sub_elements[0]:
        return vertices(mesh).copy()
    x = fd.SpatialCoordinate(mesh)
    centre = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
    # Cells disagree about a node that they share, and by a whole period at a periodic seam.
    points = fd.Function(fd.VectorFunctionSpace(mesh, scalar))
    points.dat.data_with_halos[...] = -np.finfo(float).max
    points.interpolate(x + _INWARD * (centre - x), access=fd.MAX)
    return points.dat.data_ro.reshape(-1, mesh.geometric_dimension).copy()


def nodal_space(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """This space if it has values at points, and else a discontinuous one that contains it.

    Other unknowns, such as fluxes, change their sign and order with the partition.
    """
    if is_nodal(space):
        return space
    return space_of_shape(space.mesh(), "DG", degree_of(fd.Function(space)), space.value_shape)


def can_be_saved(space: fd.FunctionSpace) -> bool:
    return is_lagrange(space) or space.ufl_element().family() in _INTERPOLABLE
