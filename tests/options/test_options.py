"""PETSc options reach the solver, and none of them can make a wrong answer count as converged."""

import firedrake as fd
import pytest
from bounded_reference import BoundedReference
from common import command_line, small, solve, solve_and_check, standard, step, unit
from firedrake.petsc import PETSc
from reference import Reference

from madmm_fd import ControlProblem, ControlSolver, defaults

ASSEMBLED_PC = {
    "pc_type": "python",
    "pc_python_type": "firedrake.AssembledPC",
    "assembled_pc_type": "lu",
}
SOLVERS = {
    "more smoothing": {"mg_levels": {"ksp_max_it": 4}},
    "assembled": {"mat_type": "aij"},
    "direct": {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"},
    "direct by name": defaults.DIRECT,
    "lu alone": {"pc_type": "lu"},
    "one cycle": {"ksp_type": "preonly"},
    "gmres": {"ksp_type": "gmres", "ksp_rtol": 1e-8},
    "w-cycle": {"pc_mg_cycle_type": "w"},
    "full cycle": {"pc_mg_type": "full"},
    "two meshes": {"pc_mg_levels": 2},
    "jacobi smoother": {"mg_levels_pc_type": "jacobi"},
    "richardson smoother": {"mg_levels_ksp_type": "richardson"},
    "ilu smoother": {"mg_levels": {"ksp_type": "gmres", "pc_type": "ilu"}},
    "point blocks": {"mat_type": "aij", "mg_levels_pc_type": "pbjacobi"},
    "iterative coarse solve": {"mg_coarse": {"ksp_type": "gmres", "pc_type": "gamg"}},
    "Firedrake's coarse solve": {"mg_coarse": {"mat_type": "matfree", **ASSEMBLED_PC}},
    "AssembledPC": ASSEMBLED_PC,
    "gamg": {"pc_type": "gamg"},
    "fieldsplit": {
        "pc_type": "fieldsplit",
        "fieldsplit_0_pc_type": "lu",
        "fieldsplit_1_pc_type": "lu",
    },
    "one step in the check": {"pc_type": "lu", "control_check_ksp_type": "preonly"},
    "iterative norm": {"control_norm_ksp_type": "cg", "control_norm_pc_type": "icc"},
    "the operator in the smoother": {"pc_use_amat": True, "pc_mg_galerkin": "both"},
    "left preconditioning": {"ksp_pc_side": "left"},
    "many steps": {"ksp_min_it": 31},
}


@pytest.mark.slow_cases("never-more smoothing")
@pytest.mark.filterwarnings("error:options not used")
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("newton", ["never", "always"])
def test_linear_solvers(name, newton):
    solve_and_check(
        unit(), {**SOLVERS[name], "control_newton": newton}, **standard(unit()[-1], step)
    )


POOR_CHECKS = [
    {"ksp_type": "preonly", "pc_type": "jacobi", f"control_check_ksp_{name}": value}
    for name, value in [("rtol", 0.999), ("atol", 1e3), ("type", "preonly")]
]


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_max_it": 0},
        {"pc_type": "none", "ksp_max_it": 1},
        {"ksp_rtol": 0.999},
        {"ksp_atol": 1e3},
        {"mg_coarse_pc_type": "none", "mg_levels_ksp_max_it": 1},
        {"mg_levels_ksp_chebyshev_eigenvalues": "0.01,0.1"},
        *POOR_CHECKS,
    ],
    ids=str,
)
def test_a_poor_linear_solver_is_right_or_raises(options):
    arguments = standard(unit()[-1], step)
    try:
        result = solve(unit(), {**options, "control_max_it": 40}, **arguments)
    except fd.ConvergenceError as error:
        assert not error.result.converged
    else:
        Reference(result.mesh, **arguments).check(result)


@pytest.mark.parametrize(
    "options", [{"control_sigma": 1e-3}, {"control_tau": 1.5}, {"control_relaxation": 1.0}]
)
def test_admm_parameters_change_the_path_and_not_the_answer(options):
    arguments = standard(unit()[-1], step)
    assert (
        solve_and_check(unit(), options, **arguments).history[3]["residual"]
        != solve(unit(), **arguments).history[3]["residual"]
    )


def test_the_view_shows_matrix_free_multigrid(capfd):
    solve(unit(), {"control_view": None, "mg_levels_ksp_max_it": 4}, desired_state=1, alpha=1e-2)
    view = capfd.readouterr().out
    for text in (
        "type: mg",
        "maximum iterations=4",
        "matrix-free state-adjoint",
        "(mg_coarse_)",
        "sigma:",
    ):
        assert text in view


