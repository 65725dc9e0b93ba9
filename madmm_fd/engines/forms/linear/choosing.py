"""Which solver each mesh gets, and a stronger one when that fails."""

import logging
import warnings
from collections.abc import Callable
from functools import partial

import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.linear.aggregation import aggregated, aggregates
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
from madmm_fd.engines.forms.linear.points import CoarsePoints
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.linear.matrices import scaled
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Sizes

#: The prefix of the factorisations that serve models, and meshes that only supply a start.
COARSE_PREFIX = "control_coarse_"

GEOMETRIC, ALGEBRAIC, BLOCKS, DIRECT = "geometric", "algebraic", "blocks", "direct"


class Linearisation:
    """K on one mesh at one point. It follows the point's arrays as they change."""

    def __init__(self, solvers: "SolverSupply", index: int, point: Point) -> None:
        self._solvers, self._index, self._point = solvers, index, point

    def _operators(self) -> StateOperators:
        operators = self._solvers.operators[self._index]
        if self._solvers.is_renewed:
            self._solvers.renew(self._index, self._point)
        if not self._solvers.structure.has_constant_jacobian:
            return operators.linearise(self._point)
        operators.step.clock.announce(self._point.index)
        return operators

    def apply(self, values: Vector) -> Vector:
        return self._operators().matrix_free(values)

    def quick_transposed(self, values: Vector) -> Vector | None:
        """Kᵀ values at the free entries, if a solver has this very matrix. It is far quicker than
        the form."""
        if not (self._solvers.structure.has_constant_jacobian or self._solvers.is_renewed):
            return None
        operators = self._operators()
        return operators.product.transposed(values) if operators.is_assembled else None

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        self._operators()
        return self._solvers.solve(self._index, self._point.index, rhs, reduction, transposed)

    def require_null_space(self) -> None:
        self._operators().require_null_space()

    def require_same_type(self) -> None:
        """A step to a negative conductivity can lower the objective, but it has jumped a pole."""
        operators, solvers = self._operators(), self._solvers
        is_negative = anywhere(operators.step.comm, operators.diagonal() < 0)
        if solvers.is_elliptic is None:
            solvers.is_elliptic = not is_negative
        if is_negative and solvers.is_elliptic:
            raise StateEquationError("a coefficient has made the state operator indefinite")

    def coarse_space(self, most: int) -> tuple[PETSc.Mat, PETSc.Mat | None] | None:
        """A prolongation from at most so many unknowns, and K there if that is at hand."""
        step, solver = self._operators().step, self._solvers.solver(self._index, self._point.index)
        inner = solver.inner if isinstance(solver, Lagging) else None
        if step.null_vectors:
            return None
        if step.clock.links == 1:
            return inner.coarse_space(most) if isinstance(inner, AlgebraicMultigrid) else None
        prolongation = aggregated(self._operators(), most, self._solvers.options)
        return None if prolongation is None else (prolongation, None)

    def prolongations(self) -> list[PETSc.Mat]:
        """From coarse to fine, down to a space that is quick to factorise."""
        return self._solvers.prolongations(self._index)


