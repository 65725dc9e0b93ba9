"""The `state_` options, the default solvers, live data, and bad input."""

import form_problems as problems
import numpy as np
import pytest
from firedrake import *
from form_problems import mesh_of, solve_and_check, solve_forms
from form_reference import FormReference, flat

from madmm_fd import ControlSolver, VariationalControlProblem

pytestmark = pytest.mark.usefixtures("as_if_large")

ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
MULTIGRID = {
    "snes_rtol": 1e-8,
    "mat_type": "matfree",
    "ksp_type": "gmres",
    "pc_type": "mg",
    "mg_levels": {"ksp_type": "chebyshev", "pc_type": "jacobi"},
    "mg_coarse": {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"},
}
STAR = {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC", "pc_star_construct_dim": 0}
SCHUR = {
    "mat_type": "matfree",
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0": {"ksp_type": "preonly", **ASSEMBLED, "assembled_pc_type": "lu"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "python"},
    "fieldsplit_1_pc_python_type": "firedrake.MassInvPC",
}


class NoTranspose(PCBase):
    """Scales by a number from the appctx."""

    def initialize(self, pc):
        self.factor = self.get_appctx(pc)["factor"]

    def update(self, pc):
        pass

    def apply(self, pc, x, y):
        y.axpby(self.factor, 0, x)

    def applyTranspose(self, pc, x, y):
        raise AssertionError("the transpose was asked for")


@pytest.mark.quick_cases(
    "convection-parameters2", "convection-parameters3", "convection-parameters4"
)
@pytest.mark.filterwarnings("error:options not used")
@pytest.mark.parametrize(
    "make, parameters",
    [
        (problems.convection, MULTIGRID),
        (problems.semilinear, MULTIGRID),
        (problems.convection, {"ksp_type": "gmres", "pc_type": "mg", "mg_levels": STAR}),
        (problems.convection, {"mat_type": "matfree", "ksp_type": "gmres", **ASSEMBLED}),
        (problems.convection, {"mg_levels_ksp_max_it": 3, "ksp_rtol": 1e-4}),
        (problems.stokes, SCHUR),
        (lambda mesh: problems.stokes(mesh, enclosed=True), SCHUR),
    ],
)
def test_the_users_own_solver(make, parameters):
    before = PETSc.Options().getAll()
    solve_and_check(make(mesh_of()), {"state": parameters})
    assert PETSc.Options().getAll() == before


@pytest.mark.full_size
def test_a_preconditioner_without_a_transpose_reads_the_appctx():
    own = {"ksp_type": "gmres", "pc_type": "python", "pc_python_type": f"{__name__}.NoTranspose"}
    solve_and_check(problems.supg(mesh_of()), {"state": own}, appctx={"factor": 2.0})


def test_a_solver_that_claims_too_much_is_not_believed():
    parameters = {"state": {"ksp_type": "preonly", "pc_type": "jacobi"}}
    with pytest.raises(ConvergenceError, match="DIVERGED_LINEAR_SOLVE.*state_ solver"):
        solve_forms(problems.poisson(mesh_of()), parameters)


def test_a_solver_that_diverges_is_not_called_again():
    own = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.NoTranspose"}
    with pytest.raises(ConvergenceError, match=r"state_ solver leaves \S+e\+0\d of its residual"):
        solve_forms(problems.poisson(mesh_of()), {"state": own}, appctx={"factor": 10.0})


@pytest.mark.filterwarnings("ignore:options not used")
def test_a_solver_that_gives_nan_is_named():
    own = {"ksp_type": "gmres", "pc_type": "python", "pc_python_type": f"{__name__}.NoTranspose"}
    with pytest.raises(ConvergenceError, match="state_ solver failed"):
        solve_forms(problems.poisson(mesh_of()), {"state": own}, appctx={"factor": np.nan})


def test_the_last_pass_of_the_users_solver_counts(monkeypatch):
    monkeypatch.setattr("madmm_fd.tuning.StateSolves.most_passes", 1)
    solve_and_check(problems.poisson(mesh_of()), {"state_pc_type": "lu"})


def with_islands(mesh):
    arguments = problems.poisson(mesh, alpha=1e-6)
    y, u, (v,) = arguments["state"], arguments["control"], arguments["F"].arguments()
    conductivity = Function(FunctionSpace(mesh, "DG", 0))
    conductivity.dat.data[:] = np.random.default_rng(0).choice(
        [1, 1, 1e5], conductivity.dat.data.size
    )
    return {**arguments, "F": (conductivity * inner(grad(y), grad(v)) - u * v) * dx}


@pytest.mark.quick_cases("poisson-matrix-free geometric multigrid", "<lambda>-LU")
@pytest.mark.parametrize(
    "make, solver",
    [
        (problems.poisson, "matrix-free geometric multigrid"),
        (problems.elasticity, "matrix-free geometric multigrid"),
        (problems.stokes, "LU"),
        (lambda mesh: problems.convection(mesh, 1e-3), "LU"),
    ],
)
def test_the_view_names_the_default_solver(make, solver, capfd):
    solve_and_check(make(mesh_of()), {"control_view": None})
    assert f"state solver: {solver}" in capfd.readouterr().out


@pytest.mark.full_size
def test_islands_of_high_conductivity():
    solve_and_check(with_islands(mesh_of()))


def test_a_misspelt_option_of_the_users_solver_is_reported():
    options = {"state": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtoll": 1e-3}}
    with pytest.warns(UserWarning, match=r"not used .*: state_ksp_rtoll$"):
        solve_forms(problems.poisson(mesh_of()), options)


@pytest.mark.full_size
def test_every_change_is_seen():
    mesh = MeshHierarchy(UnitSquareMesh(4, 4), 2)[-1]
    V, y, u, v = problems.scalar(mesh)
    diffusion, source, value, alpha, upper = map(Constant, (1, 0, 0, 1e-3, 5))
    target, bc = problems.target_on(mesh), DirichletBC(V, value, "on_boundary")
    F = (diffusion * inner(grad(y), grad(v)) - (u + source) * v) * dx
    arguments = dict(
        F=F, J=(y - target) ** 2 / 2 * dx, state=y, control=u, bcs=bc, alpha=alpha, upper=upper
    )
    solver = ControlSolver(VariationalControlProblem(**arguments))
    u.assign(7)
    first = solver.solve()
    recovered = assemble(first.recovered_control * dx)
    assert solver.solve().iterations == 0
    for live, new in [
        (diffusion, 0.3),
        (source, 2),
        (value, 0.1),
        (alpha, 1e-4),
        (upper, 3),
        (target, 0.5),
    ]:
        live.assign(new)
        FormReference(**arguments).check(solver.solve())
    bc.set_value(Constant(0.2))
    FormReference(**arguments).check(solver.solve())
    # The coarser meshes are left behind.
    mesh.coordinates.dat.data[:] **= 3
    FormReference(**arguments).check(solver.solve())
    assert (flat(u) == 7).all() and not flat(y).any()
    mesh.coordinates.dat.data[:] **= 1 / 3
    assert assemble(first.recovered_control * dx) == pytest.approx(recovered)


@pytest.mark.parametrize("make", [problems.coupled, problems.semilinear])
def test_an_initial_guess_from_another_mesh(make):
    arguments = make(mesh_of())
    solver = ControlSolver(VariationalControlProblem(**arguments))
    result = solver.solve(initial_guess=solve_forms(make(mesh_of(levels=1))))
    FormReference(**arguments).check(result)
    assert solver.solve(initial_guess=result).iterations == 1


def bad_cases():
    mesh, other = mesh_of(), UnitSquareMesh(2, 2)
    good = problems.poisson(mesh)
    F, y, u, (v,) = good["F"], good["state"], good["control"], good["F"].arguments()
    V, elsewhere = y.function_space(), Function(FunctionSpace(other, "CG", 1))
    spoilt = problems.target_on(mesh)
    spoilt.dat.data[40] = np.nan
    unbounded = {"lower": None, "upper": None}
    return good, [
        ({"control": Function(V)}, "control is in neither F nor bcs"),
        ({"control": Constant(1)}, "control must be a Function"),
        ({"control": elsewhere}, "control is on another mesh"),
        ({"control": Function(FunctionSpace(mesh, "RT", 1))}, "must be Lagrange"),
        ({"control": [u], "alpha": [1, 2]}, "alpha has 2 items"),
        ({"F": derivative(F, y)}, "F must be a form of rank 1.* has rank 2"),
        ({"J": F}, "J must be a form of rank 0"),
        ({"J": y**2}, "multiply it by a measure"),
        ({"J": elsewhere * dx}, "J integrates over another mesh"),
        ({"J": (y - elsewhere) ** 2 * dx(mesh)}, "J contains .* on another mesh"),
        ({"F": F + v * ds(9)}, "F: the mesh has no facet marker 9"),
        ({"J": y**2 * dx(3)}, "J: the mesh has no cell marker 3"),
        ({"control_measure": ds(7)}, "control_measure: the mesh has no facet marker 7"),
        ({"bcs": DirichletBC(V, 0, 8)}, "bcs: the mesh has no facet marker 8"),
        ({"bcs": None}, "state operator is singular"),
        ({"nullspace": VectorSpaceBasis(constant=True, comm=mesh.comm)}, "nullspace has a vector"),
        ({"J": -good["J"]}, "not convex"),
        ({"alpha": 0, **unbounded}, "no cost and is not bounded"),
        ({"alpha": -1}, "alpha must be finite and not negative"),
        ({"lower": 30}, "lower exceeds upper"),
        ({"measurements": ([[1.02, 0.5]], [1])}, r"point \(1.02, 0.5\) is outside the mesh"),
        ({"measurements": ([[0.2, 0.5]], [np.nan])}, "measurements: the values have NaN"),
        ({"J": (y - spoilt) ** 2 / 2 * dx}, "J contains the Function .* NaN"),
        ({"control": []}, "control is an empty list"),
        ({"control": y}, "same Function"),
        ({"control": Function(V * V)}, "is in a mixed space"),
        ({"state": V}, "state must be a Function"),
        ({"bcs": [0]}, "bcs must be a DirichletBC"),
        ({"bcs": DirichletBC(elsewhere.function_space(), 0, 1)}, "on another space or mesh"),
        ({"F": u * v * dx}, "F does not contain the state"),
        ({"F": Cofunction(V.dual())}, "not a Cofunction alone"),
        (
            {"F": replace(F, {v: TestFunction(FunctionSpace(mesh, "CG", 2))})},
            "in the state's space",
        ),
        ({"control_measure": 1}, "control_measure must be"),
        ({"control_measure": dx(other)}, "control_measure is on another mesh"),
        ({"measurements": [[0.2, 0.5]]}, "measurements must be"),
        ({"measurements": ([[0.2, 0.5]], [1j])}, "array of real numbers"),
        ({"measurements": ([[0.2, 0.5]], [1], [1, 2])}, "weights"),
        ({"experiments": [1]}, "experiments must be a dictionary"),
        ({"experiments": {1: [1]}}, "no Function or Constant"),
        ({"experiments": {Constant(1): 1}}, "must have a list of values"),
        ({"experiments": {elsewhere: [1]}}, "another mesh"),
        ({"F": F + sqrt(SpatialCoordinate(mesh)[0] - 0.5) * v * dx}, "F has NaN"),
    ]


def test_bad_input_names_its_cause():
    good, cases = bad_cases()
    for changes, message in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            solve_forms({**good, **changes})


@pytest.mark.parametrize(
    "make, message",
    [
        (problems.heaters, "has 2 controls, and the problem 1"),
        (problems.elasticity, "with other kinds of unknowns"),
        (lambda mesh: problems.poisson(RectangleMesh(4, 4, 0.5, 1)), "does not cover the domain"),
    ],
)
def test_a_guess_that_does_not_fit(make, message):
    solver = ControlSolver(VariationalControlProblem(**problems.poisson(mesh_of())))
    with pytest.raises(ValueError, match=f"initial_guess .*{message}"):
        solver.solve(initial_guess=solve_forms(make(mesh_of())))


@pytest.mark.parametrize(
    "name, value",
    [("control_type", "ihadmm"), ("control_stop", "paper"), ("control_newton", "never")],
)
def test_options_that_cannot_apply(name, value):
    with pytest.raises(ValueError, match=f"{name} {value} cannot apply"):
        solve_forms(problems.smooth(mesh_of()), {name: value})


def test_options_for_the_other_engine_are_reported():
    with pytest.warns(UserWarning, match="not used.*: pc_type"):
        solve_forms(problems.poisson(mesh_of()), {"pc_type": "lu"})


def test_a_solver_that_runs_out_of_iterations_is_called_again():
    short = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-12, "ksp_max_it": 4}
    solve_and_check(problems.poisson(mesh_of()), {"state": short})
