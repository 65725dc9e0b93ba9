"""The independent solution of reference.py, with measurements at points."""

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from reference import Reference


def evaluation_matrix(space, points):
    """Firedrake's interpolation onto the points, with the rows in their given order."""
    cloud = fd.VertexOnlyMesh(space.mesh(), points, reorder=False)
    onto = fd.interpolate(fd.TrialFunction(space), fd.FunctionSpace(cloud, "DG", 0))
    starts, columns, values = fd.assemble(onto).petscmat.getValuesCSR()
    assert np.allclose(cloud.coordinates.dat.data_ro.reshape(points.shape), points, atol=0)
    return sp.csr_matrix((values, columns, starts), shape=(len(points), space.dim()))


class MeasuredReference(Reference):
    def __init__(self, mesh, *, measurements=None, desired_state=None, **arguments):
        target = 0 if desired_state is None else desired_state
        super().__init__(mesh, desired_state=target, **arguments)
        if desired_state is None:
            self.observed = 0 * self.observed
        if measurements is not None:
            points, values, weights = (*measurements, 1.0)[:3]
            points, values = np.reshape(points, (len(values), -1)), np.asarray(values)
            evaluate = evaluation_matrix(self.space, points)
            weights = weights * np.ones(len(values))
            self.observed = (self.observed + evaluate.T @ sp.diags(weights) @ evaluate).tocsr()
            self.target += evaluate.T @ (weights * values)
            self.target_squared += weights @ values**2
