"""Meshes and materials on which plain multigrid fades, and hierarchies that are refined locally."""

import firedrake as fd
import numpy as np
import pytest
from common import by_cell, distance, nodal, solve, solve_and_check, standard, step, unit

from madmm_fd import ControlProblem, table
from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.cells.linear import multigrid
from madmm_fd.engines.cells.linear.configuration import Configuration
from madmm_fd.engines.cells.linear.solvers import CellSolvers
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Sizes


def cycles(result):
    finest = result.history[-1]["level"]
    return sum(
        record["linear_iterations"] for record in result.history if record["level"] == finest
    )


def reshaped(levels, move):
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), levels)
    for mesh in hierarchy:
        mesh.coordinates.dat.data[:] = move(mesh.coordinates.dat.data_ro)
    return hierarchy, {}


def with_jumps(levels, inside):
    mesh = unit(levels=levels)[-1]
    centres = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].mean(axis=1)
    diffusion = by_cell(mesh, {})
    diffusion.dat.data[:] = np.where(inside(*centres.T), 1e4, 1)
    return unit(levels=levels), {"diffusion": diffusion}


HARD = {
    "graded": lambda n: reshaped(n, lambda points: points**4),
    "thin cells": lambda n: reshaped(n, lambda points: points * [30, 1]),
    "anisotropy": lambda n: (unit(levels=n), {"diffusion": fd.Constant([[1, 0], [0, 1e-3]])}),
    "turned": lambda n: (unit(levels=n), {"diffusion": fd.Constant([[0.771, 0.42], [0.42, 0.23]])}),
    "disc": lambda n: with_jumps(n, lambda x, y: (x - 0.43) ** 2 + (y - 0.52) ** 2 < 0.06),
    "islands": lambda n: with_jumps(n, lambda x, y: np.sin(23 * x) * np.sin(29 * y) > 0.5),
}


@pytest.mark.filterwarnings("error:geometric multigrid")
@pytest.mark.parametrize("name", HARD)
def test_cycles_stay_few(name):
    for levels, run in ((2, solve_and_check), (3, solve), (4, solve)):
        hierarchy, operator = HARD[name](levels)
        target = nodal(hierarchy[-1], lambda x, y: np.sin(6 * x / x.max()) * np.sin(6 * y))
        result = run(hierarchy, desired_state=target, alpha=1e-4, lower=-20, upper=30, **operator)
        assert cycles(result) <= 40


@pytest.mark.parametrize(
    "shape, levels", [("triangle", 4), ("quadrilateral", 2), ("tetrahedron", 1)]
)
@pytest.mark.parametrize("alpha", [1e-3, 1e-6])
def test_good_meshes_keep_the_matrix_free_cycle(shape, levels, alpha, capfd):
    hierarchy = unit(shape, levels)
    solve(hierarchy, {"control_view": None}, **standard(hierarchy[-1], alpha=alpha))
    assert "l1-Jacobi" in capfd.readouterr().out


def refined(hierarchy, marks):
    function = fd.Function(fd.FunctionSpace(hierarchy[-1], "DG", 0)).interpolate(marks)
    hierarchy.add_mesh(hierarchy[-1].refine_marked_elements(function))
    return hierarchy


def near(hierarchy, radius, times=1):
    offset = fd.SpatialCoordinate(hierarchy[-1])[0] - 0.3
    return fd.conditional(abs(offset) < fd.Constant(radius), fd.Constant(times), 0)


def one_mode(hierarchy):
    x, y = fd.SpatialCoordinate(hierarchy[-1])
    mode, eigenvalue = fd.sin(2 * fd.pi * x) * fd.sin(2 * fd.pi * y), 8 * fd.pi**2
    return {"desired_state": mode, "alpha": 1e-4}, mode * eigenvalue / (1 + 1e-4 * eigenvalue**2)


def test_local_refinement_has_no_estimate_and_is_solved_in_full():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 1)
    for radius, times in ((0.2, 1), (0.05, 2)):
        refined(hierarchy, near(hierarchy, radius, times))
    result = solve_and_check(hierarchy, {"control_stop": "mesh"}, **standard(hierarchy[-1], step))
    assert result.error_estimate is None and result.converged_reason == "CONVERGED_RTOL"


@pytest.mark.parametrize("times", [1, 3])
def test_refining_every_cell_several_times(times):
    hierarchy = refined(fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 1), fd.Constant(times))
    arguments, exact = one_mode(hierarchy)
    full, early = (solve(hierarchy, {"control_stop": s}, **arguments) for s in ("residual", "mesh"))
    error = distance(full.control, exact)
    assert 0.5 < full.error_estimate / error < 2.5
    assert distance(early.control, exact) < 1.25 * error


