"""Under adaptive refinement, several ranks share the cells evenly and give the serial answer."""

import json

import pytest
from adaptive_on_ranks import summary, survey
from common import TESTS, python

from madmm_fd import load


@pytest.mark.full_size
@pytest.mark.parametrize("which, ranks", [("few", 2), ("all", 3)])
def test_ranks(which, ranks, tmp_path):
    _, results = survey(which == "all")
    done = python(TESTS / "adaptive_on_ranks.py", which, ranks=ranks, cwd=tmp_path)
    report = json.loads(done.stdout)
    for name, result in results.items():
        serial, parallel = summary(result), report[name]
        assert parallel["imbalance"] <= 1.15, name
        assert parallel["objective"] == pytest.approx(serial["objective"], rel=1e-3), name
        assert parallel["perimeter"] == pytest.approx(serial["perimeter"], rel=1e-4), name
        assert parallel["estimate"] == pytest.approx(serial["estimate"], rel=0.3), name
        assert parallel["iterations"] <= serial["iterations"] + 3, name
    assert report["error"] / 2 < report["corner"]["estimate"] < 2 * report["error"]
    assert report["loaded"] == pytest.approx(1)
    assert load(tmp_path / "lopsided.h5").objective == report["lopsided"]["objective"]
