"""However a problem is written, it is solved as Firedrake reads it, or refused with the cause."""

import form_problems as problems
import numpy as np
import pytest
import time_problems
from firedrake import *
from form_problems import mesh_of, scalar, solve_and_check, solve_forms
from form_reference import FormReference, fill, flat, sparse
from time_problems import solve_in_time

import madmm_fd


def small():
    return mesh_of(levels=1)


def same(first, second):
    pairs = zip(*(np.atleast_1d(np.array(r.control, dtype=object)) for r in (first, second)))
    return all(norm(one - other) <= 2e-5 * norm(other) for one, other in pairs)


def assigned(bc, value):
    bc.function_arg = value
    return bc


def homogenized(bc):
    bc.homogenize()
    return bc


@pytest.mark.parametrize(
    "condition, wall",
    [
        (lambda V: DirichletBC(V, (1, 0), 1), (1, 0)),
        (lambda V: DirichletBC(V, np.array([0.5, 2]), 1), (0.5, 2)),
        (lambda V: DirichletBC(V, [Constant(3), 0], 1), (3, 0)),
        (lambda V: DirichletBC(V, 2.0, 1), (2, 2)),
        (lambda V: assigned(DirichletBC(V, 1, 1), (2, 3)), (2, 3)),
        (lambda V: assigned(DirichletBC(V, Constant((1, 1)), 1), 4), (4, 4)),
        (lambda V: homogenized(DirichletBC(V, (1, 2), 1)), (0, 0)),
    ],
)
def test_dirichlet_values(condition, wall):
    arguments = {**problems.elasticity(small()), "lower": None, "upper": None}
    result = solve_forms({**arguments, "bcs": condition(arguments["state"].function_space())})
    assert [assemble(own * ds(1)) for own in result.state] == pytest.approx(wall)


def test_a_value_that_is_assigned_between_solves():
    arguments = problems.poisson(small())
    solver = madmm_fd.ControlSolver(madmm_fd.VariationalControlProblem(**arguments))
    solver.solve()
    arguments["bcs"].function_arg = Constant(0.3)
    FormReference(**arguments).check(solver.solve())
    arguments["bcs"].set_value(2 * arguments["state"])
    with pytest.raises(ValueError, match="depends on the state"):
        solver.solve()


@pytest.mark.slow_cases("True")
@pytest.mark.parametrize("has_condition", [True, False])
def test_a_restricted_space(has_condition, tmp_path):
    plain = problems.wall(small())
    plain["bcs"] = DirichletBC(plain["state"].function_space(), 0.4, 1)
    V = RestrictedFunctionSpace(plain["state"].function_space(), boundary_set=[1])
    y = Function(V).assign(0 if has_condition else 0.4)
    names = {plain["state"]: y, plain["F"].arguments()[0]: TestFunction(V)}
    forms = {name: replace(plain[name], names) for name in "FJ"}
    bcs = DirichletBC(V, 0.4, 1) if has_condition else None
    result = solve_forms({**plain, **forms, "state": y, "bcs": bcs})
    assert same(result, solve_forms(plain))
    result.save(tmp_path / "restricted.pvd")
    result.save(tmp_path / "restricted.h5")
    assert assemble(madmm_fd.load(tmp_path / "restricted.h5").state * ds(1)) == pytest.approx(0.4)


def test_a_dirichlet_control_that_jumps():
    arguments = problems.dirichlet(small(), control_measure=dx)
    V, u = arguments["state"].function_space(), Function(FunctionSpace(small(), "DG", 0))
    with pytest.raises(ValueError, match="jumps between cells.*Use a continuous control"):
        solve_forms({**arguments, "control": u, "bcs": DirichletBC(V, 2 * u, 2)})


@pytest.mark.full_size
def test_other_names_of_the_unknowns():
    plain = problems.stokes(small())
    w, u = plain["state"], plain["control"]
    velocity = as_vector([w.sub(0).sub(0), w.subfunctions[0][1], w.copy()[2]])
    F = replace(plain["F"], {u: as_vector([u.sub(0), u.subfunctions[0][1]])})
    assert same(
        solve_forms({**plain, "F": F, "J": replace(plain["J"], {w: velocity})}), solve_forms(plain)
    )


def test_a_state_and_a_control_that_are_parts_of_one_function():
    plain = problems.poisson(small())
    V = plain["state"].function_space()
    both = Function(V * V)
    names = dict(zip((plain["state"], plain["control"]), split(both)))
    forms = {name: replace(plain[name], names) for name in "FJ"}
    y, u = both.subfunctions
    v = TestFunction(y.function_space())
    forms["F"] = replace(forms["F"], {plain["F"].arguments()[0]: v})
    bcs = DirichletBC(V, 0, "on_boundary")
    assert same(
        solve_forms({**plain, **forms, "state": y, "control": u, "bcs": bcs}), solve_forms(plain)
    )


def test_another_name_of_previous():
    plain = time_problems.heat(small())
    F = replace(plain["F"], {plain["previous"]: plain["previous"].subfunctions[0]})
    assert same(solve_in_time({**plain, "F": F}), solve_in_time(plain))


