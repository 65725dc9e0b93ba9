"""The picture of an error table."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpi4py import MPI

from madmm_fd.base.types import Record
from madmm_fd.plotting.figures import new_figure


def _literal(name: str) -> str:
    """A legend takes dollars for mathematics, and skips a label that starts with an underscore."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def plot_rows(rows: list[Record], comm: MPI.Comm) -> Figure:
    """Error against h, and time against dofs. A cross marks a run that did not converge."""
    figure = new_figure(comm, 10, 4)
    if comm.rank:
        return figure
    errors, times = figure.subplots(1, 2)
    # A locally refined mesh has no one h.
    size = "vertices" if rows and "vertices" in rows[0] else "h"
    errors.set(xlabel=size, ylabel="L² error of the control", title="error")
    times.set(xlabel="dofs", ylabel="seconds", title="time")
    for index, name in enumerate(dict.fromkeys(row["type"] for row in rows)):
        own, colour = [row for row in rows if row["type"] == name], f"C{index}"
        _draw_series(errors, own, size, "error", "o-", colour, name)
        _draw_series(times, own, "dofs", "seconds", "o-", colour, name)
        _draw_series(errors, own, size, "recovered_error", ".:", colour, f"{name}, recovered")
        estimate = "recovered_error_estimate"
        _draw_series(errors, own, size, estimate, "+--", colour, f"{name}, estimate")
    return figure


def _draw_series(
    axes: Axes, rows: list[Record], x: str, y: str, style: str, colour: str, label: str
) -> None:
    """Column `y` against column `x`, for the rows that have both."""
    shown = [row for row in rows if row[x] and row.get(y)]
    if not shown:
        return
    xs, ys = [row[x] for row in shown], [row[y] for row in shown]
    axes.loglog(xs, ys, style, color=colour, label=_literal(label))
    failed = [row for row in shown if not row["converged"]]
    axes.plot([row[x] for row in failed], [row[y] for row in failed], "kx", ms=10)
    axes.legend(fontsize="small")
    axes.grid(alpha=0.3)