@pytest.mark.parametrize(
    "coarse", [lambda: fd.UnitSquareMesh(4, 4), lambda: fd.UnitCubeMesh(2, 2, 2)]
)
def test_prolongation_across_repeated_refinement_is_exact(coarse):
    hierarchy = fd.MeshHierarchy(coarse(), 0)
    refined(hierarchy, near(hierarchy, 0.2, 2))
    (transfer,) = ControlProblem(hierarchy, desired_state=1, alpha=1)._discretisation.transfers
    coarse_values, fine_values = (
        nodal(mesh, lambda *x: sum(x) + x[0]).dat.data for mesh in hierarchy
    )
    np.testing.assert_allclose(transfer.prolong(coarse_values), fine_values, atol=1e-12)


def test_a_table_of_local_refinements_is_not_taken_for_uniform_ones():
    def problem(levels):
        return ControlProblem(
            fd.UnitIntervalMesh(8 + levels), desired_state=1, alpha=1, exact_control=0
        )

    assert len(table(problem, 25).rows) == 26


def on_islands(parameters=None):
    hierarchy, operator = HARD["islands"](3)
    target = nodal(hierarchy[-1], lambda x, y: np.sin(6 * x) * np.sin(6 * y))
    arguments = {"desired_state": target, "alpha": 1e-4, "lower": -20, "upper": 30, **operator}
    return solve_and_check(hierarchy, parameters, **arguments)


def test_a_stall_that_is_too_large_to_factorise_gets_a_longer_krylov_method(monkeypatch):
    monkeypatch.setattr(Sizes, "direct_coupled", {2: 100})
    with pytest.warns(UserWarning, match="too large to factorise; going on with a longer Krylov"):
        on_islands()


def test_the_user_may_choose_the_rescue(capfd):
    on_islands({"control_rescue_pc_type": "redundant", "control_view": None})
    assert "type: redundant" in capfd.readouterr().out


def test_incomplete_factors_that_break_down_give_way_to_complete_ones(monkeypatch, capfd):
    def broken(defaults, dimension, ranks):
        every_pivot_is_zero = {"pc_factor_zeropivot": 1e30, "pc_factor_shift_type": "none"}
        changes = {f"mg_levels_{name}": value for name, value in every_pivot_is_zero.items()}
        return sound(defaults, dimension, ranks) | changes

    sound = multigrid._with_incomplete_factors
    monkeypatch.setattr(multigrid, "_with_incomplete_factors", broken)
    on_islands({"control_view": None})
    assert "control_rescue_" in capfd.readouterr().out


def coupled_solver(parameters):
    discretisation = ControlProblem(unit(), desired_state=1, alpha=1)._discretisation
    solvers = CellSolvers(discretisation, Configuration(Options(parameters, None)))
    return solvers.coupled(2, for_newton=True)


def test_a_solve_with_the_state_operator_that_fails_gives_nothing():
    load = np.ones(unit()[-1].num_vertices())

    def solved(parameters):
        return coupled_solver(parameters).solve_state_operator(load)

    assert solved({}).max() > 0
    assert solved({"pc_type": "none", "control_check_ksp_max_it": 1}) is None
    load[:] = 0
    assert not solved({}).any()


@pytest.mark.parametrize("record", ["fine_to_coarse_cells", "fine_to_coarse_points"])
def test_a_mesh_with_cells_of_unknown_origin_is_solved_alone(record):
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)
    getattr(hierarchy, record)[2][:] = -1
    result = solve_and_check(hierarchy, **standard(hierarchy[-1]))
    assert {entry["level"] for entry in result.history} == {2}


def test_squares_that_were_split_twice_in_one_step_are_solved_alone():
    coarse, _, fine = whole = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, quadrilateral=True), 2)
    cells, points = whole.fine_to_coarse_cells, whole.fine_to_coarse_points
    hierarchy = fd.HierarchyBase(
        [coarse, fine],
        {0: None},
        {1: cells[1][cells[2][:, 0]]},
        nested=True,
        fine_to_coarse_points={1: points[1][points[2]]},
    )
    result = solve_and_check(hierarchy, **standard(fine))
    assert {entry["level"] for entry in result.history} == {1}


def test_a_coupled_solve_that_meets_nan_says_so():
    solver = coupled_solver({})
    solver.couple(1.0)
    iterate = Iterate(*np.full((5, solver.level.size), np.nan))
    with pytest.raises(FloatingPointError):
        solver.solve(iterate)
