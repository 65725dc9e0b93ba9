"""What a user sees of adaptive refinement: the data, the reports, the limits and the refusals."""

import re

import firedrake as fd
import form_problems
import numpy as np
import pytest
from closed_forms import adapt, by_keywords, corner, plate, rounds, smooth, true_error
from common import command, solve
from time_problems import heat

from madmm_fd import (
    Constraint,
    ControlProblem,
    ControlSolver,
    TimeDependentControlProblem,
    VariationalControlProblem,
    load,
    meshes,
    plot,
    table,
)
from madmm_fd.results.result import details_of, listed
from madmm_fd.statement.fields import Field


@pytest.fixture(scope="module")
def at_corner():
    return adapt(by_keywords(*corner()), 3e-3)


def distance_from(result, better):
    """Of the recovered controls, on the better one's mesh."""
    square = 0
    pairs = zip(listed(result.recovered_control), listed(better.recovered_control))
    for (own, other), details in zip(pairs, details_of(better)):
        if isinstance(other, fd.Function) and other.ufl_element().family() == "Real":
            square += ((own.dat.data_ro - other.dat.data_ro) ** 2).sum()
            continue
        miss = Field("control", own, better.mesh, shapes=[own.ufl_shape]).present() - other
        measures = details.measures(better.mesh)
        square += sum(fd.assemble(fd.inner(miss, miss) * each(degree=4)) for each in measures)
    return square**0.5


@pytest.mark.full_size
def test_every_argument_follows_the_mesh():
    hierarchy, arguments = plate(0)
    result = adapt(ControlProblem(hierarchy, **arguments), 2e-3)
    fine, arguments = plate(4)
    uniform = solve(fine, **arguments)
    assert distance_from(result, uniform) < 2 * result.recovered_error_estimate
    assert result.objective == pytest.approx(uniform.objective, rel=5e-3)

    hole = fd.DirichletBC(result.state.function_space(), 0, 2).nodes
    radii = np.linalg.norm(result.mesh.coordinates.dat.data_ro[hole] - (1.4, 0.5), axis=1)
    assert len(hole) > 30 and radii == pytest.approx(0.2, rel=1e-12)
    assert fd.assemble(1 * result.control_measure) == pytest.approx(0.16)
    # The new mesh knows the groups by name.
    ControlProblem(result.mesh, **{**arguments, "neumann": None})


FORMS = "wall elasticity coupled dirichlet heaters smooth sensors semilinear stokes lid".split()


@pytest.mark.full_size
@pytest.mark.parametrize("name", FORMS)
def test_forms_agree_with_a_tighter_tolerance(name):
    arguments = getattr(form_problems, name)(form_problems.mesh_of(levels=1))
    problem = VariationalControlProblem(**arguments)
    result, better = adapt(problem, 0.05), adapt(problem, 0.004)
    assert distance_from(result, better) <= 2 * result.recovered_error_estimate
    assert not any(part.dat.data_ro.any() for part in arguments["state"].subfunctions)


@pytest.mark.full_size
def test_a_flux_in_the_state():
    """Its control is constant in each cell, and converges at first order only."""
    problem = VariationalControlProblem(
        **form_problems.mixed_poisson(form_problems.mesh_of(levels=1))
    )
    result, better = adapt(problem, 0.15), adapt(problem, 0.03)
    assert distance_from(result, better) <= 2 * result.recovered_error_estimate


def test_the_first_round_starts_from_a_guess():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)
    problem = ControlProblem(hierarchy, desired_state=1, alpha=1e-2)
    solver = ControlSolver(problem, solver_parameters={"control_adapt_rtol": 1e-2})
    cold, warm = solver.solve(), solver.solve(initial_guess=ControlSolver(problem).solve())
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert rounds(warm)[0]["iteration"] < rounds(cold)[0]["iteration"]


