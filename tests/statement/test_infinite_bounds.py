"""A bound may be infinite, everywhere or in places, in any form that a field takes."""

import firedrake as fd
import numpy as np
import pytest
from common import LEFT, RIGHT, five_on_the_left, nodal, solve, unit
from reference import Reference

from madmm_fd import ControlProblem, load

PROBLEM = {"desired_state": 1, "alpha": 1e-4}


def check(result, sign=1):
    """The answer, and its recovered control, for a bound of 5 on the left half only."""
    mesh = result.mesh
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)[:, 0]
    bound = np.where(x < 0.5 + 1e-9, 5, np.inf)
    side = {"upper": bound} if sign > 0 else {"lower": -bound}
    assert Reference(mesh, desired_state=sign, alpha=1e-4, **side).error(result) < 1e-5
    free = sign * result.adjoint / 1e-4
    expected = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, fd.min_value(free, 5), free)
    error = (sign * result.recovered_control - expected) ** 2
    assert fd.assemble(error * fd.dx(degree=2)) < 1e-20


@pytest.mark.parametrize(
    "shape, level, element",
    [
        ("triangle", 1, ("DG", 1)),
        ("triangle", 1, ("CG", 3)),
        ("triangle", 0, ("CG", 1)),
        ("triangle", 0, ("DG", 2)),
        ("quadrilateral", 1, ("DQ", 1)),
        ("interval", 0, ("CG", 2)),
    ],
)
def test_any_element_on_any_mesh(shape, level, element):
    hierarchy = unit(shape, 1)
    check(solve(hierarchy, **PROBLEM, upper=five_on_the_left(hierarchy[level], *element)))


def component(bound):
    vector = fd.Function(fd.VectorFunctionSpace(bound.function_space().mesh(), "DG", 1))
    vector.dat.data[:, 0], vector.dat.data[:, 1] = -np.inf, bound.dat.data_ro
    return vector[1]


@pytest.mark.parametrize(
    "form",
    [
        lambda bound: 2 * bound - 5,
        lambda bound: fd.max_value(bound, 1),
        component,
        lambda bound: {LEFT: 5, RIGHT: bound},
        lambda bound: {LEFT: bound, RIGHT: None},
        lambda bound: fd.conditional(bound > 6, np.inf, 5),
    ],
)
def test_expressions_and_dictionaries(form):
    bound = five_on_the_left(unit(levels=1)[-1], "DG", 1)
    check(solve(unit(levels=1), **PROBLEM, upper=form(bound)))


@pytest.mark.parametrize("family, degree", [("DG", 1), ("CR", 1), ("Bernstein", 2), ("R", 0)])
@pytest.mark.parametrize("level", [0, 1])
def test_infinite_everywhere(family, degree, level):
    upper = fd.Function(fd.FunctionSpace(unit(levels=1)[level], family, degree))
    upper.dat.data[:] = np.inf
    result = solve(unit(levels=1), **PROBLEM, upper=upper)
    Reference(result.mesh, **PROBLEM).check(result)


@pytest.mark.full_size
def test_saved_and_loaded(tmp_path):
    lower = -five_on_the_left(unit(levels=1)[0], "CG", 1)
    result = solve(unit(levels=1), desired_state=-1, alpha=1e-4, lower=lower)
    for name in ("first.h5", "second.h5"):
        result.save(tmp_path / name)
        result = load(tmp_path / name)
        check(result, sign=-1)


def test_an_infinity_is_compared_as_one():
    capped = fd.min_value(five_on_the_left(unit(levels=1)[0], "CG", 1), 9)
    result = solve(unit(levels=1), **PROBLEM, upper=capped)
    expected = nodal(result.mesh, lambda x, y: np.where(x <= 0.5, 5, 9))
    assert Reference(result.mesh, **PROBLEM, upper=expected).error(result) < 1e-5


@pytest.mark.parametrize(
    "argument, message",
    [
        ("lower", "lower is inf, which no control can meet"),
        ("source", "source has NaN or infinite"),
    ],
)
def test_where_infinity_has_no_meaning(argument, message):
    with pytest.raises(ValueError, match=message):
        ControlProblem(
            unit(levels=1), **PROBLEM, **{argument: five_on_the_left(unit(levels=1)[0], "DG", 1)}
        )
