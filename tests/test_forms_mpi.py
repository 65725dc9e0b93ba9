"""For problems in forms, several ranks give the serial answer, and fail together."""

import json

import numpy as np
import pytest
from common import TESTS, python
from form_reference import flat
from forms_on_ranks import constrained_survey, summary, survey

from madmm_fd import load


@pytest.mark.parametrize("which", ["few", pytest.param("all", marks=pytest.mark.full_size)])
def test_two_ranks(which, tmp_path):
    results = survey(which == "all")
    report = json.loads(python(TESTS / "forms_on_ranks.py", which, ranks=2, cwd=tmp_path).stdout)
    for name, result in results.items():
        assert report[name] == pytest.approx(summary(result), rel=2e-5), name
    for name in ("ceiling", "heaters"):
        assert report[f"loaded {name}"] == pytest.approx(report[name])
    prices = [flat(r.state_multiplier) for r in (results["ceiling"], load(tmp_path / "ceiling.h5"))]
    assert np.sum(prices[1]) == pytest.approx(np.sum(prices[0]), rel=1e-4) != 0
    first, second = report["errors"]
    assert first == second
    assert [error.split()[0] for error in first] == ["J", "measurements:", "no", "no"]


@pytest.mark.parametrize(
    "which, ranks", [("few", 2), pytest.param("all", 4, marks=pytest.mark.full_size)]
)
def test_constraints(which, ranks, tmp_path):
    serial = constrained_survey(which == "all")
    done = python(TESTS / "forms_on_ranks.py", which, "constrained", ranks=ranks, cwd=tmp_path)
    report = json.loads(done.stdout)
    for every in report.values():
        assert every == [every[0]] * ranks
    for name, expected in serial.items():
        assert report["ranks"][0][name] == pytest.approx(expected, rel=1e-4), name
    equations, ceiling, corner, fixed = report["errors"][0]
    assert all("meet constraints[0] and constraints[1]" in own for own in (equations, ceiling))
    assert "at (0." in ceiling and "at (1, 1)" in corner
    assert fixed.startswith("no control can move constraints[0]")
