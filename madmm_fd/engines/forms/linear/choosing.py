"""Which solver each mesh gets, and a stronger one when that fails."""

import logging
import warnings
from collections.abc import Callable
from functools import partial

import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.types import Parameters, Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.linear.algebraic import (
    ALGEBRAIC_BELOW,
    AlgebraicMultigrid,
    prepare_for_aggregation,
)
from madmm_fd.engines.forms.linear.blocks import BlockSolver, has_blocks
from madmm_fd.engines.forms.linear.configured import PREFIX, Choice, ConfiguredSolver
from madmm_fd.engines.forms.linear.direct import Factors
from madmm_fd.engines.forms.linear.krylov import KrylovSolver
from madmm_fd.engines.forms.linear.lagging import Lagging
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
# And up to this many, less than all the solves by algebraic multigrid, and by blocks of that.
ALGEBRAIC_FROM = {1: 20_000_000, 2: 30_000, 3: 5_000}
BLOCKS_FROM = {1: 20_000_000, 2: 500_000, 3: 20_000}
# The most unknowns of an algebraic coarse space that is factorised for a model.
_COARSE_SPACE = {1: 10_000, 2: 10_000, 3: 8_000}

GEOMETRIC, ALGEBRAIC, BLOCKS, DIRECT = "geometric", "algebraic", "blocks", "direct"


