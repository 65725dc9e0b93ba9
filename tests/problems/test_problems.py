"""Users' own boundaries, regions, materials and data."""

import firedrake as fd
import numpy as np
import pytest
from common import (
    CORNER,
    LEFT,
    MIDDLE,
    RIGHT,
    by_cell,
    distance,
    nodal,
    solve,
    solve_and_check,
    standard,
    step,
    unit,
    wave,
)
from reference import Reference

from madmm_fd import meshes


def alpha_for(ratio, hierarchy, **arguments):
    """ratio × ‖S‖², from the reference's own power iteration."""
    reference = Reference(hierarchy[0], desired_state=0, alpha=1, **arguments)
    control = reference.inside * 1.0
    for _ in range(20):
        control = -reference.state_and_adjoint(control / reference.norm(control))[1]
    return ratio * reference.norm(control)


@pytest.mark.full_size
@pytest.mark.parametrize(
    "shape, levels", [("interval", 3), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 1)]
)
def test_boundary_conditions(shape, levels):
    hierarchy = unit(shape, levels)
    mesh = hierarchy[-1]
    g = nodal(mesh, lambda *x: 0.2 + 0.3 * x[-1])
    neumann = {} if shape == "interval" else {(3, 4): g}
    solve_and_check(
        hierarchy,
        desired_state=nodal(mesh, step),
        alpha=2e-3,
        lower=-6,
        upper=5,
        dirichlet={1: g},
        robin={2: (5 * g, -1.0)},
        neumann=neumann,
    )


@pytest.mark.parametrize(
    "conditions",
    [
        {"reaction": 2.0},
        {"robin": {"on_boundary": (0.5, 1.0)}},
        {"reaction": 1e-3, "neumann": {1: 1e-3}},
    ],
)
def test_no_dirichlet_part(conditions):
    solve_and_check(
        unit(),
        desired_state=nodal(unit()[-1], step),
        alpha=1e-2,
        lower=-3,
        upper=2,
        dirichlet={},
        **conditions,
    )


@pytest.mark.full_size
def test_a_manufactured_solution_with_every_condition():
    errors = []
    for levels in (2, 3):
        x, y = fd.SpatialCoordinate(unit(levels=levels)[-1])
        alpha, state = 1e-2, fd.exp(x) * fd.cos(y)
        # Zero at x = 0, no flux through y = 0 and y = 1, and ∂p/∂n + 2 p = 0 at x = 1.
        adjoint = 0.1 * x * (4 - 3 * x) * fd.cos(fd.pi * y)
        control = fd.max_value(fd.min_value(adjoint / alpha, 6), -4)
        result = solve(
            unit(levels=levels),
            desired_state=state - fd.div(fd.grad(adjoint)) + adjoint,
            alpha=alpha,
            lower=-4,
            upper=6,
            reaction=1,
            source=state - control,
            dirichlet={1: state},
            neumann={4: state.dx(1)},
            robin={2: (2, 3 * state)},
        )
        errors.append(
            [
                distance(result.control, control),
                distance(result.state, state),
                distance(result.recovered_control, control),
            ]
        )
    assert (np.log2(np.divide(*errors)) > [1.3, 1.8, 1.8]).all()


@pytest.mark.parametrize(
    "control, observation",
    [(LEFT, None), (None, RIGHT), (CORNER, MIDDLE), ((CORNER, MIDDLE), LEFT)],
)
@pytest.mark.parametrize("ratio", [0.04, 1e-5])
def test_regions(control, observation, ratio):
    regions = {"control_region": control, "observation_region": observation}
    result = solve_and_check(
        unit(),
        desired_state=nodal(unit()[-1], wave),
        alpha=alpha_for(ratio, unit(), **regions),
        lower=5,
        upper=300,
        source=-20,
        **regions,
    )
    area = {LEFT: 0.5, None: 1, CORNER: 0.125, (CORNER, MIDDLE): 0.375}[control]
    assert fd.assemble(1 * result.control_measure) == pytest.approx(area)
    if control == LEFT:
        assert fd.assemble(abs(result.recovered_control) * fd.dx(RIGHT)) == 0