@pytest.mark.full_size
def test_state_bounds_in_forms_and_a_sphere():
    sphere = fd.UnitIcosahedralSphereMesh(2)
    space = fd.FunctionSpace(sphere, "CG", 1)
    y, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    F = (fd.inner(fd.grad(y), fd.grad(v)) + (y - u) * v) * fd.dx
    J = (y - 1) ** 2 / 2 * fd.dx
    result = adapt(VariationalControlProblem(F, J, y, u, alpha=0.1, state_upper=0.5), 1e-2)
    # A constant control makes the same constant state.
    assert result.control.dat.data_ro == pytest.approx(0.5, rel=1e-4)
    assert result.objective == pytest.approx(4 * np.pi * 1.1 / 8, rel=1e-2)


@pytest.mark.full_size
def test_a_null_space_and_the_users_own_solver():
    arguments = form_problems.stokes(form_problems.mesh_of(levels=1), enclosed=True)
    problem, mass = VariationalControlProblem(**arguments), "firedrake.MassInvPC"
    own = {
        "mat_type": "matfree",
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "python"},
        "fieldsplit_0_pc_python_type": "firedrake.AssembledPC",
        "fieldsplit_0_assembled_pc_type": "lu",
        "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": mass},
    }
    viscosity = 1 + fd.SpatialCoordinate(problem.mesh)[0] / 10
    options = {"control_adapt_rtol": 1e-2, "state": own}
    result = ControlSolver(problem, solver_parameters=options, appctx={"mu": viscosity}).solve()
    assert result.objective == pytest.approx(adapt(problem, 1e-2).objective, rel=1e-4)


@pytest.mark.full_size
@pytest.mark.parametrize("special", [{"state_upper": 0.1}, {"alpha": 1e-7}])
def test_hard_problems_agree_with_a_fine_uniform_mesh(special):
    def target(x):
        return fd.sin(2 * fd.pi * x[0]) * fd.cos(3 * x[1]) + x[0] / 2

    arguments = {"desired_state": target, "alpha": 1e-3, "lower": -5, "upper": 8, **special}
    result = adapt(ControlProblem(fd.UnitSquareMesh(8, 8), **arguments), 0.05)
    uniform = solve(meshes.square(5), **arguments)
    assert distance_from(result, uniform) < 1.5 * 0.05 * fd.norm(uniform.control)


@pytest.mark.full_size
def test_the_users_hierarchy_is_left_as_it_was():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)
    mesh, data = smooth(hierarchy[-1])
    problem = by_keywords(hierarchy, data)
    before = ControlSolver(problem).solve()
    result = adapt(problem, 1e-3)
    assert [record["vertices"] for record in rounds(result)] == [25, 81, 289, 1089]
    assert len(hierarchy) == 3 and result.mesh is not mesh and problem.mesh is mesh
    coarse = fd.Function(fd.FunctionSpace(hierarchy[0], "CG", 1)).assign(2)
    assert fd.norm(fd.prolong(coarse, fd.Function(before.state.function_space()))) == pytest.approx(
        2
    )
    after = ControlSolver(by_keywords(hierarchy, data)).solve()
    assert after.objective == before.objective and after.recovered_error_estimate is None
    # A hierarchy that is fine enough is not refined.
    assert rounds(adapt(problem, 1e-2))[-1]["vertices"] == 289


@pytest.mark.full_size
@pytest.mark.parametrize("moved", ["before refining", "after refining"])
def test_moved_coordinates_and_live_data(moved):
    mesh = fd.UnitSquareMesh(4, 4)
    hierarchy = meshes.refine(mesh, 1) if moved == "after refining" else [mesh]
    hierarchy[-1].coordinates.dat.data[:, 0] *= 2
    hierarchy = meshes.refine(mesh, 1) if moved == "before refining" else hierarchy
    # A quadratic on the user's mesh stays that on every refinement.
    x, y = fd.SpatialCoordinate(hierarchy[-1])
    target = fd.Function(fd.FunctionSpace(hierarchy[-1], "CG", 2)).interpolate(x * y)
    problem = ControlProblem(hierarchy, desired_state=target, alpha=1e-2)
    solver = ControlSolver(problem, solver_parameters={"control_adapt_rtol": 1e-2})
    first = solver.solve()
    assert fd.assemble(1 * fd.dx(first.mesh)) == pytest.approx(2)
    direct = solve(first.mesh, desired_state=lambda x: x[0] * x[1], alpha=1e-2)
    assert first.objective == pytest.approx(direct.objective, rel=1e-6)
    target *= 3
    assert solver.solve().objective == pytest.approx(9 * first.objective, rel=1e-3)


