"""Which meshes of a hierarchy can be used, and the matrices that join two of them."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.mg.interface import assemble_prolongation_aij
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere, largest
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator, Pair
from madmm_fd.tuning import Rounding, Transfers


def nested_meshes(mesh: fd.MeshGeometry) -> list[tuple[float, fd.MeshGeometry]]:
    """The mesh and those that it was refined from, coarsest first, with their levels."""
    hierarchy, level = internals.place_in_hierarchy(mesh)
    # Firedrake cannot interpolate across the seam of a periodic extrusion.
    if hierarchy is None or mesh.extruded_periodic:
        return [(0, mesh)]
    step, meshes = hierarchy.refinements_per_level, internals.all_meshes(hierarchy)
    finest = first = round(level * step)
    while first and hierarchy.nested and _lies_within(*meshes[first - 1 : first + 1]):
        first -= 1
    labels = {index: index / step for index in range(first, finest + 1)}
    return [(int(x) if x.is_integer() else x, meshes[index]) for index, x in labels.items()]


def _lies_within(coarse: fd.MeshGeometry, fine: fd.MeshGeometry) -> bool:
    """Whether each cell is still at its parent. If not, Firedrake's transfers abort the process."""
    parents = internals.parent_cells(fine)
    if anywhere(fine.comm, parents < 0):
        return False
    points = [
        mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        for mesh in (coarse, fine)
    ]
    nodes = [mesh.coordinates.cell_node_map().values_with_halo for mesh in (coarse, fine)]
    strays = False
    for coarse_axis, fine_axis in zip(points[0].T, points[1].T):
        corners = coarse_axis[nodes[0].T]
        low, high = corners.min(axis=0), corners.max(axis=0)
        offsets = np.abs(fine_axis[nodes[1][: len(parents), 0]] - ((low + high) / 2)[parents])
        room = high - low + Rounding.moved_vertex * np.abs(high)
        if fine.geometric_dimension > fine.topological_dimension:
            room = room + room.mean()  # Refinement lifts a flat cell onto its surface.
        strays |= bool((offsets > room[parents]).any())
    return not anywhere(fine.comm, strays)


def _prolongation(coarse: fd.FunctionSpace, fine: fd.FunctionSpace) -> PETSc.Mat:
    if arrays.is_real(fine):
        return matrices.diagonal_matrix(fine.comm, np.ones(arrays.size_of(fine)))
    coarse, fine = (fd.FunctionSpace(V.mesh(), V.ufl_element()) for V in (coarse, fine))
    if fine.extruded:
        # Firedrake's own matrix is for meshes without layers.
        matrix = arrays.interpolation_matrix(fd.TrialFunction(coarse), fine)
    else:
        matrix = assemble_prolongation_aij(coarse, fine).petscmat
    return matrices.with_entries(
        matrix, lambda entries: entries, negligible=Rounding.weight_of_zero
    )


def _nearest(prolongation: PETSc.Mat) -> PETSc.Mat:
    """Little but the largest entry of each column."""
    return matrices.with_entries(
        prolongation, lambda x: np.maximum(x, 0) ** Transfers.nearest_power
    )


def _at_nearest_nodes(nearest: Operator | Pair, values: Vector) -> Vector:
    """For each coarse node, nearly the value at the nearest fine one. Values may be infinite."""
    is_infinite = np.isinf(values)
    weights = nearest.transposed(1.0 * ~is_infinite)
    sums = nearest.transposed(np.where(is_infinite, 0.0, values))
    signs = nearest.transposed(np.sign(values) * is_infinite)
    finite = sums / np.where(weights > 0, weights, 1.0)
    return np.where(np.abs(signs) > weights, np.copysign(np.inf, signs), finite)


