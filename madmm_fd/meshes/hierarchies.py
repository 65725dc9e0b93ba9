"""Mesh hierarchies: four standard domains, Gmsh files, and refinement that follows curves."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from madmm_fd.base import internals
from madmm_fd.base.annotation import unannotated
from madmm_fd.base.types import Unchecked
from madmm_fd.meshes import geometry, memory
from madmm_fd.meshes.geometry import Snap
from madmm_fd.meshes.gmsh import reader
from madmm_fd.statement import markers

__all__ = ["circle", "cube", "disc", "from_file", "lshape", "refine", "square"]


@unannotated
def square(levels: int, *, comm: MPI.Comm = fd.COMM_WORLD) -> fd.HierarchyBase:
    """The unit square, from 16 × 16 squares cut in two.

    Markers 1 to 4 are x = 0, x = 1, y = 0 and y = 1.

    Parameters
    ----------
    levels
        How many times to refine. The hierarchy has one mesh more than this.
    comm
        The ranks to spread the meshes over.
    """
    return refine(fd.UnitSquareMesh(16, 16, comm=comm), levels)


@unannotated
def cube(levels: int, *, comm: MPI.Comm = fd.COMM_WORLD) -> fd.HierarchyBase:
    """The unit cube, from 4 × 4 × 4 cubes cut in six.

    Markers 1 to 6 are x = 0, x = 1, y = 0, y = 1, z = 0, z = 1.

    Parameters
    ----------
    levels
        How many times to refine. The hierarchy has one mesh more than this.
    comm
        The ranks to spread the meshes over.
    """
    return refine(fd.UnitCubeMesh(4, 4, 4, comm=comm), levels)


@unannotated
def lshape(levels: int, *, comm: MPI.Comm = fd.COMM_WORLD) -> fd.HierarchyBase:
    """(−1, 1)² without the quadrant x > 0, y < 0, from squares of side 1/8.

    The boundary has marker 1.

    Parameters
    ----------
    levels
        How many times to refine. The hierarchy has one mesh more than this.
    comm
        The ranks to spread the meshes over.
    """
    corners = np.array([(i, j) for i in range(-8, 8) for j in range(-8, 8) if i < 0 or j >= 0])
    triangles = corners[:, None] + np.array([(0, 0), (1, 0), (1, 1), (0, 0), (1, 1), (0, 1)])
    vertices, cells = np.unique(triangles.reshape(-1, 2), axis=0, return_inverse=True)
    return refine(_from_triangles(cells.reshape(-1, 3), vertices / 8, comm), levels)


@unannotated
def disc(levels: int, *, comm: MPI.Comm = fd.COMM_WORLD) -> fd.HierarchyBase:
    """The unit disc with the paper's node counts, from 635 interior vertices.

    The boundary has marker 1.

    Parameters
    ----------
    levels
        How many times to refine. The hierarchy has one mesh more than this.
    comm
        The ranks to spread the meshes over.
    """
    from matplotlib.tri import Triangulation

    # Every other ring is turned by half a step, for rounder triangles.
    rings = [
        count / 23 * np.exp(2j * np.pi * (np.arange(count) + ring % 2 / 2) / count)
        for ring, count in enumerate((4, 11, 17, 23))
    ]
    points = np.concatenate(rings)
    cells = Triangulation(points.real, points.imag).triangles
    for _ in range(2):
        sides = np.sort(cells[:, [1, 2, 2, 0, 0, 1]].reshape(-1, 2))
        edges, opposite, uses = np.unique(sides, axis=0, return_inverse=True, return_counts=True)
        middles = points[edges].mean(axis=1)
        middles[uses == 1] /= np.abs(middles[uses == 1])
        nodes = np.hstack([cells, len(points) + opposite.reshape(-1, 3)])
        cells = nodes[:, [0, 5, 4, 1, 3, 5, 2, 4, 3, 3, 4, 5]].reshape(-1, 3)
        points = np.concatenate([points, middles])
    mesh = _from_triangles(cells, np.column_stack([points.real, points.imag]), comm)
    return refine(mesh, levels, curved={1: circle((0, 0), 1)})


@unannotated
def from_file(
    path: str | PathLike[str],
    levels: int,
    *,
    curved: Mapping[Unchecked, Snap] | None = None,
    periodic: bool | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> fd.HierarchyBase:
    """A Gmsh mesh, refined as `refine` does. The names of its physical groups serve as markers.

    Parameters
    ----------
    path
        The .msh file.
    levels
        How many times to refine. The hierarchy has one mesh more than this.
    curved
        {facet marker: function}, for boundaries that are not straight. Each function takes an array
        of points, one a row, and returns them moved onto the true boundary. `circle` makes one.
    periodic
        Whether to join the sides that the file pairs. By default they are joined, with a warning.
    comm
        The ranks to spread the meshes over.
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"path must be a string or a path, not {type(path).__name__}")
    if not isinstance(periodic, bool | None):
        raise TypeError(f"periodic must be True, False or None, not {type(periodic).__name__}")
    plex, names = reader.read(Path(path), periodic, comm)
    mesh = fd.Mesh(plex, comm=comm)
    markers.group_names[mesh.topology] = names
    return refine(mesh, levels, curved=curved)


