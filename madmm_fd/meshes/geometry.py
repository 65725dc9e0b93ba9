"""Refinement that follows a mesh's present coordinates, and its curved boundaries.

MeshHierarchy refines the DMPlex, which keeps the vertices that the mesh was built with. So where
the coordinates are no longer those, each refined mesh gets its own from the mesh before it.
"""

import warnings
from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import AbstractFiniteElement

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere, shared_errors
from madmm_fd.base.types import Marker

Snap = Callable[[np.ndarray], np.ndarray]
# Facet markers, and the function that moves points onto that part of the boundary.
Curve = tuple[tuple[Marker, ...], Snap]


def refined(mesh: fd.MeshGeometry, levels: int, curves: list[Curve]) -> fd.HierarchyBase:
    """A hierarchy whose meshes have the shape and the coordinate element of this one."""
    if levels == 0 or (not curves and _is_as_built(mesh)):
        return fd.MeshHierarchy(mesh, levels)
    if curves:
        _require_snappable(mesh)
    radius = _sphere_radius(mesh)
    builder = partial(_mesh_with_element, mesh.coordinates.ufl_element())
    hierarchy = fd.MeshHierarchy(mesh, levels, mesh_builder=builder)
    for level in range(1, levels + 1):
        fine = hierarchy[level]
        points = _inherited_points(hierarchy, level)
        if radius is not None:
            points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
        _set_points(fine, points)
        if curves:
            _bend(fine, curves)
    return hierarchy


def warn_if_coordinates_were_dropped(hierarchy: object) -> None:
    """Warns of a MeshHierarchy that was made from a mesh with changed coordinates. Collective."""
    if not isinstance(hierarchy, fd.HierarchyBase) or not hierarchy.nested:
        return
    coarsest = hierarchy[0]
    if not _is_as_built(coarsest) and _is_as_built(hierarchy[-1]):
        warnings.warn(
            "hierarchy: the coarsest mesh's coordinates were changed, but the finest "
            "mesh, which is the one solved on, does not follow them. Use "
            "madmm_fd.meshes.refine in place of MeshHierarchy",
            stacklevel=5,
        )


def _points(mesh: fd.MeshGeometry) -> np.ndarray:
    """The coordinates of the local nodes, ghosts included, one a row. Collective."""
    return mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)


def _set_points(mesh: fd.MeshGeometry, owned_points: np.ndarray) -> None:
    data = mesh.coordinates.dat.data
    data[:] = owned_points.reshape(data.shape)


def _is_as_built(mesh: fd.MeshGeometry) -> bool:
    """Whether the coordinates are still those of the DMPlex."""
    built, points = internals.plex_points(mesh), _points(mesh)
    return not anywhere(mesh.comm, built is None or not np.array_equal(built, points))


def _sphere_radius(mesh: fd.MeshGeometry) -> float | None:
    """The radius of one of Firedrake's spheres or circles, unless its nodes were moved off it."""
    radius = internals.sphere_radius(mesh)
    if radius is None:
        return None
    distances = np.linalg.norm(_points(mesh), axis=1)
    return None if anywhere(mesh.comm, np.abs(distances - radius) > 1e-10 * radius) else radius


def _mesh_with_element(
    element: AbstractFiniteElement, plex: PETSc.DMPlex, **options: object
) -> fd.MeshGeometry:
    mesh = fd.Mesh(plex, **options)
    if mesh.coordinates.ufl_element() == element:
        return mesh
    return fd.Mesh(fd.Function(fd.FunctionSpace(mesh, element)))


def _inherited_points(hierarchy: fd.HierarchyBase, level: int) -> np.ndarray:
    """The coarser mesh's coordinates at this one's owned nodes."""
    coarse, fine = hierarchy[level - 1], hierarchy[level]
    space, refinement = fine.coordinates.function_space(), internals.refinement(hierarchy, level)
    assert refinement is not None
    nodes = internals.cell_nodes(space)
    # Each owned node is computed in one of the cells that have it.
    places = np.zeros(len(_points(fine)), dtype=int)
    places[nodes.ravel()] = np.arange(nodes.size)
    cells, local_nodes = np.divmod(places[: len(fine.coordinates.dat.data_ro)], nodes.shape[1])
    parents = refinement.parent_cells[cells]

    # Each vertex of a cell is the centre of a vertex, edge, face or the inside of its parent.
    corners = internals.reference_vertices(fine)
    centres = np.array(
        [corners[list(entity)].mean(axis=0) for entity in internals.closure_vertices(fine)]
    )
    sources = refinement.parent_points[refinement.fine_closures[cells, : len(corners)]]
    matches = sources[:, :, None] == refinement.coarse_closures[parents][:, None, :]
    if anywhere(fine.comm, matches.sum(axis=2) != 1):
        raise ValueError(
            "mesh: its coordinates cannot be carried to the refined meshes, since it "
            "is periodic and only one cell wide"
        )
    origins = matches.argmax(axis=2)

    # A cell can lie in its parent in few ways, so each way's weights are found once.
    ways = np.ravel_multi_index(tuple(origins.T), (len(centres),) * len(corners))
    _, examples, way_of = np.unique(ways, return_index=True, return_inverse=True)
    weights = _child_weights(fine, centres[origins[examples]])
    parent_nodes = internals.cell_nodes(coarse.coordinates.function_space())[parents]
    return np.einsum("nj,njx->nx", weights[way_of, local_nodes], _points(coarse)[parent_nodes])


