"""Which panels show a subject, and where they go in the picture of a steady result."""

from dataclasses import replace
from math import ceil

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from mpi4py import MPI

from madmm_fd.plotting.figures import new_figure
from madmm_fd.plotting.graphs import draw_curve, draw_integrals, draw_numbers
from madmm_fd.plotting.panels import draw_plane, draw_surface
from madmm_fd.plotting.sections import Section
from madmm_fd.plotting.subjects import FieldSubject, IntegralsSubject, NumbersSubject, Subject

# Two opposite views of a surface: elevation and azimuth, in degrees.
_VIEWS = {"from above": (25, -60), "from below": (-25, 120)}


def lay_out(
    mesh: fd.MeshGeometry, subjects: list[Subject], spare: int
) -> tuple[Figure, list[SubplotSpec]]:
    """A figure of the subjects, and one or two `spare` places in it."""
    if mesh.topological_dimension == 3:
        return _lay_out_solid(mesh.comm, subjects, spare)
    if (mesh.topological_dimension, mesh.geometric_dimension) == (2, 3):
        return _lay_out_surface(mesh.comm, subjects, spare)
    return _lay_out_flat(mesh.comm, subjects, spare)


def draw_in_one_panel(
    figure: Figure, place: SubplotSpec, subject: FieldSubject, through: np.ndarray
) -> None:
    """A surface is seen from above. A solid is cut through a point, across its thinnest side."""
    points = subject.section.points
    if subject.dimension == 3:
        axis = 2 - int(np.ptp(points, axis=0)[::-1].round(12).argmin())
        _draw_flat(figure, place, _slice(subject, axis, through[axis]))
    elif subject.dimension == 1 or points.shape[1] == 2:
        _draw_flat(figure, place, subject)
    elif flat := _as_plane(subject):
        _draw_flat(figure, place, flat)
    else:
        _draw_views(figure, [place], subject)


def _lay_out_flat(
    comm: MPI.Comm, subjects: list[Subject], spare: int
) -> tuple[Figure, list[SubplotSpec]]:
    """A panel for each subject."""
    count = len(subjects) + spare
    rows = ceil(count / 3)
    columns = ceil(count / rows)
    figure = new_figure(comm, 13 / 3 * columns, 3.9 * rows)
    grid = figure.add_gridspec(rows, columns)
    for index, subject in enumerate(subjects):
        _draw_flat(figure, grid[index], subject)
    return figure, [grid[index] for index in range(len(subjects), count)]


def _lay_out_solid(
    comm: MPI.Comm, subjects: list[Subject], spare: int
) -> tuple[Figure, list[SubplotSpec]]:
    """A row for each subject."""
    figure = new_figure(comm, 15, 3.5 * len(subjects))
    grid = figure.add_gridspec(len(subjects), 4)
    solids = [own for own in subjects if isinstance(own, FieldSubject) and own.dimension == 3]
    for row, subject in enumerate(subjects):
        if not isinstance(subject, FieldSubject):
            _draw_flat(figure, grid[row, :2], subject)
        elif subject.dimension == 2 and (flat := _as_plane(subject)):
            _draw_flat(figure, grid[row, :2], flat)
        elif subject.dimension == 2:
            _draw_views(figure, [grid[row, 0], grid[row, 1]], subject)
        else:
            centre = centre_of(solids[0] if subject.contacts is None else subject)
            for axis in range(3):
                _draw_flat(figure, grid[row, axis], _slice(subject, axis, centre[axis]))
    return figure, [grid[:2, 3]] if spare == 1 else [grid[0, 3], grid[1, 3]]


def _lay_out_surface(
    comm: MPI.Comm, subjects: list[Subject], spare: int
) -> tuple[Figure, list[SubplotSpec]]:
    """A column for each subject."""
    figure = new_figure(comm, 13 / 3 * (len(subjects) + 1), 7)
    grid = figure.add_gridspec(2, len(subjects) + 1)
    for column, subject in enumerate(subjects):
        if isinstance(subject, FieldSubject) and subject.dimension == 2:
            _draw_views(figure, [grid[0, column], grid[1, column]], subject)
        else:
            _draw_flat(figure, grid[:, column], subject)
    return figure, [grid[:, -1]] if spare == 1 else [grid[0, -1], grid[1, -1]]


def _draw_flat(figure: Figure, place: SubplotSpec, subject: Subject) -> None:
    draw_on(figure.add_subplot(place), subject)


def draw_on(axes: Axes, subject: Subject) -> None:
    axes.set_title(subject.title)
    if isinstance(subject, NumbersSubject):
        draw_numbers(axes, subject)
    elif isinstance(subject, IntegralsSubject):
        draw_integrals(axes, subject)
    elif subject.dimension == 1:
        draw_curve(axes, subject)
    elif len(subject.section.cells):
        draw_plane(axes, subject)


def _draw_views(figure: Figure, places: list[SubplotSpec], subject: FieldSubject) -> None:
    for place, (view, (elevation, azimuth)) in zip(places, _VIEWS.items()):
        axes = figure.add_subplot(
            place,
            projection="3d",
            proj_type="ortho",
            elev=elevation,
            azim=azimuth,
            title=f"{subject.title} {view}",
        )
        draw_surface(axes, subject)


def _as_plane(subject: FieldSubject) -> FieldSubject | None:
    """Facets that lie in one coordinate plane, seen from straight ahead."""
    points = subject.section.points
    extents = np.ptp(points, axis=0)
    axis = int(extents.argmin())
    if extents[axis] > 1e-12 * extents.max():
        return None
    section = replace(subject.section, points=np.delete(points, axis, axis=1))
    return _in_plane(subject, section, axis, points[0, axis])


def _in_plane(subject: FieldSubject, section: Section, axis: int, position: float) -> FieldSubject:
    directions = tuple(other for other in range(3) if other != axis)
    title = f"{subject.title} at {'xyz'[axis]} = {position:.3g}"
    return replace(subject, title=title, section=section, directions=directions)


def centre_of(subject: FieldSubject) -> np.ndarray:
    """The node at which a bound or a constraint costs most, or else the centre of the values."""
    if subject.contacts is not None:
        return subject.contacts.points[np.abs(subject.contacts.prices).argmax()]
    weights = np.nan_to_num(np.abs(subject.values), posinf=0)
    return np.average(subject.section.points, axis=0, weights=weights if weights.any() else None)


def _slice(subject: FieldSubject, axis: int, position: float) -> FieldSubject:
    section, contacts = subject.section, subject.contacts
    heights = section.points[:, axis]
    # The cells of a discontinuous function disagree, by rounding, about a plane between them.
    nudge = 1e-9 * np.ptp(heights)
    cut = section.cut(axis, min(position + nudge, heights.max() - nudge))
    if not len(cut.cells):  # The centre lies between two pieces.
        strongest = section.cells[np.abs(subject.values)[section.cells].sum(axis=1).argmax()]
        position = heights[strongest].mean()
        cut = section.cut(axis, position)
    if contacts is not None:
        reach = np.median(np.ptp(heights[section.cells], axis=1)) / 2
        contacts = contacts.among(np.abs(contacts.points[:, axis] - position) <= reach)
    return _in_plane(replace(subject, contacts=contacts), cut, axis, position)