@pytest.mark.filterwarnings("error:options not used")
@pytest.mark.parametrize("on_command_line", [False, True])
@pytest.mark.parametrize(
    "options, shown",
    [
        ({"mg_fine_ksp_max_it": 7}, "maximum iterations=7,"),
        ({"pc_mg_distinct_smoothup": None, "mg_levels_up_ksp_max_it": 7}, "maximum iterations=7,"),
        ({"pc_mg_distinct_smoothup": None, "mg_fine_up_ksp_max_it": 7}, "maximum iterations=7,"),
        ({"mg_levels_esteig_ksp_max_it": 7}, "maximum iterations=7,"),
        ({"ksp_initial_guess_nonzero": None}, "maximum iterations=30, nonzero initial guess"),
        ({"ksp_gmres_restart": 7}, "restart=7,"),
        (
            {"mat_type": "aij", "pmat_type": "matfree"},
            "rows=2178, cols=2178, bs=2\n      total: nonz",
        ),
        ({"control_check_ksp_rtol": 1e-11, "control_check_ksp_view": None}, "relative=1e-11"),
        ({"control_norm_pc_type": "jacobi", "control_norm_ksp_view": None}, "type: jacobi"),
        ({"ksp_gmres_modifiedgramschmidt": None}, "odified Gram-Schmidt"),
    ],
    ids=str,
)
def test_an_option_is_in_force(capfd, options, shown, on_command_line):
    options = {**options, "control_view": None}
    with command_line(options if on_command_line else {}):
        solve_and_check(unit(), {} if on_command_line else options, **standard(unit()[-1]))
    assert shown in capfd.readouterr().out


def test_an_iterative_coarse_solver_converges_on_a_lone_mesh():
    options = {
        "mg_coarse": {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-10},
        "ksp_rtol": 1e-6,
    }
    result = solve_and_check(unit()[-1], options, **standard(unit()[-1]))
    assert result.history[0]["linear_iterations"] == 1


def test_options_that_come_later_are_for_other_solvers():
    arguments = standard(unit()[-1])
    solver = ControlSolver(ControlProblem(unit(), **arguments))
    with command_line({"ksp_type": "nonsense", "mg_levels_1_pc_type": "nonsense"}):
        Reference(unit()[-1], **arguments).check(solver.solve())


def test_a_misspelt_option_on_the_command_line_stays_unused():
    with command_line({"ksp_rtoll": 1}):
        with pytest.warns(UserWarning, match="not used.*: ksp_rtoll$"):
            solve(unit(), desired_state=1, alpha=1)
        assert not PETSc.Options().used("ksp_rtoll")


def test_more_levels_than_meshes_are_reported():
    with pytest.warns(UserWarning, match="pc_mg_levels is 5.* only 3"):
        solve(unit(), {"pc_mg_levels": 5}, desired_state=1, alpha=1)


def test_monitors(capfd, tmp_path):
    result = solve(
        unit(),
        {
            "control_monitor": f":{tmp_path}/log",
            "control_converged_reason": None,
            "ksp_monitor": None,
        },
        desired_state=1,
        alpha=1e-6,
        upper=20,
    )
    lines, out = (tmp_path / "log").read_text().splitlines(), capfd.readouterr().out
    assert len(lines) == result.iterations and "admm" in lines[0] and "newton" in lines[-1]
    assert "converged due to CONVERGED_RTOL" in out and "KSP Residual norm" in out


@pytest.mark.parametrize(
    "prefix, overridden", [("", True), ("mine_", True), ("other", False), (None, False)]
)
def test_the_command_line_overrides_the_dictionary(prefix, overridden):
    database, problem = PETSc.Options(), ControlProblem(unit(), desired_state=1, alpha=1e-2)
    names = ["control_rtol", "mine_control_rtol"]
    for name in names:
        database[name] = 1e-2
    try:
        before = database.getAll()
        result = ControlSolver(
            problem, solver_parameters={"control_rtol": 1e-8}, options_prefix=prefix
        ).solve()
        assert database.getAll() == before
    finally:
        for name in names:
            del database[name]
    assert (result.residual > 1e-8) == overridden


