"""A Function from another mesh, or of another number type, as a copy that is kept up to date."""

import firedrake as fd
import numpy as np
from ufl.algorithms import estimate_total_polynomial_degree

from madmm_fd.base.annotation import unannotated
from madmm_fd.base.parallel import anywhere
from madmm_fd.statement import infinities
from madmm_fd.statement.watch import Watch


class Imported:
    """`copy` interpolates the source at its own degree, and is NaN where its mesh does not reach.

    The nodes are located by their coordinates. `interpolate` would not do: between meshes that
    share a topology, such as a Submesh and its parent, it ignores the coordinates and fills the
    gaps with 0.
    """

    def __init__(self, source: fd.Function, mesh: fd.MeshGeometry, continuous: bool) -> None:
        self._source, self._mesh = source, mesh
        self._source_mesh = source.function_space().mesh().unique()
        # An extruded mesh has a degree for each direction.
        degree = int(np.max(estimate_total_polynomial_degree(source)))
        self._element = ("CG" if degree and continuous else "DG", degree)
        if source.ufl_shape:
            space = fd.TensorFunctionSpace(mesh, *self._element, shape=source.ufl_shape)
        else:
            space = fd.FunctionSpace(mesh, *self._element)
        self.copy = fd.Function(space)
        self._geometry = Watch(mesh, [mesh.coordinates, self._source_mesh.coordinates])
        self._values = Watch(mesh, [source])
        self._located_at = self._copied_at = 0
        self._evaluator: fd.PointEvaluator

    @unannotated
    def refresh(self) -> None:
        """Follows the source's values, and the coordinates of both meshes. Collective."""
        geometry, values = self._geometry.version(), self._values.version()
        if geometry != self._located_at:
            self._locate_nodes()
            self._located_at, self._copied_at = geometry, 0
        if values != self._copied_at:
            self._copy_values()
            self._copied_at = values

    def misses_points(self) -> bool:
        """Whether the source's mesh leaves some nodes uncovered. Collective."""
        has_nan = [np.isnan(part.dat.data_ro).any() for part in self._source.subfunctions]
        comm = self._mesh.comm
        return not anywhere(comm, has_nan) and anywhere(comm, np.isnan(self.copy.dat.data_ro))

    def _locate_nodes(self) -> None:
        nodes = fd.Function(fd.VectorFunctionSpace(self._mesh, *self._element))
        points = nodes.interpolate(self._mesh.coordinates).dat.data_ro
        self._evaluator = fd.PointEvaluator(
            self._source_mesh,
            points.reshape(-1, self._mesh.geometric_dimension),
            missing_points_behaviour="ignore",
            redundant=False,
        )

    def _copy_values(self) -> None:
        # A copy, since the source may hold integers or single precision.
        parts = infinities.split(infinities.copy_of(self._source))
        values = self._at_nodes(parts.finite)
        for sign, reach in parts.reach.items():
            with np.errstate(invalid="ignore"):
                values += infinities.infinite_where_reached(sign, self._at_nodes(reach))
        self.copy.dat.data[...] = values.reshape(self.copy.dat.data_ro.shape)

    def _at_nodes(self, function: fd.Function) -> np.ndarray:
        """A row of components for each node."""
        count, columns = len(self.copy.dat.data_ro), []
        for part in function.subfunctions:
            values = self._evaluator.evaluate(part).reshape(-1, part.function_space().value_size)
            # A Real function gives one row for all points.
            columns.append(np.broadcast_to(values, (count, values.shape[1])))
        return np.hstack(columns)