class SolverSupply:
    """For all meshes of a discretisation. They last for as long as K does."""

    def __init__(self, discretisation: Discretisation, options: Options, choice: Choice) -> None:
        self._discretisation, self.options, self.choice = discretisation, options, choice
        self.structure, self.points = discretisation.structure, CoarsePoints(discretisation)
        steps = [chain.step for chain in discretisation.chains]
        self.operators = [StateOperators(step) for step in steps]
        self._moves = not discretisation.structure.has_constant_jacobian
        #: Whether K follows only controls that many links share. Then a solver is set up anew for
        #: each of their values, and otherwise an old one serves for as long as it can.
        self.is_renewed = (
            self._moves and self.structure.has_one_jacobian and steps[0].clock.links > 1
        )
        self._lags = self._moves and not self.is_renewed
        self._set_up_for: dict[int, Vector] = {}
        self._solvers: dict[int, StateSolver] = {}
        self._direct: dict[int, Lagging[Factors]] = {}
        self._has_stalled, self.iterations = False, 0
        #: Whether K's diagonal had no negative entry at the start.
        self.is_elliptic: bool | None = None
        #: The coarsest mesh that is of use.
        self.first = next((i for i, step in enumerate(steps) if step.dofs), len(steps) - 1)
        if not self._moves:
            self.operators[-1].require_null_space()
            while self._is_singular(self.first):
                if not self.is_small(self.first) or steps[self.first].is_finest:
                    raise _singular_error()
                self.first += 1

    def at(self, index: int, point: Point) -> Linearisation:
        return Linearisation(self, index, point)

    def solve(
        self, index: int, link: int, rhs: Vector, reduction: float, transposed: bool
    ) -> Solved:
        """For a Linearisation, which has set the point."""
        is_old, solver = index in self._solvers, self.solver(index, link)
        before = solver.iterations
        try:
            return solver.solve(rhs, reduction, transposed=transposed)
        except LinearSolveError:
            is_ours = solver is not self._direct.get(index)
            is_ours &= not isinstance(solver, ConfiguredSolver)
            is_stale = is_ours and is_old and self._lags
            if not is_stale and (self._has_stalled or not is_ours):
                raise
        finally:
            self.iterations += solver.iterations - before
        del self._solvers[index]
        if not is_stale:
            self._give_up_cycles(index, link)
        return self.solve(index, link, rhs, reduction, transposed)

    def renew(self, index: int, point: Point) -> None:
        operators = self.operators[index]
        step = operators.step
        shared = point.control[step.layout.varying * (step.clock.steps > 1) :]
        if index not in self._set_up_for or anywhere(step.comm, shared != self._set_up_for[index]):
            self._set_up_for[index] = shared.copy()
            self._solvers.pop(index, None)
            self._direct.pop(index, None)
            operators.forget()

    def solver(self, index: int, link: int = 0) -> StateSolver:
        """If a cycle has to be made, its coarser meshes are linearised in this link."""
        if index not in self._solvers:
            self._solvers[index] = self._chosen(index, link)
        return self._solvers[index]

    def direct(self, index: int) -> Lagging[Factors]:
        if index not in self._direct:
            operators = self.operators[index]
            is_own = operators.step.is_finest and not self.choice.is_complete
            is_own &= self._kind(index) != GEOMETRIC
            make = partial(Factors, operators, self.options, PREFIX if is_own else COARSE_PREFIX)
            self._direct[index] = Lagging(operators, make, self._lags)
        return self._direct[index]

    def is_small(self, index: int) -> bool:
        step = self.operators[index].step
        return step.dofs <= Sizes.small[step.dimension]

    def prolongations(self, index: int) -> list[PETSc.Mat]:
        """The hierarchy's, and below those by aggregation. They leave out fixed entries."""
        step = self.operators[index].step
        most = Sizes.cycle_down_to[step.dimension] / step.clock.links
        found: list[PETSc.Mat] = []
        while index > self.first and (not found or self.operators[index].step.dofs > most):
            index -= 1
            found.insert(0, self._discretisation.transfers[index].corrections)
        coarsest = self.operators[index].step
        if coarsest.dofs <= most:
            return found
        below = aggregates(coarsest, 0, most, self.options)[1]
        return [
            *below[:0:-1],
            *(scaled(own, coarsest.dirichlet.is_free) for own in below[:1]),
            *found,
        ]

    def release(self, index: int) -> None:
        """Frees a large mesh's solver once the walk has left it."""
        if not self.is_small(index):
            self._solvers.pop(index, None)
            self._direct.pop(index, None)

    def skip_below(self, index: int) -> None:
        if index > self.first:
            self.first, self._solvers, self._direct, self._has_stalled = index, {}, {}, False
        self.is_elliptic = None

    def view(self, index: int, viewer: PETSc.Viewer) -> None:
        self.solver(index).view(viewer)

    def _is_singular(self, index: int) -> bool:
        """As far as the solver that it gets anyway can tell."""
        operators, kind = self.operators[index], self._kind(index)
        is_users = self.choice.is_complete and operators.step.is_finest
        if is_users and not self.is_small(index):
            return False
        operators.require_numbers()
        if kind == DIRECT:
            return self.direct(index).inner.is_singular()
        solver = self.solver(index)
        inner = solver.inner if isinstance(solver, Lagging) else None
        is_open = isinstance(inner, AlgebraicMultigrid) and not operators.step.null_vectors
        return is_open and inner is not None and inner.is_singular()

    def _give_up_cycles(self, index: int, link: int) -> None:
        self._has_stalled, self._solvers, step = True, {}, self.operators[index].step
        if step.comm.rank == 0:
            logging.getLogger("madmm_fd").info("multigrid contracts poorly; changing the solver")
        if self.solver(index, link) is self._direct.get(index) and index == self.first:
            if not self._moves and self.direct(index).inner.is_singular():
                raise _singular_error()

    def _kind(self, index: int) -> str:
        """Of our own solvers, the cheapest that suits the state's space."""
        step = self.operators[index].step
        if step.forms.previous is not None and can_factorise(step, Sizes.kept_share):
            return DIRECT  # One factorisation serves many time steps.
        is_one_field = len(step.space) == 1 and not arrays.is_real(step.space)
        is_one_field &= step.space[0].ufl_element().sobolev_space in (ufl.H1, ufl.L2)
        if is_one_field and index > self.first and not step.null_vectors:
            return DIRECT if self.is_small(index) and not step.is_finest else GEOMETRIC
        if step.is_finest and self.choice.adjusts_factors:
            return DIRECT
        if is_one_field and step.dofs > Sizes.algebraic[step.dimension]:
            return ALGEBRAIC
        is_large = step.dofs > Sizes.blocks[step.dimension]
        return BLOCKS if is_large and has_blocks(step) else DIRECT

    def _chosen(self, index: int, link: int) -> StateSolver:
        operators, step = self.operators[index], self.operators[index].step
        kind = self._kind(index)
        if self.choice.is_complete:
            # Options and appctx are known to fit the finest mesh only.
            is_ours_slow = kind == DIRECT or self._has_stalled
            if step.is_finest or (is_ours_slow and not can_factorise(step, Sizes.kept_share)):
                return ConfiguredSolver(operators, self.choice, self._moves)
        if kind == DIRECT:
            return self.direct(index)
        if self._has_stalled and step.is_finest and step.dofs > Sizes.algebraic[step.dimension]:
            instead = "a factorisation" if can_factorise(step) else "a slower Krylov method"
            warnings.warn(
                f"multigrid stalls on this state equation; going on with {instead}. To be faster, "
                "pass the solver of your forward solve, with state_pc_type",
                stacklevel=2,
            )
        if self._has_stalled and can_factorise(step):
            return self.direct(index)
        # A solver that the user chose may need a Firedrake solver round it.
        prefix = COARSE_PREFIX + "cycle_" if self.choice.is_complete else PREFIX
        make: Callable[[], KrylovSolver]
        if kind == GEOMETRIC:
            is_matrix_free = (step.is_finest or self._moves) and not self._has_stalled
            is_matrix_free &= step.clock.links == 1 or self._lags
            # With rows at every node, the model has assembled far more already.
            is_matrix_free &= not self._discretisation.has_many_rows
            if is_matrix_free and operators.has_matrix_free_diagonal:
                return self._multigrid(index, link, prefix, is_matrix_free=True)
            make = partial(self._multigrid, index, link, prefix, is_matrix_free=False)
        else:
            maker = AlgebraicMultigrid if kind == ALGEBRAIC else BlockSolver
            make = partial(maker, operators, self.options, prefix, is_patient=self._has_stalled)
        return Lagging(operators, make, self._lags)

    def _multigrid(self, index: int, link: int, prefix: str, is_matrix_free: bool) -> Multigrid:
        small = [i for i in range(self.first, index) if self.is_small(i)]
        coarsest, own = max(small, default=self.first), self.operators[index]
        if self._moves:
            for coarser in range(coarsest, index):
                self.operators[coarser].linearise(self.points.in_link(coarser, link)).forget()
                self._set_up_for.pop(coarser, None)
        matrices = [operators.assembled for operators in self.operators[coarsest:index]]
        matrices.append(own.matrix_free.matrix if is_matrix_free else own.assembled)
        transfers = self._discretisation.transfers[coarsest:index]
        prolongations = [transfer.corrections for transfer in transfers]

        changes: Parameters = {}
        if self._kind(coarsest) == ALGEBRAIC:
            prepare_for_aggregation(matrices[0], self.operators[coarsest].step, 0)
            changes.update(ALGEBRAIC_BELOW)
        if is_matrix_free and self._discretisation.structure.has_abrupt_jacobian:
            # The true residual decides, since an old cycle's can be small for a large error.
            changes["ksp_pc_side"] = "right"
        multigrid = Multigrid(
            matrices, prolongations, self.options, prefix, changes, is_patient=self._has_stalled
        )
        multigrid.look_for_jumps(own.step.dirichlet.is_free)
        return multigrid


def _singular_error() -> ValueError:
    return ValueError(
        "the state operator is singular: F and bcs do not determine the state. "
        "Add a boundary condition, or pass the nullspace"
    )