def test_an_answer_of_zero():
    result = adapt(ControlProblem(fd.UnitSquareMesh(4, 4), desired_state=0, alpha=1e-2), 1e-3)
    assert result.recovered_error_estimate == 0 and not result.control.dat.data_ro.any()


def test_the_monitor_and_the_history(tmp_path):
    log = tmp_path / "log"
    reports = {"control_monitor": f":{log}", "control_converged_reason": f":{log}"}
    result = adapt(by_keywords(*corner()), 3e-3, **reports)
    *lines, outcome = log.read_text().splitlines()
    shown = re.findall(r"round (\d+): (\d+) vertices, (?:error estimate (\S+),)?", "\n".join(lines))
    assert [(int(n), int(v), float(e or 0)) for n, v, e in shown] == [
        (r["round"], r["vertices"], pytest.approx(r["recovered_error_estimate"] or 0, rel=1e-3))
        for r in rounds(result)
    ]
    assert len(lines) == len(shown) + result.iterations and "converged due to" in outcome
    last = result.history[-1]
    assert last["vertices"] == result.state.function_space().dim()
    assert last["recovered_error_estimate"] == result.recovered_error_estimate
    assert [record["iteration"] for record in result.history] == [*range(1, last["iteration"] + 1)]
    # The iterate is carried up, so each later round works on its finest mesh alone.
    assert len({record["level"] for record in result.history}) == len(shown)


def test_saving_and_drawing(at_corner, tmp_path):
    at_corner.save(tmp_path / "corner.h5")
    loaded = load(tmp_path / "corner.h5")
    assert loaded.recovered_error_estimate == at_corner.recovered_error_estimate
    assert loaded.history == at_corner.history
    assert fd.norm(loaded.control) == pytest.approx(fd.norm(at_corner.control), rel=1e-12)
    cells = fd.FunctionSpace(loaded.mesh, "DG", 0).dim()
    (panel,) = [axes for axes in plot(loaded).axes if axes.get_title().startswith("mesh")]
    assert len(panel.collections[0].get_paths()) == cells
    assert not any(axes.get_title().startswith("mesh") for axes in plot(loaded, mesh=False).axes)


@pytest.mark.full_size
def test_the_limit_on_unknowns():
    problem = by_keywords(*corner())
    with pytest.raises(fd.ConvergenceError, match="control_adapt_max_dofs is 2,500") as caught:
        adapt(problem, 1e-5, control_adapt_max_dofs=2500)
    best = caught.value.result
    assert best.converged_reason == "DIVERGED_MAX_DOFS" and not best.converged
    assert 1500 < best.state.function_space().dim() <= 2500
    error, _ = true_error(best, problem.exact_control)
    assert error / 2 < best.recovered_error_estimate < 2 * error


def test_a_limit_with_no_room_for_the_least_refinement(monkeypatch):
    monkeypatch.setattr("madmm_fd.adapt.marking.Marking.growth", lambda self, halvings: 1e3)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_DOFS") as caught:
        adapt(by_keywords(*corner()), 1e-5, control_adapt_max_dofs=2500)
    assert caught.value.result.state.function_space().dim() <= 2500


def test_a_round_that_fails_ends_the_solve():
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_IT") as caught:
        adapt(by_keywords(*corner()), 1e-3, control_max_it=1)
    assert caught.value.result.recovered_error_estimate is None


def test_rounds_end_when_cells_cannot_shrink(monkeypatch):
    monkeypatch.setattr("madmm_fd.tuning.Halving.narrowest", 0.03)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_REFINEMENT .the cells are as small"):
        adapt(by_keywords(*corner()), 1e-4)


