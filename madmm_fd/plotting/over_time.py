"""Pictures of a result over time: snapshots above curves, or frames in motion."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from madmm_fd.base.parallel import shared_errors
from madmm_fd.plotting.courses import constraint_courses, courses_of, draw_course
from madmm_fd.plotting.figures import OtherRanksFigure, new_figure
from madmm_fd.plotting.graphs import draw_history
from madmm_fd.plotting.layouts import centre_of, draw_in_one_panel, draw_on
from madmm_fd.plotting.subjects import (
    FieldSubject,
    IntegralsSubject,
    control_subjects,
    formula_subjects,
    highest_price,
    highest_prices_of,
    single_constraint_subjects,
    subjects_of,
)
from madmm_fd.results.result import ControlResult, constraints_of, solutions_of

_SNAPSHOTS, _MOST_FRAMES = 4, 40
_MOTION_SECONDS, _MOTION_DPI = 5, 72
# In inches.
_PANEL_WIDTH, _PANEL_HEIGHT = 4.4, 3.6


@dataclass
class _View:
    """What stays the same in all pictures of one subject, so that they can be compared."""

    low: float = np.inf
    high: float = -np.inf
    #: Where a solid is cut: through the centre of the values, at the time of the largest.
    centre: np.ndarray | None = None

    def widen_to(self, subject: FieldSubject) -> None:
        values = subject.components if subject.dimension == 1 else subject.values
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        if max(-low, high) > max(-self.low, self.high):
            self.centre = centre_of(subject)
        self.low, self.high = min(self.low, low), max(self.high, high)

    def draw(self, figure: Figure, place: SubplotSpec, subject: FieldSubject) -> None:
        assert self.centre is not None
        scaled = replace(subject, limits=(self.low, self.high))
        draw_in_one_panel(figure, place, scaled, self.centre)


class _Story:
    """A result's curves, and its fields on request. Only rank 0 gets them. Collective."""

    def __init__(self, result: ControlResult) -> None:
        assert result.times is not None
        self.times, self._solutions = result.times, solutions_of(result)
        self._highest_prices = highest_prices_of(self._solutions)
        self.courses = courses_of(self._solutions, self._highest_prices)
        first = self._solutions[0]
        constant = [index for index, own in enumerate(first.details) if own.is_constant]
        subjects = [own for index in constant for own in control_subjects(first, index)]
        constraints = constraints_of(result)
        subjects += single_constraint_subjects(constraints)
        #: The controls and constraints that are one field for all steps.
        self.constant_fields = [own for own in subjects if isinstance(own, FieldSubject)]
        self.integrals = [own for own in subjects if isinstance(own, IntegralsSubject)]
        in_steps = [(index, own) for index, own in enumerate(constraints) if own.scope.in_steps]
        self.courses += [course for each in in_steps for course in constraint_courses(*each)]
        self._formulas = [
            (index, own, highest_price(own.multipliers))
            for index, own in in_steps
            if not own.is_number
        ]

    def steps(self, most: int) -> list[int]:
        """Evenly spread, with the first and the last."""
        count = len(self.times)
        return np.linspace(0, count - 1, min(most, count)).round().astype(int).tolist()

    def fields(self, step: int) -> list[FieldSubject]:
        subjects = subjects_of(self._solutions[step], self._highest_prices, with_constant=False)
        for index, constraint, highest in self._formulas:
            subjects += formula_subjects(index, constraint.in_step(step), highest)
        return [own for own in subjects if isinstance(own, FieldSubject)]

    def time(self, step: int) -> str:
        """With the digits that tell it from the steps beside it."""
        spacing = np.diff(self.times).min(initial=np.inf)
        digits = 2 + ceil(np.log10(max(np.abs(self.times).max() / spacing, 10)))
        return f"t = {self.times[step]:.{digits}g}"


def _views(steps: Iterable[list[FieldSubject]]) -> list[_View]:
    views: list[_View] = []
    for fields in steps:
        views = views or [_View() for _ in fields]
        for view, subject in zip(views, fields):
            view.widen_to(subject)
    return views


