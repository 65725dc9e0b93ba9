"""A few of the random problems in forms. `scripts/stress.py forms` runs hundreds."""

import json

import pytest
from common import TESTS, python
from random_forms import SPELLINGS, Draw, check, moments, solved

SEEDS = [1, 2, 3, 4, 7]


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("seed", SEEDS)
def test_against_the_reference(seed):
    assert check(seed, [SPELLINGS[1 + seed % 2]])[0].converged


@pytest.mark.parametrize(
    "seeds", [SEEDS[:1], pytest.param(range(10, 40), marks=pytest.mark.full_size)]
)
def test_four_ranks(seeds):
    """On these meshes some ranks own no wall, no measured point or no control."""
    serial = [moments(solved(Draw.of(seed))[1]) for seed in seeds]
    report = json.loads(python(TESTS / "random_forms.py", *seeds, ranks=4).stdout)
    for seed, found, expected in zip(seeds, report, serial, strict=True):
        assert found == pytest.approx(expected, rel=1e-4), seed


@pytest.mark.full_size
def test_two_controls_over_time():
    assert check(504, [])[0].converged


@pytest.mark.full_size
def test_active_sets_that_hold_every_node_have_not_settled():
    assert check(522, [])[0].converged


@pytest.mark.full_size
def test_active_state_bounds_do_not_drown_a_dense_hessian():
    assert check(570, [])[0].fine_iterations <= 3


@pytest.mark.full_size
@pytest.mark.parametrize("seed", [140, 430])
def test_a_nearly_singular_equation(seed):
    """A wind blows in through an open wall. Loose cycles then leave far more than they claim."""
    assert check(seed, [])[0].converged
