"""By default the control is within 1e-5 of an independent solution of the discrete problem."""

import firedrake as fd
import numpy as np
import pytest
from common import (
    CORNER,
    LEFT,
    MIDDLE,
    RIGHT,
    nodal,
    solve,
    solve_and_check,
    standard,
    step,
    unit,
    wave,
)
from reference import Reference

from madmm_fd import ControlProblem, ControlSolver


@pytest.mark.parametrize("alpha", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("target", [wave, step])
@pytest.mark.parametrize("dropped", [(), ("lower",), ("upper",), ("lower", "upper")], ids="-".join)
def test_alpha_targets_and_bounds(alpha, target, dropped):
    arguments = standard(unit()[-1], target, alpha)
    result = solve_and_check(
        unit(), **{name: value for name, value in arguments.items() if name not in dropped}
    )
    assert {record["phase"] for record in result.history} == {"admm"}


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("alpha", [1e-4, 1e-6])
def test_scaled_data(scale, alpha):
    mesh = unit()[-1]
    plain = solve(unit(), desired_state=nodal(mesh, step), alpha=alpha, lower=-9, upper=30)
    scaled = solve_and_check(
        unit(),
        desired_state=nodal(mesh, lambda *x: scale * step(*x)),
        alpha=alpha,
        lower=-9 * scale,
        upper=30 * scale,
    )
    assert scaled.iterations == plain.iterations


def test_millimetres():
    metres = solve(unit(), desired_state=nodal(unit()[-1], step), alpha=1e-4, lower=-9, upper=30)
    hierarchy = fd.MeshHierarchy(fd.SquareMesh(8, 8, 1000), 2)
    result = solve_and_check(
        hierarchy,
        desired_state=nodal(hierarchy[-1], lambda x, y: step(x / 1000)),
        alpha=1e8,
        lower=-9e-6,
        upper=30e-6,
    )
    assert abs(result.fine_iterations - metres.fine_iterations) <= 1
    assert result.objective == pytest.approx(1e6 * metres.objective, rel=1e-6)


def test_a_target_far_beyond_the_bounds():
    solve_and_check(
        unit(),
        desired_state=nodal(unit()[-1], lambda *x: 1e9 * wave(*x)),
        alpha=1e-4,
        lower=-1,
        upper=1,
    )


@pytest.mark.parametrize("alpha", [1, 1e-4, 1e-8])
@pytest.mark.parametrize(
    "data",
    [
        {"desired_state": 0},
        {"desired_state": 0, "lower": 0, "upper": 1},
        {"desired_state": -1, "lower": 0},
        {"desired_state": 1, "lower": 0, "upper": 0},
    ],
)
def test_an_answer_of_zero(alpha, data):
    result = solve(unit(), alpha=alpha, **data)
    assert result.converged and not result.control.dat.data_ro.any()


@pytest.mark.parametrize("alpha", [1, 1e-4, 1e-7])
def test_an_answer_of_zero_because_the_source_meets_the_target(alpha):
    mesh = unit()[-1]
    reference = Reference(mesh, desired_state=0, alpha=1, source=10)
    state = nodal(mesh, reference.state_and_adjoint(np.zeros(reference.space.dim()))[0])
    result = solve(unit(), desired_state=state, alpha=alpha, source=10)
    assert np.abs(result.control.dat.data_ro).max() < 1e-8


@pytest.mark.quick_cases(
    "0.0001-interval-3", "1e-06-interval-3", "1e-06-quadrilateral-2", "1e-06-tetrahedron-1"
)
@pytest.mark.parametrize(
    "shape, levels", [("interval", 3), ("quadrilateral", 2), ("tetrahedron", 1), ("hexahedron", 1)]
)
@pytest.mark.parametrize("alpha", [0.0001, 1e-06])
def test_cells(shape, levels, alpha):
    solve_and_check(unit(shape, levels), **standard(unit(shape, levels)[-1], step, alpha))


@pytest.mark.full_size
@pytest.mark.parametrize("shape, levels", [("triangle", 2), ("tetrahedron", 1)])
def test_variable_coefficients(shape, levels):
    hierarchy = unit(shape, levels)
    mesh, size = hierarchy[-1], hierarchy[-1].geometric_dimension
    skewed = fd.Constant(np.eye(size) + 2 * np.ones((size, size)))
    solve_and_check(
        hierarchy,
        **standard(mesh, alpha=1e-5),
        diffusion=nodal(mesh, lambda *x: 1 + x[0]) * skewed,
        reaction=nodal(mesh, lambda *x: 30 * x[1]),
        source=nodal(mesh, step),
    )


def test_iterations_do_not_grow_under_refinement():
    results = [solve(unit(levels=n), **standard(unit(levels=n)[-1], step)) for n in (2, 3, 4)]
    assert (
        results[2].fine_iterations
        <= results[1].fine_iterations + 1
        <= results[0].fine_iterations + 2
    )


@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_the_residual_bounds_the_error(rtol):
    arguments = standard(unit()[-1], step)
    result = solve(unit(), {"control_rtol": rtol}, **arguments)
    assert Reference(result.mesh, **arguments).error(result) <= result.residual <= rtol


@pytest.mark.parametrize("seed", range(20))
def test_random_problems_are_feasible_optimal_and_scale(seed):
    random, mesh = np.random.default_rng(seed), unit()[-1]
    size = mesh.coordinates.dat.data_ro.shape[0]

    def field(amplitude):
        smooth = nodal(
            mesh, lambda x, y: np.sin(random.uniform(1, 9) * x + random.uniform(1, 9) * y + seed)
        )
        return amplitude * (smooth.dat.data_ro + random.uniform(0, 1) * random.normal(size=size))

    lower = field(10) - 10
    arrays = {
        "desired_state": field(1),
        "source": field(10),
        "lower": lower,
        "upper": lower + np.abs(field(30)),
    }
    for bound in ("lower", "upper"):
        if random.random() < 0.25:
            del arrays[bound]
    others = {
        "alpha": 10 ** random.uniform(-7, 0),
        "control_region": [None, LEFT, CORNER][seed % 3],
        "observation_region": [None, None, RIGHT, MIDDLE][seed % 4],
    }
    beta, factor = (seed % 2) * 10 ** random.uniform(-5, -3), 10 ** random.uniform(-6, 6)
    result = solve_and_check(
        unit(), **{name: nodal(mesh, a) for name, a in arrays.items()}, beta=beta, **others
    )
    scaled = solve(
        unit(),
        **{name: nodal(mesh, factor * a) for name, a in arrays.items()},
        beta=factor * beta,
        **others,
    )
    difference = scaled.control.dat.data_ro / factor - result.control.dat.data_ro
    assert np.linalg.norm(difference) <= 1e-5 * np.linalg.norm(result.control.dat.data_ro)


def test_the_multiplier_and_the_history():
    result = solve(unit(), **standard(unit()[-1]))
    np.testing.assert_allclose(
        result.control_multiplier.dat.data_ro,
        result.adjoint.dat.data_ro - 1e-4 * result.control.dat.data_ro,
    )
    levels = [record["level"] for record in result.history]
    assert levels == sorted(levels) and set(levels) == {0, 1, 2}
    assert (len(levels), levels.count(2)) == (result.iterations, result.fine_iterations)
    assert result.history[-1]["residual"] == result.residual


@pytest.mark.parametrize(
    "parameters, reason",
    [
        ({"control_max_it": 2}, "DIVERGED_MAX_IT"),
        ({"control_time_limit": 1e-9}, "DIVERGED_TIME_LIMIT"),
    ],
)
def test_non_convergence_raises_and_keeps_the_iterate(parameters, reason):
    solver = ControlSolver(
        ControlProblem(unit(), desired_state=1, alpha=1e-4, lower=3, upper=20),
        solver_parameters=parameters,
    )
    with pytest.raises(fd.ConvergenceError, match=reason) as caught:
        solver.solve()
    result = caught.value.result
    assert not result.converged and result.converged_reason == reason and result.mesh is unit()[-1]
    assert 3 <= result.control.dat.data_ro.min() <= result.control.dat.data_ro.max() <= 20
