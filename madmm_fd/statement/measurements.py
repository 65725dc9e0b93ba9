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
    """`points` has a row for each point, and `values` and `weights` are indexed [point, component].

    With `steps`, the values have an index for the step before those.
    """

    def __init__(
        self,
        given: Unchecked,
        mesh: fd.MeshGeometry,
        shape: tuple[int, ...],
        steps: int | None = None,
    ) -> None:
        with shared_errors(mesh.comm):
            if not isinstance(given, tuple | list) or len(given) not in (2, 3):
                raise TypeError(
                    "measurements must be (points, values) or (points, values, weights)"
                )
            self.points = _points(given[0], mesh.geometric_dimension)
            count, components = len(self.points), int(np.prod(shape))
            leading = (count,) if steps is None else (steps, count)
            values = _numbers("values", given[1])
            if values.shape != (*leading, *shape):
                raise ValueError(
                    f"measurements: the values must have shape {(*leading, *shape)}"
                    f"{'' if steps is None else ', with a row for each step'}, not {values.shape}"
                )
            self.values = values.reshape(*leading, components)
            self.weights = _weights(given[2] if len(given) == 3 else 1.0, count, components)
        whole = [array.tobytes() for array in (self.points, self.values, self.weights)]
        if any(mesh.comm.allgather(whole != mesh.comm.bcast(whole))):
            raise ValueError("measurements differ between MPI ranks; every rank needs them whole")

    def as_given(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For another steady problem, whose measured part has this shape."""
        return self.points, self.values.reshape(-1, *shape), self.weights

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


def _numbers(name: str, given: Unchecked) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        array = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"measurements: the {name} must be an array of real numbers") from error
    if not np.isfinite(array).all():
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


def _weights(given: Unchecked, count: int, components: int) -> np.ndarray:
    weights = _numbers("weights", given)
    if weights.shape not in ((), (count,), (count, components)):
        raise ValueError(
            f"measurements: there are {count} points, and weights of shape {weights.shape}"
        )
    if (weights < 0).any():
        raise ValueError("measurements: a negative weight makes the objective not convex")
    return np.broadcast_to(weights[:, None] if weights.ndim == 1 else weights, (count, components))
