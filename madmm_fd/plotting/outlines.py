"""The picture of a mesh: the widths of intervals, the edges of a surface, or a solid's boundary."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from madmm_fd.plotting.sampling import sample
from madmm_fd.results.details import MeasureTerm


@dataclass
class Outline:
    #: Indexed [segment or triangle, corner, direction].
    corners: np.ndarray
    vertices: int


def outline_of(mesh: fd.MeshGeometry) -> Outline | None:
    """None but on rank 0. Collective."""
    if mesh.extruded or not mesh.ufl_cell().is_simplex:
        raise ValueError("mesh: only intervals, triangles and tetrahedra can be drawn")
    vertices = fd.FunctionSpace(mesh, "CG", 1).dim()
    boundary = [MeasureTerm("exterior_facet", "everywhere")]
    section = sample(mesh, [], 1, boundary if mesh.topological_dimension == 3 else None)
    return None if section is None else Outline(section.points[section.cells], vertices)


def draw_outline(figure: Figure, place: SubplotSpec, outline: Outline) -> None:
    corners, title = outline.corners, f"mesh, {outline.vertices:,} vertices"
    style = {"edgecolors": "k", "facecolors": "0.97", "rasterized": True}
    style["linewidths"] = float(np.clip(15 / np.sqrt(max(len(corners), 1)), 0.08, 0.6))
    if corners.shape[1] == 2:
        widths = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
        axes = figure.add_subplot(place, title=title, xlabel="x", ylabel="width of a cell")
        axes.semilogy(corners[:, :, 0].mean(axis=1), widths, "k.", ms=2)
    elif corners.shape[2] == 2:
        axes = figure.add_subplot(place, title=title, xlabel="x", ylabel="y", aspect="equal")
        axes.add_collection(PolyCollection(corners, **style))
        axes.margins(0)
        axes.autoscale_view()
    else:
        axes = figure.add_subplot(place, title=title, projection="3d", proj_type="ortho")
        axes.add_collection3d(Poly3DCollection(corners, **style))
        axes.set(xlabel="x", ylabel="y", zlabel="z", aspect="equal")
        axes.locator_params(nbins=3)
