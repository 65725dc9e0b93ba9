"""The second derivative of the reduced objective on one mesh, from assembled matrices.

A change δu moves the state by δy = E δu − K⁻¹ B δu, where E puts it into Dirichlet values and
B = F_u + K E. The Hessian is then R + G. The control's own part R is α M + J_uu, and the cost of
its rate. G is what goes through the state. G smooths, so a coarse mesh knows nearly all of it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.defaults import STATE_ALGEBRAIC
from madmm_fd.engines.forms.controls.costs import FormControls
from madmm_fd.engines.forms.system.derivatives import Derivatives, SecondDerivatives
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import Map, Spectrum, dense_operator, spectrum
from madmm_fd.linear.ksp import LU, ArraySolver
from madmm_fd.linear.matrices import Operator, added, product, scaled
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import MassMatrices, Models, Sizes


class OwnPart:
    """R on one mesh, and a preconditioner from it."""

    def __init__(self, here: Derivatives, controls: FormControls, options: Options) -> None:
        self._chain, self._controls, self._options = here.chain, controls, options
        self.in_objective = here.of_cost()
        #: Whether R is α M alone.
        self.is_plain = self.in_objective is None and controls.rate is None
        self._in_objective = None if self.in_objective is None else Operator(self.in_objective)
        self._last: tuple[np.ndarray, Vector, Map] | None = None

    @cached_property
    def mass(self) -> PETSc.Mat:
        return scaled(self._chain.controls.mass.matrix, self._controls.shares)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        rate = self._controls.rate and self._controls.rate.matrix
        return added(scaled(self.mass, self._controls.alphas), self.in_objective, rate)

    @property
    def is_like_mass(self) -> bool:
        """Whether R is like a mass matrix, with no cost of derivatives."""
        if self._in_objective is None or self._controls.rate is not None:
            return self.is_plain
        sums = self.apply(np.ones(self._controls.lumped.size))
        return not anywhere(self._controls.comm, sums < Models.like_mass * self._diagonal)

    @property
    def may_be_concave(self) -> bool:
        return self.in_objective is not None and self.in_objective.getDiagonal().min()[1] < 0

    def apply(self, change: Vector) -> Vector:
        image = self._controls.slope(change)
        return image if self._in_objective is None else image + self._in_objective(change)

    def preconditioner(self, diagonal: Vector, floor: Vector | float) -> Map:
        """About (R + diagonal)⁻¹. `floor` is a diagonal for where R has no curvature."""
        controls, is_free = self._controls, np.isfinite(diagonal)
        finite = np.where(is_free, diagonal, 0.0) + floor
        if self.in_objective is None and controls.rate is not None:
            return controls.rate.lumped_inverse(controls.alphas * controls.lumped + finite, is_free)
        if self.in_objective is None:
            factors = is_free / np.where(is_free, controls.alphas * controls.lumped + finite, 1.0)
            return lambda force: factors * force
        if self._last is None or not self._is_like_last(is_free, finite):
            self._last = is_free, finite, self._inverse(is_free, finite)
        was_free, _, inverse = self._last
        # Entries that have been freed since get Jacobi's method.
        is_new = is_free & ~was_free
        jacobi = is_new / np.where(is_new, np.abs(self._diagonal + finite), 1.0)
        return lambda force: is_free * inverse(is_free * force) + jacobi * force

    def _is_like_last(self, is_free: np.ndarray, diagonal: Vector) -> bool:
        """Whether the last preconditioner serves. Multigrid is too dear to renew for little."""
        assert self._last is not None
        was_free, before, _ = self._last
        slack, most = (Models.like_diagonal, Models.like_nodes) if self._is_large else (1, 0)
        differs = (diagonal > slack * before) | (before > slack * diagonal)
        counts = [(differs & is_free & was_free).sum(), (is_free != was_free).sum()]
        others, switched = total(self._controls.comm, counts)
        return not others and switched <= most

    @cached_property
    def _diagonal(self) -> Vector:
        return matrices.diagonal_of(self.matrix)

    @cached_property
    def _is_large(self) -> bool:
        size = total(self._controls.comm, self._controls.lumped.size)
        return size > Sizes.algebraic_cost[self._chain.step.dimension]

    def _inverse(self, is_free: np.ndarray, diagonal: Vector) -> Map:
        comm = self._controls.comm
        whole = np.abs(self._diagonal + diagonal)
        roots = np.sqrt(np.where(whole > 0, whole, 1.0))
        scale = is_free / roots
        addition = matrices.diagonal_matrix(comm, diagonal * scale**2 + ~is_free)
        matrix = added(scaled(self.matrix, scale, scale), addition)
        defaults = LU
        if total(comm, is_free.sum()) > Sizes.algebraic_cost[self._chain.step.dimension]:
            defaults = {**STATE_ALGEBRAIC, "ksp_type": "preonly"}
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            matrix.setNearNullSpace(matrices.null_space(matrix, [roots]))
        prefix = "control_coarse_" if defaults is LU else "control_coarse_cost_"
        solver = ArraySolver(matrix, self._options, prefix, defaults)
        return lambda force: scale * solver.solve(scale * force)


class StatePart:
    """G on one mesh. `solve(rhs, transposed)` is with K, and `second` are the Lagrangian's."""

    def __init__(
        self, here: Derivatives, second: SecondDerivatives, solve: Callable[[Vector, bool], Vector]
    ) -> None:
        self.here, self.chain, self.second, self._solve = here, here.chain, second, solve
        self._lifting = here.lifting
        self._written: Map | None = None
        #: B.
        self.loads = _loads(here)
        self._B, self._yy, self._yu, self._uu = (
            None if block is None else Operator(block)
            for block in (self.loads, second.yy, second.yu, second.uu)
        )
        diagonals = [matrices.diagonal_of(block) for block in (second.yy, second.uu) if block]
        #: Whether anything suggests that G has negative eigenvalues.
        self.may_be_concave = second.yu is not None or any(
            anywhere(here.chain.comm, diagonal < 0) for diagonal in diagonals
        )

    def state_change(self, change: Vector) -> Vector:
        state = np.zeros(self.chain.size) if self._lifting is None else self._lifting(change)
        return state if self._B is None else state - self._solve(self._B(change), False)

    def state_change_transposed(self, force: Vector) -> Vector:
        image = np.zeros(self.chain.controls.size)
        if self._lifting is not None:
            image += self._lifting.transposed(force)
        return image if self._B is None else image - self._B.transposed(self._solve(force, True))

    def write_out(self) -> None:
        """For a few controls, so that later products need no solves."""
        self._written = dense_operator(self.chain.comm, self.chain.controls.size, self.apply)

    def apply(self, change: Vector) -> Vector:
        if self._written is not None:
            return self._written(change)
        state = self.state_change(change)
        image = np.zeros_like(change) if self._uu is None else self._uu(change)
        force = np.zeros_like(state) if self._yy is None else self._yy(state)
        if self._yu is not None:
            force += self._yu(change)
            image += self._yu.transposed(state)
        return image + self.state_change_transposed(force)


def _loads(here: Derivatives) -> PETSc.Mat | None:
    through_boundary = here.lifting and product(here.state_matrix, here.lifting.matrix)
    return scaled(added(here.control_matrix, through_boundary), here.chain.is_free)


def spectrum_of(apply: Map, controls: FormControls, steps: int) -> Spectrum:
    """Relative to the mass matrix."""
    random = np.random.default_rng(controls.comm.rank).normal(0.5, 1, controls.lumped.size)

    def inverse_mass(dual: Vector) -> Vector:
        return controls.riesz(dual, 0 * dual, MassMatrices.rough)

    return spectrum(controls.comm, apply, inverse_mass, random * np.sqrt(controls.lumped), steps)
