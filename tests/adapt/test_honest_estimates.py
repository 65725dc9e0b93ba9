"""Adaptive refinement against closed forms."""

from collections import Counter

import firedrake as fd
import numpy as np
import pytest
from closed_forms import (
    CASES,
    adapt,
    by_keywords,
    checkerboard,
    in_forms,
    junction,
    manufactured,
    rounds,
    smooth,
    true_error,
)

from madmm_fd import ControlProblem, VariationalControlProblem, meshes, table

slow = pytest.mark.full_size


def check(problem, rtol):
    result = adapt(problem, rtol)
    error, size = true_error(result, problem.exact_control)
    assert error / 2 < result.recovered_error_estimate < 2 * error
    assert error < 1.5 * rtol * size
    return result


@pytest.mark.quick_cases("smooth")
@pytest.mark.parametrize("name", CASES)
def test_by_keywords(name):
    for rtol in (1e-2, 2e-3):
        check(by_keywords(*CASES[name]()), rtol)


@pytest.mark.full_size
@pytest.mark.parametrize("name", CASES)
def test_in_forms(name):
    check(in_forms(*CASES[name]()), 3e-3)


@slow
@pytest.mark.parametrize("degree, control, rtol", [(2, ("CG", 1), 1e-4), (1, ("DG", 0), 3e-3)])
def test_other_elements(degree, control, rtol):
    check(in_forms(*CASES["corner"](), degree, control), rtol)


def test_a_rule_that_is_more_than_exact_changes_nothing():
    """Residuals are tested in a richer space, for which the state's own exact rule is too low."""
    histories = []
    for dx in (fd.dx, fd.dx(degree=6)):
        space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
        y, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
        F, J = (fd.inner(fd.grad(y), fd.grad(v)) - u * v) * dx, (y - 1) ** 2 / 2 * dx
        bcs = fd.DirichletBC(space, 0, "on_boundary")
        result = adapt(VariationalControlProblem(F, J, y, u, bcs=bcs, alpha=1e-2), 1e-2)
        histories.append([own["vertices"] for own in rounds(result)])
        histories[-1].append(result.recovered_error_estimate)
    assert histories[1] == pytest.approx(histories[0], rel=1e-6)


@slow
@pytest.mark.parametrize("mesh", [lambda: fd.UnitIntervalMesh(4), lambda: fd.UnitCubeMesh(2, 2, 2)])
def test_other_dimensions(mesh):
    mesh, w = mesh(), 1
    for x in fd.SpatialCoordinate(mesh):
        w *= x * (1 - x) * 4 * fd.exp(-30 * (x - 0.5) ** 2)
    result = check(
        by_keywords(mesh, manufactured(w)), 0.05 if mesh.geometric_dimension > 1 else 1e-3
    )
    volumes = fd.assemble(fd.TestFunction(fd.FunctionSpace(result.mesh, "DG", 0)) * fd.dx).dat.data
    assert volumes.max() > 3 * volumes.min()


@slow
def test_a_curved_boundary():
    hierarchy = meshes.refine(fd.UnitDiskMesh(1), 0, curved={1: meshes.circle((0, 0), 1)})
    x, y = fd.SpatialCoordinate(hierarchy[0])
    check(by_keywords(hierarchy, manufactured((1 - x**2 - y**2) * fd.exp(x) / 2)), 1e-3)


@slow
def test_nonsymmetric_discontinuous_galerkin():
    """Its adjoint is not consistent, and converges at first order only."""
    mesh, data = smooth()
    space, n = fd.FunctionSpace(mesh, "DG", 1), fd.FacetNormal(mesh)
    y, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    penalty = 10 / fd.CellDiameter(mesh)
    F = (fd.inner(fd.grad(y), fd.grad(v)) - (u + data["source"]) * v) * fd.dx(degree=4)
    F += fd.dot(fd.avg(penalty) * fd.jump(y, n) - fd.avg(fd.grad(y)), fd.jump(v, n)) * fd.dS
    F += (penalty * y - fd.dot(fd.grad(y), n)) * v * fd.ds
    J = (y - data["desired_state"]) ** 2 / 2 * fd.dx(degree=4)
    shared = {name: data[name] for name in ("alpha", "lower", "upper", "exact_control")}
    check(VariationalControlProblem(F, J, y, u, **shared), 3e-3)


def test_a_measurement():
    """With one sensor at the centre of a disc, the control is a multiple of Green's function."""
    hierarchy, alpha = meshes.disc(0), 0.01
    x, y = fd.SpatialCoordinate(hierarchy[0])
    green = -fd.ln(x**2 + y**2) / (4 * fd.pi)
    exact = green / (alpha + 1 / (8 * np.pi))
    sensor = ([[0, 0]], [1])
    check(ControlProblem(hierarchy, measurements=sensor, alpha=alpha, exact_control=exact), 2e-3)


@pytest.mark.full_size
@pytest.mark.parametrize("kind", ["singular", "step", "wave"])
def test_data_that_quadrature_cannot_follow(kind):
    """The source f = −w″ is rough. With the target w − p″ the answer stays u = p/α = sin πx."""
    mesh, alpha = fd.UnitIntervalMesh(4), 1e-2
    (x,) = fd.SpatialCoordinate(mesh)
    w, source = {
        "singular": (x - x**1.5, 0.75 / fd.sqrt(x)),
        "step": (0.63**2 * x - fd.max_value(x - 0.37, 0) ** 2, fd.conditional(x > 0.37, 2, 0)),
        "wave": (fd.sin(32 * fd.pi * x) / 100, (3.2 * fd.pi) ** 2 * fd.sin(32 * fd.pi * x)),
    }[kind]
    control = fd.sin(fd.pi * x)
    data = {"desired_state": w + alpha * fd.pi**2 * control, "source": source - control}
    check(ControlProblem(mesh, **data, alpha=alpha, exact_control=control), 1e-4)


def test_the_error_falls_like_one_over_the_vertices():
    options = {"control_adapt_rtol": 1e-3}
    rows = table(lambda levels: by_keywords(*junction()), 0, solver_parameters=options).rows
    vertices, errors = np.array([(row["vertices"], row["recovered_error"]) for row in rows]).T
    assert np.polyfit(np.log(vertices), np.log(errors), 1)[0] == pytest.approx(-1, abs=0.15)
    # Uniform meshes have 2.1e-3 with 33,000 vertices.
    assert vertices[-1] < 20_000 and errors[-1] < 1e-3


@pytest.mark.parametrize("state", [by_keywords, in_forms])
@slow
def test_iterations_stay_bounded_over_twenty_levels(state):
    result = check(state(*checkerboard()), 1.5e-3)
    assert rounds(result)[-1]["level"] >= 20
    assert max(Counter(record["round"] for record in result.history).values()) <= 20
    assert max(record["linear_iterations"] for record in result.history) <= 20