def test_overlapping_markers_count_once():
    result = solve_and_check(
        unit(),
        **standard(unit()[-1]),
        control_region=(CORNER, LEFT),
        observation_region=(RIGHT, MIDDLE),
        plain={"control_region": LEFT, "observation_region": RIGHT},
    )
    assert fd.assemble(1 * result.control_measure) == pytest.approx(0.5)


@pytest.mark.full_size
def test_dictionaries_by_marker():
    mesh = unit()[-1]
    x = mesh.coordinates.dat.data_ro[:, 0]
    matrix = fd.Constant([[3.0, 1.0], [1.0, 2.0]])
    left = by_cell(mesh, {LEFT: 1})
    solve_and_check(
        unit(),
        desired_state={LEFT: nodal(mesh, wave), RIGHT: 1},
        alpha=1e-5,
        source={(RIGHT,): 4, LEFT: 0},
        diffusion={LEFT: 0.5, RIGHT: matrix},
        reaction={LEFT: 0, RIGHT: lambda x: 10 * x[0]},
        lower={LEFT: -5, RIGHT: None},
        upper={LEFT: np.inf, RIGHT: 40},
        plain={
            "desired_state": left * nodal(mesh, wave) + 1 - left,
            "source": 4 * (1 - left),
            "diffusion": 0.5 * left * fd.Identity(2) + (1 - left) * matrix,
            "reaction": (1 - left) * nodal(mesh, 10 * x),
            "lower": np.where(x <= 0.5, -5, -np.inf),
            "upper": np.where(x >= 0.5, 40, np.inf),
        },
    )


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_the_tighter_of_two_bounds_holds(shape):
    mesh = unit(shape)[-1]
    x = mesh.coordinates.dat.data_ro[:, 0]
    solve_and_check(
        unit(shape),
        desired_state=1,
        alpha=1e-4,
        upper=by_cell(mesh, {LEFT: 9, RIGHT: 5}),
        plain={"upper": np.where(x >= 0.5, 5.0, 9.0)},
    )


def test_data_are_needed_only_on_their_regions():
    mesh = unit()[-1]
    undefined_on_the_left = nodal(mesh, lambda x, y: np.where(x < 0.5, np.nan, 1.0))
    for target in (undefined_on_the_left, {RIGHT: 1}):
        solve_and_check(
            unit(),
            desired_state=target,
            alpha=1e-5,
            upper={LEFT: 50},
            control_region=LEFT,
            observation_region=RIGHT,
            plain={"desired_state": 1, "upper": 50},
        )


def test_a_bound_that_is_infinite_in_places():
    upper = nodal(unit()[-1], lambda x, y: np.where(x < 0.5, 5, np.inf))
    result = solve_and_check(
        unit(),
        desired_state=1,
        alpha=1e-4,
        upper=upper,
        lower=-np.inf,
        plain={"upper": upper.dat.data_ro},
    )
    assert distance(result.recovered_control, result.control) < 0.3 * distance(result.control, 0)


@pytest.mark.full_size
@pytest.mark.parametrize(
    "family, degree", [("DG", 0), ("DG", 1), ("CG", 3), ("CR", 1), ("Bernstein", 5)]
)
def test_rough_data_of_any_element(family, degree):
    target = fd.Function(fd.FunctionSpace(unit()[-1], family, degree))
    target.dat.data[:] = np.random.default_rng(0).normal(size=target.dat.data.shape)
    solve_and_check(
        unit(),
        desired_state=target,
        source=10 * target,
        diffusion=1 + target**2,
        alpha=1e-4,
        upper=0.3,
    )


@pytest.mark.quick_cases("<lambda>1")
@pytest.mark.parametrize(
    "other", [lambda: fd.UnitSquareMesh(7, 9, quadrilateral=True), lambda: unit()[0]]
)
def test_a_function_on_another_mesh(other):
    other = other()
    x, y = fd.SpatialCoordinate(other)
    measured = fd.Function(fd.FunctionSpace(other, "CG", 2)).interpolate(x * x - y)
    x, y = fd.SpatialCoordinate(unit()[-1])
    solve_and_check(
        unit(), desired_state=measured, alpha=1e-4, lower=-10, plain={"desired_state": x * x - y}
    )


