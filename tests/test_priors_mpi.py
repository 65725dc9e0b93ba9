"""Priors and posteriors give the serial answer on any ranks."""

import json

import firedrake as fd
import pytest
from common import TESTS, python
from prior_problems import ALL
from priors_on_ranks import mesh_on, summary, survey

from madmm_fd import load


@pytest.mark.filterwarnings("ignore:bounds on the control")
@pytest.mark.full_size
@pytest.mark.parametrize("ranks", [2, 4])
def test_on_ranks(ranks, tmp_path):
    mesh = mesh_on(fd.COMM_WORLD)
    serial, spread = survey(mesh), summary(ALL["experiments"](mesh))[0]
    report = json.loads(python(TESTS / "priors_on_ranks.py", ranks=ranks, cwd=tmp_path).stdout)
    for kind, values in serial.items():
        assert report[kind] == pytest.approx(values, rel=0.02 if kind == "sampled" else 1e-3), kind
    assert report["spread"] == pytest.approx(1, abs=0.3)
    assert ["flat direction" in error for error in report["errors"]] == [True] * ranks
    for values, sample in report["members"]:
        assert values == pytest.approx(spread, rel=1e-3)
        assert sample == pytest.approx(report["members"][0][1])
    assert fd.norm(load(tmp_path / "posterior.h5").std[1]) == pytest.approx(
        serial["several"][4], 1e-3
    )