def _child_weights(mesh: fd.MeshGeometry, children: np.ndarray) -> np.ndarray:
    """For each child, given by its corners, the matrix from its parent's nodal values to its own.

    A polynomial on the parent is one on the child, so a fit at enough points is exact.
    """
    space = mesh.coordinates.function_space()
    samples = internals.sample_points(space)
    basis = internals.basis_values(space, samples)
    if np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise ValueError(
            f"mesh: its coordinates are in {space.ufl_element()}, which cannot be "
            "refined; interpolate them into a Lagrange space"
        )
    fit = np.linalg.pinv(basis)
    corner_weights = internals.basis_values(fd.FunctionSpace(mesh, "CG", 1), samples)
    weights = np.empty((len(children), len(fit), len(fit)))
    for index, corners in enumerate(children):
        weights[index] = fit @ internals.basis_values(space, corner_weights @ corners)
    # Without the fit's round-off, a vertex that both meshes have is in exactly the same place.
    simple = np.round(weights * 64) / 64
    return np.where(np.abs(weights - simple) < 1e-13, simple, weights)


def _is_continuous(mesh: fd.MeshGeometry) -> bool:
    return mesh.coordinates.ufl_element().family() in ("Lagrange", "Q")


def _require_snappable(mesh: fd.MeshGeometry) -> None:
    """Refuses coordinates whose nodal values on the boundary are not points of the boundary."""
    space, corners = mesh.coordinates.function_space(), internals.reference_vertices(mesh)
    at_corners = internals.basis_values(space, corners)
    at_vertices = at_corners.shape[1] == len(corners) and np.allclose(
        at_corners, np.eye(len(corners))
    )
    # Only if the nodal values are points, and not moments, does the basis sum to 1.
    sums = internals.basis_values(space, internals.sample_points(space)).sum(axis=1)
    if not (at_vertices or (_is_continuous(mesh) and np.allclose(sums, 1))):
        raise ValueError(
            "curved: the mesh's coordinates must be in a continuous Lagrange space, "
            f"or have their nodes at the vertices; they are in {space.ufl_element()}"
        )


def _nodes_on(mesh: fd.MeshGeometry, markers: tuple[Marker, ...]) -> np.ndarray:
    """The owned nodes of the coordinates that lie on the facets with these markers."""
    space = mesh.coordinates.function_space()
    continuous = space if _is_continuous(mesh) else fd.FunctionSpace(mesh, "CG", 1)
    nodes = np.unique(
        np.concatenate([fd.DirichletBC(continuous, 0, marker).nodes for marker in markers])
    )
    if continuous is not space:
        # Each cell has its own copy of a vertex, and may touch the boundary by that alone.
        marked = fd.Function(continuous)
        marked.dat.data[nodes[nodes < len(marked.dat.data_ro)]] = 1
        is_marked = marked.dat.data_ro_with_halos[internals.cell_nodes(continuous)] > 0
        nodes = internals.cell_nodes(space)[is_marked]
    return nodes[nodes < len(mesh.coordinates.dat.data_ro)]


def _bend(mesh: fd.MeshGeometry, curves: list[Curve]) -> None:
    before = _points(mesh).copy()
    points = before[: len(mesh.coordinates.dat.data_ro)].copy()
    for markers, snap in curves:
        nodes = _nodes_on(mesh, markers)
        with shared_errors(mesh.comm):
            moved = np.asarray(snap(points[nodes]) if nodes.size else points[nodes], dtype=float)
            if moved.shape != points[nodes].shape or not np.isfinite(moved).all():
                raise ValueError(
                    "curved: a function must return finite points, in the shape that it was given"
                )
        points[nodes] = moved
    _set_points(mesh, points)
    if anywhere(mesh.comm, _turned_inside_out(mesh, before, _points(mesh))):
        raise ValueError(
            "curved: moving the boundary turns cells inside out; "
            "check the curve, or start from a finer mesh"
        )


def _turned_inside_out(mesh: fd.MeshGeometry, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a cell's Jacobian changes its orientation at some point."""
    space = mesh.coordinates.function_space()
    nodes = internals.cell_nodes(space)
    nodes = nodes[(before != after).any(axis=1)[nodes].any(axis=1)]
    gradients = internals.basis_gradients(space, internals.sample_points(space))
    old, new = (np.einsum("dpj,cjx->cpdx", gradients, points[nodes]) for points in (before, after))
    # The product is square for a surface in space as well.
    return bool((np.linalg.det(old @ new.swapaxes(2, 3)) <= 0).any())
