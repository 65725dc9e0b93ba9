"""One large mesh: algebraic multigrid, block preconditioners, and a model that learns."""

from functools import partial

import form_problems as problems
import pytest
import time_problems
from firedrake import *
from form_problems import as_if_huge, cases_of, mesh_of, solve_and_check, solve_forms

from madmm_fd.engines.forms import optimality
from madmm_fd.engines.forms.linear import direct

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


@pytest.mark.parametrize("name", cases_of(CASES, ["navier-stokes", "two species"]))
def test_against_the_reference(name, nothing_is_factorised, capfd):
    make, solver = CASES[name]
    solve_and_check(make(MESH), {"control_view": None})
    assert f"state solver: {solver}" in capfd.readouterr().out


def test_iterations_do_not_grow_with_the_mesh(nothing_is_factorised):
    coarse, fine = (solve_forms(problems.poisson(UnitSquareMesh(n, n))) for n in (24, 96))
    assert fine.iterations <= coarse.iterations + 2 <= 14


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
    results = [solve_forms({**arguments, "near_nullspace": given}) for given in (None, shifts)]
    ours, without = (result.history[0]["linear_iterations"] for result in results)
    assert 1.5 * ours < without
    assert norm(results[0].control - results[1].control) < 2e-5 * norm(results[0].control)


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
