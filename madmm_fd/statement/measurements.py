"""Measured values at points, which add ½ Σ wᵢ |y(xᵢ) − dᵢ|² to the objective."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from madmm_fd.base import internals
from madmm_fd.base.parallel import shared_errors
from madmm_fd.base.types import Unchecked

# How far outside its cell a point may lie, in cell widths: enough for a curved boundary.
_OUTSIDE = 0.05


@dataclass
class Sensors:
    """The points that this rank owns, as a mesh, and their numbers among all points."""

    mesh: fd.MeshGeometry
    numbers: np.ndarray


class Measurements:
    """`points` has a row for each point. `values` and `weights` are indexed [link, point,
    component], and a gap has 0 in both.

    `axes` has the names and lengths of the axes that the given values have before the points'.
    """

    def __init__(
        self, given: Unchecked, mesh: fd.MeshGeometry, shape: tuple[int, ...], axes: dict[str, int]
    ) -> None:
        with shared_errors(mesh.comm):
            if not isinstance(given, tuple | list) or len(given) not in (2, 3):
                raise TypeError(
                    "measurements must be (points, values) or (points, values, weights)"
                )
            self.points = _points(given[0], mesh.geometric_dimension)
            count, values = len(self.points), _array("values", given[1])
            if values.shape != (wanted := (*axes.values(), count, *shape)):
                rows = f", with a row for each {' and '.join(axes)}" if axes else ""
                raise ValueError(
                    f"measurements: the values must have shape {wanted}{rows}, not {values.shape}"
                )
            weights = _weights(given[2] if len(given) == 3 else 1.0, wanted, len(axes))
            weights = np.where(np.ma.getmaskarray(given[1]), 0.0, weights)
            if (missing := np.argwhere(~np.isfinite(values) & (weights > 0))).size:
                raise ValueError(
                    "measurements: the values have NaN or infinite entries with a weight, first at "
                    f"index {missing[0].tolist()}. For a gap in the data, give it the weight 0"
                )
            self.weights = weights.reshape(-1, count, int(np.prod(shape)))
            self.values = np.where(weights > 0, values, 0.0).reshape(self.weights.shape)
        whole = [array.tobytes() for array in (self.points, self.values, self.weights)]
        if any(mesh.comm.allgather(whole != mesh.comm.bcast(whole))):
            raise ValueError("measurements differ between MPI ranks; every rank needs them whole")

    def as_given(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For another steady problem, whose measured part has this shape."""
        return self.points, self.values.reshape(-1, *shape), self.weights[0]

    def locate(self, mesh: fd.MeshGeometry) -> Sensors:
        """Collective."""
        cloud = fd.VertexOnlyMesh(mesh, self.points, missing_points_behaviour="ignore")
        as_given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
        as_given.dat.data[:] = np.arange(len(as_given.dat.data_ro))
        located = fd.assemble(fd.interpolate(as_given, fd.FunctionSpace(cloud, "DG", 0)))
        numbers = np.rint(located.dat.data_ro).astype(int)
        inside = numbers[internals.distances_from_cells(cloud, mesh) <= _OUTSIDE]
        missing = np.setdiff1d(np.arange(len(self.points)), np.hstack(mesh.comm.allgather(inside)))
        if missing.size:
            first = tuple(self.points[missing[0]].tolist())
            others = f", and so are {missing.size - 1} more" if missing.size > 1 else ""
            raise ValueError(f"measurements: the point {first} is outside the mesh{others}")
        return Sensors(cloud, numbers)


def _array(name: str, given: Unchecked) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        return np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"measurements: the {name} must be an array of real numbers") from error


def _numbers(name: str, given: Unchecked) -> np.ndarray:
    if not np.isfinite(array := _array(name, given)).all():
        raise ValueError(f"measurements: the {name} have NaN or infinite entries")
    return array


def _points(given: Unchecked, dimension: int) -> np.ndarray:
    points = _numbers("points", given)
    if dimension == 1 and points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise ValueError(
            f"measurements: the points must be one or more rows of {dimension} coordinates, "
            f"not an array of shape {points.shape}"
        )
    return points


def _weights(given: Unchecked, shape: tuple[int, ...], leading: int) -> np.ndarray:
    """With the values' shape, which has so many axes before the points'."""
    weights, count = _numbers("weights", given), shape[leading]
    if weights.shape == (count,) and weights.shape != shape:
        weights = weights.reshape(count, *[1] * (len(shape) - leading - 1))
    elif weights.shape == (count, np.prod(shape[leading + 1 :])) and weights.shape != shape:
        weights = weights.reshape(shape[leading:])
    elif weights.shape not in ((), *(shape[axis:] for axis in range(leading + 1))):
        raise ValueError(
            f"measurements: there are {count} points, and weights of shape {weights.shape}. Give a "
            f"number, one for each point, or an array of the values' shape {shape}"
        )
    if (weights < 0).any():
        raise ValueError("measurements: a negative weight makes the objective not convex")
    return np.broadcast_to(weights, shape)
