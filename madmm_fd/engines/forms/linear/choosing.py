"""Which solver each mesh gets, and a stronger one when that fails."""

import logging
import warnings

import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.linear.configured import PREFIX, Choice, ConfiguredSolver
from madmm_fd.engines.forms.linear.direct import DirectSolver
from madmm_fd.engines.forms.linear.multigrid import Multigrid
from madmm_fd.engines.forms.linear.operators import (
    Solved,
    StateOperators,
    StateSolver,
    can_factorise,
)
from madmm_fd.options.chosen import Options

#: The prefix of the factorisations that serve models, and meshes that only supply a start.
COARSE_PREFIX = "control_coarse_"
# Up to this many unknowns a factorisation costs less than a cycle's overhead, by dimension.
SMALL_DOFS = {1: 20_000, 2: 5_000, 3: 2_500}


class StateSolvers:
    """For all meshes of a discretisation. They last for as long as K does."""

    def __init__(self, discretisation: Discretisation, options: Options, choice: Choice) -> None:
        self._discretisation, self._options, self._choice = discretisation, options, choice
        self.operators = [StateOperators(level) for level in discretisation.step_levels]
        self._moves = not discretisation.structure.has_constant_jacobian
        self._solvers: dict[int, StateSolver] = {}
        self._direct: dict[int, DirectSolver] = {}
        self._multigrid_failed = False
        #: The coarsest mesh on which K is regular.
        self.first = 0
        self.iterations = 0

    def solve(
        self, index: int, rhs: Vector, reduction: float, *, transposed: bool = False
    ) -> Solved:
        solver = self.solver(index)
        before = solver.iterations
        try:
            return solver.solve(rhs, reduction, transposed=transposed)
        except LinearSolveError:
            if not isinstance(solver, Multigrid) or self._multigrid_failed:
                raise
        finally:
            self.iterations += solver.iterations - before
        self._multigrid_failed = True
        self._solvers = {i: s for i, s in self._solvers.items() if not isinstance(s, Multigrid)}
        if self.operators[index].level.comm.rank == 0:
            logging.getLogger("madmm_fd").info("multigrid contracts poorly; changing the solver")
        return self.solve(index, rhs, reduction, transposed=transposed)

    def solver(self, index: int) -> StateSolver:
        if index not in self._solvers:
            self._solvers[index] = self._chosen(index)
        return self._solvers[index]

    def direct(self, index: int) -> DirectSolver:
        if index not in self._direct:
            is_own = self.operators[index].level.is_finest and not self._choice.is_complete
            is_step = self._discretisation.statement.stepping is not None
            is_own &= is_step or not self._suits_multigrid(index)
            prefix = PREFIX if is_own else COARSE_PREFIX
            self._direct[index] = DirectSolver(
                self.operators[index], self._options, prefix, self._moves
            )
        return self._direct[index]

    def is_small(self, index: int) -> bool:
        level = self.operators[index].level
        return level.dofs <= SMALL_DOFS[level.forms.mesh.topological_dimension]

    def release(self, index: int) -> None:
        """Frees a large mesh's solver once the walk has left it."""
        if not self.is_small(index):
            self._solvers.pop(index, None)
            self._direct.pop(index, None)

    def view(self, index: int, viewer: PETSc.Viewer) -> None:
        self.solver(index).view(viewer)

    def _chosen(self, index: int) -> StateSolver:
        operators, level = self.operators[index], self.operators[index].level
        suits_multigrid = self._suits_multigrid(index)
        if self._choice.is_complete:
            # Options and appctx are known to fit the finest mesh only.
            is_ours_slow = not suits_multigrid or self._multigrid_failed
            if level.is_finest or (is_ours_slow and not can_factorise(level, times_larger=8)):
                return ConfiguredSolver(operators, self._choice, self._moves)
        is_cheap = self.is_small(index) and not level.is_finest
        if level.forms.previous is not None:
            # One factorisation serves many time steps.
            is_cheap = can_factorise(level, times_larger=8)
        if not suits_multigrid or is_cheap:
            return self.direct(index)
        if not self._multigrid_failed:
            return self._multigrid(index)
        if can_factorise(level):
            return self.direct(index)
        warnings.warn(
            "geometric multigrid stalls on this state equation, which is too large to factorise; "
            "going on with a slower Krylov method. Pass your own solver in the state_ options",
            stacklevel=2,
        )
        return self._multigrid(index, is_patient=True)

    def _suits_multigrid(self, index: int) -> bool:
        """Point smoothers are for one field in H¹ or L², and the coarse solve has no border."""
        level = self.operators[index].level
        if index <= self.first or len(level.space) > 1 or level.null_vectors:
            return False
        return level.space.ufl_element().sobolev_space in (ufl.H1, ufl.L2)

    def _multigrid(self, index: int, is_patient: bool = False) -> Multigrid:
        small = [i for i in range(self.first, index) if self.is_small(i)]
        coarsest, own = max(small, default=self.first), self.operators[index]
        if self._moves:
            for operators in self.operators[coarsest : index + 1]:
                operators.forget()
        matrices = [operators.assembled for operators in self.operators[coarsest:index]]
        is_matrix_free = (own.level.is_finest or self._moves) and not is_patient
        is_matrix_free &= own.has_matrix_free_diagonal
        matrices.append(own.matrix_free.matrix if is_matrix_free else own.assembled)
        transfers = self._discretisation.transfers[coarsest:index]
        prolongations = [transfer.corrections for transfer in transfers]
        # A solver that the user chose may need a Firedrake solver round it.
        prefix = COARSE_PREFIX + "cycle_" if self._choice.is_complete else PREFIX
        multigrid = Multigrid(matrices, prolongations, self._options, prefix, is_patient=is_patient)
        multigrid.look_for_jumps(own.level.dirichlet.is_free)
        return multigrid
