import os

import pytest

os.environ["MPLBACKEND"] = "agg"
# PETSc reads pytest's own arguments as options, and would list them as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"


@pytest.fixture
def as_if_large(monkeypatch):
    """Small meshes get what large ones do: a model from a coarser mesh, and multigrid."""
    monkeypatch.setattr("madmm_fd.engines.forms.reduced.Family.model_dofs", 60)
    small = dict.fromkeys((1, 2, 3), 30)
    monkeypatch.setattr("madmm_fd.engines.forms.linear.choosing.SMALL_DOFS", small)
