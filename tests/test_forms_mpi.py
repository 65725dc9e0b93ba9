"""For problems in forms, two ranks give the serial answer, and fail together."""

import json

import numpy as np
import pytest
from common import TESTS, python
from form_reference import flat
from forms_on_ranks import summary, survey

from madmm_fd import load


@pytest.mark.parametrize("which", ["few", pytest.param("all", marks=pytest.mark.full_size)])
def test_two_ranks(which, tmp_path):
    report = json.loads(python(TESTS / "forms_on_ranks.py", which, ranks=2, cwd=tmp_path).stdout)
    results = survey(which == "all")
    for name, result in results.items():
        assert report[name] == pytest.approx(summary(result), rel=2e-5), name
    for name in ("ceiling", "heaters"):
        assert report[f"loaded {name}"] == pytest.approx(report[name])
    prices = [flat(r.state_multiplier) for r in (results["ceiling"], load(tmp_path / "ceiling.h5"))]
    assert np.sum(prices[1]) == pytest.approx(np.sum(prices[0]), rel=1e-4) != 0
    first, second = report["errors"]
    assert first == second
    assert [error.split()[0] for error in first] == ["J", "measurements:", "no", "no"]
