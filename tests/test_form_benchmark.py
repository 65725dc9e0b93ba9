"""In the benchmark's problems in forms, we and the rival minimise the same objective."""

import importlib
import sys
from dataclasses import replace

import firedrake as fd
import pytest
from common import ROOT, python

SCRIPTS = ROOT / "scripts"
SLOW = ["convection", "stokes", "semilinear", "navier_stokes", "heat"]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(SCRIPTS), *sys.path])
    return importlib.import_module


@pytest.mark.parametrize(
    "name", ["wall", *(pytest.param(name, marks=pytest.mark.full_size) for name in SLOW)]
)
def test_our_objective_is_the_rivals(script, name):
    contestants, build = script("form_contestants"), script("form_suites").shortened(name)
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1]
    ours, rival = contestants.madmm(build(mesh)), contestants.adjoint_tao(build(mesh))
    assert rival.failure is None
    assert ours.objective == pytest.approx(rival.objective, rel=1e-5)


@pytest.mark.full_size
@pytest.mark.parametrize("name", ["casting", "front", "plume", "spread", "survey"])
def test_over_time_our_objective_is_the_rivals(script, name):
    contestants, case = script("form_contestants"), script("time_cases").CASES[name]
    mesh, steps = case.mesh(0.01), {} if name == "survey" else {"steps": 4}
    ours, built = contestants.madmm(case.build(mesh, **steps)), case.build(mesh, **steps)
    # Newton's usual tolerance leaves more in the rival's objective than is compared here.
    exact = {**built.parameters, "snes_rtol": 1e-13}
    rival = contestants.adjoint_tao(replace(built, parameters=exact))
    assert ours.objective <= rival.objective * (1 + 1e-9)
    assert ours.objective == pytest.approx(rival.objective, rel=1e-2)


@pytest.mark.full_size
def test_the_suites_print_their_rows():
    words = "forms growth --cases wall --levels 1 --time-limit 0".split()
    lines = python(SCRIPTS / "benchmark.py", *words).stdout.splitlines()
    race, *sizes = (line.split(" | ") for line in lines if line.startswith("| wall |"))
    assert float(race[6]) == pytest.approx(0.11401035, rel=1e-6)
    assert race[7].endswith("time limit")
    assert [row[1] for row in sizes] == ["289", "1,089"]


@pytest.mark.full_size
@pytest.mark.parametrize("name", ["sheet", "bracket"])
def test_our_objective_is_that_of_quasi_newton(script, name):
    contestants, case = script("form_contestants"), script("field_cases").CASES[name]
    mesh = case.mesh(0.01)
    ours, rival = contestants.madmm(case.build(mesh)), contestants.quasi_newton(case.build(mesh))
    assert rival.failure is None
    assert ours.objective <= rival.objective == pytest.approx(ours.objective, rel=1e-3)
