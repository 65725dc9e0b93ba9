"""Drawing one panel: a field on a curve, a plane or a surface, or the convergence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from madmm_fd.base.types import Record
from madmm_fd.plotting.sections import Section

_ACTIVE = {-1: ("at lower bound", "dashed"), 1: ("at upper bound", "solid")}
# On a surface the outlines are drawn in short pieces, where dashes would not show.
_ACTIVE_ON_SURFACE = {-1: "tab:green", 1: "black"}


def draw(
    axes: Axes,
    section: Section,
    column: int,
    title: str,
    *,
    active: int | None = None,
    labels: str = "xy",
) -> None:
    """One column of a curve's or a plane's values, with the active sets that another marks."""
    axes.set(title=title, xlabel=labels[0])
    values = section.values[:, column]
    flags = np.zeros_like(values) if active is None else section.values[:, active]
    if section.cells.shape[1] == 2:
        _draw_curve(axes, section, values, flags)
    elif len(section.cells):
        axes.set(aspect="equal", ylabel=labels[1])
        _draw_plane(axes, section, values, flags)


def _draw_curve(axes: Axes, section: Section, values: np.ndarray, flags: np.ndarray) -> None:
    """Against x on a line, and otherwise against arc length, one piece after another."""
    paths = section.paths()
    if section.points.shape[1] == 1:
        positions = [section.points[path, 0] for path in paths]
    else:
        positions, travelled = [], 0.0
        for path in paths:
            steps = np.linalg.norm(np.diff(section.points[path], axis=0), axis=1)
            positions.append(travelled + np.concatenate([[0], np.cumsum(steps)]))
            travelled = positions[-1][-1]
        start = ", ".join(f"{round(x, 12) + 0:.3g}" for x in section.points[paths[0][0]])
        pieces = f", in {len(paths)} pieces" if len(paths) > 1 else ""
        axes.set_xlabel(f"arc length from ({start}){pieces}")
    x = _with_breaks(positions)
    axes.plot(x, _with_breaks([values[path] for path in paths]))
    for side, (label, style) in _ACTIVE.items():
        if (flags == side).any():
            at_bound = np.where(flags == side, values, np.nan)
            axes.plot(
                x,
                _with_breaks([at_bound[path] for path in paths]),
                "k",
                ls=style,
                lw=2,
                label=label,
            )
            axes.legend(fontsize="small")


def _with_breaks(pieces: list[np.ndarray]) -> np.ndarray:
    """The pieces joined by NaN, at which matplotlib lifts the pen."""
    return np.concatenate([np.append(piece, np.nan) for piece in pieces])[:-1]


def _colour_scale(values: np.ndarray) -> ScalarMappable:
    """Centred on zero if the values have both signs."""
    low, high = values.min(), values.max()
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-size, size), "coolwarm")
    return ScalarMappable(Normalize(low, high), "YlOrRd")


def _draw_plane(axes: Axes, section: Section, values: np.ndarray, flags: np.ndarray) -> None:
    triangles = Triangulation(section.points[:, 0], section.points[:, 1], _anticlockwise(section))
    scale = _colour_scale(values)
    axes.margins(0)
    colours = axes.tripcolor(
        triangles, values, shading="gouraud", rasterized=True, cmap=scale.cmap, norm=scale.norm
    )
    axes.figure.colorbar(colours, cax=axes.inset_axes([1.03, 0, 0.04, 1]))
    handles = []
    for side, (label, style) in _ACTIVE.items():
        if (side * flags).max() > 0.5 > (side * flags).min():
            axes.tricontour(
                triangles, side * flags, [0.5], colors="k", linestyles=style, linewidths=1
            )
            handles.append(Line2D([], [], color="k", ls=style, lw=1, label=label))
    _legend_above(axes, handles)


def draw_surface(axes: Axes, section: Section, column: int, active: int | None) -> None:
    values, corners = section.values[:, column], section.points[section.cells]
    scale = _colour_scale(values)
    # The colour bar comes first, since it widens the scale of a constant.
    axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.1)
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
        segments = () if active is None else section.outline(section.values[:, active] == side)
        if len(segments):
            polygons.append(np.asarray(segments)[:, [0, 1, 1]] + step)
            colours.append(np.tile(to_rgba(colour), (len(segments), 1)))
            handles.append(Line2D([], [], color=colour, lw=1, label=_ACTIVE[side][0]))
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


def _anticlockwise(section: Section) -> np.ndarray:
    corners = section.points[section.cells][:, :, :2]
    clockwise = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    return np.where(clockwise[:, None], section.cells[:, ::-1], section.cells)


def draw_history(axes: Axes, history: list[Record]) -> None:
    axes.set(title="convergence", xlabel="iteration", ylabel="residual")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    history = [record for record in history if 0 < record["residual"] < np.inf]
    if not history:
        return
    for level in dict.fromkeys(record["level"] for record in history):
        records = [record for record in history if record["level"] == level]
        axes.semilogy(
            [record["iteration"] for record in records],
            [record["residual"] for record in records],
            ".-",
            label=f"level {level:g}",
        )
    if newton := [record for record in history if record["phase"] == "newton"]:
        axes.plot(
            [record["iteration"] for record in newton],
            [record["residual"] for record in newton],
            "ko",
            mfc="none",
            mew=0.5,
            label="Newton step",
        )
    axes.legend(fontsize="small")
    axes.grid(alpha=0.3)
