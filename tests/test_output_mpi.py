"""Data and output on two ranks, on one of them alone, and when one of them cannot write."""

import json
from xml.etree import ElementTree

import numpy as np
import pytest
from common import TESTS, python
from constrained_results import constrained, summary

from madmm_fd import load

STUCK = """
import firedrake as fd
from common import solve
from madmm_fd.results import paths

def fail(*arguments, **options):
    raise OSError("the disk is gone")

result = solve(fd.UnitSquareMesh(8, 8), desired_state=1, alpha=1e-3)
paths._PATIENCE_SECONDS = 1
if fd.COMM_WORLD.rank == 1:
    fd.CheckpointFile.save_function = fail
result.save("a.h5")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("output")


@pytest.fixture(scope="module")
def seen(folder):
    return json.loads(python(TESTS / "output_on_ranks.py", ranks=2, cwd=folder).stdout)


def test_a_failed_write_raises_on_every_rank_and_keeps_the_old_file(seen, folder):
    assert [rank["kept"] for rank in seen] == [[True] * 4] * 2
    assert not list(folder.glob(".writing*"))


def test_paraview_pieces_under_an_awkward_name(seen, folder):
    index = folder / ElementTree.parse(folder / "R&D é.pvd").find("Collection/DataSet").get("file")
    pieces = [piece.get("Source") for piece in ElementTree.parse(index).iter("Piece")]
    assert len(pieces) == 2 and all((index.parent / piece).exists() for piece in pieces)


def test_moved_data_give_the_serial_answer(seen):
    assert seen[0]["objective"] == pytest.approx(seen[1]["alone"], rel=1e-6)


def test_a_periodic_line_is_drawn_whole(seen):
    np.testing.assert_allclose(seen[0]["line"], [np.arange(9) / 8], atol=1e-12)


def test_constraints_pass_between_one_rank_and_two(seen, folder):
    loaded_there, marks = seen[0]["constraints"]
    assert loaded_there == summary(load(folder / "constrained.h5")) == summary(constrained())
    assert marks == [[[0.25, 0.5]]]


def test_one_rank_alone_writes_its_own_files(seen, folder):
    assert len(json.loads((folder / "alone.json").read_text())) == 2
    assert all((folder / name).exists() for name in ("alone-table.png", "alone.png", "alone.pvd"))


@pytest.mark.full_size
def test_ranks_that_are_stuck_in_a_write_are_ended(tmp_path):
    done = python("-c", STUCK, ranks=2, cwd=tmp_path, status=2)
    assert "error on rank 1: cannot write a.h5: the disk is gone" in done.stderr