def test_what_must_be_known_before_the_solve():
    arguments = problems.heaters(small())
    y, (_, level), F = arguments["state"], arguments["control"], arguments["F"]
    load = Cofunction(y.function_space().dual())
    interpolated = interpolate(y, FunctionSpace(small(), "DG", 0)) * F.arguments()[0] * dx
    for change, message in [
        ({"upper": [None, level + 1]}, r"upper\[1\] contains control\[1\]"),
        ({"state_upper": y.copy() + 1}, "state_upper contains the state"),
        ({"alpha": level}, r"alpha\[0\] contains control\[1\]"),
        ({"F": F + level * load}, "Cofunction in F contains control|F must be a UFL form"),
        ({"F": F + interpolated}, "F has an interpolation .* of the state"),
        ({"control": [y.copy(), level]}, "shares its values with the state"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            solve_forms({**arguments, **change})


@pytest.mark.full_size
def test_formulas_in_a_series_follow_the_time_and_each_other():
    plain = time_problems.heat(small())
    t, V = plain["time"], plain["state"].function_space()
    f, c, v = Function(V), Constant(0), TestFunction(V)
    series = {f: [c + t] * 4, c: [2 * t] * 4}
    result = solve_in_time({**plain, "F": plain["F"] - f * v * dx, "series": series})
    assert same(result, solve_in_time({**plain, "F": plain["F"] - 3 * t * v * dx}))
    assert (float(t), float(c), norm(f)) == (0.5, 0, 0)


def test_what_cannot_change_in_time():
    arguments, weight = time_problems.heat(small()), Constant(1e-3)
    t, dt, previous = (arguments[name] for name in ("time", "time_step", "previous"))
    f = Function(previous.function_space())
    for change, message in [
        ({"alpha": weight, "series": {weight: [1e-3, 1, 1, 1]}}, "alpha cannot change .* step 2"),
        ({"beta": t / 100}, "beta cannot change in time"),
        (
            {"time_step": 50 * weight, "series": {weight: [1e-3, 1e-3, 2e-3, 2e-3]}},
            "time_step cannot change .* step 3",
        ),
        ({"upper": previous + 5}, "upper contains previous"),
        ({"series": {f: [2 * previous] * 4}}, "series: .* contains previous"),
        ({"series": {f: [weight] * 4, weight: [2 * f] * 4}}, "contain each other"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_in_time({**arguments, **change})
    assert solve_in_time({**arguments, "series": {dt: [0.05] * 4}}).converged


def minimiser_from_values(F, J, y, u, bcs, alpha):
    """Of a quadratic problem, from nothing but `assemble` of F and J themselves."""
    marks = Function(y.function_space())
    for bc in bcs:
        bc.set(marks, 1)
    free = flat(marks) == 0

    def columns(function):
        found = []
        for unit in np.eye(flat(function).size):
            fill(function, unit)
            found.append(flat(assemble(F)))
        function.zero()
        return np.array(found).T - flat(assemble(F))[:, None]

    K, B = columns(y)[np.ix_(free, free)], columns(u)[free]
    S, offset = -np.linalg.solve(K, B), -np.linalg.solve(K, flat(assemble(F))[free])
    U = u.function_space()
    M, units = sparse(TrialFunction(U) * TestFunction(U) * dx).toarray(), np.eye(U.dim())

    def cost(control):
        state = np.zeros(free.size)
        state[free] = offset + S @ control
        fill(y, state)
        return assemble(J) + alpha * control @ M @ control / 2

    at_zero, ones = cost(0 * units[0]), np.array([cost(unit) for unit in units])
    H = np.array([[cost(a + b) for a in units] for b in units]) - ones - ones[:, None] + at_zero
    y.zero()
    return np.linalg.solve(H, H.diagonal() / 2 - ones + at_zero)


@pytest.mark.full_size
@pytest.mark.parametrize("kind", ["one field", "mixed", "marked", "quadrature data"])
def test_derivatives_keep_the_quadrature_rule(kind):
    mesh = UnitSquareMesh(3, 3)
    x = SpatialCoordinate(mesh)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x[0] < 0.4, 1, 0))
    mesh = RelabeledMesh(mesh, [left], [7])
    (V, state, u, v), x = scalar(mesh), SpatialCoordinate(mesh)
    k, y, bcs = conditional(x[0] + 0.3 * x[1] < 0.55, 5.0, 1.0), state, [DirichletBC(V, 0, 1)]
    if kind == "mixed":
        state = Function(V * V)
        (y, other), (v, q) = split(state), TestFunctions(V * V)
        bcs = [DirichletBC(state.function_space().sub(0), 0, 1)]
    F = (k * inner(grad(y), grad(v)) - u * v) * dx
    if kind == "mixed":
        F += (k * other - x[0] ** 4 * y) * q * dx + other * v * dx
    if kind == "marked":
        F += x[1] ** 4 * v * dx(7)
    if kind == "quadrature data":
        points = FunctionSpace(
            mesh, FiniteElement("Quadrature", triangle, 1, quad_scheme="default")
        )
        F += Function(points).assign(1) * v * dx
    J = k * (y - x[0] ** 3) ** 2 / 2 * dx
    result = solve_forms(dict(F=F, J=J, state=state, control=u, bcs=bcs, alpha=1e-2))
    exact = minimiser_from_values(F, J, state, u, bcs, 1e-2)
    np.testing.assert_allclose(flat(result.control), exact, atol=2e-5 * np.abs(exact).max())


@pytest.mark.full_size
def test_moments_are_no_values():
    arguments = problems.poisson(small())
    u = Function(FunctionSpace(small(), "DG", 1, variant="integral"))
    arguments |= {"F": replace(arguments["F"], {arguments["control"]: u}), "control": u}
    unbounded = {**arguments, "lower": None, "upper": None}
    for spoilt, name in ((arguments, "lower"), ({**unbounded, "beta": 1e-3}, "beta")):
        with pytest.raises(ValueError, match=f"{name} needs values at nodes.*default variant"):
            solve_forms(spoilt)
    solve_and_check(unbounded)


def test_crossed_state_bounds_say_where():
    x = SpatialCoordinate(small())
    with pytest.raises(ValueError, match=r"state_lower exceeds state_upper .* at \(1, 1\)"):
        solve_forms(problems.poisson(small(), state_lower=x[0] * x[1] - 1, state_upper=-0.5))
