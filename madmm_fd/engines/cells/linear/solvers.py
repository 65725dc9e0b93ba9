"""The linear solvers of all meshes, which last for as long as the differential operator does."""

from madmm_fd.engines.cells.discretisation import CellDiscretisation
from madmm_fd.engines.cells.linear.configuration import Configuration
from madmm_fd.engines.cells.linear.krylov import StateAdjointSolver
from madmm_fd.engines.cells.linear.multigrid import Strength
from madmm_fd.engines.cells.linear.norm import solution_operator_norm
from madmm_fd.tuning import Sizes


class CellSolvers:
    def __init__(self, discretisation: CellDiscretisation, configuration: Configuration) -> None:
        self.discretisation, self._configuration = discretisation, configuration
        self.options, self._levels = configuration.options, discretisation.levels
        self.operator_norm = solution_operator_norm(discretisation, self.options)
        self._solvers: dict[tuple[int, bool], StateAdjointSolver] = {}

    @property
    def is_stale(self) -> bool:
        return self._levels is not self.discretisation.levels

    def coupled(self, index: int, for_newton: bool) -> StateAdjointSolver:
        if (index, for_newton) not in self._solvers:
            strength = self._strength_needed(index)
            self._solvers = {
                key: solver
                for key, solver in self._solvers.items()
                if solver.index >= index or solver.level.cells.global_size <= Sizes.kept_vertices
            }
            self._solvers[index, for_newton] = StateAdjointSolver(
                self.discretisation, index, self._configuration, for_newton, strength
            )
        return self._solvers[index, for_newton]

    def _strength_needed(self, index: int) -> Strength:
        """Meshes that share multigrid's coarsest one have the same trouble with it."""
        strengths = [
            solver.strength
            for solver in self._solvers.values()
            if solver.index == index
            or (solver.index < index and solver.level.cells.global_size > Sizes.coarsest_vertices)
        ]
        return max(strengths, default=Strength.CONFIGURED)
