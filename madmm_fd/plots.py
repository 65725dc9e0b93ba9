"""Pictures of a result and of a table."""
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpi4py import MPI

from .result import ControlResult
from .sections import Section, gather

_ACTIVE = {-1: ("at lower bound", "dashed"), 1: ("at upper bound", "solid")}


class _OtherRanksFigure(Figure):
    """Lets every rank call savefig while only rank 0 writes."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Rank 0 has the picture."""


def new_figure(comm: MPI.Comm, width: float, height: float) -> Figure:
    if comm.rank:
        return _OtherRanksFigure()
    return plt.figure(figsize=(width, height), layout="constrained", dpi=120)


def plot(result: ControlResult) -> Figure:
    """The control with its active sets, the state, and the convergence; in 3D, slices through the control.

    Collective. Under MPI rank 0 gets the picture, and the others an empty figure whose savefig does nothing.
    """
    if not isinstance(result, ControlResult):
        raise TypeError(f"result must come from solve or load, not be a {type(result).__name__}")
    dimension = result.mesh.topological_dimension
    section = gather(result.mesh, [result.control, result.state, result._active])
    figure = new_figure(result.mesh.comm, *((15, 7) if dimension == 3 else (13, 3.9)))
    if section is None:
        return figure
    if dimension == 3:
        grid = figure.add_gridspec(2, 4)
        weights = np.abs(section.values[:, 0])
        centre = np.average(section.points, axis=0, weights=weights if weights.any() else None)
        for axis, name in enumerate("xyz"):
            cut = section.cut(axis, centre[axis])
            for row, title in enumerate(("control", "state")):
                draw(figure.add_subplot(grid[row, axis]), cut, row, f"{title} at {name} = {centre[axis]:.3g}",
                     active=None if row else 2, labels="xyz".replace(name, ""))
        convergence = figure.add_subplot(grid[:, 3])
    else:
        left, middle, convergence = figure.subplots(1, 3)
        draw(left, section, 0, "control", active=2)
        draw(middle, section, 1, "state")
    _draw_history(convergence, result.history)
    return figure


def draw(axes: Any, section: Section, column: int, title: str, *, active: int | None = None,
         labels: str = "xy") -> None:
    """One column of a section's values, with the active sets that another column marks."""
    axes.set(title=title, xlabel=labels[0])
    values, flags = section.values[:, column], None if active is None else section.values[:, active]
    if not len(section.cells):
        return
    if section.cells.shape[1] == 2:
        order = np.argsort(section.points[:, 0])
        x = section.points[order, 0]
        axes.plot(x, values[order])
        for side, (label, style) in _ACTIVE.items():
            if flags is not None and (flags == side).any():
                axes.plot(x, np.where(flags == side, values, np.nan)[order], "k", ls=style, lw=2, label=label)
                axes.legend(fontsize="small")
        return
    triangles = Triangulation(section.points[:, 0], section.points[:, 1], _anticlockwise(section))
    low, high = values.min(), values.max()
    signed = min(-low, high) > 0.05 * max(-low, high)
    colours = {"cmap": "coolwarm", "vmin": -max(-low, high), "vmax": max(-low, high)} if signed else {"cmap": "YlOrRd"}
    axes.set(aspect="equal", ylabel=labels[1])
    axes.margins(0)
    axes.figure.colorbar(axes.tripcolor(triangles, values, shading="gouraud", rasterized=True, **colours),
                         cax=axes.inset_axes([1.03, 0, 0.04, 1]))
    handles = []
    for side, (label, style) in _ACTIVE.items():
        if flags is not None and (side * flags).max() > 0.5 > (side * flags).min():
            axes.tricontour(triangles, side * flags, [0.5], colors="k", linestyles=style, linewidths=1)
            handles.append(Line2D([], [], color="k", ls=style, lw=1, label=label))
    if handles:
        axes.set_title(title, pad=20)
        axes.legend(handles=handles, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2,
                    frameon=False, borderaxespad=0)


def _anticlockwise(section: Section) -> np.ndarray:
    corners = section.points[section.cells][:, :, :2]
    clockwise = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    return np.where(clockwise[:, None], section.cells[:, ::-1], section.cells)


def _draw_history(axes: Any, history: list[dict[str, Any]]) -> None:
    axes.set(title="convergence", xlabel="iteration", ylabel="residual")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    history = [record for record in history if 0 < record["residual"] < np.inf]
    if not history:
        return
    for level in dict.fromkeys(record["level"] for record in history):
        records = [record for record in history if record["level"] == level]
        axes.semilogy([r["iteration"] for r in records], [r["residual"] for r in records], ".-",
                      label=f"level {level:g}")
    if newton := [record for record in history if record["phase"] == "newton"]:
        axes.plot([r["iteration"] for r in newton], [r["residual"] for r in newton], "ko", mfc="none", mew=0.5,
                  label="Newton step")
    axes.legend(fontsize="small")
    axes.grid(alpha=0.3)


def plot_rows(rows: list[dict[str, Any]], comm: MPI.Comm) -> Figure:
    """Error against h, and time against dofs. A cross marks a run that did not converge."""
    figure = new_figure(comm, 10, 4)
    if comm.rank:
        return figure
    errors, times = figure.subplots(1, 2)
    errors.set(xlabel="h", ylabel="L² error of the control", title="error")
    times.set(xlabel="dofs", ylabel="seconds", title="time")
    for index, name in enumerate(dict.fromkeys(row["type"] for row in rows)):
        for axes, x, y, style, label in ((errors, "h", "error", "o-", name), (times, "dofs", "seconds", "o-", name),
                                         (errors, "h", "recovered_error", ".:", f"{name}, recovered")):
            shown = [row for row in rows if row["type"] == name and row[x] and row[y]]
            if shown:
                axes.loglog([row[x] for row in shown], [row[y] for row in shown], style, color=f"C{index}", label=label)
                axes.plot(*([row[key] for row in shown if not row["converged"]] for key in (x, y)), "kx", ms=10)
                axes.legend(fontsize="small")
                axes.grid(alpha=0.3)
    return figure
