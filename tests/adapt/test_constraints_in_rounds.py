"""Constraints follow the mesh, and count in the indicators."""

import firedrake as fd
import numpy as np
import pytest
from closed_forms import adapt, true_error
from form_problems import mesh_of, poisson, solve_forms

from madmm_fd import Constraint, VariationalControlProblem
from madmm_fd.adapt.equations import equations_of
from madmm_fd.problems.problem import statement_of
from madmm_fd.results.result import constraints_of, solutions_of
from madmm_fd.statement.fields import Field

ALPHA, PRICE = 1e-3, 0.05


def with_bounded_energy(mesh):
    """The target makes y = sin πx optimal, with this price."""
    arguments = poisson(mesh, alpha=ALPHA, lower=None, upper=None)
    y, wave = arguments["state"], fd.sin(fd.pi * fd.SpatialCoordinate(mesh)[0])
    target = (1 + ALPHA * np.pi**4 + 2 * PRICE * np.pi**2) * wave
    limit = Constraint(y.dx(0) ** 2 * fd.dx, upper=np.pi**2 / 2)
    return {
        **arguments,
        "J": (y - target) ** 2 / 2 * fd.dx,
        "constraints": [limit],
    }, np.pi**2 * wave


@pytest.mark.full_size
def test_an_integral_against_a_closed_form():
    arguments, exact = with_bounded_energy(mesh_of("interval", 1))
    result = adapt(VariationalControlProblem(**arguments), 1e-3)
    error, size = true_error(result, exact)
    assert error < 1.5e-3 * size and 0.5 < result.recovered_error_estimate / error < 2
    assert result.constraint_multipliers == pytest.approx([PRICE], rel=1e-3)


def test_the_adjoint_equation_has_the_price():
    arguments, _ = with_bounded_energy(mesh_of("interval", 1))
    result, statement = solve_forms(arguments), statement_of(VariationalControlProblem(**arguments))
    equations = equations_of(statement, solutions_of(result)[0], constraints_of(result))
    residual = fd.assemble(equations.adjoint_residual, bcs=arguments["bcs"])
    # The price's own term is about 0.08.
    assert np.abs(residual.dat.data_ro).max() < 1e-6


FORMULAS = {
    "mixed": lambda y, u, x: Constraint(y + 0.01 * u, upper=0.65 + x[0] / 10),
    "slope": lambda y, u, x: Constraint(fd.inner(fd.grad(y), fd.grad(y)), upper=6),
}


@pytest.mark.parametrize(
    "kind, shape, rtol, levels",
    [
        ("mixed", "interval", 1e-2, 6),
        pytest.param("slope", "triangle", 3e-2, 3, marks=pytest.mark.full_size),
    ],
)
def test_a_formula_against_a_uniform_mesh(kind, shape, rtol, levels):
    def on(mesh):
        arguments = poisson(mesh, alpha=ALPHA)
        y, u = arguments["state"], arguments["control"]
        limit = FORMULAS[kind](y, u, fd.SpatialCoordinate(mesh))
        return {**arguments, "J": (y - fd.Constant(1)) ** 2 / 2 * fd.dx, "constraints": [limit]}

    problem = VariationalControlProblem(**on(mesh_of(shape, 1)))
    result = adapt(problem, rtol, control_adapt_max_dofs=2500)
    uniform = solve_forms(on(mesh_of(shape, levels)))
    miss = Field("u", result.recovered_control, uniform.mesh).present() - uniform.recovered_control
    assert fd.assemble(miss**2 * fd.dx(degree=4)) ** 0.5 < 1.5 * rtol * fd.norm(uniform.control)
    prices = [own.constraint_multipliers[0].dat.data_ro.sum() for own in (result, uniform)]
    assert prices[0] == pytest.approx(prices[1], rel=0.05) != 0
