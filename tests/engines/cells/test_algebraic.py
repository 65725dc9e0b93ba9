"""ControlProblem with algebraic multigrid in place of coarser meshes."""

import firedrake as fd
import pytest
from common import solve_and_check, standard

from madmm_fd.tuning import Sizes

MESHES = {
    "square": lambda: fd.UnitSquareMesh(40, 39),
    "cube": lambda: fd.UnitCubeMesh(11, 10, 10),
    "hierarchy": lambda: fd.MeshHierarchy(fd.UnitSquareMesh(26, 25), 1),
}


@pytest.mark.parametrize("alpha", [1e-3, 1e-6])
@pytest.mark.parametrize("name", MESHES)
def test_against_the_reference(name, alpha, monkeypatch, capfd):
    monkeypatch.setattr(Sizes, "algebraic_coupled", dict.fromkeys((2, 3), 100))
    meshes = MESHES[name]()
    finest = meshes[-1] if name == "hierarchy" else meshes
    solve_and_check(meshes, {"control_view": None}, **standard(finest, alpha=alpha))
    assert "AlgebraicCycle" in capfd.readouterr().out
