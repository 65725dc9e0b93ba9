"""Pins our assumptions on Firedrake's internals, and checks the cell loops against assembly."""

import ctypes

import firedrake as fd
import numpy as np
import pytest
from common import LEFT, RIGHT, nodal, unit
from firedrake.petsc import PETSc
from reference import Reference

from madmm_fd import ControlProblem
from madmm_fd.base import internals
from madmm_fd.engines.cells.linear.operators import System

SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron"]


def test_compiled_code_keeps_nan():
    library = internals.compile_library("int is_nan(double x) { return x != x; }", fd.COMM_WORLD)
    assert [library.is_nan(ctypes.c_double(x)) for x in (1.0, np.nan)] == [0, 1]


def test_labels():
    mesh = unit(levels=1)[-1]
    facets = internals.marked_points(mesh, internals.FACET_LABEL, 1)
    assert {marker: len(points) for marker, points in facets.items()} == dict.fromkeys(
        [1, 2, 3, 4], 16
    )
    assert len(internals.exterior_facets(mesh)) == 64
    left = np.isin(
        internals.cell_points(mesh), internals.marked_points(mesh, internals.CELL_LABEL, 0)[LEFT]
    )
    assert np.array_equal(np.flatnonzero(left), mesh.cell_subset(LEFT).indices)


def test_hidden_meshes():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(1, 1), 1, refinements_per_level=2)
    assert [internals.owned_cell_count(mesh) for mesh in internals.all_meshes(hierarchy)] == [
        2,
        8,
        32,
    ]
    assert ControlProblem(hierarchy, desired_state=1, alpha=1)._discretisation.labels == [0, 0.5, 1]


@pytest.mark.parametrize("shape", SHAPES)
def test_transfers_and_operators_on_every_mesh(shape):
    hierarchy, random = unit(shape, 1), np.random.default_rng(0)
    arguments = {
        "desired_state": 1.0,
        "alpha": 1,
        "reaction": 3.0,
        "control_region": LEFT,
        "observation_region": RIGHT,
    }
    discretisation = ControlProblem(hierarchy, **arguments)._discretisation
    np.testing.assert_allclose(
        discretisation.transfers[0].prolong(nodal(hierarchy[0], lambda *x: sum(x)).dat.data),
        nodal(hierarchy[1], lambda *x: sum(x)).dat.data_ro,
    )
    for mesh, level in zip(hierarchy, discretisation.levels):
        reference, system = Reference(mesh, **arguments), System(level)
        system.couple(0.25, level.control)
        y, p = random.normal(size=(2, level.size)) * reference.free
        expected = (
            np.column_stack(
                [
                    reference.stiffness @ y - 2 * reference.mass @ p,
                    2 * reference.observed @ y + reference.stiffness @ p,
                ]
            )
            * reference.free[:, None]
        )
        for matrix in (system.shell(), system.assembled()):
            product = matrix * PETSc.Vec().createWithArray(np.column_stack([y, p]).ravel())
            np.testing.assert_allclose(product.array_r, expected.ravel(), atol=1e-11)
        np.testing.assert_allclose(level.data.loads.target, reference.target, atol=1e-15)


def test_the_coordinates_that_a_mesh_was_built_with():
    mesh = fd.UnitIcosahedralSphereMesh(0)
    built = mesh.coordinates.dat.data_ro.copy()
    mesh.coordinates.dat.data[:] *= 2
    assert (internals.plex_points(mesh) == built).all()
    assert internals.sphere_radius(mesh) == 1
    assert internals.sphere_radius(fd.UnitSquareMesh(1, 1)) is None


def test_the_tabulated_basis_reproduces_the_reference_cell():
    for mesh in (fd.UnitSquareMesh(1, 1), fd.UnitCubeMesh(1, 1, 1, hexahedral=True)):
        space, corners = mesh.coordinates.function_space(), internals.reference_vertices(mesh)
        points = internals.sample_points(space)
        np.testing.assert_allclose(internals.basis_values(space, points) @ corners, points)
        jacobians = (internals.basis_gradients(space, points) @ corners).swapaxes(0, 1)
        assert np.abs(jacobians - np.eye(corners.shape[1])).max() < 1e-13


def test_a_twin_has_the_same_numbering_and_its_own_place():
    mesh = unit(levels=1)[-1]
    twin = internals.twin(mesh)
    assert np.array_equal(twin.cell_closure, mesh.cell_closure)
    assert np.array_equal(twin.coordinates.dat.data_ro, mesh.coordinates.dat.data_ro)
    assert np.array_equal(twin.cell_subset(LEFT).indices, mesh.cell_subset(LEFT).indices)
    fd.MeshHierarchy(twin, 0)
    assert internals.place_in_hierarchy(mesh) == (unit(levels=1), 1)


