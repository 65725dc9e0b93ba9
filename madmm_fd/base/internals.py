"""Every use of Firedrake and PyOP2 beyond their public interface.

tests/base/test_internals.py pins each one.
"""

import ctypes
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT import create_quadrature, ufc_cell
from finat.finiteelementbase import FiniteElementBase
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from firedrake.mesh import (
    DISTRIBUTION_PARAMETERS_NOOP,
    MeshTopology,
    coordinates_from_topology,
    make_mesh_from_mesh_topology,
    plex_from_cell_list,
)
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from gem.interpreter import evaluate
from mpi4py import MPI
from pyop2 import compilation, op2

CELL_LABEL, FACET_LABEL = "Cell Sets", "Face Sets"


def compile_library(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Compiles C with the compiler, flags and disk cache of Firedrake's own kernels."""
    return compilation.load(source, "c", cppargs=("-fno-finite-math-only",), comm=comm)


def is_mesh(candidate: object) -> bool:
    return isinstance(candidate, fd.MeshGeometry)


def all_meshes(hierarchy: fd.HierarchyBase) -> list[fd.MeshGeometry]:
    """One mesh for each refinement, with those that `refinements_per_level` hides."""
    return list(hierarchy._meshes)


def owned_cell_count(mesh: fd.MeshGeometry) -> int:
    return mesh.cell_set.size


def cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """The local node numbers of each owned cell."""
    return space.cell_node_map().values


def node_numbering(space: fd.FunctionSpace) -> tuple[int, np.ndarray]:
    """How many nodes this rank owns, and the global number of each local one.

    Owned nodes come first.
    """
    size = space.dof_dset.size
    # On one rank the map is the identity, and Firedrake would spend 70 bytes a vertex to find that
    # out.
    return size, space.dof_dset.lgmap.indices if space.comm.size > 1 else np.arange(
        size, dtype=PETSc.IntType
    )


@dataclass
class Refinement:
    """How a mesh came from the one before, in the points of their DMPlexes."""

    parent_cells: np.ndarray
    parent_points: np.ndarray
    fine_closures: np.ndarray
    coarse_closures: np.ndarray


def refinement(hierarchy: fd.HierarchyBase, index: int) -> Refinement | None:
    """Relates `all_meshes(hierarchy)[index]` to the mesh before it, if that was recorded."""
    key = Fraction(index, hierarchy.refinements_per_level)
    points = hierarchy.fine_to_coarse_points.get(key)
    if points is None:
        return None
    cells = hierarchy.fine_to_coarse_cells[key]
    coarse, fine = hierarchy._meshes[index - 1 : index + 1]
    return Refinement(
        cells[: owned_cell_count(fine), 0], points, fine.cell_closure, coarse.cell_closure
    )


def source_points(refined: fd.MeshGeometry) -> np.ndarray:
    """For a mesh from `refine_marked_elements`: the point of its parent that each came from."""
    return refined._adaptive_fine_to_coarse_points


def twin(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """With the same numbering, and a topology of its own that can join another hierarchy.

    Its coordinates are those that the mesh was built with.
    """
    plex = mesh.topology_dm.clone()
    plex.setName(mesh.topology.name)
    topology = MeshTopology(
        plex,
        name=mesh.topology.name,
        reorder=False,
        distribution_parameters=DISTRIBUTION_PARAMETERS_NOOP,
        perm_is=mesh.topology._dm_renumbering,
        comm=mesh.comm,
    )
    topology._distribution_parameters.update(mesh.topology._distribution_parameters)
    return make_mesh_from_mesh_topology(topology, mesh.name, mesh.tolerance)


def redistributed(mesh: fd.MeshGeometry, ranks: np.ndarray) -> tuple[fd.MeshGeometry, PETSc.SF]:
    """With each owned cell on the rank given, and the SF from the old points to the new.

    Its coordinates are those that the mesh was built with.
    """
    plex = mesh.topology_dm.clone()
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.removeLabel(label)
    # PETSc counts the owned cells in the order of their points.
    ranks = ranks[np.argsort(cell_points(mesh))]
    partition = np.bincount(ranks, minlength=mesh.comm.size), np.argsort(ranks, kind="stable")
    parameters = {
        "partition": tuple(own.astype(PETSc.IntType) for own in partition),
        "overlap_type": mesh.topology._distribution_parameters["overlap_type"],
    }
    made = fd.Mesh(
        plex,
        distribution_parameters=parameters,
        distribution_name="balanced",
        tolerance=mesh.tolerance,
        comm=mesh.comm,
    )
    made.topology._distribution_parameters.update(mesh.topology._distribution_parameters)
    return made, made.topology.sfBC


def closure_vertices(mesh: fd.MeshGeometry) -> list[tuple[int, ...]]:
    """The vertices of each entity of a cell, in the order of a closure."""
    topology = ufc_cell(mesh.ufl_cell()).get_topology()
    return [
        topology[dimension][entity]
        for dimension in sorted(topology)
        for entity in sorted(topology[dimension])
    ]


def reference_vertices(mesh: fd.MeshGeometry) -> np.ndarray:
    return np.array(ufc_cell(mesh.ufl_cell()).get_vertices())


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    return bool(mesh.topology_dm.getCoordinatesLocalized())


def plex_points(mesh: fd.MeshGeometry) -> np.ndarray | None:
    """The coordinates that the mesh was built with, or None if it now has another element."""
    plex, element = mesh.topology_dm, mesh.coordinates.ufl_element()
    families = ("Discontinuous Lagrange", "DQ") if is_periodic(mesh) else ("Lagrange", "Q")
    if (
        element.family() not in families
        or element.degree() != 1
        or mesh.geometric_dimension != plex.getCoordinateDim()
    ):
        return None
    values = coordinates_from_topology(mesh.topology, element).dat.data_ro_with_halos
    return values.reshape(-1, mesh.geometric_dimension)


def sphere_radius(mesh: fd.MeshGeometry) -> float | None:
    """The radius onto which MeshHierarchy projects one of Firedrake's spheres or circles."""
    return getattr(mesh, "_radius", None)


def _scalar_element(space: fd.FunctionSpace) -> FiniteElementBase:
    return getattr(space.finat_element, "base_element", space.finat_element)


def _dual_points(space: fd.FunctionSpace) -> np.ndarray:
    """Those of the reference cell at which interpolation into the space evaluates."""
    return np.asarray(_scalar_element(space).dual_basis[1].points)


def _tabulated(space: fd.FunctionSpace, points: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """One derivative of the basis, of the given order in each direction."""
    element = _scalar_element(space)
    tables = element.basis_evaluation(int(orders.sum()), PointSet(np.asarray(points)))
    (table,) = evaluate([tables[tuple(orders)]])
    # A table that is the same at every point has one row.
    nodes = element.space_dimension()
    return np.broadcast_to(table.arr.reshape(-1, nodes), (len(points), nodes))


def sample_points(space: fd.FunctionSpace) -> np.ndarray:
    """Points inside the reference cell, enough to determine a function of the space."""
    cell = ufc_cell(space.mesh().ufl_cell())
    return create_quadrature(cell, 2 * space.ufl_element().embedded_superdegree).get_points()


class _NamedRule(QuadratureRule):
    @property
    def ufl_signature(self) -> str:
        """For a form's signature. Without it, UFL warns."""
        return f"rule at {self.point_set.points.tolist()}, of {self.weights.tolist()}"


def nodal_rule(space: fd.FunctionSpace) -> QuadratureRule:
    """A quadrature rule with equal weights at the nodes of a space that has values at points."""
    cell, points = _scalar_element(space).cell, _dual_points(space)
    return _NamedRule(
        PointSet(points), np.full(len(points), cell.volume() / len(points)), ref_el=cell
    )


def with_operands(node: ufl.classes.Expr, operands: list[ufl.classes.Expr]) -> ufl.classes.Expr:
    """The same operator on others."""
    is_same = all(new is old for new, old in zip(operands, node.ufl_operands))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def basis_values(space: fd.FunctionSpace, points: np.ndarray) -> np.ndarray:
    """The basis of one component at points of the reference cell, indexed [point, node]."""
    return _tabulated(space, points, np.zeros(points.shape[1], dtype=int))


def basis_gradients(space: fd.FunctionSpace, points: np.ndarray) -> np.ndarray:
    """The derivatives of `basis_values`, indexed [direction, point, node]."""
    directions = np.eye(points.shape[1], dtype=int)
    return np.array([_tabulated(space, points, direction) for direction in directions])


def marked_points(mesh: fd.MeshGeometry, label: str, height: int) -> dict[int, np.ndarray]:
    """This rank's cells (height 0) or facets (height 1) under each value of a label."""
    plex = mesh.topology_dm
    if not plex.hasLabel(label):
        return {}
    start, end = plex.getHeightStratum(height)
    strata = {
        int(value): plex.getStratumIS(label, value).indices
        for value in plex.getLabelIdIS(label).indices
        if plex.getStratumSize(label, value)
    }
    strata = {value: points[(points >= start) & (points < end)] for value, points in strata.items()}
    return {value: points for value, points in strata.items() if points.size}


def exterior_facets(mesh: fd.MeshGeometry) -> np.ndarray:
    return marked_points(mesh, "exterior_facets", 1).get(1, np.empty(0, dtype=PETSc.IntType))


def cell_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """The DMPlex point of each owned cell."""
    return mesh.cell_closure[: owned_cell_count(mesh), -1]


def cell_closures(mesh: fd.MeshGeometry) -> np.ndarray:
    """The DMPlex points of each owned cell: its vertices, edges and faces, and its own."""
    return mesh.cell_closure[: owned_cell_count(mesh)]


def triangle_plex(cells: np.ndarray, vertices: np.ndarray, comm: MPI.Comm) -> PETSc.DMPlex:
    return plex_from_cell_list(2, cells, vertices, comm)


class _UnsharedDat(op2.Dat):
    def local_to_global_begin(self, insert_mode: int) -> None:
        """No rank adds to another's entries."""

    local_to_global_end = local_to_global_begin


def unshared_cofunction(space: fd.FunctionSpace) -> fd.Cofunction:
    """To assemble cell integrals into. A halo for them would take longer to build than they do."""
    return fd.Cofunction(space.dual(), val=_UnsharedDat(space.dof_dset, dtype=PETSc.ScalarType))


#: Assembles one form, into `tensor` if that is given.
Assembler = Callable[..., Any]


def assembler(form: ufl.Form) -> Assembler:
    """Keeps the set-up, which costs more than a small mesh's integrals."""
    return get_assembler(form).assemble


def entries_of_real_row(block: PETSc.Mat) -> np.ndarray:
    """The owned entries of the Python matrix for a Real test function and a field's trial function.

    Its product with the transpose is zero on all ranks but the first.
    """
    return block.getPythonContext().dat.data_ro.ravel().copy()


def owned_size(space: fd.FunctionSpace) -> int:
    """How many entries of a function this rank owns."""
    return space.dof_dset.layout_vec.local_size


def place_in_hierarchy(mesh: fd.MeshGeometry) -> tuple[fd.HierarchyBase | None, Fraction]:
    return get_level(mesh)


def parent_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """Each owned cell's cell in the mesh before, or −1. Extruded cells count by column."""
    hierarchy, level = get_level(mesh)
    cells = hierarchy.fine_to_coarse_cells[level]
    count = owned_cell_count(mesh)
    return np.full(count, -1) if cells is None else cells[:count, 0]


def boundary_value(bc: fd.DirichletBC) -> ufl.classes.Expr:
    """The formula that the condition follows now, where `function_arg` has its interpolant."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    # A bound method of an interpolator, or of a projector.
    owner = getattr(update, "func", update).__self__
    return owner.operand if isinstance(update, partial) else owner.source


def is_assigned_a_number(bc: fd.DirichletBC) -> bool:
    """A plain number is not interpolated, but given to every unknown."""
    is_number = isinstance(bc._function_arg, ufl.classes.ScalarValue | ufl.classes.Zero)
    return is_number and not hasattr(bc, "_function_arg_update")


def storage_of(function: fd.Function) -> list[Hashable]:
    """For each component, a key that all Functions share which hold the same values."""
    places: list[Hashable] = []
    for part in function.subfunctions:
        dat = part.dat
        if isinstance(dat, op2.DatView):
            places.append((id(dat._parent), int(np.ravel_multi_index(dat.index, dat._parent.dim))))
        else:
            places += [(id(dat), index) for index in range(part.function_space().value_size)]
    return places


def blocks_of(form: ufl.Form) -> list[tuple[int | None, ufl.Form]]:
    """What Firedrake compiles for each part of the test function. None stands for a functional."""
    blocks = [(indices[0] if indices else None, block) for indices, block in split_form(form)]
    return [(i, block) for i, block in blocks if isinstance(block, ufl.Form) and not block.empty()]


def has_point_values(space: fd.FunctionSpace) -> bool:
    """Whether each unknown of a Lagrange or discontinuous space is its value at a point."""
    values = basis_values(space, _dual_points(space))
    # Each basis function is then 1 at one of the points, and 0 at all others.
    return np.allclose([values.max(axis=0), np.abs(values).sum(axis=0)], 1)


#: A function space or a Function.
Whole = Any


def path_to(space: fd.FunctionSpace) -> list[int]:
    """[0, 1], for W.sub(0).sub(1)."""
    path: list[int] = []
    while space.parent is not None:
        path.insert(0, space.index if space.component is None else space.component)
        space = space.parent
    return path


def whole_space(part: fd.FunctionSpace) -> fd.FunctionSpace:
    """W, for W.sub(0).sub(1)."""
    while part.parent is not None:
        part = part.parent
    return part


def part_like(whole: Whole, part: fd.FunctionSpace) -> Whole:
    """whole.sub(0).sub(1), if the part is W.sub(0).sub(1)."""
    for index in path_to(part):
        whole = whole.sub(index)
    return whole


def basis_functions(
    basis: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis, space: fd.FunctionSpace
) -> list[fd.Function]:
    """What a null space is spanned by, as Functions in the whole space."""
    is_mixed = isinstance(basis, fd.MixedVectorSpaceBasis)
    if is_mixed and len(basis) != len(space):
        raise ValueError("the basis has another number of parts than the space")
    functions = []
    for index, own in enumerate(basis if is_mixed else [basis]):
        if isinstance(own, fd.VectorSpaceBasis):
            for vector in [*own._vecs, *[1.0] * bool(own._constant)]:
                functions.append(fd.Function(space))
                (functions[-1].sub(index) if is_mixed else functions[-1]).assign(vector)
    return functions


def measure_terms(measure: ufl.Measure) -> list[ufl.Measure]:
    """The two of ds(1) + ds(2)."""
    return list(measure._measures) if isinstance(measure, ufl.measure.MeasureSum) else [measure]


def distances_from_cells(cloud: fd.MeshGeometry, mesh: fd.MeshGeometry) -> np.ndarray:
    """How far each owned point of a VertexOnlyMesh is outside its cell, in cell widths."""
    cell = fd.FunctionSpace(mesh, "DG", 0).finat_element.cell
    points = cloud.reference_coordinates.dat.data_ro.reshape(-1, mesh.topological_dimension)
    return np.array([float(cell.distance_to_point_l1(point)) for point in points])


def places_in_cells(cloud: fd.MeshGeometry, mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """For each owned point of a VertexOnlyMesh, its owned cell and its reference coordinates."""
    points = cloud.reference_coordinates.dat.data_ro.reshape(-1, mesh.topological_dimension)
    return cloud.topology.cell_parent_cell_list[: len(points)].astype(np.int64), points


def used_options(solver: fd.NonlinearVariationalSolver) -> set[str]:
    """Those of its parameters that PETSc has read so far."""
    return solver._used_options


@dataclass
class Diffusion:
    """C⁻¹ = K (M⁻¹ K)^(order − 1) / weight², where K is the form's matrix. Of order 0, it has no
    form, and is M / weight²."""

    form: ufl.Form | None
    order: int
    weight: fd.Constant | float
    has_bcs: bool


def diffusion_of(covariance: Any) -> Diffusion | None:
    """Of an AutoregressiveCovariance, unless a subclass or a varying weight may have changed it."""
    from firedrake.adjoint import AutoregressiveCovariance

    if type(covariance) is not AutoregressiveCovariance:
        return None
    if not covariance.iterations:
        found = Diffusion(None, 0, covariance.stddev, False)
    else:
        problem = covariance.solver._problem
        found = Diffusion(problem.J, covariance.iterations, covariance._weight, bool(problem.bcs))
    return found if isinstance(found.weight, fd.Constant | float | int) else None
