"""A Gmsh file as a DMPlex. Rank 0 reads and checks it, and Firedrake distributes it later."""

import warnings
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base import internals
from madmm_fd.base.parallel import shared_errors
from madmm_fd.meshes.gmsh.cells import FileMesh, file_mesh
from madmm_fd.meshes.gmsh.parser import GmshContents, parse
from madmm_fd.statement.markers import GroupNames

# Gmsh's corners in PETSc's order, where the two differ.
_PETSC_ORDER = {"tetrahedra": [1, 0, 2, 3], "hexahedra": [0, 3, 2, 1, 4, 5, 6, 7]}
_GLUED = (
    "has a $Periodic section, so its paired sides are joined and are no longer boundary. "
    "Pass periodic=True to confirm that, or periodic=False to keep them apart"
)


def read(path: Path, periodic: bool | None, comm: MPI.Comm) -> tuple[PETSc.DMPlex, GroupNames]:
    """The mesh, and the numbers behind the names of its cell and facet groups."""
    mesh, summary = None, None
    with shared_errors(comm):
        if comm.rank == 0:
            mesh, names = _load(path, glue=periodic is not False)
            is_glued = mesh.glued_to is not None
            if periodic and not is_glued:
                raise ValueError(f"periodic: {path} pairs no nodes in a $Periodic section")
            notes = mesh.warnings + ([_GLUED] if is_glued and periodic is None else [])
            summary = names, notes, is_glued, mesh.points.shape[1], mesh.cells.shape[1]
    names, notes, is_glued, dimension, corners = comm.bcast(summary)
    for note in notes:
        warnings.warn(f"{path} {note}", stacklevel=3)
    if mesh is None:
        mesh = FileMesh(
            "",
            np.empty((0, dimension)),
            np.empty((0, corners), dtype=int),
            [],
            [],
            np.empty(0, dtype=int) if is_glued else None,
            [],
        )
    return _plex(mesh, comm), names


def _load(path: Path, glue: bool) -> tuple[FileMesh, GroupNames]:
    try:
        contents = parse(path.read_bytes())
        mesh = file_mesh(contents, glue)
    except OSError as error:
        raise ValueError(f"path: cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise ValueError(f"path: {path} {error}") from None
    dimension = mesh.points.shape[1]
    return mesh, {
        "cell": _numbers_by_name(contents, dimension),
        "facet": _numbers_by_name(contents, dimension - 1),
    }


def _numbers_by_name(contents: GmshContents, dimension: int) -> dict[str, list[int]]:
    numbers: dict[str, list[int]] = {}
    for (group_dimension, number), name in contents.names.items():
        if group_dimension == dimension:
            numbers.setdefault(name, []).append(number)
    return numbers


def _plex(mesh: FileMesh, comm: MPI.Comm) -> PETSc.DMPlex:
    cells = mesh.cells[:, _PETSC_ORDER.get(mesh.shape, slice(None))]
    stands_for = np.arange(len(mesh.points)) if mesh.glued_to is None else mesh.glued_to
    vertices = np.unique(stands_for[cells])
    vertex_of = np.searchsorted(vertices, stands_for)
    plex = PETSc.DMPlex().createFromCellList(
        mesh.points.shape[1],
        vertex_of[cells].astype(PETSc.IntType),
        mesh.points[vertices],
        comm=comm,
    )

    # A DMPlex numbers its cells first, and then its vertices.
    vertex_points = (len(cells) + vertex_of).astype(PETSc.IntType)
    facet_groups = [
        (group, [plex.getFullJoin(facet)[0] for facet in vertex_points[facets]])
        for group, facets in mesh.facet_groups
    ]
    for name, groups in (
        (internals.CELL_LABEL, mesh.cell_groups),
        (internals.FACET_LABEL, facet_groups),
    ):
        plex.createLabel(name)
        label = plex.getLabel(name)
        for group, points in groups:
            for point in points:
                label.setValue(point, group)
    if mesh.glued_to is not None:
        _set_cell_coordinates(plex, vertex_points[cells], mesh.points[cells])
    return plex


def _set_cell_coordinates(plex: PETSc.DMPlex, vertices: np.ndarray, corners: np.ndarray) -> None:
    """Gives each cell its own corners, since a vertex of a periodic mesh has several places."""
    count, width, dimension = corners.shape
    section = PETSc.Section().create(comm=plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, dimension)
    section.setChart(0, count)
    ordered = np.empty_like(corners)
    for cell in range(count):
        section.setDof(cell, width * dimension)
        section.setFieldDof(cell, 0, width * dimension)
        closure = plex.getTransitiveClosure(cell)[0][-width:]
        ordered[cell] = corners[cell, (closure[:, None] == vertices[cell]).argmax(axis=1)]
    section.setUp()
    values = PETSc.Vec().createSeq(ordered.size, bsize=dimension, comm=PETSc.COMM_SELF)
    values.array[:] = ordered.ravel()
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(dimension, section)
    plex.setCellCoordinatesLocal(values)
