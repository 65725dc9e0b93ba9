"""`plot`: the picture of a result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from os import PathLike
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpi4py import MPI

from madmm_fd.base.annotation import unannotated
from madmm_fd.base.parallel import on_root, shared_errors
from madmm_fd.plotting import over_time, uncertainty
from madmm_fd.plotting.figures import OtherRanksFigure, new_figure
from madmm_fd.plotting.graphs import draw_history
from madmm_fd.plotting.layouts import draw_on, lay_out
from madmm_fd.plotting.outlines import draw_outline, outline_of
from madmm_fd.plotting.sections import Section
from madmm_fd.plotting.subjects import FieldSubject, single_constraint_subjects, subjects_of
from madmm_fd.results.paths import MOTION, PICTURES, replacing, writable
from madmm_fd.results.posterior import Posterior
from madmm_fd.results.result import (
    ControlResult,
    constraints_of,
    experiments_of,
    mesh_as_solved,
    one_experiment,
    solutions_of,
)

__all__ = ["draw", "new_figure", "plot"]


@unannotated
def plot(
    result: ControlResult | Posterior,
    path: str | PathLike[str] | None = None,
    *,
    mesh: bool | None = None,
    experiment: int = 0,
) -> Figure:
    """A figure of the controls and their active sets, the state, any constraints, and the
    convergence. Collective.

    In 3D it shows slices through the control. A result over time gets snapshots, and curves over
    time. Under MPI rank 0 gets the picture, and the others an empty figure whose savefig does
    nothing.

    Parameters
    ----------
    result
        A result of `ControlSolver.solve` or of `load`. For a posterior, it shows the mean, the
        standard deviation before and after the data, the eigenvalues and a few samples.
    path
        A file to write the picture to, such as a .png or a .pdf. A .gif shows a result over time
        in motion, and the figure is then its last frame.
    mesh
        Whether to draw the mesh of a steady result too; by default, if it was refined adaptively.
    experiment
        Whose state to show, as an index into `result.state`, if the problem had experiments.
    """
    if isinstance(result, Posterior):
        return _written(partial(uncertainty.picture, result), path, result.mesh.comm)
    if not isinstance(result, ControlResult):
        raise TypeError(f"result must come from solve or load, not be a {type(result).__name__}")
    if not isinstance(mesh, bool | None):
        raise TypeError(f"mesh must be True, False or None, not {type(mesh).__name__}")
    count = experiments_of(result) or 1
    if not isinstance(experiment, Integral) or not -count <= experiment < count:
        raise ValueError(f"experiment must be an index from 0 to {count - 1}, not {experiment!r}")
    if experiments_of(result):
        result = one_experiment(result, experiment)
    if mesh and result.times is not None:
        raise ValueError("mesh cannot apply to a result over time; use firedrake.pyplot.triplot")
    has_mesh = result.options.get("control_adapt_rtol") is not None if mesh is None else mesh
    comm = result.mesh.comm
    if path is None or writable(path, (*PICTURES, MOTION), "path", comm).suffix.lower() != MOTION:
        return _written(partial(_picture, result, has_mesh), path, comm)
    if result.times is None:
        raise ValueError(f"path: a .gif shows motion, and this result is steady; use .png: {path}")
    with replacing(Path(path), comm) as draft, mesh_as_solved(result):
        return over_time.write_motion(result, draft)


def _written(
    picture: Callable[[], Figure], path: str | PathLike[str] | None, comm: MPI.Comm
) -> Figure:
    if path is None:
        return picture()
    with replacing(writable(path, PICTURES, "path", comm), comm) as draft:
        figure = picture()
        on_root(comm, lambda: figure.savefig(draft))
        return figure


def _picture(result: ControlResult, has_mesh: bool) -> Figure:
    mesh = result.mesh
    with mesh_as_solved(result):
        if result.times is not None:
            return over_time.snapshots_and_curves(result)
        subjects = subjects_of(solutions_of(result)[0])
        subjects += single_constraint_subjects(constraints_of(result))
        outline = outline_of(mesh) if has_mesh else None
    with shared_errors(mesh.comm):
        if mesh.comm.rank:
            return OtherRanksFigure()
        figure, left_over = lay_out(mesh, subjects, spare=1 + has_mesh)
        if outline is not None:
            draw_outline(figure, left_over[0], outline)
        draw_history(figure.add_subplot(left_over[-1]), result.history)
    return figure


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
    columns = [column] if active is None else [column, active]
    shown = replace(section, values=section.values[:, columns])
    subject = FieldSubject(title, shown, count=1, space_dimension=section.points.shape[1])
    draw_on(axes, subject)
    if subject.dimension == 2:
        axes.set(xlabel=labels[0], ylabel=labels[1])
