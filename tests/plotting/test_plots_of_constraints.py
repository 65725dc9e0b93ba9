"""Pictures show where each constraint is active."""

import firedrake as fd
import numpy as np
import pytest
from common import TESTS
from form_results import details, field, made_up, price_at

from madmm_fd import load, plot
from madmm_fd.results.constraints import Reported, Scope, as_attributes

ONCE = Scope("each", False, False)


def panels(result, **arguments):
    figure = plot(result, **arguments)
    figure.canvas.draw()
    return {axes.get_title(): axes for axes in figure.axes}


def marks(axes, label):
    return [
        xy for own in axes.lines if own.get_label() == label for xy in own.get_xydata().tolist()
    ]


def rows_of(axes):
    (table,) = axes.tables
    texts = [cell.get_text().get_text() for _, cell in sorted(table.get_celld().items())]
    return np.reshape(texts, (-1, 4))[1:].tolist()


def steady(formula, price):
    """With one integral that is active, and one that is not."""
    result = made_up(formula, formula, [details(formula)])
    own = [Reported(ONCE, 0.4, 2.0), Reported(ONCE, formula, price), Reported(ONCE, 7.0, 0.0)]
    vars(result).update(as_attributes(own))
    return result


def test_a_formula_in_cells_and_two_integrals():
    mesh = fd.UnitIntervalMesh(4)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    formula = field(cells, 8 * fd.SpatialCoordinate(mesh)[0])
    shown = panels(steady(formula, price_at(cells, 0, (0.375,), 1)))
    np.testing.assert_allclose(marks(shown["constraint 1"], "at upper bound"), [[0.375, 3]])
    expected = [["0", "0.4", "2", "at upper bound"], ["2", "7", "0", "not active"]]
    assert rows_of(shown["constraints"]) == expected


def test_slices_pass_through_the_active_node():
    mesh = fd.UnitCubeMesh(2, 2, 3)
    nodes = fd.FunctionSpace(mesh, "CG", 1)
    formula = field(nodes, fd.SpatialCoordinate(mesh)[0])
    shown = panels(steady(formula, price_at(nodes, 0, (0.5, 1, 1 / 3), -1)))
    assert marks(shown["constraint 1 at z = 0.333"], "at lower bound") == [[0.5, 1]]
    assert len(rows_of(shown["constraints"])) == 2


def test_a_loaded_experiment_over_time():
    shown = panels(load(TESTS / "results" / "format-4.h5"), experiment=1)
    assert marks(shown["constraint 0"], "at upper bound") == [[1.5, 0.4], [1.75, 0.4]]
    assert shown["multiplier of constraint 0"].lines[0].get_ydata().tolist() == [0, 3, 1]
    assert marks(shown["t = 1.5: constraint 1"], "at lower bound") == []
    assert marks(shown["t = 1.75: constraint 1"], "at lower bound") == [[0.25, 0.5]]
    assert marks(shown["range of constraint 1"], "at lower bound") == [[1.75, 0]]
    highest = shown["constraint 2, final"].collections[0].get_clim()[1]
    assert highest == pytest.approx(2 * np.sqrt(2))
    assert rows_of(shown["constraints"]) == [["3, total", "-1", "-0.25", "at lower bound"]]
    assert marks(shown["convergence"], "violation") == [[1, 0.5], [2, 1e-3]]
