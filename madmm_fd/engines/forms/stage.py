"""The problem on one mesh as the walk sees it: `madmm_fd.contract.engine.Stage`."""

from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.engine import Iteration
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import StateBoundsError
from madmm_fd.engines.forms.level import Level
from madmm_fd.engines.forms.reduced import Family, FormProblem
from madmm_fd.linear.matrices import Operator
from madmm_fd.methods.constrained_steps import ConstrainedSteps
from madmm_fd.methods.model_steps import ModelSteps
from madmm_fd.statement.state_bounds import infeasibility_error


class _ExplainedSteps(ConstrainedSteps):
    """Says where the bounds conflict. On a coarser mesh that is no more than a failed start."""

    def __init__(self, problem: FormProblem, level: Level) -> None:
        super().__init__(problem)
        self._level = level

    def step(self, iterate: Iterate, count: int) -> Distance:
        try:
            return super().step(iterate, count)
        except StateBoundsError as error:
            if self._level.is_finest:
                conflict, when = self._level.when(error.conflict)
                raise infeasibility_error(conflict, self._level.space, when) from None
            raise LinearSolveError("the state bounds conflict") from error


class FormStage:
    """The stages of one solve share `at_work`, so that a method is freed when the next begins."""

    def __init__(self, family: Family, index: int, at_work: dict[FormProblem, Iteration]) -> None:
        discretisation, self._at_work = family.discretisation, at_work
        self._family, self._index, self._level = family, index, discretisation.levels[index]
        self._transfer = discretisation.transfers[index - 1] if index else None
        self.problem = family.problem(index)
        self.comm, self.label = self._level.comm, discretisation.labels[index]
        # The walk starts on the first mesh with unknowns.
        self.dofs = self._level.dofs if index >= family.solvers.first else 0
        self.halvings = None if self._transfer is None else self._transfer.halvings
        self.norm = self.problem.controls.norm

    def zero(self) -> Iterate:
        return self.problem.start()

    def start_alone(self) -> Iterate | None:
        if not self.problem.has_other_start:
            return None
        self._family.skip_below(self._index)
        self.problem = self._family.problem(self._index)
        return self.problem.start()

    def prolonged(self, coarse: Iterate) -> Iterate:
        assert self._transfer is not None
        controls = Operator(self._transfer.controls, self._transfer.steps)
        state = Operator(self._transfer.state, self._transfer.steps)
        return Iterate(
            controls(coarse.z), controls(coarse.multiplier), state(coarse.y), state(coarse.p)
        )

    def fit(self, iterate: Iterate) -> None:
        self.clip(iterate.z)
        iterate.u[:] = iterate.z
        iterate.y[:] = self._level.without_null_part(iterate.y)
        iterate.p[:] = self._level.equations_of(iterate.p)

    def clip(self, control: Vector) -> None:
        self.problem.controls.shrink_and_clip(control, 0.0)

    def iteration(self, residual: float) -> Iteration:
        at_work = self._at_work
        if self.problem not in at_work:
            for finished in at_work:
                finished.release()
            at_work.clear()
            if self.problem.state_bounds is None:
                at_work[self.problem] = ModelSteps(self.problem)
            else:
                at_work[self.problem] = _ExplainedSteps(self.problem, self._level)
        return at_work[self.problem]

    def parameters(self) -> dict[str, object]:
        family, discretisation = self._family, self._family.discretisation
        modelled = min(family.model_index, self._index)
        has_mesh = modelled >= family.solvers.first
        return {
            "alpha": ", ".join(f"{alpha:g}" for alpha in discretisation.alphas),
            "beta": ", ".join(f"{beta:g}" for beta in discretisation.betas),
            "model mesh": f"level {discretisation.labels[modelled]}" if has_mesh else "none",
            "state solver": family.solvers.solver(self._index).description,
        }
