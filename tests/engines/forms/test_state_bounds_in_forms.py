"""Bounds on the state, for equations in forms."""

import form_problems as problems
import numpy as np
import pytest
from firedrake import *
from form_problems import mesh_of, solve_and_check, solve_forms
from form_reference import flat

CASES = {
    "ceiling": lambda mesh: problems.poisson(mesh, lower=None, upper=None, state_upper=0.2),
    "all four bounds": lambda mesh: problems.poisson(mesh, state_lower=-0.05, state_upper=0.15),
    "dirichlet": lambda mesh: problems.dirichlet(mesh, state_upper=0.45),
    "numbers": lambda mesh: problems.heaters(mesh, state_upper=0.1),
    "semilinear": lambda mesh: problems.semilinear(mesh, state_upper=0.25),
    "speed limit": lambda mesh: {
        **problems.stokes(mesh, enclosed=True),
        "state_upper": [0.01, None],
    },
}


@pytest.mark.slow_cases("speed limit")
@pytest.mark.parametrize("name", CASES)
def test_against_an_independent_optimiser(name):
    arguments = CASES[name](mesh_of(levels=1))
    result = solve_and_check(arguments)
    state, price = (flat(f.subfunctions[0]) for f in (result.state, result.state_multiplier))
    ceiling = np.ravel(arguments["state_upper"])[0]
    assert state.max() == pytest.approx(ceiling, rel=1e-6) and price.max() > 0
    np.testing.assert_allclose(state[price > 0], ceiling, rtol=1e-5)


@pytest.mark.full_size
def test_a_bound_that_is_active_at_one_point():
    """On (0, 1), the multiplier m δ at ½ adds −m G to the adjoint, with G Green's function."""
    mesh = mesh_of("interval", 4)
    (x,), (V, y, u, v) = SpatialCoordinate(mesh), problems.scalar(mesh)
    exact_state, exact_control = 4 * x * (1 - x), -3 * min_value(x, 1 - x) / 2
    F = (inner(grad(y), grad(v)) - (u + 8 - exact_control) * v) * dx(degree=4)
    J = (y - exact_state) ** 2 / 2 * dx
    bcs = DirichletBC(V, 0, "on_boundary")
    result = solve_forms(dict(F=F, J=J, state=y, control=u, bcs=bcs, alpha=1, state_upper=1))
    price = flat(result.state_multiplier)
    assert np.count_nonzero(price) == 1 and price.max() == pytest.approx(3, rel=1e-4)
    assert norm(result.control - exact_control) < 1e-4


def test_bounds_that_are_not_active_change_nothing():
    arguments = problems.poisson(mesh_of(levels=1), beta=1e-3)
    free, bounded = solve_forms(arguments), solve_forms({**arguments, "state_upper": 1e3})
    assert norm(free.control - bounded.control) < 1e-5 * norm(free.control)
    assert free.state_multiplier is None and not flat(bounded.state_multiplier).any()


def bump(mesh):
    return Constant(5) * (x := SpatialCoordinate(mesh))[0] * (1 - x[0]) * x[1] * (1 - x[1])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda m: problems.poisson(m, state_lower=0.1), r"Dirichlet value is outside .* at \("),
        (lambda m: problems.poisson(m, state_lower=0, state_upper=-1), "state_lower exceeds"),
        (lambda m: problems.poisson(m, upper=1, state_lower=bump(m)), r"no control .* at \(0\."),
        (lambda m: problems.semilinear(m, upper=-9, state_lower=bump(m)), "no control can meet"),
        (
            lambda m: problems.wall(
                m, lower=None, upper=None, state_lower=bump(m), state_upper=bump(m) + 0.01
            ),
            "no control can meet",
        ),
        (lambda m: {**problems.stokes(m), "state_upper": 1}, "state_upper must be a list"),
        (
            lambda m: {**problems.mixed_poisson(m), "state_upper": [1, None]},
            "needs values at nodes",
        ),
    ],
)
def test_bounds_that_cannot_hold(make, message):
    with pytest.raises(ValueError, match=message):
        solve_forms(make(mesh_of(levels=1)))
