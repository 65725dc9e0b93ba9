"""Data follow the meshes that they came from, and a result keeps what it was solved with."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import LEFT, nodal, solve, unit
from reference import Reference

from madmm_fd import ControlProblem, ControlSolver, load, plot
from madmm_fd.statement.imported import Imported


def movable():
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)


def survey():
    """x + 2, on a mesh that reaches well beyond the unit square."""
    return nodal(fd.RectangleMesh(8, 8, 3, 3, originX=-1, originY=-1), lambda x, y: x + 2)


USES = {
    "desired_state": lambda data: {"desired_state": data},
    "source": lambda data: {"source": data},
    "diffusion": lambda data: {"diffusion": data},
    "upper": lambda data: {"upper": data},
    "dirichlet": lambda data: {"dirichlet": {"on_boundary": data}},
    "robin": lambda data: {"dirichlet": {}, "robin": {1: (data, 2 * data)}},
}


@pytest.mark.slow_cases("robin")
@pytest.mark.parametrize("use", USES)
def test_either_mesh_may_move(use):
    hierarchy, data = movable(), survey()
    mesh, plain = hierarchy[-1], {"desired_state": 1, "alpha": 1e-3}
    # Firedrake does not notice writes through an array that was taken earlier.
    finest, other = mesh.coordinates.dat.data, data.function_space().mesh().coordinates.dat.data
    solver = ControlSolver(ControlProblem(hierarchy, **{**plain, **USES[use](data)}))
    solver.solve()
    for moved, step, offset in ((finest, 1.5, 2), (other, 1.25, 0.75)):
        moved[:, 0] += step
        expected = nodal(mesh, mesh.coordinates.dat.data_ro[:, 0] + offset)
        assert Reference(mesh, **{**plain, **USES[use](expected)}).error(solver.solve()) < 1e-5


def test_properties_follow_the_mesh_without_a_solve():
    hierarchy, data = movable(), survey()
    problem = ControlProblem(hierarchy, desired_state=data, exact_control=data, alpha=1)
    assert fd.assemble(problem.exact_control * fd.dx) == pytest.approx(2.5)
    hierarchy[-1].coordinates.dat.data[:, 0] += 1
    for field in (problem.desired_state, problem.exact_control):
        assert fd.assemble(field * fd.dx) == pytest.approx(3.5)


def test_a_mesh_that_leaves_its_data_is_refused_until_it_returns():
    hierarchy = movable()
    data = nodal(hierarchy[0], lambda x, y: x)
    solver = ControlSolver(ControlProblem(hierarchy, desired_state=data, alpha=1e-3))
    first = solver.solve()
    hierarchy[-1].coordinates.dat.data[:, 0] += 0.5
    for _ in range(2):
        with pytest.raises(ValueError, match="desired_state .* does not cover"):
            solver.solve()
    hierarchy[0].coordinates.dat.data[:, 0] += 0.5
    assert solver.solve().objective == pytest.approx(first.objective, rel=1e-8)


def test_an_interrupted_update_is_made_again(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    data = survey()
    problem = ControlProblem(movable(), desired_state=data, alpha=1)
    data.assign(7)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Imported, "_copy_values", interrupt)
        ControlSolver(problem).solve()
    assert fd.assemble(problem.desired_state * fd.dx) == pytest.approx(7)


def test_a_mesh_with_the_same_cells_elsewhere():
    mesh = movable()[-1]
    wider = fd.Mesh(fd.Function(mesh.coordinates.function_space()).assign(2 * mesh.coordinates))
    problem = ControlProblem(mesh, desired_state=nodal(wider, lambda x, y: x), alpha=1)
    assert fd.assemble(problem.desired_state * fd.dx) == pytest.approx(0.5)


def test_a_submesh_covers_only_its_own_cells():
    mesh = unit(levels=1)[-1]
    data = nodal(fd.Submesh(mesh, 2, LEFT), lambda x, y: 1 + x)
    with pytest.raises(ValueError, match="desired_state .* does not cover"):
        ControlProblem(mesh, desired_state=data, alpha=1)
    arguments = {"alpha": 1e-3, "observation_region": LEFT, "control_region": LEFT}
    result = solve(mesh, desired_state=data, upper=3 * data, **arguments)
    whole = nodal(mesh, lambda x, y: 1 + x)
    assert Reference(mesh, desired_state=whole, upper=3 * whole, **arguments).error(result) < 1e-5


@pytest.mark.full_size
def test_mixed_and_real_functions_from_another_mesh():
    other = survey().function_space().mesh()
    mixed = fd.Function(fd.VectorFunctionSpace(other, "CG", 1) * fd.FunctionSpace(other, "CG", 2))
    mixed.sub(0).interpolate(other.coordinates)
    mixed.sub(1).assign(3)
    real = fd.Function(fd.FunctionSpace(other, "R", 0)).assign(2)
    problem = ControlProblem(movable(), desired_state=real * mixed[1] + mixed[2], alpha=1)
    assert fd.assemble(problem.desired_state * fd.dx) == pytest.approx(4)


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_functions_of_other_number_types(dtype):
    mesh = unit(levels=1)[-1]
    data = fd.Function(fd.FunctionSpace(mesh, "CG", 1), dtype=dtype)
    solver = ControlSolver(ControlProblem(unit(levels=1), desired_state=data, upper=data, alpha=1))
    for value in (1, -2):
        data.dat.data[:] = value
        reference = Reference(mesh, desired_state=value, upper=value, alpha=1)
        assert reference.error(solver.solve()) < 1e-5


def test_a_result_outlasts_a_move_of_its_mesh(tmp_path):
    hierarchy = movable()
    result = solve(hierarchy, desired_state=1, alpha=1e-3, upper=lambda x: 1 + 5 * x[0])
    recovered = fd.assemble(result.recovered_control * fd.dx)
    hierarchy[-1].coordinates.dat.data[:, 0] += 3
    assert fd.assemble(result.recovered_control * fd.dx) == pytest.approx(recovered)
    result.save(tmp_path / "earlier.h5")
    assert load(tmp_path / "earlier.h5").mesh.coordinates.dat.data_ro.max() == 1
    figure = plot(result)
    np.testing.assert_allclose(figure.axes[0].get_xlim(), (0, 1))
    plt.close(figure)
    assert hierarchy[-1].coordinates.dat.data_ro.max() == 4
