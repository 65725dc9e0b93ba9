"""Constants and Functions are live, and a solver reuses its set-up."""

import gc
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from common import nodal, standard, step, unit
from pyop2 import compilation
from reference import Reference

from madmm_fd import BlockJacobi, ControlProblem, ControlSolver


def live_arguments(mesh):
    return {
        "desired_state": nodal(mesh, step),
        "alpha": fd.Constant(1e-3),
        "beta": fd.Constant(0),
        "lower": fd.Constant(-5),
        "upper": nodal(mesh, 20),
        "source": fd.Constant(1),
        "diffusion": fd.Constant(1),
        "reaction": fd.Constant(0),
        "dirichlet": {(1, 3): fd.Constant(0)},
        "robin": {2: (fd.Constant(1), fd.Constant(0))},
    }


@pytest.mark.full_size
@pytest.mark.parametrize("hierarchy", [unit, lambda: unit()[-1]], ids=["hierarchy", "one mesh"])
def test_every_change_is_seen_and_nothing_is_compiled(hierarchy, monkeypatch):
    a = live_arguments(unit()[-1])
    solver = ControlSolver(ControlProblem(hierarchy(), **a))
    first = solver.solve()
    control, recovered = (
        first.control.dat.data_ro.copy(),
        fd.assemble(first.recovered_control * fd.dx),
    )
    for live, value in [
        (a["alpha"], 2e-3),
        (a["alpha"], 1e-6),
        (a["beta"], 1e-4),
        (a["alpha"], 1e-2),
        (a["lower"], -1),
        (a["upper"], 2),
        (a["desired_state"], 0.3),
        (a["source"], -4),
        (a["diffusion"], 3),
        (a["reaction"], 7),
        (a["dirichlet"][1, 3], 0.4),
        (a["robin"][2][0], 9),
        (a["robin"][2][1], 2),
    ]:
        live.assign(value)
        with monkeypatch.context() as patch:
            patch.setattr(compilation, "load", None)
            result = solver.solve()
        Reference(result.mesh, **a).check(result)
    assert np.array_equal(first.control.dat.data_ro, control)
    assert fd.assemble(first.recovered_control * fd.dx) == recovered


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"control_newton": "always"},
        {"control_type": "ihadmm"},
        {"control_stop": "mesh"},
        {"control_stop": "paper"},
    ],
    ids=str,
)
def test_nothing_changed(options):
    solver = ControlSolver(
        ControlProblem(unit(), **standard(unit()[-1])), solver_parameters=options
    )
    first, second = solver.solve(), solver.solve()
    assert second.iterations <= 2 and second.objective == pytest.approx(first.objective, rel=1e-7)
    assert second.error_estimate == pytest.approx(first.error_estimate)


def test_a_small_change_costs_less():
    arguments = {**standard(unit()[-1], step), "alpha": fd.Constant(1e-4)}
    solver = ControlSolver(ControlProblem(unit(), **arguments))
    first = solver.solve()
    arguments["alpha"].assign(1.01e-4)
    assert solver.solve().fine_iterations < first.fine_iterations


def test_a_small_change_after_a_solve_that_estimated_no_error():
    arguments = {**standard(unit()[-1], step), "alpha": fd.Constant(1e-4)}
    options = {"control_stop": "paper"}
    solver = ControlSolver(ControlProblem(unit(), **arguments), solver_parameters=options)
    solver.solve()
    arguments["alpha"].assign(1.01e-4)
    expected = ControlSolver(ControlProblem(unit(), **arguments)).solve()
    assert solver.solve().objective == pytest.approx(expected.objective, rel=1e-4)


def test_data_on_another_mesh_are_live():
    measured = nodal(fd.UnitSquareMesh(5, 5), 1.0)
    solver = ControlSolver(ControlProblem(unit(), desired_state=measured, alpha=1e-3))
    first = solver.solve()
    for value in (-1e-9, 0):
        measured.dat.data[:] = value
        difference = solver.solve().control.dat.data_ro - value * first.control.dat.data_ro
        assert np.linalg.norm(difference) <= 1e-5 * abs(value) * np.linalg.norm(
            first.control.dat.data_ro
        )


def test_a_moved_mesh():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 1)
    solver = ControlSolver(ControlProblem(hierarchy, desired_state=1, alpha=1e-3, upper=9))
    solver.solve()
    hierarchy[-1].coordinates.dat.data[:, 0] *= 2
    Reference(hierarchy[-1], desired_state=1, alpha=1e-3, upper=9).check(solver.solve())


def test_a_bad_value_is_refused_until_it_is_mended():
    arguments = live_arguments(unit()[-1])
    solver = ControlSolver(ControlProblem(unit(), **arguments))
    solver.solve()
    for name, bad, good in [
        ("alpha", -1, 1e-2),
        ("diffusion", -1, 2),
        ("lower", 99, -3),
        ("source", np.nan, 2),
    ]:
        arguments[name].assign(bad)
        for _ in range(2):
            with pytest.raises(ValueError, match=name):
                solver.solve()
        arguments[name].assign(good)
    Reference(unit()[-1], **arguments).check(solver.solve())


@pytest.mark.full_size
def test_two_hundred_solves_do_not_grow_memory():
    def resident_megabytes():
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6

    arguments = {
        "desired_state": nodal(unit(levels=1)[-1], step),
        "alpha": fd.Constant(1),
        "diffusion": fd.Constant(1),
    }
    solver, sizes = ControlSolver(ControlProblem(unit(levels=1), upper=20, **arguments)), []
    for count in range(220):
        arguments["alpha"].assign([1e-2, 1e-3, 1e-6][count % 3])
        arguments["diffusion"].assign(1 + count // 2 % 2)
        solver.solve()
        if count in (19, 219):
            sizes.append(resident_megabytes())
    assert sizes[1] - sizes[0] < 3


def test_a_solver_survives_an_interrupt_inside_petsc(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    arguments = standard(unit()[-1])
    solver = ControlSolver(ControlProblem(unit(), **arguments))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BlockJacobi, "apply", interrupt)
        solver.solve()
    Reference(unit()[-1], **arguments).check(solver.solve())
