"""The sources of a discrete answer's error, cell by cell.

Their units differ, and so does their weight in the control's error, which nobody knows. So they are
never added: each is made to fall by the factor by which the error should.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import median

import firedrake as fd
import numpy as np

from madmm_fd.base import internals
from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Expression, Measure
from madmm_fd.meshes.geometry import points_by_cell
from madmm_fd.statement.form_checks import integrated


@dataclass
class Source:
    """If all cells are halved, the indicators' sum falls by 2^rate, and the error by 2^order."""

    name: str
    #: For each owned cell.
    indicators: np.ndarray
    rate: float
    order: float
    #: Whether it lies in a few cells, which need their own halvings even if all others get one.
    is_local: bool = False


def uniform_fall(sources: list[Source]) -> float:
    """The factor by which a typical source's error falls if every cell is halved."""
    return 2 ** median(own.order for own in sources)


class CellSizes:
    """Of a mesh's owned cells."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self._space = fd.FunctionSpace(mesh, "DG", 0)
        self.volumes = self.integrals(fd.Constant(1.0), [fd.dx(mesh)])
        self.widths = self.volumes ** (1 / mesh.topological_dimension)

    @cached_property
    def centres(self) -> np.ndarray:
        return points_by_cell(self.mesh).mean(axis=1)

    @cached_property
    def extent(self) -> float:
        """The longest side of a box round the domain."""
        points = self.mesh.coordinates.dat.data_ro.reshape(-1, self.mesh.geometric_dimension)
        return max(largest(self.comm, own) + largest(self.comm, -own) for own in points.T)

    def integrals(self, integrand: Expression, measures: list[Measure]) -> np.ndarray:
        """Over each cell, or over those of its facets that the measures have."""
        form = integrated(integrand * fd.TestFunction(self._space), measures)
        return self.values_of(fd.assemble(form))

    def integrals_of_facets(self, integrand: Expression) -> np.ndarray:
        """For each cell, half of that over its interior facets. The integrand has two sides."""
        form = integrand * fd.avg(fd.TestFunction(self._space)) * fd.dS(self.mesh)
        return self.values_of(fd.assemble(form))

    def values_of(self, piecewise_constant: fd.Function | fd.Cofunction) -> np.ndarray:
        return piecewise_constant.dat.data_ro[internals.cell_nodes(self._space)[:, 0]]

    def sum(self, values: np.ndarray) -> float:
        return total(self.comm, values.sum())


def by_cell(function: fd.Function | fd.Cofunction) -> np.ndarray:
    """Its entries on the owned cells, indexed [cell, node, component]. Collective."""
    space = function.function_space()
    values = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
    return values[internals.cell_nodes(space)]
