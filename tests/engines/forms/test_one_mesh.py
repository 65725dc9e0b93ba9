"""One large mesh: algebraic multigrid, block preconditioners, and a model that learns."""

import json
import warnings
from functools import partial

import form_problems as problems
import numpy as np
import pytest
import time_problems
from common import TESTS, python
from firedrake import *
from form_problems import as_if_huge, mesh_of, solve_and_check, solve_forms
from one_mesh_on_ranks import survey

from madmm_fd.engines.forms.curvature import optimality
from madmm_fd.engines.forms.linear import algebraic, blocks, choosing, direct, multigrid
from madmm_fd.engines.forms.linear.algebraic import AlgebraicMultigrid
from madmm_fd.engines.forms.linear.krylov import Expectation
from madmm_fd.tuning import Learning

MESH = UnitSquareMesh(14, 13)


@pytest.fixture(autouse=True)
def huge():
    with as_if_huge():
        yield


@pytest.fixture
def nothing_is_factorised(monkeypatch):
    def refuse(*arguments, **keywords):
        raise AssertionError("a factorisation")

    monkeypatch.setattr(direct.Factors, "__init__", refuse)
    monkeypatch.setattr(optimality.OptimalitySystem, "__init__", refuse)


def brinkman(mesh):
    """Friction outweighs the viscosity."""
    arguments = problems.stokes(mesh, enclosed=True)
    (y, _), (v, _) = split(arguments["state"]), split(arguments["F"].arguments()[0])
    return {**arguments, "F": arguments["F"] + 1e4 * inner(y, v) * dx, "alpha": 1e-10}


ALGEBRAIC, BLOCKS = "algebraic multigrid", "a block preconditioner"
CASES = {
    "source": (partial(problems.poisson, beta=1e-3), ALGEBRAIC),
    "small alpha": (partial(problems.poisson, alpha=1e-7), ALGEBRAIC),
    "elasticity": (problems.elasticity, ALGEBRAIC),
    "quadratic": (partial(problems.poisson, state=("CG", 2)), ALGEBRAIC),
    "convection": (problems.convection, ALGEBRAIC),
    "flux": (problems.wall, ALGEBRAIC),
    "dirichlet": (problems.dirichlet, ALGEBRAIC),
    "smooth": (problems.smooth, ALGEBRAIC),
    "sensors": (problems.sensors, ALGEBRAIC),
    "numbers": (partial(problems.heaters, alpha=0), ALGEBRAIC),
    "semilinear": (problems.semilinear, ALGEBRAIC),
    "insulated": (problems.insulated, ALGEBRAIC),
    "stokes": (problems.stokes, BLOCKS),
    "enclosed stokes": (partial(problems.stokes, enclosed=True), BLOCKS),
    "brinkman": (brinkman, BLOCKS),
    "navier-stokes": (partial(problems.stokes, enclosed=True, reynolds=50), BLOCKS),
    "two species": (problems.coupled, BLOCKS),
}


@pytest.mark.slow_cases("quadratic", "sensors", "brinkman", "navier-stokes", "two species")
@pytest.mark.parametrize("name", CASES)
def test_against_the_reference(name, nothing_is_factorised, capfd):
    make, solver = CASES[name]
    solve_and_check(make(MESH), {"control_view": None})
    assert f"state solver: {solver}" in capfd.readouterr().out


def test_iterations_do_not_grow_with_the_mesh(nothing_is_factorised):
    coarse, fine = (solve_forms(problems.poisson(UnitSquareMesh(n, n))) for n in (24, 96))
    assert fine.iterations <= coarse.iterations + 2 <= 14


def test_many_modes_are_found_beforehand(monkeypatch, nothing_is_factorised):
    arguments = problems.poisson(UnitSquareMesh(40, 40), alpha=1e-6, lower=-1e5, upper=1e5)
    estimated = solve_forms(arguments)
    monkeypatch.setattr(Learning, "many_modes", 0)
    learnt = solve_forms(arguments)
    assert 1.5 * estimated.iterations < learnt.iterations
    assert norm(estimated.control - learnt.control) < 2e-5 * norm(learnt.control)


