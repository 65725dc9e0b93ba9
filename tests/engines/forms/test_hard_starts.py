"""Fair problems on which a plain descent stops too early, or never."""

import form_problems as problems
import numpy as np
import prior_problems
import pytest
import time_problems
from firedrake import *
from form_problems import as_if_huge, mesh_of, scalar, solve_and_check, solve_forms
from form_reference import flat

import madmm_fd
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.reduced import FormProblem
from madmm_fd.engines.forms.system.sweeps import Sweeps


def ramp(mesh, formula, control):
    """With the value s on the right the state is s x, and J is (s²/3 − s + 1)/2."""
    V, y, _, v = scalar(mesh)
    bcs = [DirichletBC(V, formula, 2), DirichletBC(V, 0, 1)]
    F, J = inner(grad(y), grad(v)) * dx, (y - 1) ** 2 / 2 * dx
    return dict(F=F, J=J, state=y, control=control, bcs=bcs)


@pytest.mark.quick_cases("2-others1-1.4985", "2-others2-1.2")
@pytest.mark.parametrize(
    "power, others, value",
    [
        (2, {"alpha": 1e-3}, 1.5 * (1 - 1e-3)),
        (2, {"alpha": 1e-3, "lower": 0}, 1.5 * (1 - 1e-3)),
        (2, {"alpha": 1e-3, "state_upper": 1.2}, 1.2),
        (3, {}, 1.5),
    ],
)
def test_a_start_where_a_boundary_value_is_flat(power, others, value):
    mesh = mesh_of(levels=1)
    u = Function(FunctionSpace(mesh, "R", 0))
    result = solve_forms({**ramp(mesh, u**power, u), **others})
    assert float(result.control) ** power == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("is_huge", [False, True])
def test_the_same_for_a_field(is_huge):
    mesh = UnitSquareMesh(8, 8)
    u = Function(FunctionSpace(mesh, "CG", 1))
    arguments = {
        **ramp(mesh, u**2, u),
        "alpha": 1e-3,
        "control_measure": ds(2),
        "upper": 1.1,
        "lower": -1.1,
    }
    with as_if_huge(is_huge):
        result = solve_forms(arguments)
    # Either sign gives the same state.
    misfit = assemble((result.state - 1) ** 2 * dx)
    assert misfit == pytest.approx(1.21**2 / 3 - 1.21 + 1, rel=1e-6)


@pytest.mark.full_size
def test_the_same_over_time():
    arguments = time_problems.heat(mesh_of(levels=1), lower=None, upper=None)
    V, u = arguments["state"].function_space(), Function(FunctionSpace(mesh_of(levels=1), "R", 0))
    F = replace(arguments["F"], {arguments["control"]: Function(V)})
    J = (arguments["state"] - 1) ** 2 / 2 * dx
    bcs = DirichletBC(V, u**2, 2)
    result = time_problems.solve_in_time({**arguments, "F": F, "J": J, "control": u, "bcs": bcs})
    assert min(abs(float(control)) for control in result.control) > 0.5


@pytest.mark.quick_cases("True-1e-08", "True-100000000.0")
@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("is_huge", [False, True])
def test_numbers_in_units_of_their_own(unit, is_huge):
    def answer(unit):
        arguments = problems.heaters(mesh_of(), alpha=0, lower=None)
        powers, level = arguments["control"]
        F = replace(arguments["F"], {powers: as_vector([powers[0], Constant(unit) * powers[1]])})
        powers, level = solve_forms({**arguments, "F": F}).control
        return [*(flat(powers) * [1, unit]), float(level)]

    with as_if_huge(is_huge):
        assert answer(unit) == pytest.approx(answer(1), rel=1e-5)


@pytest.mark.full_size
def test_a_minimiser_that_is_not_unique():
    """Only the sum of two sources matters, and only their gradients cost anything."""
    one = problems.smooth(mesh_of(levels=1), lower=None, upper=None)
    u, other = one["control"], Function(one["control"].function_space())
    F = replace(one["F"], {u: (u + other) / 2})
    J = Constant(0.5) * (one["J"] + replace(one["J"], {u: other}))
    result, unique = solve_forms({**one, "F": F, "J": J, "control": [u, other]}), solve_forms(one)
    assert result.objective == pytest.approx(unique.objective, rel=1e-9)
    assert norm(sum(result.control) / 2 - unique.control) < 1e-5 * norm(unique.control)


def test_a_coarse_mesh_that_fails_is_skipped(monkeypatch):
    evaluate = FormProblem.evaluate

    def only_on_fine_meshes(self, iterate, reduction):
        if iterate.y.size < 100:
            raise LinearSolveError("too coarse")
        return evaluate(self, iterate, reduction)

    monkeypatch.setattr(FormProblem, "evaluate", only_on_fine_meshes)
    monkeypatch.setattr(Sweeps, "solve_by_any_means", lambda self, iterate: None)
    solve_and_check(problems.semilinear(mesh_of()))


