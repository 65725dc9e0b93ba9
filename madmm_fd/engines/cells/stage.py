"""The problem on one mesh, as the walk and the methods see it. `madmm_fd.contract` explains it."""

from functools import cached_property

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import Iteration, SpaceValues
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import CoupledSolver, Equations
from madmm_fd.engines.cells.controls import CellControls
from madmm_fd.engines.cells.limits import CellLimits
from madmm_fd.engines.cells.linear.direct import OptimalitySolver, factorisation_cost
from madmm_fd.engines.cells.linear.solvers import CellSolvers
from madmm_fd.methods.admm.paper_rule import UnderPaperRule
from madmm_fd.methods.choosing import Chooser


class CellProblem:
    def __init__(self, solvers: CellSolvers, index: int) -> None:
        discretisation = solvers.discretisation
        self._solvers, self._index = solvers, index
        self._level = level = discretisation.levels[index]
        self.controls = CellControls(level, discretisation.beta)
        self.alpha, self.operator_norm = discretisation.alpha, solvers.operator_norm
        self.settings, self.state_weights = solvers.options.settings, level.lumped_observation
        self.target_norm = float(np.sqrt(abs(level.data.loads.target_squared)))

    @property
    def factorisation_cost(self) -> float | None:
        return factorisation_cost(self._level.cells)

    @cached_property
    def limits(self) -> CellLimits | None:
        has_bounds = self._level.data.state_bounds is not None
        return CellLimits(self._solvers, self._index) if has_bounds else None

    def gradient(self, iterate: Iterate) -> Vector:
        return self.controls.mass(self.alpha * iterate.u - iterate.p)

    def data_size(self, iterate: Iterate) -> float:
        """Bounds may force a state that is larger than the present one."""
        size = self.state_norm(iterate.y)
        if self.limits is not None:
            bounds = self.limits.bounds
            size = max(size, self.state_norm(np.clip(iterate.y, bounds.lower, bounds.upper)))
        return self.target_norm + size

    def reset(self, iterate: Iterate) -> None:
        iterate.z[:] = iterate.p[:] = iterate.multiplier[:] = iterate.y[self._level.free] = 0
        iterate.u[:] = self.controls.shrink_and_clip(iterate.z, 0.0)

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

    def loads(self) -> Equations:
        loads, free = self._level.data.loads, self._level.free
        return Equations(loads.source * free, loads.target * free)

    def residuals(self, iterate: Iterate) -> Equations:
        return self._level.equation_residuals(iterate)


class CellStage:
    """`chooser` lasts for one solve, and carries the choice of method from mesh to mesh."""

    def __init__(self, solvers: CellSolvers, index: int, chooser: Chooser) -> None:
        discretisation = solvers.discretisation
        self.problem, self._chooser = CellProblem(solvers, index), chooser
        self._level, self._beta = discretisation.levels[index], discretisation.beta
        self._transfer = discretisation.transfers[index - 1] if index else None
        self._coarser = discretisation.levels[index - 1] if index else None
        self._starts_from_zero = self._resumes_newton = False
        self.mesh = self._level.cells.mesh
        self.comm, self.dofs = self._level.comm, self._level.dofs
        self.label = discretisation.labels[index]
        self.halvings = None if self._transfer is None else self._transfer.halvings
        self.norm = self.problem.controls.norm

    def zero(self) -> Iterate:
        self._starts_from_zero = True
        return self._zeros()

    def blank(self, phase: str) -> Iterate:
        self._resumes_newton = phase == "newton"
        return self._zeros()

    def control_parts(self, control: Vector) -> list[SpaceValues]:
        return [SpaceValues(self._level.cells.space, control[None])]

    def state_parts(self, state: Vector) -> list[SpaceValues]:
        return self.control_parts(state)

    price_parts = state_parts

    def _zeros(self) -> Iterate:
        iterate = Iterate(*np.zeros((4, self._level.size)))
        iterate.y[self._level.fixed] = self._level.data.boundary_values
        if self._level.data.state_bounds is not None:
            iterate.prices = np.zeros(self._level.size)
        return iterate

    def start_alone(self) -> None:
        """The problem is convex, so any start will do."""

    def prolonged(self, coarse: Iterate) -> Iterate:
        assert self._transfer is not None and self._coarser is not None
        prolong = self._transfer.prolong
        fine = Iterate(*map(prolong, (coarse.z, coarse.multiplier, coarse.y, coarse.p)))
        if coarse.prices is not None:
            # It is a measure, so its density is what can be interpolated.
            density = prolong(coarse.prices / self._coarser.nodal_volumes)
            fine.prices = density * self._level.nodal_volumes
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
        method = self._chooser.method(
            self.problem,
            residual,
            has_good_start=has_good_start,
            resumes_newton=self._resumes_newton,
        )
        is_paper = self.problem.settings.stop == "paper"
        return UnderPaperRule(method, self.problem) if is_paper else method

    def parameters(self) -> dict[str, object]:
        problem = self.problem
        return {"alpha": problem.alpha, "beta": self._beta, "norm of S": problem.operator_norm}