def test_the_sources_of_a_locally_refined_mesh():
    mesh = fd.UnitSquareMesh(1, 1)
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data[0] = 1
    fine = mesh.refine_marked_elements(marks)
    parents = internals.source_points(fine)[internals.cell_points(fine)]
    assert [(parents == point).sum() for point in internals.cell_points(mesh)] == [4, 2]


def test_the_row_of_a_real_test_function():
    mesh = fd.UnitSquareMesh(2, 2)
    space, reals = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    row = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(reals) * fd.dx, mat_type="nest")
    integrals = fd.assemble(fd.TestFunction(space) * fd.dx).dat.data_ro
    assert internals.entries_of_real_row(row.petscmat) == pytest.approx(integrals)


def test_boundary_values_are_read_as_given():
    space = fd.FunctionSpace(unit()[-1], "CG", 1)
    formula = 2 * fd.Function(space)
    bc = fd.DirichletBC(space, formula, 1)
    assert internals.boundary_value(bc) == formula and not internals.is_assigned_a_number(bc)
    bc.function_arg = 3
    assert float(internals.boundary_value(bc)) == 3 and internals.is_assigned_a_number(bc)


def test_views_share_their_storage():
    mesh = unit()[-1]
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    whole = fd.Function(space)
    places = internals.storage_of(whole)
    assert len(set(places)) == 3 and internals.storage_of(whole.copy()) == places
    assert internals.storage_of(whole.sub(0).sub(1)) == places[1:2]
    assert internals.storage_of(whole.subfunctions[1]) == places[2:]
    assert not set(internals.storage_of(whole.copy(deepcopy=True))) & set(places)
    v, q = fd.TestFunctions(space)
    assert [index for index, _ in internals.blocks_of((v[0] + q) * fd.dx)] == [0, 1]


@pytest.mark.filterwarnings("ignore:Discontinuous Lagrange element requested")
@pytest.mark.parametrize("shape", ["interval", "triangle", "quadrilateral", "hexahedron"])
@pytest.mark.parametrize("element", [("CG", 2), ("DG", 1)])
@pytest.mark.parametrize("variant", ["spectral", "integral"])
def test_moments_are_not_point_values(variant, element, shape):
    space = fd.FunctionSpace(unit(shape, 0)[-1], *element, variant=variant)
    assert internals.has_point_values(space) == (variant == "spectral")


@pytest.mark.parametrize(
    "shape, degree", [("triangle", 1), ("quadrilateral", 2), ("hexahedron", 1)]
)
def test_a_nodal_rule_takes_values_at_the_nodes(shape, degree):
    mesh = unit(shape, 0)[-1]
    space, (x, y, *_) = fd.VectorFunctionSpace(mesh, "CG", degree, 2), fd.SpatialCoordinate(mesh)
    measure, formula = fd.dx(scheme=internals.nodal_rule(space)), fd.as_vector([x * y**3, x])
    sums, weights = (
        fd.assemble(fd.inner(own, fd.TestFunction(space)) * measure).dat.data_ro
        for own in (formula, fd.Constant([1, 1]))
    )
    assert weights.sum(axis=0) == pytest.approx([1, 1])
    assert sums / weights == pytest.approx(fd.Function(space).interpolate(formula).dat.data_ro)


def test_an_operator_on_other_operands():
    a, b, c = map(fd.Constant, (2, 3, 4))
    quotient = a / b
    assert internals.with_operands(quotient, [a, b]) is quotient
    assert internals.with_operands(quotient, [c, b]) == c / b


def test_the_parts_of_a_covariance():
    from firedrake.adjoint import AutoregressiveCovariance

    space = fd.FunctionSpace(fd.UnitIntervalMesh(5), "CG", 1)
    x = fd.Function(space).interpolate(fd.SpatialCoordinate(space.mesh())[0] ** 2)
    covariance = AutoregressiveCovariance(space, 0.3, 0.7, 2)
    parts = internals.diffusion_of(covariance)
    force = fd.assemble(fd.action(parts.form, x))
    assert (parts.order, parts.has_bcs) == (2, False)
    squared = fd.norm(force.riesz_representation()) ** 2 / float(parts.weight) ** 2
    assert covariance.norm(x) == pytest.approx(squared)
    fixed = AutoregressiveCovariance(space, 0.3, bcs=fd.DirichletBC(space, 0, 1))
    assert internals.diffusion_of(fixed).has_bcs