class Transfer:
    """Its matrices are for one link."""

    def __init__(self, coarse_chain: Chain, fine_chain: Chain) -> None:
        coarse, fine = self._coarse, self._fine = coarse_chain.step, fine_chain.step
        self._coarse_vector, self._fine_vector = coarse_chain.controls, fine_chain.controls
        self._coarse_rows, self._fine_rows = coarse_chain.constraints, fine_chain.constraints
        self._by_element: dict[object, PETSc.Mat] = {}
        parents, mesh = internals.parent_cells(fine.forms.mesh), fine.forms.mesh
        count = internals.owned_cell_count(coarse.forms.mesh)
        children = 1.0 * np.bincount(parents, minlength=count)[:count]
        if mesh.extruded:
            children *= (mesh.layers - 1) / (coarse.forms.mesh.layers - 1)
        fewest, most = -largest(fine.comm, -children), largest(fine.comm, children)
        split = 2**mesh.topological_dimension
        is_uniform = split <= fewest and most < 2 * fewest
        #: How often the step halved every cell, or None if it refined some more than others.
        self.halvings = round(np.log(fewest) / np.log(split)) if is_uniform else None

    @cached_property
    def state(self) -> PETSc.Mat:
        parts = [self._between(*pair) for pair in zip(self._coarse.space, self._fine.space)]
        if len(parts) == 1:
            return parts[0]
        return matrices.stacked(
            [[p if i == j else None for j in range(len(parts))] for i, p in enumerate(parts)]
        )

    @cached_property
    def corrections(self) -> PETSc.Mat:
        """For multigrid, whose corrections vanish at fixed entries."""
        return matrices.scaled(
            self.state, self._fine.dirichlet.is_free, self._coarse.dirichlet.is_free
        )

    @cached_property
    def controls(self) -> Operator | Pair:
        """For the whole vector."""
        return self._fine_vector.from_coarser(self._in_step, self._coarse_vector)

    @cached_property
    def _in_step(self) -> PETSc.Mat:
        coarse, fine, terms = self._coarse.layout, self._fine.layout, []
        for index, pair in enumerate(zip(coarse.blocks, fine.blocks)):
            matrix = self._between(*(block.function.function_space() for block in pair))
            terms.append(fine.rows(index, coarse.columns(index, matrix)))
        return matrices.added(*terms)

    def of_control(self, owner: int) -> PETSc.Mat:
        """For the whole space of one of the user's controls, which is a field."""
        steps = (self._coarse, self._fine)
        blocks = (next(b for b in own.layout.blocks if b.owner == owner) for own in steps)
        return self._between(*(block.function.function_space() for block in blocks))

    def coarse_control(self, values: Vector) -> Vector:
        comm = self._fine.comm
        if (highest := largest(comm, values)) == -largest(comm, -values):
            return np.full(self._coarse_vector.size, highest)
        return _at_nearest_nodes(self._nearest_control, values)

    def coarse_point(self, fine: Point, injector: fd.TransferManager) -> Point:
        def injected(values: Vector) -> Vector:
            if self._fine.clock.links > 1:  # The nearest nodes are a far cheaper stand-in.
                return self.coarse_state(values)
            source, coarse = fd.Function(self._fine.space), fd.Function(self._coarse.space)
            injector.inject(arrays.write(source, values), coarse)
            return arrays.read(coarse)

        control = _at_nearest_nodes(self._nearest_in_step, fine.control)
        previous = fine.previous if self._fine.forms.previous is None else injected(fine.previous)
        # Only a model uses prices, and only integrals have one from a coarser mesh.
        prices = fine.prices if all(own.is_number for own in self._fine.constraints) else []
        state, adjoint = injected(fine.state), injected(fine.adjoint)
        return Point(fine.index, control, state, adjoint, previous, prices)

    def coarse_state(self, values: Vector) -> Vector:
        """Of one link."""
        return _at_nearest_nodes(self._nearest_state, values)

    def coarse_limits(self, limits: Vector) -> Vector:
        """Of the constraints' rows."""
        found = []
        for block, matrix in zip(self._fine_rows.blocks, self._of_rows):
            nearest = Operator(_nearest(matrix), block.copies)
            found.append(_at_nearest_nodes(nearest, limits[block.place]))
        return np.concatenate(found)

    def prices(self, coarse: Vector) -> Vector:
        """On the finer mesh. They are a measure, so their density is what can be interpolated."""
        found = []
        for old, new, matrix in zip(
            self._coarse_rows.blocks, self._fine_rows.blocks, self._of_rows
        ):
            density = Operator(matrix, old.copies)(old.of(coarse) / old.constraint.weights)
            found.append(density * np.tile(new.constraint.weights, new.copies))
        return np.concatenate(found)

    @cached_property
    def _of_rows(self) -> list[PETSc.Mat]:
        pairs = zip(self._coarse.constraints, self._fine.constraints)
        return [self._between(coarse.space, fine.space) for coarse, fine in pairs]

    @cached_property
    def _nearest_state(self) -> Operator:
        return Operator(_nearest(self.state))

    @cached_property
    def _nearest_in_step(self) -> Operator:
        return Operator(_nearest(self._in_step))

    @cached_property
    def _nearest_control(self) -> Operator | Pair:
        return self._fine_vector.from_coarser(self._nearest_in_step.matrix, self._coarse_vector)

    def _between(self, coarse: fd.FunctionSpace, fine: fd.FunctionSpace) -> PETSc.Mat:
        element = fine.ufl_element()
        if element not in self._by_element:
            self._by_element[element] = _prolongation(coarse, fine)
        return self._by_element[element]