def test_a_misspelt_petsc_option_is_reported():
    with pytest.warns(UserWarning, match="not used.*: ksp_rtoll, mg_level_ksp_max_it$"):
        solve(
            unit(),
            {"ksp_rtoll": 1, "ksp_rtol": 0.01, "mg_level_ksp_max_it": 3},
            desired_state=1,
            alpha=1,
        )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"control_rtoll": 1e-3}, "did you mean control_rtol"),
        ({"control_type": "adm"}, "control_type must be one of"),
        ({"control_rtol": "small"}, "control_rtol"),
        ({"control_rtol": -1}, "control_rtol"),
        ({"control_max_it": 2.5}, "control_max_it"),
        ({"control_sigma": 0}, "control_sigma"),
        ({"control_tau": 1.7, "control_type": "ihadmm"}, "control_tau"),
        ({"control_tau": 0}, "control_tau"),
        ({"control_relaxation": 2}, "control_relaxation"),
        ({"control_tau": 1.5, "control_relaxation": 1.5}, "both"),
        ({"control_type": "admm", "control_stop": "mesh"}, "control_stop"),
        ({"mat_type": "dense"}, "mat_type"),
        ({"ksp_type": "nonsense"}, "solver_parameters.*nonsense"),
        ({"pc_type": "nonsense"}, "solver_parameters.*nonsense"),
        ({"mat_type": "matfree", "pmat_type": "matfree", "pc_type": "ilu"}, "solver_parameters"),
        ({"pc_type": "python", "pc_python_type": "firedrake.PatchPC"}, "needs a UFL form"),
        ({"ksp_type": "bicg"}, "ksp_type"),
        ({"pc_mg_galerkin": "all"}, "pc_mg_galerkin"),
        ({"ksp_constant_null_space": None}, "ksp_constant_null_space cannot"),
        ({"pc_type": "ilu", "pc_factor_in_place": True}, "pc_factor_in_place cannot"),
        ({"pc_mg_adapt_cr": None}, "pc_mg_adapt_cr cannot"),
        ({"control_check_pc_type": "lu"}, "control_check_pc_type cannot"),
        (
            {"control_norm": {"ksp_type": "preonly", "pc_type": "none"}},
            "control_norm_pc_type.*inexact",
        ),
        (
            {"mg_levels_pc_type": "sor", "mat_type": "matfree", "pmat_type": "matfree"},
            "mg_levels_pc",
        ),
    ],
)
def test_bad_options(options, message):
    before = PETSc.Options().getAll()
    with pytest.raises(ValueError, match=message):
        solve(unit(), options, desired_state=1, alpha=1)
    assert PETSc.Options().getAll() == before


def test_a_finish_that_the_method_lacks_is_warned_of():
    problem = ControlProblem(unit(levels=1), desired_state=1, alpha=1e-2)
    parameters = {"control_type": "ihadmm", "control_newton": "always"}
    with pytest.warns(UserWarning, match="control_newton applies to control_type madmm"):
        ControlSolver(problem, solver_parameters=parameters).solve()


def test_an_initial_guess_must_be_a_result():
    solver = ControlSolver(ControlProblem(unit(levels=1), desired_state=1, alpha=1e-2))
    with pytest.raises(TypeError, match="must be a result of solve or load, not Function"):
        solver.solve(initial_guess=solver.solve().control)


def test_state_bounds_on_a_mesh_too_large_to_factorise(monkeypatch):
    monkeypatch.setattr("madmm_fd.tuning.Sizes.direct_optimality", {2: 0})
    hierarchy = unit(levels=2)
    arguments = {**standard(hierarchy[-1]), "state_upper": 0.2}
    BoundedReference(hierarchy[-1], **arguments).check(solve(hierarchy, **arguments))


@pytest.mark.parametrize(
    "options, line",
    [
        ({"control_stop": "paper", "control_type": "ihadmm"}, "sigma"),
        ({"control_newton": "always"}, "KSP Object"),
    ],
)
def test_the_view_of_other_methods(options, line, capfd):
    alpha = 0 if "control_newton" in options else 1e-2
    solve(
        unit(levels=1),
        {**options, "control_view": None},
        **standard(unit(levels=1)[-1], alpha=alpha),
    )
    assert line in capfd.readouterr().out


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"solver_parameters": [1]}, "solver_parameters must be"),
        ({"solver_parameters": {"control_stop": "soon"}}, "control_stop must be one of"),
        ({"solver_parameters": {"pc_mg_levels": 0}}, "pc_mg_levels must be a positive integer"),
        ({"solver_parameters": {"control_check_gradient": None}}, "control_check_gradient"),
        ({"options_prefix": 1}, "options_prefix must be a string"),
        ({"options_prefix": "-a b"}, "options_prefix"),
        ({"appctx": {"a": 1}}, "appctx"),
    ],
)
def test_bad_arguments_of_the_solver(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ControlSolver(ControlProblem(unit(), desired_state=1, alpha=1), **arguments).solve()


def test_classical_admm_takes_a_guess_with_its_multiplier():
    problem = ControlProblem(small(), **standard(small()[-1], alpha=1e-2) | {"upper": 0.2})
    solver = ControlSolver(problem, solver_parameters={"control_type": "admm"})
    guess = ControlSolver(problem, solver_parameters={"control_rtol": 1e-10}).solve()
    assert solver.solve(initial_guess=guess).iterations == 1
