"""What keeps an estimate or a round from being believed, or from going on for ever."""

import firedrake as fd
import pytest
from closed_forms import adapt, by_keywords, corner, rounds, smooth

from madmm_fd.adapt.estimate import _Comparison, _confirmed
from madmm_fd.solve.rounds import Rounds
from madmm_fd.tuning import Adapting


def test_the_rounds_are_limited(monkeypatch):
    monkeypatch.setattr(Adapting, "most_rounds", 2)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_REFINEMENT .2 rounds were not enough"):
        adapt(by_keywords(*corner()), 1e-4)


def test_a_limit_that_leaves_no_room_for_an_estimate():
    with pytest.raises(fd.ConvergenceError, match="max_dofs is 26 unknowns") as caught:
        adapt(by_keywords(*smooth(fd.UnitSquareMesh(4, 4))), 1e-3, control_adapt_max_dofs=26)
    assert caught.value.result.recovered_error_estimate is None


def test_a_refinement_that_is_too_large_is_tried_again_with_less(monkeypatch):
    monkeypatch.setattr(Adapting, "first_share_of_room", 10)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_DOFS") as caught:
        adapt(by_keywords(*corner()), 1e-5, control_adapt_max_dofs=1500)
    assert 1000 < caught.value.result.state.function_space().dim() <= 1500


@pytest.mark.parametrize("failure", ["refuses", "diverges"])
def test_a_round_below_the_users_mesh_may_fail(failure, monkeypatch):
    hierarchy, solved = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2), Rounds._solved

    def failing_on_the_middle_mesh(self, meshes, *arguments):
        made = solved(self, meshes, *arguments)
        if meshes.mesh.num_vertices() == 81:
            if failure == "refuses":
                raise ValueError("no answer on this mesh")
            made.result.converged_reason = "DIVERGED_MAX_IT"
        return made

    monkeypatch.setattr(Rounds, "_solved", failing_on_the_middle_mesh)
    result = adapt(by_keywords(hierarchy, smooth(hierarchy[-1])[1]), 3e-2)
    # The count starts again, and the first estimate needs a second mesh.
    first = rounds(result)[0]
    assert (first["round"], first["vertices"], first["recovered_error_estimate"]) == (0, 289, None)
    assert result.converged


def after_a_fall_of_four(distance, is_sound=True):
    """The estimate after a round that moved the control this far, where ¼ was predicted."""
    return _confirmed(_Comparison(1.0, 4.0, True), _Comparison(distance, 4.0, is_sound), 4.0)


def test_an_estimate_that_was_predicted_is_confirmed():
    found = after_a_fall_of_four(0.25)
    assert found.cautious == found.error


@pytest.mark.parametrize("distance", [0.0, 0.05, 2.0])
def test_an_estimate_far_from_the_prediction_is_doubted(distance):
    found, predicted = after_a_fall_of_four(distance), after_a_fall_of_four(0.25).error
    assert found.cautious > 2 * max(found.error, predicted)


def test_meshes_that_differ_too_little_confirm_nothing():
    assert after_a_fall_of_four(0.25, is_sound=False).cautious == float("inf")
