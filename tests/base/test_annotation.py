"""Nothing of ours lands on the tape of firedrake.adjoint, and the user's own work still does."""

import firedrake as fd
import pytest
from common import MESHES, nodal, unit
from firedrake.adjoint import annotate_tape, continue_annotation, pause_annotation, set_working_tape

from madmm_fd import ControlProblem, ControlSolver, examples, load, meshes, plot, table


@pytest.fixture
def tape():
    unit()  # Its own interpolations come first.
    with set_working_tape() as working:
        continue_annotation()
        yield working
        still_annotating = annotate_tape()
        pause_annotation()
    assert still_annotating


def test_problems_solves_and_results(tape, tmp_path):
    measured = nodal(fd.UnitSquareMesh(5, 5), 1.0)
    problem = ControlProblem(
        unit(),
        desired_state=measured,
        alpha=1e-2,
        upper={11: 2, 12: 3},
        control_region=(11, 12),
        dirichlet={1: lambda x: x[1]},
    )
    solver = ControlSolver(problem)
    first = solver.solve()
    measured.dat.data[:] = 2
    assert problem.desired_state.dat.data_ro == pytest.approx(2)
    result = solver.solve(initial_guess=first)
    result.save(tmp_path / "result.h5")
    result.save(tmp_path / "result.pvd")
    loaded = load(tmp_path / "result.h5")
    plot(loaded)
    area = loaded.control_measure
    assert tape.get_blocks() == []
    fd.assemble(loaded.recovered_control * area)
    assert len(tape.get_blocks()) == 1


def test_a_refused_problem(tape):
    with pytest.raises(ValueError, match="diffusion"):
        ControlProblem(unit(), desired_state=1, alpha=1, diffusion=-1)
    assert tape.get_blocks() == []


def test_meshes(tape):
    for make in (meshes.square, meshes.cube, meshes.lshape, meshes.disc):
        make(0)
    meshes.refine(fd.UnitDiskMesh(1), 1, curved={"on_boundary": meshes.circle((0, 0), 1)})
    meshes.from_file(MESHES / "plate.msh", 1, curved={"hole": meshes.circle((1.4, 0.5), 0.2)})
    assert tape.get_blocks() == []


@pytest.mark.parametrize("example", [examples.square, examples.disc])
def test_a_table_annotates_only_the_functions_of_the_user(tape, example):
    annotating = []

    def problem(levels):
        annotating.append(annotate_tape())
        return example(levels)

    def method(built):
        annotating.append(annotate_tape())
        return fd.Function(fd.FunctionSpace(built.mesh, "CG", 1))

    table(
        problem,
        1,
        types={"madmm": "madmm", "mine": method},
        on_row=lambda row: annotating.append(annotate_tape()),
    ).plot()
    assert set(annotating) == {True} and tape.get_blocks() == []


def test_annotation_stays_off():
    ControlSolver(ControlProblem(unit(), desired_state=1, alpha=1)).solve()
    assert not annotate_tape()
