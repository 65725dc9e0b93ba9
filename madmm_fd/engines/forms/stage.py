"""The problem on one mesh as the walk sees it: `madmm_fd.contract.engine.Stage`."""

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import Iteration, SpaceValues
from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms import views
from madmm_fd.engines.forms.curvature.supply import ModelSupply
from madmm_fd.engines.forms.reduced import FormProblem
from madmm_fd.linear.matrices import Operator
from madmm_fd.methods.outer.constrained import ConstrainedSteps
from madmm_fd.methods.outer.steps import ModelSteps


class FormStage:
    """The stages of one solve share `at_work`, so that a method is freed when the next begins."""

    def __init__(
        self, supply: ModelSupply, index: int, at_work: dict[FormProblem, Iteration]
    ) -> None:
        discretisation, self._at_work = supply.discretisation, at_work
        self._supply, self._index, self._chain = supply, index, discretisation.chains[index]
        self._transfer = discretisation.transfers[index - 1] if index else None
        self.problem = FormProblem(supply, index)
        self.comm, self.label = discretisation.statement.all_ranks, discretisation.labels[index]
        # The walk starts on the first mesh with unknowns.
        self.dofs = self._chain.step.dofs if index >= supply.solvers.first else 0
        self.halvings = None if self._transfer is None else self._transfer.halvings
        self.norm = self.problem.controls.norm
        self.mesh = self._chain.step.space.mesh().unique()

    def zero(self) -> Iterate:
        return self.problem.start()

    def blank(self, phase: str) -> Iterate:
        return self.problem.start()

    def control_parts(self, control: Vector) -> list[SpaceValues]:
        return views.of_control(self._chain.controls, control)

    def state_parts(self, state: Vector) -> list[SpaceValues]:
        return views.of_state(self._chain, state)

    def price_parts(self, prices: Vector) -> list[SpaceValues]:
        blocks = self._chain.constraints.blocks
        return [SpaceValues(own.constraint.space, own.of(prices)) for own in blocks]

    def start_alone(self) -> Iterate | None:
        if not self.problem.has_other_start:
            return None
        self._supply.skip_below(self._index)
        self.problem = FormProblem(self._supply, self._index)
        return self.problem.start()

    def prolonged(self, coarse: Iterate) -> Iterate:
        assert self._transfer is not None
        controls, state = self._transfer.controls, Operator(self._transfer.state, self._chain.links)
        y, p = np.empty((2, 0)) if self._chain.step.is_on_disk else map(state, (coarse.y, coarse.p))
        prices = None if coarse.prices is None else self._transfer.prices(coarse.prices)
        return Iterate(controls(coarse.z), controls(coarse.multiplier), y, p, prices)

    def fit(self, iterate: Iterate) -> None:
        self.clip(iterate.z)
        iterate.u[:] = iterate.z
        if iterate.prices is not None:
            iterate.prices[:] = self.problem.constraints.admissible(iterate.prices)
        if self._chain.step.is_on_disk:
            return
        step, y, p = self._chain.step, self._chain.rows(iterate.y), self._chain.rows(iterate.p)
        y[:], p[:] = step.without_null_part(y), step.equations_of(p)

    def clip(self, control: Vector) -> None:
        self.problem.controls.shrink_and_clip(control, 0.0)

    def iteration(self, residual: float) -> Iteration:
        at_work = self._at_work
        if self.problem not in at_work:
            for finished in at_work:
                finished.release()
            at_work.clear()
            kind = ConstrainedSteps if self.problem.has_constraints else ModelSteps
            at_work[self.problem] = kind(self.problem)
        return at_work[self.problem]

    def parameters(self) -> dict[str, object]:
        supply, discretisation = self._supply, self._supply.discretisation
        modelled = min(supply.model_index, self._index)
        return {
            "alpha": ", ".join(f"{alpha:g}" for alpha in discretisation.alphas),
            "beta": ", ".join(f"{beta:g}" for beta in discretisation.betas),
            "model mesh": f"level {discretisation.labels[modelled]}"
            if supply.has_model_mesh
            else "none",
            "state solver": supply.solvers.solver(self._index).description,
        }