@pytest.mark.full_size
def test_a_monotone_equation_with_a_tiny_cost():
    mesh = MeshHierarchy(UnitSquareMesh(6, 6), 2)[-1]
    (V, y, u, v), (a, b) = scalar(mesh), SpatialCoordinate(mesh)
    watched = Function(FunctionSpace(mesh, "DG", 0))
    watched.interpolate(conditional(cos(2 * a + 6 * b + 1.6) + 2 * cos(3 * a - b) > 0, 1, 0))
    F = (inner(grad(y), grad(v)) + (4 * y.dx(1) + 5 * y**3) * v) * dx
    J = watched * (y - problems.target_on(mesh)) ** 2 / 2 * dx
    bcs = [DirichletBC(V, 0, 3), DirichletBC(V, u, 4)]
    others = dict(control_measure=ds(4), alpha=1e-6, lower=-10, upper=10)
    arguments = dict(F=F, J=J, state=y, control=u, bcs=bcs, **others)
    reference, ours = problems.FormReference(**arguments), flat(solve_forms(arguments).control)
    gradient = reference.linearised(ours)[2]
    is_free = reference.acts & (np.abs(ours) < 10)
    assert np.abs(gradient[is_free]).max() < 1e-4 * 1e-6 * np.abs(reference.mass @ ours).max()
    assert (gradient * ours)[~is_free].max() <= 0


@pytest.mark.full_size
def test_a_diffusion_that_vanishes_with_the_state():
    mesh = MeshHierarchy(RectangleMesh(5, 5, 2, 2), 1)[-1]
    (V, y, u, v), x = scalar(mesh), SpatialCoordinate(mesh)
    target = Function(V).interpolate(sin(pi * x[0] / 2) * sin(pi * x[1] / 2))
    F, bcs = (y**2 * inner(grad(y), grad(v)) - u * v) * dx, DirichletBC(V, 0, "on_boundary")
    y.assign(target), u.assign(1)
    solve(F == 0, y, bcs, solver_parameters={"snes_linesearch_type": "bt", "snes_max_it": 200})
    solve_and_check(
        dict(F=F, J=(y - target) ** 2 / 2 * dx, state=y, control=u, bcs=bcs, alpha=1e-3)
    )


@pytest.mark.full_size
def test_a_cavity_whose_coarse_mesh_leads_to_a_fold():
    mesh, viscosity = MeshHierarchy(RectangleMesh(5, 5, 2, 2), 1)[-1], Constant(1)
    V = VectorFunctionSpace(mesh, "CG", 2)
    W = V * FunctionSpace(mesh, "CG", 1)
    w, u = Function(W), Function(V)
    (y, p), (v, q) = split(w), TestFunctions(W)
    F = viscosity * inner(grad(y), grad(v)) + dot(grad(y) * y - u, v) - p * div(v) - q * div(y)
    bcs = [DirichletBC(W.sub(0), (1, 0), 4), DirichletBC(W.sub(0), 0, (1, 2, 3))]
    for value in (0.1, 0.03, 0.015, 0.01):
        viscosity.assign(value)
        options = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
        solve(F * dx == 0, w, bcs, solver_parameters=options)
    constants = MixedVectorSpaceBasis(
        W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)]
    )
    arguments = dict(F=F * dx, J=dot(y, y) / 2 * dx, state=w, control=u, bcs=bcs, alpha=1e-4)
    solve_and_check({**arguments, "nullspace": constants})


@pytest.mark.full_size
@pytest.mark.parametrize(
    "base, is_periodic", [(UnitIntervalMesh, True), (PeriodicUnitIntervalMesh, False)]
)
def test_periodic_extrusions(base, is_periodic):
    layers = ExtrudedMeshHierarchy(MeshHierarchy(base(4), 1), 1, base_layer=4, periodic=is_periodic)
    arguments = problems.poisson(layers[-1])
    bcs = DirichletBC(arguments["state"].function_space(), 0, 1 if is_periodic else "bottom")
    solve_and_check({**arguments, "bcs": bcs})


def test_a_wild_guess_leaves_no_trace():
    """Its rounding errors are larger than the whole answer."""
    arguments = problems.poisson(mesh_of(levels=0))
    wild = solve_forms(arguments)
    answer = flat(wild.control)
    wild.state.dat.data[:] = 1e16 * np.cos(np.arange(wild.state.dat.data.size))
    solver = madmm_fd.ControlSolver(madmm_fd.VariationalControlProblem(**arguments))
    found = flat(solver.solve(initial_guess=wild).control)
    assert np.linalg.norm(found - answer) < 1e-5 * np.linalg.norm(answer)


@pytest.mark.filterwarnings("ignore:multigrid stalls")
def test_a_failed_solve_does_not_pass_for_a_gain():
    """A poor model proposes conductivities of e¹⁰⁰, where the adjoint's correction is wild."""
    arguments = prior_problems.WITHOUT_PRIOR["H1"](mesh_of(levels=1))
    with as_if_huge():
        solve_and_check({name: own for name, own in arguments.items() if name != "prior"})


@pytest.mark.full_size
@pytest.mark.parametrize("count", [3, 12])
def test_more_numbers_than_data(count):
    """Any of many controls fits them exactly, and errors in the gradient must not choose."""
    mesh = mesh_of()
    (V, y, _, v), x = scalar(mesh), SpatialCoordinate(mesh)
    u = Function(VectorFunctionSpace(mesh, "R", 0, dim=count))
    source = sum(u[i] * cos(i * x[0] + 2 * i * x[1]) for i in range(count))
    F = inner(grad(y), grad(v)) * dx - source * v * dx(degree=2)
    arguments = dict(F=F, J=None, state=y, control=u, bcs=DirichletBC(V, 0, 1))
    result = solve_forms({**arguments, "measurements": prior_problems.wells(mesh, count=2)})
    assert abs(result.objective) < 1e-12 and np.abs(flat(result.control)).max() < 1e5