def circle(centre: Sequence[float], radius: float) -> Snap:
    """For `curved`: moves points onto a circle or sphere.

    Parameters
    ----------
    centre
        Its coordinates. In 3D, two coordinates give a cylinder along z.
    radius
        A positive number.
    """
    if not radius > 0:
        raise ValueError(f"radius must be positive, not {radius}")

    def snap(points: np.ndarray) -> np.ndarray:
        offsets = points[:, : len(centre)] - centre
        moved = centre + radius * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        return np.hstack([moved, points[:, len(centre) :]])

    return snap


@unannotated
def refine(
    mesh: fd.MeshGeometry, levels: int, *, curved: Mapping[Unchecked, Snap] | None = None
) -> fd.HierarchyBase:
    """A MeshHierarchy, refused at once if it cannot fit in memory.

    Unlike MeshHierarchy itself, this follows the mesh's present coordinates, of any degree.

    Parameters
    ----------
    mesh
        The coarsest mesh.
    levels
        How many times to refine. The hierarchy has one mesh more than this.
    curved
        {facet marker: function}, for boundaries that are not straight. Each function takes an array
        of points, one a row, and returns them moved onto the true boundary. `circle` makes one.
    """
    if isinstance(levels, bool) or not isinstance(levels, Integral):
        raise TypeError(f"levels must be an integer, not {type(levels).__name__}")
    if levels < 0:
        raise ValueError(f"levels must not be negative, not {levels}")
    if not internals.is_mesh(mesh):
        raise TypeError(f"mesh must be a Firedrake mesh, not {type(mesh).__name__}")
    if mesh.extruded or mesh.topological_dimension == 0:
        raise ValueError("mesh: extruded and vertex-only meshes are not supported")
    if curved is not None and not (
        isinstance(curved, Mapping) and all(map(callable, curved.values()))
    ):
        raise TypeError(
            "curved must be a dictionary from facet markers to functions of an array of points"
        )
    facets = markers.Markers(mesh, "facet")
    curves = [(facets.resolve(marker, "curved"), snap) for marker, snap in (curved or {}).items()]
    memory.require_room(mesh, levels)
    hierarchy = geometry.refined(mesh, int(levels), curves)
    for refined in hierarchy:
        markers.hand_on_names(mesh, refined)
    return hierarchy


def _from_triangles(cells: np.ndarray, vertices: np.ndarray, comm: MPI.Comm) -> fd.MeshGeometry:
    plex = internals.triangle_plex(cells, vertices, comm)
    plex.markBoundaryFaces(internals.FACET_LABEL, 1)
    return fd.Mesh(plex, comm=comm)
