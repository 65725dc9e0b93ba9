"""The picture of a result: which panels it has, and where they go."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from madmm_fd.base.annotation import unannotated
from madmm_fd.base.parallel import shared_errors
from madmm_fd.plotting.figures import OtherRanksFigure, new_figure
from madmm_fd.plotting.panels import draw, draw_history, draw_surface
from madmm_fd.plotting.sections import Section, gather
from madmm_fd.results.result import ControlResult, details_of, mesh_as_solved

# Two opposite views of a surface: elevation and azimuth, in degrees.
_VIEWS = {"from above": (25, -60), "from below": (-25, 120)}
# The columns of a result's section.
_CONTROL, _STATE, _ACTIVE_SET = range(3)


@unannotated
def plot(result: ControlResult) -> Figure:
    """A figure of the control with its active sets, the state, and the convergence. Collective.

    In 3D it shows slices through the control. Under MPI rank 0 gets the picture, and the others an
    empty figure whose savefig does nothing.

    Parameters
    ----------
    result
        A result of `ControlSolver.solve` or of `load`.
    """
    if not isinstance(result, ControlResult):
        raise TypeError(f"result must come from solve or load, not be a {type(result).__name__}")
    mesh = result.mesh
    with mesh_as_solved(result):
        section = gather(mesh, [result.control, result.state, details_of(result)[0].active_set])
    with shared_errors(mesh.comm):
        if section is None:
            return OtherRanksFigure()
        if mesh.topological_dimension == 3:
            figure = new_figure(mesh.comm, 15, 7)
            convergence = _lay_out_solid(figure, section)
        elif (mesh.topological_dimension, mesh.geometric_dimension) == (2, 3):
            figure = new_figure(mesh.comm, 13, 7)
            convergence = _lay_out_surface(figure, section)
        else:
            figure = new_figure(mesh.comm, 13, 3.9)
            left, middle, convergence = figure.subplots(1, 3)
            draw(left, section, _CONTROL, "control", active=_ACTIVE_SET)
            draw(middle, section, _STATE, "state")
        draw_history(convergence, result.history)
    return figure


def _lay_out_solid(figure: Figure, section: Section) -> Axes:
    """Draws three slices through the centre of the control, and returns the axes left over."""
    grid = figure.add_gridspec(2, 4)
    weights = np.abs(section.values[:, _CONTROL])
    centre = np.average(section.points, axis=0, weights=weights if weights.any() else None)
    for axis, name in enumerate("xyz"):
        position = centre[axis]
        cut = section.cut(axis, position)
        if not len(cut.cells):  # The centre lies between two pieces, or on a face.
            strongest = section.cells[weights[section.cells].sum(axis=1).argmax()]
            position = section.points[strongest, axis].mean()
            cut = section.cut(axis, position)
        place, labels = f"at {name} = {position:.3g}", "xyz".replace(name, "")
        draw(
            figure.add_subplot(grid[0, axis]),
            cut,
            _CONTROL,
            f"control {place}",
            active=_ACTIVE_SET,
            labels=labels,
        )
        draw(figure.add_subplot(grid[1, axis]), cut, _STATE, f"state {place}", labels=labels)
    return figure.add_subplot(grid[:, 3])


def _lay_out_surface(figure: Figure, section: Section) -> Axes:
    """Draws a surface in space from both sides, and returns the axes left over."""
    grid = figure.add_gridspec(2, 3)
    for row, (view, (elevation, azimuth)) in enumerate(_VIEWS.items()):
        for column, title in ((_CONTROL, "control"), (_STATE, "state")):
            axes = figure.add_subplot(
                grid[row, column],
                projection="3d",
                proj_type="ortho",
                elev=elevation,
                azim=azimuth,
                title=f"{title} {view}",
            )
            draw_surface(axes, section, column, _ACTIVE_SET if column == _CONTROL else None)
    return figure.add_subplot(grid[:, 2])
