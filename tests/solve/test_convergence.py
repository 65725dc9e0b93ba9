"""The decision to stop, for a method that reports whatever the test tells it to."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pytest

from madmm_fd.contract.distance import Check, Distance, Gap
from madmm_fd.contract.iterate import Iterate
from madmm_fd.options.settings import read_settings
from madmm_fd.solve.convergence import ConvergenceTest
from madmm_fd.tuning import Stopping

EXACT = SimpleNamespace(name="exact", checker=None)


def at(error, size=1.0, rounding=0.0, gap=None):
    return Distance(error, 0.0, 0.0, size, rounding, gap)


@dataclass
class Inexact:
    """Each check gives the same outcome, and sets the state to 1."""

    outcome: Check
    is_healthy: bool = True
    name: str = "inexact"
    checked: list = field(default_factory=list)

    @property
    def checker(self):
        return self

    def check(self, iterate):
        self.checked.append(iterate)
        iterate.y[:] = 1
        return self.outcome

    def for_zero(self, iterate):
        return self


class Steps:
    def __init__(self, mesh_error=None):
        self.iterate = Iterate(*np.zeros((4, 3)))
        self._test = ConvergenceTest(read_settings({}), mesh_error, is_finest=mesh_error is None)

    def reasons(self, method, found, count=1, cycles=1):
        verdicts = [self._test.verdict(method, self.iterate, found, cycles) for _ in range(count)]
        return [verdict.reason for verdict in verdicts]


def test_a_check_overrules_the_step():
    assert Steps().reasons(Inexact(Check(at(0.1), True)), at(0.0)) == [None]
    assert Steps().reasons(Inexact(Check(at(0.0), True)), at(0.0)) == ["CONVERGED_RTOL"]


def test_a_check_that_did_not_converge_proves_nothing_and_is_repeated_ever_less_often():
    method = Inexact(Check(at(0.0), is_reliable=False))
    assert not any(Steps().reasons(method, at(0.0), count=32))
    assert len(method.checked) == len([1, 2, 4, 8, 16, 32])


@pytest.mark.parametrize(
    "is_healthy, cycles, reason",
    [(True, 1, "CONVERGED_MESH"), (False, 1, None), (True, Stopping.trusted_cycles + 1, None)],
)
def test_a_coarser_mesh_is_checked_only_if_multigrid_is_in_doubt(is_healthy, cycles, reason):
    steps = Steps(mesh_error=SimpleNamespace(estimate=lambda z: 0.1))
    method = Inexact(Check(at(0.5), True), is_healthy)
    assert steps.reasons(method, at(0.01), cycles=cycles) == [reason]


def test_rounding_errors_are_blamed_only_once_steps_stop_helping():
    found = at(1e-3, rounding=1e-2)
    inexact = Inexact(Check(found, True))
    for method, patience in [(EXACT, Stopping.stalled_exact), (inexact, Stopping.stalled_inexact)]:
        reasons = Steps().reasons(method, found, count=patience + 1)
        assert reasons == [None] * patience + ["CONVERGED_ATOL"]


def test_a_method_that_takes_over_is_not_blamed_for_the_stall_before():
    steps, found = Steps(), at(1e-3, rounding=1e-2)
    steps.reasons(EXACT, found, count=Stopping.stalled_exact)
    assert steps.reasons(SimpleNamespace(name="next", checker=None), found) == [None]


def test_with_a_cost_the_gap_decides_only_after_a_stall():
    found = at(0.1, gap=Gap(0.0, 0.0, shift=0.0, objective=1.0, data_size=1.0))
    reasons = Steps().reasons(EXACT, found, count=Stopping.stalled_exact + 1)
    assert reasons == [None] * Stopping.stalled_exact + ["CONVERGED_GAP"]


def test_a_gap_that_does_not_settle_is_accepted_in_the_end():
    found = at(np.inf, gap=Gap(0.0, 0.0, shift=1e-9, objective=1.0, data_size=1.0))
    reasons = Steps().reasons(EXACT, found, count=Stopping.settling + 1)
    assert reasons == [None] * Stopping.settling + ["CONVERGED_GAP"]


@pytest.mark.parametrize(
    "outcome, checks, is_answer",
    [
        (Check(at(0.0, size=0.0), True), 1, True),
        (Check(at(0.0, size=0.0), False), 1, False),
        (Check(at(0.0, size=1.0), True), 1, False),
        (Check(at(0.1, size=0.0), True), Stopping.checks_of_zero, False),
    ],
    ids=["proved", "unreliable", "leaves zero", "never proved"],
)
def test_a_trial_of_zero_changes_the_iterate_only_if_it_passes(outcome, checks, is_answer):
    steps, method = Steps(), Inexact(outcome)
    assert steps.reasons(method, at(0.1, size=0.0)) == ["CONVERGED_ATOL" if is_answer else None]
    assert steps.iterate.y.any() == is_answer and len(method.checked) == checks
