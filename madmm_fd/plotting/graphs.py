"""Panels with a vertical scale: a field on a curve, a few numbers, and the convergence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from scipy.spatial import KDTree

from madmm_fd.base.types import Record
from madmm_fd.plotting.panels import ACTIVE, mark_contacts
from madmm_fd.plotting.subjects import FieldSubject, IntegralsSubject, NumbersSubject

# A bound that is this many times the largest number would flatten the graph.
OUT_OF_SIGHT = 20
# A smaller violation would only stretch the scale.
_ROUNDING = 1e-13


def draw_curve(axes: Axes, subject: FieldSubject) -> None:
    """Against x on a line, and otherwise against arc length, one piece after another."""
    section = subject.section
    paths = section.paths()
    if section.points.shape[1] == 1:
        positions = [section.points[path, 0] for path in paths]
        axes.set_xlabel("x")
    else:
        positions, travelled = [], 0.0
        for path in paths:
            steps = np.linalg.norm(np.diff(section.points[path], axis=0), axis=1)
            positions.append(travelled + np.concatenate([[0], np.cumsum(steps)]))
            travelled = positions[-1][-1]
        start = _written(section.points[paths[0][0]])
        pieces = f", in {len(paths)} pieces" if len(paths) > 1 else ""
        axes.set_xlabel(f"arc length from {start}{pieces}")
        _label_corners(axes, [section.points[path] for path in paths], positions)
    x = _with_breaks(positions)
    if subject.limits:
        axes.update_datalim([(x[0], limit) for limit in subject.limits])

    def along(values: np.ndarray) -> np.ndarray:
        return _with_breaks([values[path] for path in paths])

    for index, values in enumerate(subject.components.T):
        axes.plot(x, along(values), label=f"component {index}" if subject.count > 1 else None)
    for side, (label, style) in ACTIVE.items():
        for values, flags in zip(subject.components.T, subject.flags.T):
            if (side * flags > 0.9).any():
                at_bound = along(np.where(side * flags > 0.9, values, np.nan))
                axes.plot(x, at_bound, "k", ls=style, lw=2, label=label)
                # A single node makes no line.
                axes.plot(x, np.where(_is_alone(x, at_bound), at_bound, np.nan), "k.")
                label = ""
    if (contacts := subject.contacts) is not None:
        places = contacts.points[:, 0]
        if section.points.shape[1] > 1:
            nearest = KDTree(section.points[np.concatenate(paths)]).query(contacts.points)[1]
            places = np.concatenate(positions)[nearest]
        mark_contacts(axes, [places, contacts.values], contacts.prices)
    if subject.sensors is not None and section.points.shape[1] == 1:
        axes.plot(subject.sensors[:, 0], 0 * subject.sensors[:, 0], "k+", label="sensors")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def _is_alone(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether no line of any length starts or ends at each point."""
    is_line = np.isfinite(np.diff(y)) & (np.diff(x) > 1e-9 * np.nanmax(np.abs(x)))
    has_line = np.append(is_line, False) | np.append(False, is_line)
    return ~np.isin(x, x[has_line])


def _label_corners(axes: Axes, paths: list[np.ndarray], positions: list[np.ndarray]) -> None:
    """Above the graph, the coordinates of the curve's ends and corners, if they are few."""
    labels: dict[float, list[str]] = {}
    for points, along in zip(paths, positions):
        moves = np.append(True, np.diff(along) > 1e-9 * along[-1])
        points, along = points[moves], along[moves]
        tangents = np.diff(points, axis=0) / np.diff(along)[:, None]
        turns = (tangents[1:] * tangents[:-1]).sum(axis=1) < np.cos(np.pi / 5)
        for index in [0, *(np.flatnonzero(turns) + 1), -1]:
            labels.setdefault(round(along[index], 12), []).append(_written(points[index]))
    if len(labels) <= 6:
        top = axes.secondary_xaxis("top")
        top.set_xticks(list(labels), ["\n".join(own) for own in labels.values()], fontsize="small")


def _written(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{round(x, 12) + 0:.3g}" for x in point) + ")"


def _with_breaks(pieces: list[np.ndarray]) -> np.ndarray:
    """The pieces joined by NaN, at which matplotlib lifts the pen."""
    return np.concatenate([np.append(piece, np.nan) for piece in pieces])[:-1]


def draw_numbers(axes: Axes, subject: NumbersSubject) -> None:
    places = np.arange(len(subject.values))
    bars = axes.bar(places, subject.values, width=0.6)
    axes.axhline(0, color="grey", lw=0.5)
    axes.set_xlim(-1, len(places))
    axes.use_sticky_edges = False
    axes.margins(y=0.15)
    if len(places) <= 12:
        axes.set_xticks(places, subject.labels)
        axes.bar_label(bars, fmt="%.3g", fontsize="small", padding=3)
    size = np.abs(subject.values).max() or np.inf
    for side, bounds in ((-1, subject.lower), (1, subject.upper)):
        shown = np.abs(bounds) < OUT_OF_SIGHT * size
        if shown.any():
            label, style = ACTIVE[side]
            ends = places[shown] - 0.45, places[shown] + 0.45
            axes.hlines(bounds[shown], *ends, "k", style, label=label.removeprefix("at "))
            axes.legend(fontsize="small")


def draw_integrals(axes: Axes, subject: IntegralsSubject) -> None:
    """A table, since their units differ."""
    rows = [
        [label, f"{value:.4g}", f"{price + 0:.3g}", _standing(price)]
        for label, value, price in zip(subject.labels, subject.values, subject.multipliers)
    ]
    height = min(0.1 * (len(rows) + 1), 1)
    axes.axis("off")
    table = axes.table(
        [["", "value", "multiplier", ""], *rows],
        colWidths=[0.17, 0.24, 0.24, 0.35],
        cellLoc="center",
        edges="horizontal",
        bbox=Bbox.from_bounds(0, 1 - height, 1, height),
    )
    table.auto_set_font_size(False)
    table.set_fontsize(min(9, 160 / len(rows)))


def _standing(price: float) -> str:
    return ACTIVE[1 if price > 0 else -1][0] if abs(price) > 0 else "not active"


def draw_history(axes: Axes, history: list[Record]) -> None:
    axes.set(title="convergence", xlabel="iteration", ylabel="relative residual")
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
            label=None if "round" in records[0] else f"level {level:g}",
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
    if outside := [record for record in history if record.get("violation", 0) > _ROUNDING]:
        axes.plot(
            [record["iteration"] for record in outside],
            [record["violation"] for record in outside],
            "kx",
            ms=5,
            label="violation",
        )
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")
    axes.grid(alpha=0.3)
    _draw_estimates(axes, history)


def _draw_estimates(beside: Axes, history: list[Record]) -> None:
    """Those of adaptive refinement have the control's units, and so an axis of their own."""
    last_in_round = {record.get("round"): record for record in history}.values()
    if known := [record for record in last_in_round if record.get("recovered_error_estimate")]:
        axes = beside.twinx()
        axes.semilogy(
            [record["iteration"] for record in known],
            [record["recovered_error_estimate"] for record in known],
            "k+--",
            lw=0.8,
        )
        axes.set_ylabel("error estimate in L² (dashed)")
