"""Refinement that follows a mesh's present coordinates, and its curved boundaries.

MeshHierarchy refines the DMPlex, which keeps the vertices that the mesh was built with. So where
the coordinates are no longer those, each refined mesh gets its own from the mesh before it.
"""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import AbstractFiniteElement

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere, largest, shared_errors
from madmm_fd.base.types import Marker
from madmm_fd.meshes.parentage import Parentage

Snap = Callable[[np.ndarray], np.ndarray]
# Facet markers, and the function that moves points onto that part of the boundary.
Curve = tuple[tuple[Marker, ...], Snap]


@dataclass(frozen=True)
class Shape:
    """What a mesh only approximates, and what its refinements come nearer to."""

    curves: list[Curve]
    #: Of one of Firedrake's spheres or circles.
    radius: float | None

    @property
    def is_curved(self) -> bool:
        return bool(self.curves) or self.radius is not None

    def bent_nodes(self, mesh: fd.MeshGeometry) -> np.ndarray:
        """Whether refinement moves each owned node of the coordinates. Collective."""
        is_bent = np.full(len(mesh.coordinates.dat.data_ro), self.radius is not None)
        for markers, _ in self.curves:
            is_bent[_nodes_on(mesh, markers)] = True
        return is_bent

    def place_nodes(self, parentage: Parentage) -> None:
        """Gives a refined mesh its coordinates. Collective."""
        fine = parentage.fine
        _require_lagrange(fine)
        points = parentage.values_of(parentage.coarse.coordinates)
        if self.radius is not None:
            points *= self.radius / np.linalg.norm(points, axis=1, keepdims=True)
        _set_points(fine, points)
        if self.curves:
            _bend(fine, self.curves)


# By topology: a mesh's shape, and where its nodes were when it had that shape.
_shapes: WeakKeyDictionary[fd.MeshTopology, tuple[Shape, bytes]] = WeakKeyDictionary()


def refined(mesh: fd.MeshGeometry, levels: int, curves: list[Curve]) -> fd.HierarchyBase:
    """A hierarchy whose meshes have the shape and the coordinate element of this one."""
    shape = Shape(curves, _sphere_radius(mesh, internals.sphere_radius(mesh)))
    if levels == 0 or (not curves and is_as_built(mesh)):
        hierarchy = fd.MeshHierarchy(mesh, levels)
    else:
        if curves:
            _require_snappable(mesh)
        builder = partial(_mesh_with_element, mesh.coordinates.ufl_element())
        hierarchy = fd.MeshHierarchy(mesh, levels, mesh_builder=builder)
        for level in range(1, levels + 1):
            shape.place_nodes(Parentage(hierarchy, level))
    for each in hierarchy:
        remember(each, shape)
    return hierarchy


def remember(mesh: fd.MeshGeometry, shape: Shape) -> None:
    if shape.is_curved:
        _shapes[mesh.topology] = shape, _fingerprint(mesh)


def shape_of(mesh: fd.MeshGeometry) -> Shape:
    """Without the curves that its nodes have been moved off since. Collective."""
    hierarchy, _ = internals.place_in_hierarchy(mesh)
    coarsest = mesh if hierarchy is None else hierarchy[0]
    unknown = Shape([], internals.sphere_radius(coarsest)), b""
    shape, fingerprint = _shapes.get(mesh.topology, unknown)
    curves = shape.curves
    if curves:
        _require_snappable(mesh)
        if anywhere(mesh.comm, fingerprint != _fingerprint(mesh)):
            curves = [curve for curve in curves if _is_on(mesh, curve)]
    if len(curves) < len(shape.curves):
        warnings.warn(
            "curved: the mesh was moved off a curve, so refinement keeps that boundary as it is",
            stacklevel=2,
        )
    return Shape(curves, _sphere_radius(mesh, shape.radius))


def _has_curves(mesh: fd.MeshGeometry) -> bool:
    return mesh.topology in _shapes and bool(_shapes[mesh.topology][0].curves)