def snapshots_and_curves(result: ControlResult) -> Figure:
    """A row of snapshots for each field, and below them what has one value, and the curves.

    Collective."""
    story, comm = _Story(result), result.mesh.comm
    snapshots = {step: story.fields(step) for step in story.steps(_SNAPSHOTS)}
    with shared_errors(comm):
        if comm.rank:
            return OtherRanksFigure()
        views = _views(snapshots.values())
        panels = len(story.constant_fields) + len(story.integrals) + len(story.courses) + 1
        rows = len(views) + ceil(panels / _SNAPSHOTS)
        figure = new_figure(comm, _PANEL_WIDTH * _SNAPSHOTS, _PANEL_HEIGHT * rows)
        grid = figure.add_gridspec(rows, _SNAPSHOTS)
        for column, (step, fields) in enumerate(snapshots.items()):
            for row, (view, subject) in enumerate(zip(views, fields)):
                title = f"{story.time(step)}: {subject.title}"
                view.draw(figure, grid[row, column], replace(subject, title=title))
        start = len(views) * _SNAPSHOTS
        for view, subject in zip(_views([story.constant_fields]), story.constant_fields):
            view.draw(figure, grid[start], subject)
            start += 1
        for integrals in story.integrals:
            draw_on(figure.add_subplot(grid[start]), integrals)
            start += 1
        for index, course in enumerate(story.courses):
            draw_course(figure.add_subplot(grid[start + index]), story.times, course)
        draw_history(figure.add_subplot(grid[start + len(story.courses)]), result.history)
    return figure


def write_motion(result: ControlResult, path: Path) -> Figure:
    """Writes a .gif, and returns its last frame. Collective."""
    story, comm = _Story(result), result.mesh.comm
    steps = story.steps(_MOST_FRAMES)
    # Each frame's fields are gathered twice, since all together might not fit on one rank.
    views = _views(story.constant_fields + story.fields(step) for step in steps)
    with shared_errors(comm):
        figure = new_figure(comm, _PANEL_WIDTH, _PANEL_HEIGHT)
        film = None if comm.rank else _Film(figure, story, views, path, len(steps))
    for step in steps:
        fields = story.constant_fields + story.fields(step)
        with shared_errors(comm):
            if film:
                film.add_frame(step, fields)
    with shared_errors(comm):
        if film:
            film.finish()
    return figure


class _Film:
    """A panel for each field, and the curves with a line at the present time."""

    def __init__(
        self, figure: Figure, story: _Story, views: list[_View], path: Path, frames: int
    ) -> None:
        self._figure, self._story, self._views = figure, story, views
        count = len(views) + len(story.courses)
        columns = max(ceil(np.sqrt(count)), min(len(views), 4))
        rows = ceil(count / columns)
        width, height = 1.15 * _PANEL_WIDTH * columns, 1.1 * _PANEL_HEIGHT * rows + 0.5
        figure.set_size_inches(width, height)
        # Fixed margins, since an automatic layout would shake as legends come and go.
        figure.set_layout_engine("none")
        self._grid = figure.add_gridspec(
            rows,
            columns,
            left=0.8 / width,
            right=1 - 1 / width,
            bottom=0.6 / height,
            top=1 - 1 / height,
            wspace=0.5,
            hspace=0.4,
        )
        self._cursors = []
        for index, course in enumerate(story.courses, start=len(views)):
            axes = figure.add_subplot(self._grid[index])
            draw_course(axes, story.times, course)
            self._cursors.append(axes.axvline(story.times[0], color="grey", lw=1))
        self._writer = PillowWriter(fps=max(frames // _MOTION_SECONDS, 2))
        self._writer.setup(figure, path, dpi=_MOTION_DPI)

    def add_frame(self, step: int, fields: list[FieldSubject]) -> None:
        for axes in self._figure.axes[len(self._cursors) :]:
            self._figure.delaxes(axes)
        for index, (view, subject) in enumerate(zip(self._views, fields)):
            view.draw(self._figure, self._grid[index], subject)
        for cursor in self._cursors:
            cursor.set_xdata([self._story.times[step]] * 2)
        self._figure.suptitle(self._story.time(step))
        with rc_context({"savefig.bbox": None}):  # All frames need the same size.
            self._writer.grab_frame()

    def finish(self) -> None:
        self._writer.finish()
