"""Controls with one value, experiments and ensembles give the serial answer on any ranks."""

import json
from functools import cache

import firedrake as fd
import pytest
from common import TESTS, python
from shared_on_ranks import ALONE, SPREAD, mesh_on, survey

from madmm_fd import load


@cache
def serial():
    return survey(mesh_on(fd.COMM_WORLD), ALONE + SPREAD)


@pytest.mark.full_size
@pytest.mark.parametrize("ranks", [2, 4])
def test_on_ranks(ranks, tmp_path):
    expected = serial()
    report = json.loads(python(TESTS / "shared_on_ranks.py", ranks=ranks, cwd=tmp_path).stdout)
    for kind in ALONE:
        assert report[kind] == pytest.approx(expected[kind], rel=2e-5), kind
    assert report["order"] > 1.9
    loaded = load(tmp_path / "winds.h5")
    assert fd.norm(loaded.state[1][-1]) == pytest.approx(expected["two winds"][-1], rel=2e-5)
    for rank, member in enumerate(report["members"]):
        assert member["solved"] == [2 * rank // ranks]
        for kind, found in [*((k, member[k]) for k in SPREAD), *member["on disk"].items()]:
            assert found == pytest.approx(expected[kind], rel=2e-5), kind
        assert "in experiment 2" in member["errors"][0]
        assert "another communicator" in member["errors"][1]
