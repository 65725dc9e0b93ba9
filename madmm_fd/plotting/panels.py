"""Drawing one panel: a field in colours, on a plane or on a surface."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.tri import TriAnalyzer, Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from madmm_fd.plotting.sections import Section
from madmm_fd.plotting.subjects import Contacts, FieldSubject

ACTIVE = {-1: ("at lower bound", "dashed"), 1: ("at upper bound", "solid")}
# On a surface the outlines are drawn in short pieces, where dashes would not show.
_ACTIVE_ON_SURFACE = {-1: "tab:green", 1: "black"}
_CONTACTS = {-1: ("v", "tab:green"), 1: ("^", "black")}
_ARROWS_ACROSS, _MARKS_ACROSS = 16, 32
# The level of an outline. Flags are exactly ½ at many vertices between piecewise constants.
_HALF = 0.499


def _colour_scale(subject: FieldSubject) -> ScalarMappable:
    """Centred on zero if the values have both signs."""
    low, high = subject.limits or (subject.values.min(), subject.values.max())
    size = max(-low, high)
    if high - low < 1e-12 * size:  # A constant, whose rounding errors would fill the scale.
        low, high = low - 0.1 * size, high + 0.1 * size
    if min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-size, size), "coolwarm")
    return ScalarMappable(Normalize(low, high), "YlOrRd")


def draw_plane(axes: Axes, subject: FieldSubject) -> None:
    across, up = subject.directions
    axes.set(aspect="equal", xlabel="xyz"[across], ylabel="xyz"[up])
    scale = _colour_scale(subject)
    axes.margins(0)
    colours = axes.tripcolor(
        _without_slivers(_triangles(subject.section)),
        subject.values,
        shading="gouraud",
        rasterized=True,
        cmap=scale.cmap,
        norm=scale.norm,
    )
    axes.figure.colorbar(colours, cax=axes.inset_axes([1.03, 0, 0.04, 1]), label=_unit(subject))
    if subject.count == subject.space_dimension:
        _draw_arrows(axes, subject)
    handles = []
    for side, (label, style) in ACTIVE.items():
        if (joined := _joined_flags(subject, side)) is not None:
            flags, triangles = joined.values[:, 0], _without_specks(_triangles(joined))
            axes.tricontour(triangles, flags, [_HALF], colors="k", linestyles=style, linewidths=1)
            handles.append(Line2D([], [], color="k", ls=style, lw=1, label=label))
    if (contacts := subject.contacts) is not None:
        contacts = _thinned(contacts, [across, up], subject.section)
        handles += mark_contacts(axes, list(contacts.points.T[[across, up]]), contacts.prices)
    handles += mark_sensors(axes, subject, [across, up])
    _legend_above(axes, handles)


def mark_sensors(axes: Axes, subject: FieldSubject, directions: list[int]) -> list[Line2D]:
    """A slice shows them all, seen from straight ahead."""
    if subject.sensors is None:
        return []
    size = np.clip(40 / np.sqrt(len(subject.sensors)), 1.5, 6)
    return axes.plot(*subject.sensors.T[directions], "k+", ms=size, clip_on=False, label="sensors")


def _without_slivers(triangles: Triangulation) -> Triangulation:
    """A slice that grazes a cell leaves one, which matplotlib would draw as a streak."""
    triangles.set_mask(TriAnalyzer(triangles).circle_ratios() < 1e-6)
    return triangles


def _without_specks(triangles: Triangulation) -> Triangulation:
    """Welding may fold the thinnest over their neighbours, and a contour there would never end."""
    points = np.column_stack([triangles.x, triangles.y])
    sides = points[triangles.triangles[:, 1:]] - points[triangles.triangles[:, :1]]
    least = 1e-8 * np.ptp(points, axis=0).max() * np.abs(sides).max(axis=(1, 2))
    triangles.set_mask(np.abs(np.linalg.det(sides)) <= least)
    return triangles


def _unit(subject: FieldSubject) -> str:
    return "magnitude" if subject.count > 1 else ""


def _joined_flags(subject: FieldSubject, side: int) -> Section | None:
    """Where a bound is active, continuous across cells. None if that has no outline."""
    flags = subject.at_bound(side)
    if not flags.max() > _HALF:
        return None
    joined, _ = replace(subject.section, values=flags[:, None]).welded()
    return joined if joined.values.max() > _HALF > joined.values.min() else None


def _draw_arrows(axes: Axes, subject: FieldSubject) -> None:
    """One in each square of a grid, from the triangle that is nearest to its middle."""
    section = subject.section
    corners = section.points[section.cells]
    centres, usual_width = corners.mean(axis=1), np.median(np.ptp(corners, axis=1))
    spacing = max(np.ptp(section.points, axis=0).max() / _ARROWS_ACROSS, 0.7 * usual_width)
    squares, within = np.divmod((centres - section.points.min(axis=0)) / spacing, 1)
    order = np.argsort(np.linalg.norm(within - 0.5, axis=1))
    chosen = order[np.unique(squares[order], axis=0, return_index=True)[1]]
    vectors = subject.components[section.cells[chosen]].mean(axis=1)
    longest = subject.limits[1] if subject.limits else np.linalg.norm(vectors, axis=1).max()
    if longest > 0:
        axes.quiver(
            *centres[chosen].T,
            *vectors.T[list(subject.directions)],
            angles="xy",
            scale_units="xy",
            scale=longest / spacing,
            pivot="middle",
            color="0.15",
        )


def _thinned(contacts: Contacts, directions: list[int], section: Section) -> Contacts:
    """One for each bound in each box of a grid, so that the state shows between the marks."""
    spacing = np.ptp(section.points, axis=0).max() / _MARKS_ACROSS
    boxes = np.column_stack([contacts.points[:, directions] // spacing, contacts.prices > 0])
    order = np.lexsort(contacts.points.T)
    return contacts.among(order[np.unique(boxes[order], axis=0, return_index=True)[1]])


def mark_contacts(axes: Axes, coordinates: list[np.ndarray], prices: np.ndarray) -> list[Line2D]:
    """Marks the nodes where something is at a bound, the larger the fewer they are."""
    lines = []
    for side, (marker, colour) in _CONTACTS.items():
        if (own := side * prices > 0).any():
            lines += axes.plot(
                *(coordinate[own] for coordinate in coordinates),
                marker,
                color=colour,
                markersize=np.clip(30 / np.sqrt(own.sum()), 2.5, 9),
                markeredgecolor="white",
                markeredgewidth=0.7 if own.sum() < 30 else 0,
                clip_on=False,
                zorder=10,
                label=ACTIVE[side][0],
            )
    return lines


def draw_surface(axes: Axes, subject: FieldSubject) -> None:
    section, values = subject.section, subject.values
    corners = section.points[section.cells]
    scale = _colour_scale(subject)
    # The colour bar comes first, since it widens the scale of a constant.
    axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.1, label=_unit(subject))
    polygons, colours = [corners], [scale.to_rgba(values[section.cells].mean(axis=1))]
    # Matplotlib hides what is behind only within one collection, so the outlines join the cells
    # as flat triangles. A step toward the eye keeps their neighbours from covering them.
    elevation, azimuth = np.radians([axes.elev, axes.azim])
    toward_eye = np.array(
        [
            np.cos(elevation) * np.cos(azimuth),
            np.cos(elevation) * np.sin(azimuth),
            np.sin(elevation),
        ]
    )
    step = np.median(np.ptp(corners, axis=1).max(axis=1)) * toward_eye
    handles = []
    for side, colour in _ACTIVE_ON_SURFACE.items():
        joined = _joined_flags(subject, side)
        segments = () if joined is None else joined.outline(joined.values[:, 0] > _HALF)
        if len(segments):
            polygons.append(np.asarray(segments)[:, [0, 1, 1]] + step)
            colours.append(np.tile(to_rgba(colour), (len(segments), 1)))
            handles.append(Line2D([], [], color=colour, lw=1, label=ACTIVE[side][0]))
    paint = np.concatenate(colours)
    axes.add_collection3d(
        Poly3DCollection(
            np.concatenate(polygons),
            facecolors=paint,
            edgecolors=paint,
            linewidths=0.8,
            rasterized=True,
        )
    )
    if (contacts := subject.contacts) is not None:
        contacts = _thinned(contacts, [0, 1, 2], section)
        handles += mark_contacts(axes, list(contacts.points.T), contacts.prices)
    handles += mark_sensors(axes, subject, [0, 1, 2])
    low, high = section.points.min(axis=0), section.points.max(axis=0)
    # A flat surface still needs a box with some depth.
    sides = np.maximum(high - low, 0.2 * (high - low).max())
    x, y, z = np.column_stack([low + high - sides, low + high + sides]) / 2
    axes.set(xlim=x, ylim=y, zlim=z, xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect(sides, zoom=0.8)
    axes.locator_params(nbins=3)
    _legend_above(axes, handles)


def _legend_above(axes: Axes, handles: list[Line2D]) -> None:
    if handles:
        axes.set_title(axes.get_title(), pad=20)
        axes.legend(
            handles=handles,
            fontsize="small",
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=2,
            frameon=False,
            borderaxespad=0,
        )


def _triangles(section: Section) -> Triangulation:
    """All anticlockwise."""
    corners = section.points[section.cells][:, :, :2]
    clockwise = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells = np.where(clockwise[:, None], section.cells[:, ::-1], section.cells)
    return Triangulation(section.points[:, 0], section.points[:, 1], cells)