class StateSolvers:
    """For all meshes of a discretisation. They last for as long as K does."""

    def __init__(self, discretisation: Discretisation, options: Options, choice: Choice) -> None:
        self._discretisation, self._options, self._choice = discretisation, options, choice
        levels = discretisation.step_levels
        self.operators = [StateOperators(level) for level in levels]
        self._moves = not discretisation.structure.has_constant_jacobian
        self._solvers: dict[int, StateSolver] = {}
        self._direct: dict[int, Lagging[Factors]] = {}
        self._has_stalled, self.iterations = False, 0
        #: The coarsest mesh that is of use.
        self.first = next((i for i, level in enumerate(levels) if level.dofs), len(levels) - 1)
        if not self._moves:
            self.operators[-1].require_null_space()
            while self._is_singular(self.first):
                if not self.is_small(self.first) or levels[self.first].is_finest:
                    raise _singular_error()
                self.first += 1

    def solve(
        self, index: int, rhs: Vector, reduction: float, *, transposed: bool = False
    ) -> Solved:
        is_old, solver = index in self._solvers, self.solver(index)
        before = solver.iterations
        try:
            return solver.solve(rhs, reduction, transposed=transposed)
        except LinearSolveError:
            is_ours = solver is not self._direct.get(index)
            is_ours &= not isinstance(solver, ConfiguredSolver)
            is_stale = is_ours and is_old and self._moves
            if not is_stale and (self._has_stalled or not is_ours):
                raise
        finally:
            self.iterations += solver.iterations - before
        del self._solvers[index]
        if not is_stale:
            self._give_up_cycles(index)
        return self.solve(index, rhs, reduction, transposed=transposed)

    def solver(self, index: int) -> StateSolver:
        if index not in self._solvers:
            self._solvers[index] = self._chosen(index)
        return self._solvers[index]

    def direct(self, index: int) -> Lagging[Factors]:
        if index not in self._direct:
            operators = self.operators[index]
            is_own = operators.level.is_finest and not self._choice.is_complete
            is_own &= self._kind(index) != GEOMETRIC
            make = partial(Factors, operators, self._options, PREFIX if is_own else COARSE_PREFIX)
            self._direct[index] = Lagging(operators, make, self._moves)
        return self._direct[index]

    def coarse_space(self, index: int) -> tuple[PETSc.Mat, PETSc.Mat] | None:
        """Of algebraic multigrid, if that is the solver: its prolongation, and K there."""
        solver = self.solver(index)
        inner = solver.inner if isinstance(solver, Lagging) else None
        if not isinstance(inner, AlgebraicMultigrid) or self.operators[index].level.null_vectors:
            return None
        return inner.coarse_space(_COARSE_SPACE[self.operators[index].level.dimension])

    def is_small(self, index: int) -> bool:
        level = self.operators[index].level
        return level.dofs <= SMALL_DOFS[level.dimension]

    def release(self, index: int) -> None:
        """Frees a large mesh's solver once the walk has left it."""
        if not self.is_small(index):
            self._solvers.pop(index, None)
            self._direct.pop(index, None)

    def skip_below(self, index: int) -> None:
        self.first, self._solvers, self._direct, self._has_stalled = index, {}, {}, False

    def view(self, index: int, viewer: PETSc.Viewer) -> None:
        self.solver(index).view(viewer)

    def _is_singular(self, index: int) -> bool:
        """As far as the solver that it gets anyway can tell."""
        operators, kind = self.operators[index], self._kind(index)
        is_users = self._choice.is_complete and operators.level.is_finest
        if is_users and not self.is_small(index):
            return False
        operators.require_numbers()
        if kind == DIRECT:
            return self.direct(index).inner.is_singular()
        solver = self.solver(index)
        inner = solver.inner if isinstance(solver, Lagging) else None
        is_open = isinstance(inner, AlgebraicMultigrid) and not operators.level.null_vectors
        return is_open and inner is not None and inner.is_singular()

    def _give_up_cycles(self, index: int) -> None:
        self._has_stalled, self._solvers, level = True, {}, self.operators[index].level
        if level.comm.rank == 0:
            logging.getLogger("madmm_fd").info("multigrid contracts poorly; changing the solver")
        if self.solver(index) is self._direct.get(index) and index == self.first:
            if not self._moves and self.direct(index).inner.is_singular():
                raise _singular_error()

    def _kind(self, index: int) -> str:
        """Of our own solvers, the cheapest that suits the state's space."""
        level = self.operators[index].level
        if level.forms.previous is not None and can_factorise(level, times_larger=8):
            return DIRECT  # One factorisation serves many time steps.
        is_one_field = len(level.space) == 1 and not arrays.is_real(level.space)
        is_one_field &= level.space[0].ufl_element().sobolev_space in (ufl.H1, ufl.L2)
        if is_one_field and index > self.first and not level.null_vectors:
            return DIRECT if self.is_small(index) and not level.is_finest else GEOMETRIC
        if level.is_finest and self._choice.adjusts_factors:
            return DIRECT
        if is_one_field and level.dofs > ALGEBRAIC_FROM[level.dimension]:
            return ALGEBRAIC
        is_large = level.dofs > BLOCKS_FROM[level.dimension]
        return BLOCKS if is_large and has_blocks(level) else DIRECT

    def _chosen(self, index: int) -> StateSolver:
        operators, level = self.operators[index], self.operators[index].level
        kind = self._kind(index)
        if self._choice.is_complete:
            # Options and appctx are known to fit the finest mesh only.
            is_ours_slow = kind == DIRECT or self._has_stalled
            if level.is_finest or (is_ours_slow and not can_factorise(level, times_larger=8)):
                return ConfiguredSolver(operators, self._choice, self._moves)
        if kind == DIRECT:
            return self.direct(index)
        if self._has_stalled and level.is_finest and level.dofs > ALGEBRAIC_FROM[level.dimension]:
            instead = "a factorisation" if can_factorise(level) else "a slower Krylov method"
            warnings.warn(
                f"multigrid stalls on this state equation; going on with {instead}. To be faster, "
                "pass the solver of your forward solve, with state_pc_type",
                stacklevel=2,
            )
        if self._has_stalled and can_factorise(level):
            return self.direct(index)
        # A solver that the user chose may need a Firedrake solver round it.
        prefix = COARSE_PREFIX + "cycle_" if self._choice.is_complete else PREFIX
        make: Callable[[], KrylovSolver]
        if kind == GEOMETRIC:
            is_matrix_free = (level.is_finest or self._moves) and not self._has_stalled
            if is_matrix_free and operators.has_matrix_free_diagonal:
                return self._multigrid(index, prefix, is_matrix_free=True)
            make = partial(self._multigrid, index, prefix, is_matrix_free=False)
        else:
            maker = AlgebraicMultigrid if kind == ALGEBRAIC else BlockSolver
            make = partial(maker, operators, self._options, prefix, is_patient=self._has_stalled)
        return Lagging(operators, make, self._moves)

    def _multigrid(self, index: int, prefix: str, is_matrix_free: bool) -> Multigrid:
        small = [i for i in range(self.first, index) if self.is_small(i)]
        coarsest, own = max(small, default=self.first), self.operators[index]
        if self._moves:
            for operators in self.operators[coarsest:index]:
                operators.forget()
        matrices = [operators.assembled for operators in self.operators[coarsest:index]]
        matrices.append(own.matrix_free.matrix if is_matrix_free else own.assembled)
        transfers = self._discretisation.transfers[coarsest:index]
        prolongations = [transfer.corrections for transfer in transfers]

        changes: Parameters = {}
        if self._kind(coarsest) == ALGEBRAIC:
            prepare_for_aggregation(matrices[0], self.operators[coarsest].level, 0)
            changes.update(ALGEBRAIC_BELOW)
        if is_matrix_free and self._discretisation.structure.has_abrupt_jacobian:
            # The true residual decides, since an old cycle's can be small for a large error.
            changes["ksp_pc_side"] = "right"
        multigrid = Multigrid(
            matrices, prolongations, self._options, prefix, changes, is_patient=self._has_stalled
        )
        multigrid.look_for_jumps(own.level.dirichlet.is_free)
        return multigrid


def _singular_error() -> ValueError:
    return ValueError(
        "the state operator is singular: F and bcs do not determine the state. "
        "Add a boundary condition, or pass the nullspace"
    )