def test_solves_that_hide_their_errors_are_sharpened(monkeypatch):
    """Each solve claims far more accuracy than it has."""
    arguments, solve = problems.poisson(MESH, alpha=1e-5), AlgebraicMultigrid.solve
    honest, random = solve_forms(arguments), np.random.default_rng(0)

    def boast(self, rhs, reduction, **keywords):
        solved = solve(self, rhs, reduction, **keywords)
        solved.values *= 1 + min(300 * reduction, 0.4) * random.uniform(-1, 1)
        return solved

    monkeypatch.setattr(AlgebraicMultigrid, "solve", boast)
    misled = solve_forms(arguments)
    assert misled.iterations < 2 * honest.iterations
    assert norm(misled.control - honest.control) < 2e-5 * norm(honest.control)


@pytest.mark.full_size
@pytest.mark.parametrize("ranks", [2, 4])
def test_on_ranks(ranks):
    report = json.loads(python(TESTS / "one_mesh_on_ranks.py", ranks=ranks).stdout)
    for name, expected in survey().items():
        assert report[name] == pytest.approx(expected, rel=2e-5), name


def test_over_time():
    time_problems.solve_and_check(time_problems.heat(UnitSquareMesh(8, 8)))


def test_a_hierarchy_whose_coarsest_mesh_is_large(nothing_is_factorised, capfd):
    solve_and_check(
        problems.poisson(MeshHierarchy(UnitSquareMesh(10, 10), 1)[-1]), {"control_view": None}
    )
    shown = capfd.readouterr().out
    assert "matrix-free geometric multigrid" in shown and "type: gamg" in shown


def test_rigid_body_modes_are_found_and_can_be_replaced():
    mesh = RectangleMesh(80, 8, 10, 1)
    arguments = {**problems.elasticity(mesh), "alpha": 1e-17}
    V = arguments["state"].function_space()
    arguments["bcs"] = DirichletBC(V, 0, 1)
    shifts = VectorSpaceBasis([Function(V).interpolate(Constant(own)) for own in ((1, 0), (0, 1))])
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = solve_forms(arguments)
    with pytest.warns(UserWarning, match="multigrid stalls"):
        without = solve_forms({**arguments, "near_nullspace": shifts})
    assert norm(found.control - without.control) < 2e-5 * norm(found.control)


def test_bad_problems_are_still_named():
    good = problems.poisson(MESH)
    for change, message in [
        ({"bcs": None}, "state operator is singular"),
        ({"J": -good["J"]}, "not convex"),
        ({"near_nullspace": 1}, "near_nullspace must be a VectorSpaceBasis"),
        ({"transpose_nullspace": problems.insulated(MESH)["nullspace"]}, "the same dimension"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            solve_forms({**good, **change})


def test_a_solve_that_is_slow_names_the_option():
    with pytest.warns(UserWarning, match="multigrid stalls.*state_pc_type"):
        solve_and_check(problems.convection(mesh_of(), 1e-3))
    with pytest.warns(UserWarning, match="iterations for each digit.*state_pc_type"):
        options = {"state": {"ksp_type": "richardson", "pc_type": "jacobi"}}
        solve_and_check(problems.poisson(mesh_of()), options)


@pytest.mark.quick_cases("100000000.0")
@pytest.mark.parametrize("contrast", [1e3, 1e8])
def test_islands_that_conduct_far_better(contrast, nothing_is_factorised):
    mesh = UnitSquareMesh(20, 20)
    (x, y), (V, state, u, v) = SpatialCoordinate(mesh), problems.scalar(mesh)
    conductivity = Function(FunctionSpace(mesh, "DG", 0))
    conductivity.interpolate(conditional(sin(11 * x) * sin(13 * y) > 0.5, Constant(contrast), 1))
    F = (conductivity * inner(grad(state), grad(v)) - u * v) * dx
    solve_and_check(problems.tracking(F, state, u, DirichletBC(V, 0, "on_boundary"), alpha=1e-4))


@pytest.mark.parametrize(
    "kind, make, mesh",
    [
        (multigrid, problems.poisson, mesh_of),
        (algebraic, problems.poisson, lambda: MESH),
        (blocks, problems.stokes, lambda: mesh_of(levels=1)),
    ],
    ids=["geometric", "algebraic", "blocks"],
)
def test_a_stall_that_is_too_large_to_factorise(kind, make, mesh, monkeypatch):
    # No cycle is this good, so each counts as stalled.
    monkeypatch.setattr(kind, "_EXPECTED", Expectation(1e-9, 1e-9, loosest=1e-8, safety=3))
    monkeypatch.setattr(choosing, "can_factorise", lambda *arguments: False)
    with pytest.warns(UserWarning, match="multigrid stalls.*a slower Krylov method"):
        solve_and_check(make(mesh()))