def test_a_table_beside_uniform_refinement():
    def problem(levels):
        hierarchy = meshes.lshape(levels)
        return by_keywords(hierarchy, corner(hierarchy[-1])[1])

    rows = table(problem, 2, types={"even": {}, "local": {"control_adapt_rtol": 2e-3}})
    even, local = ([row for row in rows if row["type"] == name] for name in ("even", "local"))
    assert [row["vertices"] for row in even] == [225, 833, 3201]
    assert local[0]["vertices"] == 225
    assert local[0]["recovered_error"] == pytest.approx(even[0]["recovered_error"], rel=1e-3)
    assert even[-1]["recovered_eoc"] < 1.7 < local[-1]["recovered_eoc"]
    assert str(rows).split()[:3] == ["type", "level", "vertices"]
    assert rows.format("csv").splitlines()[0].endswith("vertices,recovered_error_estimate")
    assert rows.plot().axes[0].get_xlabel() == "vertices"


def test_the_command(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from closed_forms import *\ndef problem(levels):\n    return by_keywords(*corner())\n"
    )
    done = command("solve", "mine.py", "-control_adapt_rtol", 3e-3, cwd=tmp_path)
    shown = dict(re.findall(r"^(.{15}) (\S+)", done.stdout, re.MULTILINE))
    estimate, error = (float(shown[name]) for name in ("estimated error", "recovered error"))
    assert error / 2 < estimate < 2 * error < 1e-2


def forms_with(**changes):
    arguments = form_problems.poisson(form_problems.mesh_of(levels=0))
    return VariationalControlProblem(
        **{**arguments, **{n: f(arguments) for n, f in changes.items()}}
    )


def plain(mesh):
    return ControlProblem(mesh, desired_state=1, alpha=1e-2)


def weighted_at_points(given):
    y = given["state"]
    weight = fd.Function(fd.FunctionSpace(y.function_space().mesh(), "Quadrature", 2))
    return [Constraint(weight * y * fd.dx(degree=2), upper=1)]


REFUSED = {
    "a time-dependent problem": lambda: TimeDependentControlProblem(
        **heat(form_problems.mesh_of())
    ),
    "quadrilateral cells": lambda: plain(fd.UnitSquareMesh(4, 4, quadrilateral=True)),
    "a periodic mesh": lambda: plain(fd.PeriodicUnitSquareMesh(4, 4, direction="x")),
    "a Cofunction": lambda: forms_with(
        F=lambda given: given["F"] - fd.Cofunction(given["state"].function_space().dual())
    ),
    "experiments": lambda: forms_with(experiments=lambda given: {fd.Constant(0): [1, 2]}),
    "data in a Quadrature element": lambda: forms_with(constraints=weighted_at_points),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(cause):
    with pytest.raises(ValueError, match=f"control_adapt_rtol cannot apply (to|with) {cause}"):
        ControlSolver(REFUSED[cause](), solver_parameters={"control_adapt_rtol": 1e-2})


@pytest.mark.parametrize(
    "options, message",
    [
        ({"control_adapt_rtol": 0}, "control_adapt_rtol must be a number"),
        ({"control_adapt_rtol": 0.1, "control_adapt_max_dofs": 2.5}, "must be an integer"),
        ({"control_adapt_max_dofs": 100}, "cannot apply without control_adapt_rtol"),
        ({"control_adapt_rtol": 0.1, "control_stop": "paper"}, "promises no accuracy"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ControlSolver(plain(fd.UnitSquareMesh(4, 4)), solver_parameters=options)


def test_a_condition_on_nodes_chosen_by_hand_is_refused():
    def pinned(given):
        bc = fd.DirichletBC(given["state"].function_space(), 0, 1)
        bc.nodes = bc.nodes[:1]
        return bc

    with pytest.raises(ValueError, match="nodes were chosen by hand"):
        forms_with(bcs=pinned)