def test_another_mesh_of_a_curved_part():
    measured = nodal(fd.UnitDiskMesh(2), lambda x, y: x + 2 * y)
    result = solve(meshes.disc(1), desired_state=measured, alpha=1e-2)
    x, y = fd.SpatialCoordinate(result.mesh)
    assert Reference(result.mesh, desired_state=x + 2 * y, alpha=1e-2).error(result) < 1e-3


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("degree", [1, None, 8])
def test_quadrature_degree(degree):
    x, y = fd.SpatialCoordinate(unit()[-1])
    target = fd.conditional(x**2 + y**2 < 0.5, 1.0, 0.0)
    result = solve(unit(), desired_state=target, alpha=1e-4, upper=20, quadrature_degree=degree)
    assert (
        Reference(
            result.mesh, desired_state=target, alpha=1e-4, upper=20, degree=degree or 4
        ).error(result)
        < 1e-5
    )


HARD_OPERATORS = {
    "jump up": lambda mesh: {"diffusion": 1 + by_cell(mesh, {MIDDLE: 1e4})},
    "jump down": lambda mesh: {"diffusion": 1 - by_cell(mesh, {CORNER: 1 - 1e-4})},
    "floating block": lambda mesh: {
        "diffusion": 1 + by_cell(mesh, {RIGHT: 1e4}),
        "dirichlet": {1: 0},
    },
    "anisotropy": lambda mesh: {"diffusion": fd.Constant([[10.0, 0.0], [0.0, 1.0]])},
    "turned anisotropy": lambda mesh: {"diffusion": fd.Constant([[5.5, 4.5], [4.5, 5.5]])},
    "L-shape": lambda mesh: {},
}


@pytest.mark.slow_cases("jump up")
@pytest.mark.parametrize("name", HARD_OPERATORS)
def test_hard_operators_keep_accuracy_and_iteration_counts(name):
    operator, counts = HARD_OPERATORS[name], []
    hierarchies = [meshes.lshape(n - 1) if name == "L-shape" else unit(levels=n) for n in (2, 3, 4)]
    alpha = alpha_for(0.04, hierarchies[0], **operator(hierarchies[0][0]))
    for hierarchy, run in zip(hierarchies, (solve_and_check, solve, solve)):
        result = run(
            hierarchy,
            {"control_newton": "never"},
            desired_state=nodal(hierarchy[-1], step),
            alpha=alpha,
            lower=-0.05 / alpha**0.5,
            upper=0.15 / alpha**0.5,
            **operator(hierarchy[-1]),
        )
        counts.append(result.fine_iterations)
    assert counts[2] <= max(counts[:2]) + 2 and max(counts) <= 25


@pytest.mark.filterwarnings("ignore:geometric multigrid stalls")
@pytest.mark.parametrize("ratio", [10, 0.04, 1e-4])
@pytest.mark.parametrize("pattern", ["random", "lognormal", "islands"])
def test_jumps_that_only_the_finest_mesh_resolves(pattern, ratio):
    mesh, random = unit()[-1], np.random.default_rng(0)
    diffusion = by_cell(mesh, {})
    x, y = fd.SpatialCoordinate(mesh)
    wavy = (
        fd.Function(diffusion.function_space())
        .interpolate(fd.sin(23 * x) * fd.sin(29 * y))
        .dat.data_ro
    )
    diffusion.dat.data[:] = {
        "random": np.where(random.random(wavy.size) < 0.3, 1e4, 1),
        "lognormal": np.exp(3 * random.normal(size=wavy.size)),
        "islands": np.where(wavy > 0.5, 1e4, 1),
    }[pattern]
    alpha = alpha_for(ratio, [mesh], diffusion=diffusion)
    size = (ratio / alpha) ** 0.5 / max(ratio, 1)
    solve_and_check(
        unit(),
        desired_state=nodal(mesh, step),
        alpha=alpha,
        lower=-0.3 * size,
        upper=0.8 * size,
        diffusion=diffusion,
    )


def test_parts_of_mixed_and_vector_functions():
    mesh = unit()[-1]
    target, upper = nodal(mesh, step), nodal(mesh, lambda x, y: 9 + x)
    mixed = fd.Function(target.function_space() * target.function_space())
    vector = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    mixed.sub(1).assign(target)
    vector.dat.data[:, 1] = upper.dat.data_ro
    solve_and_check(
        unit(),
        desired_state=mixed.sub(1),
        alpha=1e-3,
        upper=vector.sub(1),
        plain={"desired_state": target, "upper": upper},
    )
