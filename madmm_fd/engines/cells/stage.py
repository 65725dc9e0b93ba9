"""The problem on one mesh, as the walk and the methods see it. `madmm_fd.contract` explains it."""

from functools import cached_property

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import Iteration
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.subproblem import Controls, CoupledSolver, Equations
from madmm_fd.engines.cells.controls import CellControls
from madmm_fd.engines.cells.limits import CellLimits
from madmm_fd.engines.cells.linear.direct import OptimalitySolver, factorisation_cost
from madmm_fd.engines.cells.linear.solvers import Solvers
from madmm_fd.methods.constrained_phases import ConstrainedPhases
from madmm_fd.methods.paper_rule import UnderPaperRule
from madmm_fd.methods.phases import Phases


class CellSubproblem:
    def __init__(self, solvers: Solvers, index: int) -> None:
        discretisation = solvers.discretisation
        self._solvers, self._index, self._level = solvers, index, discretisation.levels[index]
        self.controls: Controls = CellControls(self._level, discretisation.beta)
        self.alpha, self.operator_norm = discretisation.alpha, solvers.operator_norm
        self.settings = solvers.options.settings

    @property
    def state_weights(self) -> Vector:
        return self._level.lumped_observation

    @property
    def target_norm(self) -> float:
        return float(np.sqrt(abs(self._level.data.loads.target_squared)))

    @property
    def factorisation_cost(self) -> float | None:
        return factorisation_cost(self._level.cells)

    @cached_property
    def limits(self) -> CellLimits:
        return CellLimits(self._solvers, self._index)

    def coupled_solver(self, *, for_newton: bool) -> CoupledSolver:
        return self._solvers.coupled(self._index, for_newton)

    def direct_solver(self) -> OptimalitySolver:
        return OptimalitySolver(self._level, self.alpha, self.operator_norm, self._solvers.options)

    def state_norm(self, state: Vector) -> float:
        square = self._level.kernels.squared_distance(self.state_weights, state, None)
        return float(np.sqrt(total(self._level.comm, square)))

    def objective(self, iterate: Iterate) -> float:
        level, z, y = self._level, iterate.z, iterate.y
        mass_z = level.mass(z)
        tracking = y @ (level.observed(y) / 2 - level.data.loads.target)
        # y is the state of u, and this carries the tracking term over to z.
        tracking += iterate.p @ (level.mass(iterate.u) - mass_z)
        cost = self.alpha / 2 * z @ mass_z + self.controls.costs @ np.abs(z)
        return max(total(level.comm, tracking + cost) + level.data.loads.target_squared / 2, 0.0)

    def loads(self, *, at_free_nodes: bool) -> Equations:
        loads, kept = self._level.data.loads, self._level.free if at_free_nodes else 1.0
        return Equations(loads.source * kept, loads.target * kept)

    def residuals(self, iterate: Iterate) -> Equations:
        return self._level.equation_residuals(iterate)


class CellStage:
    """`phases` lasts for one solve, and carries the choice of method from mesh to mesh."""

    def __init__(self, solvers: Solvers, index: int, phases: Phases | ConstrainedPhases) -> None:
        discretisation = solvers.discretisation
        self.problem, self._phases = CellSubproblem(solvers, index), phases
        self._level, self._beta = discretisation.levels[index], discretisation.beta
        self._transfer = discretisation.transfers[index - 1] if index else None
        self._coarser = discretisation.levels[index - 1] if index else None
        self._starts_from_zero = False
        self.comm, self.dofs = self._level.comm, self._level.dofs
        self.label = discretisation.labels[index]
        self.halvings = None if self._transfer is None else self._transfer.halvings
        self.norm = self.problem.controls.norm

    def zero(self) -> Iterate:
        self._starts_from_zero = True
        iterate = Iterate(*np.zeros((4, self._level.size)))
        iterate.y[self._level.fixed] = self._level.data.boundary_values
        if self._level.data.state_bounds is not None:
            iterate.state_multiplier = np.zeros(self._level.size)
        return iterate

    def start_alone(self) -> None:
        """The problem is convex, so any start will do."""

    def prolonged(self, coarse: Iterate) -> Iterate:
        assert self._transfer is not None and self._coarser is not None
        prolong = self._transfer.prolong
        fine = Iterate(*map(prolong, (coarse.z, coarse.multiplier, coarse.y, coarse.p)))
        if coarse.state_multiplier is not None:
            # It is a measure, so its density is what can be interpolated.
            density = prolong(coarse.state_multiplier / self._coarser.nodal_volumes)
            fine.state_multiplier = density * self._level.nodal_volumes
        return fine

    def fit(self, iterate: Iterate) -> None:
        level = self._level
        self.clip(iterate.z)
        iterate.u[:] = iterate.z
        iterate.multiplier[level.uncontrolled] = 0
        iterate.y[level.fixed], iterate.p[level.fixed] = level.data.boundary_values, 0

    def clip(self, control: Vector) -> None:
        self.problem.controls.shrink_and_clip(control, 0.0)

    def iteration(self, residual: float) -> Iteration:
        has_good_start = not self._starts_from_zero
        method = self._phases.method(self.problem, residual, has_good_start=has_good_start)
        return UnderPaperRule(method) if self.problem.settings.stop == "paper" else method

    def parameters(self) -> dict[str, object]:
        problem = self.problem
        return {"alpha": problem.alpha, "beta": self._beta, "norm of S": problem.operator_norm}
