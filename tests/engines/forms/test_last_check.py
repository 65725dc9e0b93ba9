"""The last check catches a rewriting that is broken on purpose, in any units."""

import form_problems as problems
import numpy as np
import pytest
import time_problems
from firedrake import *
from form_problems import mesh_of, solve_and_check, solve_forms
from form_reference import flat
from scipy.linalg import null_space
from time_problems import solve_in_time

from madmm_fd.engines.forms.linear.lagging import Lagging
from madmm_fd.engines.forms.step.rewriting import Rewritten


def small():
    return mesh_of(levels=1)


def break_rewriting(monkeypatch, damage):
    whole = Rewritten.__init__

    def broken(self, *arguments):
        whole(self, *arguments)
        damage(self)

    monkeypatch.setattr(Rewritten, "__init__", broken)


def add_a_source(forms):
    """A thousandth of the control."""
    (control,) = forms.variables[1:]
    forms.F = replace(forms.F, {control: Constant(1.001) * control})


def scale_objective(forms):
    forms.J = Constant(1.001) * forms.J


def shift_boundary_value(forms):
    forms.conditions[0].bc.set_value(Constant(1e-4))


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
@pytest.mark.parametrize(
    "damage, message",
    [
        (add_a_source, r"assemble\(F\) differs .* at \("),
        (scale_objective, r"assemble\(J\) is"),
        (shift_boundary_value, r"misses bcs by 0.0001 at \("),
    ],
)
def test_a_broken_rewriting(damage, message, unit, monkeypatch):
    arguments, unit = problems.poisson(small()), Constant(unit)
    arguments |= {"F": unit * arguments["F"], "J": unit * arguments["J"], "alpha": 1e-4 * unit}
    y, u = arguments["state"].assign(3), arguments["control"].assign(4)
    assert solve_forms(arguments).converged
    break_rewriting(monkeypatch, damage)
    with pytest.raises(ValueError, match=f"the last check failed.*{message}"):
        solve_forms(arguments)
    assert (flat(y) == 3).all() and (flat(u) == 4).all()


def test_a_rewriting_that_is_broken_in_the_last_step_only(monkeypatch):
    arguments = time_problems.heat(small())
    before = flat(arguments["previous"])

    def damage(forms):
        is_late = conditional(forms.clocked[arguments["time"]] > 0.68, 1, 0)
        forms.F += is_late * forms.F.arguments()[0] * dx

    break_rewriting(monkeypatch, damage)
    with pytest.raises(ValueError, match=r"assemble\(F\) differs .* in step 4"):
        solve_in_time(arguments)
    assert float(arguments["time"]) == 0.5 and (flat(arguments["previous"]) == before).all()


def with_a_penalty_that_ends(penalty):
    arguments = time_problems.heat(mesh_of("interval", 1), steps=8, bcs=None)
    y, (v,), t = arguments["state"], arguments["F"].arguments(), arguments["time"]
    arguments["F"] += conditional(t < 0.56, Constant(penalty), 0) * y * v * ds(1)
    return arguments


@pytest.mark.quick_cases("1000000000000.0")
@pytest.mark.parametrize("penalty", [100.0, 100000.0, 1000000000000.0])
def test_old_factors_do_not_outlive_a_penalty(penalty):
    time_problems.solve_and_check(with_a_penalty_that_ends(penalty))


def test_a_solver_that_claims_too_much(monkeypatch):
    monkeypatch.setattr(Lagging, "_with_old_matrix", Lagging._by_inner)
    with pytest.raises(ValueError, match="the state misses F = 0"):
        solve_in_time(with_a_penalty_that_ends(1e12))


def test_sources_that_a_null_space_cannot_balance():
    arguments = problems.insulated(small())
    (v,) = arguments["F"].arguments()
    with pytest.raises(ValueError, match="F = 0 has no solution.*nullspace"):
        solve_forms({**arguments, "F": arguments["F"] + Constant(1e-2) * v * dx})


@pytest.mark.full_size
def test_the_null_space_of_a_nonlinear_equation_is_checked():
    arguments = problems.semilinear(small())
    constants = VectorSpaceBasis(constant=True, comm=small().comm)
    with pytest.raises(ValueError, match="nullspace"):
        solve_forms({**arguments, "bcs": None, "nullspace": constants})


@pytest.mark.slow_cases("False")
@pytest.mark.parametrize("is_left_given", [False, True])
def test_a_null_vector_that_is_not_constant(is_left_given):
    """Drift and diffusion in a closed box. The transpose has the constants for its null space."""
    arguments = {**problems.insulated(small()), "lower": None, "upper": None}
    y, (v,) = arguments["state"], arguments["F"].arguments()
    arguments["F"] -= 2 * y * v.dx(0) * dx
    mode = Function(y.function_space())
    mode.dat.data[:] = null_space(assemble(derivative(arguments["F"], y)).petscmat[:, :])[:, 0]
    constants, arguments["nullspace"] = arguments["nullspace"], VectorSpaceBasis([mode])
    result = solve_forms({**arguments, "transpose_nullspace": constants if is_left_given else None})

    K, B, M = (
        assemble(form).petscmat[:, :]
        for form in (
            derivative(arguments["F"], y),
            derivative(arguments["F"], arguments["control"]),
            TrialFunction(y.function_space()) * v * dx,
        )
    )
    S, target = -np.linalg.pinv(K, 1e-10) @ B, flat(problems.target_on(small()))
    exact = np.linalg.solve(S.T @ M @ S + 1e-3 * M, S.T @ M @ target)
    np.testing.assert_allclose(flat(result.control), exact, atol=1e-5 * np.abs(exact).max())
    with pytest.raises(ValueError, match="transpose_nullspace has a vector"):
        solve_forms({**arguments, "transpose_nullspace": arguments["nullspace"]})


@pytest.mark.parametrize("prefix", ["state_", "control_direct_"])
def test_a_lack_of_memory_is_named(prefix):
    arguments = problems.poisson(UnitSquareMesh(44, 44))
    with pytest.raises(MemoryError, match=f"out of memory.*{prefix}mat_mumps_icntl_23"):
        solve_forms(arguments, {f"{prefix}mat_mumps_icntl_23": 1})


@pytest.mark.full_size
def test_the_residual_bounds_the_error():
    arguments = problems.poisson(mesh_of(), control=("DG", 0), alpha=1)
    with problems.as_if_huge():
        result = solve_and_check(arguments, {"control_rtol": 1e-3}, tolerance=1e-3)
    reference, ours = problems.FormReference(**arguments), flat(result.control)
    assert reference.norm(ours - reference.solve(ours)) <= result.residual * reference.norm(ours)
