"""The picture of a posterior: two rows for each control, and the eigenvalues."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from madmm_fd.base.parallel import shared_errors
from madmm_fd.plotting.figures import OtherRanksFigure, new_figure
from madmm_fd.plotting.layouts import centre_of, draw_in_one_panel, draw_on
from madmm_fd.plotting.subjects import FieldSubject, NumbersSubject, Subject, subjects_on
from madmm_fd.results.details import MeasureTerm
from madmm_fd.results.parts import listed
from madmm_fd.results.posterior import Posterior, mesh_as_it_was, setting_of

_TITLES = ("mean", "std before", "std after", "sample 1", "sample 2", "sample 3")
_BEFORE, _AFTER = 1, 2


def picture(posterior: Posterior) -> Figure:
    """Collective."""
    setting, comm = setting_of(posterior), posterior.mesh.comm
    shown = [posterior.mean, setting.prior_std, posterior.std, *setting.samples]
    groups: list[list[Subject]] = []
    with mesh_as_it_was(posterior):
        for index, functions in enumerate(zip(*map(listed, shown))):
            name = f"control {index}: " if isinstance(posterior.mean, list) else ""
            groups += _groups(name, functions, setting.measures[index])
    with shared_errors(comm):
        if comm.rank:
            return OtherRanksFigure()
        rows = [1 if isinstance(group[0], NumbersSubject) else 2 for group in groups]
        figure = new_figure(comm, 17, 3.7 * sum(rows))
        grid, row = figure.add_gridspec(sum(rows), 4), 0
        for group, height in zip(groups, rows):
            places = [grid[row + own // 3, own % 3] for own in range(3 * height)]
            _draw_group(figure, places, group, setting.sensors)
            row += height
        _draw_eigenvalues(figure.add_subplot(grid[0, 3]), posterior.eigenvalues)
    return figure


def _groups(
    name: str, functions: tuple[fd.Function, ...], measure: list[MeasureTerm]
) -> list[list[Subject]]:
    """One for each component that gets pictures of its own, in the order of the titles."""
    each = [subjects_on(name + title, own, measure) for title, own in zip(_TITLES, functions)]
    return [list(group) for group in zip(*each)]


def _draw_group(
    figure: Figure, places: list[SubplotSpec], group: list[Subject], sensors: np.ndarray | None
) -> None:
    fields = [own for own in group if isinstance(own, FieldSubject)]
    for index, (place, subject) in enumerate(zip(places, group)):
        assert isinstance(subject, FieldSubject | NumbersSubject)
        if index == _BEFORE and not subject.values.any():
            axes = figure.add_subplot(place, title=subject.title, xticks=[], yticks=[])
            axes.text(0.5, 0.5, "unbounded", ha="center", transform=axes.transAxes)
        elif isinstance(subject, NumbersSubject):
            draw_on(figure.add_subplot(place), subject)
        else:
            shown = _on_shared_scale(fields, index, sensors)
            draw_in_one_panel(figure, place, shown, centre_of(fields[0]))


def _on_shared_scale(
    fields: list[FieldSubject], index: int, sensors: np.ndarray | None
) -> FieldSubject:
    """The mean shares one with the samples. The deviations may differ too much to share."""
    if index in (_BEFORE, _AFTER):
        return replace(fields[index], limits=(0.0, fields[index].values.max()), sensors=sensors)
    drawn = np.concatenate([own.values for own in (fields[0], *fields[_AFTER + 1 :])])
    return replace(fields[index], limits=(drawn.min(), drawn.max()))


def _draw_eigenvalues(axes: Axes, values: np.ndarray) -> None:
    axes.set(title="eigenvalues", xlabel="number", ylabel="data against prior")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    is_shown = np.isfinite(values) & (values > 0)
    axes.semilogy(np.flatnonzero(is_shown) + 1, values[is_shown], ".-")
    axes.axhline(1, color="grey", lw=0.8, ls="dashed")
    axes.grid(alpha=0.3)
