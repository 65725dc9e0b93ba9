"""Locally refined hierarchies: those that users make with Firedrake, and our own."""

from collections import Counter

import firedrake as fd
import form_problems
import numpy as np
import pytest
from closed_forms import adapt, by_keywords, corner, rounds, true_error
from common import solve_and_check, standard

from madmm_fd import ControlProblem, VariationalControlProblem, meshes
from madmm_fd.meshes.local import LocalHierarchy


def toward_the_origin(hierarchy, times):
    """Each time, by `add_mesh` and `adapt` in turn, the cells within half the last distance."""
    for step in range(times):
        mesh = hierarchy[-1]
        x, reach = fd.SpatialCoordinate(mesh), fd.Constant(0.6 / 2**step)
        marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        marks.interpolate(fd.conditional(fd.dot(x, x) < reach**2, 1, 0))
        if step % 2:
            hierarchy.adapt(marks, 0.5)
        else:
            hierarchy.add_mesh(mesh.refine_marked_elements(marks))
    return hierarchy


@pytest.mark.full_size
def test_iterations_stay_bounded_over_twenty_levels():
    hierarchy = toward_the_origin(fd.MeshHierarchy(fd.UnitSquareMesh(16, 16), 0), 20)
    result = solve_and_check(hierarchy, **standard(hierarchy[-1], alpha=1e-3))
    assert max(Counter(record["level"] for record in result.history).values()) <= 12
    assert max(record["linear_iterations"] for record in result.history) <= 6


@pytest.mark.full_size
def test_tetrahedra():
    hierarchy = toward_the_origin(fd.MeshHierarchy(fd.UnitCubeMesh(4, 4, 4), 0), 3)
    solve_and_check(hierarchy, **standard(hierarchy[-1], alpha=1e-3))


def test_forms(as_if_large):
    hierarchy = toward_the_origin(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1), 4)
    result = form_problems.solve_and_check(form_problems.poisson(hierarchy[-1]))
    assert result.history[-1]["level"] == 5 and result.error_estimate is None


@pytest.mark.full_size
def test_adaptive_refinement_goes_on_from_one():
    hierarchy = toward_the_origin(meshes.lshape(0), 2)
    problem = by_keywords(hierarchy, corner(hierarchy[-1])[1])
    result = adapt(problem, 2e-3)
    error, size = true_error(result, problem.exact_control)
    assert error / 2 < result.recovered_error_estimate < 2 * error < 3 * 2e-3 * size
    assert [record["level"] for record in rounds(result)[:3]] == [0, 1, 2]


def test_firedrake_drops_moved_coordinates_and_curves_with_a_warning():
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] *= 2
    moved = toward_the_origin(meshes.refine(mesh, 1), 1)
    with pytest.warns(UserWarning, match="coordinates were changed"):
        VariationalControlProblem(**form_problems.poisson(moved[-1]))
    with pytest.warns(UserWarning, match="has lost the curves"):
        ControlProblem(toward_the_origin(meshes.disc(1), 1), desired_state=1, alpha=1)


def test_the_finest_mesh_may_be_moved_afterwards():
    hierarchy = toward_the_origin(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1), 2)
    hierarchy[-1].coordinates.dat.data[:, 0] *= 2
    solve_and_check(hierarchy, **standard(hierarchy[-1], alpha=1e-3))


@pytest.mark.slow_cases("tetrahedron")
@pytest.mark.parametrize("shape", ["interval", "triangle", "tetrahedron"])
def test_functions_and_curved_cells_are_carried_exactly(shape):
    flat = form_problems.mesh_of(shape, 0)
    x = fd.SpatialCoordinate(flat)
    bent = fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(x + x * x[0] / 5)
    mesh = fd.Mesh(bent)
    given = fd.Function(fd.FunctionSpace(mesh, "DG", 2))
    given.dat.data[:] = np.random.default_rng(0).random(given.dat.data_ro.shape)
    local = LocalHierarchy.below(mesh)
    twin = fd.Function(fd.FunctionSpace(local.mesh, "DG", 2), val=given.dat.data_ro)
    halvings = np.zeros(fd.FunctionSpace(mesh, "DG", 0).dim(), dtype=int)
    halvings[:2] = 1, 2
    refined = local.refined(halvings)
    assert len(refined.meshes) == 3
    squares = (fd.assemble(f**2 * fd.dx(degree=7)) for f in (refined.carried(twin), given))
    assert next(squares) == pytest.approx(next(squares), rel=1e-12)
