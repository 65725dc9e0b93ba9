"""No result depends on what was last written into the Functions that a mesh's forms share."""

from contextlib import nullcontext
from functools import partial
from inspect import isfunction

import constrained_problems
import form_problems
import numpy as np
import prior_problems
import pytest
import time_problems
from form_problems import as_if_huge, mesh_of
from form_reference import flat, listed

from madmm_fd.engines.forms.curvature.supply import ModelSupply
from madmm_fd.engines.forms.engine import FormEngine
from madmm_fd.engines.forms.linear.choosing import Linearisation
from madmm_fd.engines.forms.reduced import FormProblem
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.derivatives import Derivatives
from madmm_fd.engines.forms.system.sweeps import Sweeps

CASES = {
    "nonlinear": form_problems.semilinear,
    "constrained": constrained_problems.STEADY["semilinear, mixed"],
    "prior": prior_problems.aquifer,
    "over time": time_problems.front,
    "every kind of control": time_problems.every_kind,
    "experiments": time_problems.tomography,
}


class Spoiler:
    """Every public call into the engine's layers starts with NaN in those Functions, and with the
    clock at the last link. Only a `Linearisation` may count on its own point until it returns."""

    def __init__(self, monkeypatch):
        self.calls, self._steps, self._is_linearised = 0, [], False
        stages = FormEngine.stages

        def noted(engine):
            self._steps = [chain.step for chain in engine._discretisation.chains]
            return stages(engine)

        monkeypatch.setattr(FormEngine, "stages", noted)
        for layer in (FormProblem, ModelSupply, Sweeps, Chain, Derivatives, Linearisation):
            for name, method in list(vars(layer).items()):
                if isfunction(method) and not name.startswith("_"):
                    monkeypatch.setattr(layer, name, self._before(method))

    def _before(self, method):
        def call(owner, *arguments, **keywords):
            if self._is_linearised:
                return method(owner, *arguments, **keywords)
            self._spoil()
            self._is_linearised = isinstance(owner, Linearisation)
            try:
                return method(owner, *arguments, **keywords)
            finally:
                self._is_linearised = False

        return call

    def _spoil(self):
        nan = partial(np.full, fill_value=np.nan)
        for step in self._steps:
            prices = [nan(own.weights.size) for own in step.constraints]
            control, states = nan(step.layout.size), nan((3, step.size))
            step.enter(Point(step.clock.links - 1, control, *states, prices))
            self.calls += 1


def numbers_of(result):
    steps = listed(result.control)
    return np.concatenate([flat(own) for step in steps for own in listed(step)])


@pytest.mark.quick_cases(
    "nonlinear-multigrid",
    "constrained-multigrid",
    "prior-multigrid",
    "over time-multigrid",
    "every kind of control-multigrid",
    "experiments-multigrid",
)
@pytest.mark.parametrize("solvers", [nullcontext, as_if_huge], ids=["factors", "multigrid"])
@pytest.mark.parametrize("name", CASES)
def test_spoilt_functions_change_nothing(name, solvers, monkeypatch):
    with solvers():
        plain = time_problems.solve_in_time(CASES[name](mesh_of(levels=1)))
        spoiler = Spoiler(monkeypatch)
        spoilt = time_problems.solve_in_time(CASES[name](mesh_of(levels=1)))
    assert spoiler.calls > spoilt.iterations == plain.iterations
    np.testing.assert_allclose(numbers_of(spoilt), numbers_of(plain), rtol=1e-10, atol=1e-12)