def _fingerprint(mesh: fd.MeshGeometry) -> bytes:
    points = np.ascontiguousarray(mesh.coordinates.dat.data_ro)
    return hashlib.sha1(points.data, usedforsecurity=False).digest()


def _is_on(mesh: fd.MeshGeometry, curve: Curve) -> bool:
    markers, snap = curve
    points = _points(mesh)[_nodes_on(mesh, markers)]
    with shared_errors(mesh.comm):
        offsets = np.abs(snap(points) - points) if len(points) else points
    return largest(mesh.comm, offsets) <= 1e-10 * largest(mesh.comm, np.abs(points))


def warn_if_coordinates_were_dropped(hierarchy: object) -> None:
    """Warns if Firedrake refined a mesh with changed coordinates, or with curves. Collective."""
    if not isinstance(hierarchy, fd.HierarchyBase) or not hierarchy.nested:
        return
    coarsest, finest = hierarchy[0], hierarchy[-1]
    if finest.extruded:
        return
    if not is_as_built(coarsest) and is_as_built(finest):
        warnings.warn(
            "hierarchy: the coarsest mesh's coordinates were changed, but the finest "
            "mesh, which is the one solved on, does not follow them. Use "
            "madmm_fd.meshes.refine in place of MeshHierarchy, or control_adapt_rtol in place of "
            "your own local refinement",
            stacklevel=5,
        )
    elif _has_curves(coarsest) and not _has_curves(finest) and is_as_built(finest):
        warnings.warn(
            "hierarchy: the finest mesh has lost the curves of the coarser ones, since Firedrake's "
            "refinement knows nothing of them. Use control_adapt_rtol to refine locally",
            stacklevel=5,
        )


def _points(mesh: fd.MeshGeometry) -> np.ndarray:
    """The coordinates of the local nodes, ghosts included, one a row. Collective."""
    return mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)


def points_by_cell(mesh: fd.MeshGeometry) -> np.ndarray:
    """The coordinates of each owned cell's nodes, indexed [cell, node, direction]. Collective."""
    return _points(mesh)[internals.cell_nodes(mesh.coordinates.function_space())]


def _set_points(mesh: fd.MeshGeometry, owned_points: np.ndarray) -> None:
    data = mesh.coordinates.dat.data
    data[:] = owned_points.reshape(data.shape)


def is_as_built(mesh: fd.MeshGeometry) -> bool:
    """Whether the coordinates are still those of the DMPlex."""
    built, points = internals.plex_points(mesh), _points(mesh)
    return not anywhere(mesh.comm, built is None or not np.array_equal(built, points))


def _sphere_radius(mesh: fd.MeshGeometry, radius: float | None) -> float | None:
    """The radius, unless the mesh's nodes were moved off that sphere or circle."""
    if radius is None:
        return None
    distances = np.linalg.norm(_points(mesh), axis=1)
    return None if anywhere(mesh.comm, np.abs(distances - radius) > 1e-10 * radius) else radius


def _mesh_with_element(
    element: AbstractFiniteElement, plex: PETSc.DMPlex, **options: object
) -> fd.MeshGeometry:
    return with_element(fd.Mesh(plex, **options), element)


def with_element(mesh: fd.MeshGeometry, element: AbstractFiniteElement) -> fd.MeshGeometry:
    """The mesh, or one on its topology whose coordinates are yet to be set."""
    if mesh.coordinates.ufl_element() == element:
        return mesh
    return fd.Mesh(fd.Function(fd.FunctionSpace(mesh, element)))


def _require_lagrange(mesh: fd.MeshGeometry) -> None:
    space = mesh.coordinates.function_space()
    basis = internals.basis_values(space, internals.sample_points(space))
    if np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise ValueError(
            f"mesh: its coordinates are in {space.ufl_element()}, which cannot be "
            "refined; interpolate them into a Lagrange space"
        )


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
