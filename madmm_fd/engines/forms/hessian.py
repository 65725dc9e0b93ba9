"""The second derivative of the reduced objective on one mesh, from assembled matrices.

A change δu moves the state by δy = E δu − K⁻¹ B δu, where E puts it into Dirichlet values and
B = F_u + K E. The Hessian is then R + G. The control's own part R is α M + J_uu, and G is what
goes through the state. G smooths, so a coarse mesh knows nearly all of it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.controls import FormControls
from madmm_fd.engines.forms.level import Level, SecondDerivatives
from madmm_fd.engines.forms.linear.operators import bordered, constrained
from madmm_fd.linear import matrices
from madmm_fd.linear.factorised import ArraySolver
from madmm_fd.linear.krylov_arrays import Map, Spectrum, conjugate_gradients, spectrum
from madmm_fd.linear.matrices import Operator, added, product, scaled, transpose
from madmm_fd.linear.saddle_point import SaddlePointSolver
from madmm_fd.options.chosen import Options

_MOST_CG_STEPS = 2000


class OwnPart:
    """R on one mesh, and conjugate gradients that it preconditions."""

    def __init__(self, level: Level, controls: FormControls, options: Options) -> None:
        self._controls, self._options = controls, options
        self.mass = scaled(level.layout.mass, controls.shares)
        self.in_objective = level.by_controls_twice(level.forms.J)
        self._in_objective = None if self.in_objective is None else Operator(self.in_objective)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return added(scaled(self.mass, self._controls.alphas), self.in_objective)

    def apply(self, change: Vector) -> Vector:
        image = self._controls.alphas * self._controls.mass(change)
        return image if self._in_objective is None else image + self._in_objective(change)

    def by_conjugate_gradients(
        self, hessian: Map, typical: float, diagonal: Vector, reduction: float
    ) -> Map:
        """(hessian + diagonal)⁻¹. `typical` is an eigenvalue of G, for where R has none."""
        controls, is_free = self._controls, np.isfinite(diagonal)
        diagonal = np.where(is_free, diagonal, 0.0)
        floor = 0.0 if controls.alpha else 1e-3 * typical * controls.lumped
        precondition = self._inverse(is_free, diagonal + floor)

        def apply(change: Vector) -> Vector:
            return is_free * (hessian(change) + diagonal * change)

        return lambda force: conjugate_gradients(
            controls.comm, apply, precondition, is_free * force, reduction, _MOST_CG_STEPS
        )

    def _inverse(self, is_free: np.ndarray, diagonal: Vector) -> Map:
        if self.in_objective is None:
            factors = is_free / (self._controls.alphas * self._controls.lumped + diagonal)
            return lambda force: factors * force
        whole = np.abs(matrices.diagonal_of(self.matrix) + diagonal)
        scale = is_free / np.sqrt(np.where(whole > 0, whole, 1.0))
        addition = matrices.diagonal_matrix(self._controls.comm, diagonal * scale**2 + ~is_free)
        matrix = added(scaled(self.matrix, scale, scale), addition)
        solver = ArraySolver(matrix, self._options, "control_coarse_")
        return lambda force: scale * solver.solve(scale * force)


class StatePart:
    """G on one mesh. `solve(rhs, transposed)` is with K, and `second` are the Lagrangian's."""

    def __init__(
        self, level: Level, second: SecondDerivatives, solve: Callable[[Vector, bool], Vector]
    ) -> None:
        self._level, self._solve, is_free = level, solve, level.dirichlet.is_free
        lifting = level.lifting()
        E = None if lifting is None else lifting.matrix
        B = added(level.control_matrix(), None if E is None else product(self._state_matrix, E))
        mixed = added(second.yu, product(second.yy, E))
        # The blocks of the optimality system in the free entries of y and p, and in u.
        self.B = scaled(B, is_free)
        self.yy, self.yu = scaled(second.yy, is_free, is_free), scaled(mixed, is_free)
        self.uu = added(second.uu, product(transpose(E), mixed), product(transpose(second.yu), E))
        self._B, self._yy, self._yu, self._uu = (
            None if block is None else Operator(block)
            for block in (self.B, self.yy, self.yu, self.uu)
        )
        diagonals = [matrices.diagonal_of(block) for block in (second.yy, self.uu) if block]
        #: Whether anything suggests that G has negative eigenvalues.
        self.may_be_concave = second.yu is not None or any(
            anywhere(level.comm, diagonal < 0) for diagonal in diagonals
        )

    @cached_property
    def _state_matrix(self) -> PETSc.Mat:
        return self._level.state_matrix()

    def apply(self, change: Vector) -> Vector:
        image = np.zeros_like(change) if self._uu is None else self._uu(change)
        if self._B is None:
            return image
        state = -self._solve(self._B(change), False)
        force = np.zeros_like(state) if self._yy is None else self._yy(state)
        if self._yu is not None:
            force += self._yu(change)
            image += self._yu.transposed(state)
        return image - self._B.transposed(self._solve(force, True))

    def factorised(self, own: PETSc.Mat, options: Options) -> "FactorisedHessian":
        """With `own` added."""
        state = bordered(self._level, constrained(self._level, self._state_matrix))
        return FactorisedHessian(state, self, added(own, self.uu), options)


class FactorisedHessian:
    """Solves with G + R + a diagonal, through the whole optimality system."""

    def __init__(self, K: PETSc.Mat, part: StatePart, R: PETSc.Mat, options: Options) -> None:
        self._comm = comm = K.comm.tompi4py()
        self._size, controls = K.getLocalSize()[0], R.getLocalSize()[0]
        self._diagonal: Vector | None = None
        B, yy, yu = part.B, part.yy, part.yu
        present = next((block for block in (B, yy, yu) if block is not None), None)
        if present is not None and present.getSize()[0] != K.getSize()[0]:
            entries = np.arange(present.getLocalSize()[0])
            padding = matrices.selection(comm, (self._size, entries.size), entries, entries)
            B, yu = product(padding, B), product(padding, yu)
            yy = product(padding, yy, transpose(padding))
        B = B or matrices.zero_matrix(comm, (self._size, controls))
        blocks = [[K, None, B], [yy, transpose(K), yu], [transpose(yu), transpose(B), R]]

        # Units in which K's entries are about 1, and its two couplings equally weak.
        rows, columns = matrices.equilibration(K)
        reach = Operator(matrices.with_entries(B, np.square)).transposed(rows**2)
        weights = 0 * columns if yy is None else np.abs(matrices.diagonal_of(yy)) * columns**2
        sums = [
            weights.sum(),
            (weights > 0).sum(),
            reach.sum(),
            np.abs(matrices.diagonal_of(R)).sum(),
        ]
        weight, count, all_reach, own = total(comm, sums)
        weight = weight / count if weight else own / (all_reach or 1.0) or 1.0
        weakness = min(np.sqrt(weight * all_reach / (own + weight * all_reach or 1.0)) or 1.0, 1e-2)
        balance = np.sqrt(weakness / weight)
        curvature = np.where(reach > 0, reach, all_reach / R.getSize()[0] or 1.0) / balance**2
        self._solver = SaddlePointSolver(
            blocks, columns * balance, rows / balance, curvature, options
        )

    def inverse(self, diagonal: Vector) -> Map:
        if self._diagonal is None or anywhere(self._comm, diagonal != self._diagonal):
            self._solver.set_diagonal(diagonal)
            self._diagonal = diagonal
        nothing = np.zeros(self._size)
        return lambda force: self._solver.solve(nothing, nothing, force).u


def spectrum_of(apply: Map, controls: FormControls, steps: int) -> Spectrum:
    """Relative to the mass matrix."""
    random = np.random.default_rng(controls.comm.rank).normal(0.5, 1, controls.lumped.size)

    def inverse_mass(dual: Vector) -> Vector:
        return controls.riesz(dual, 0 * dual, 1e-3)

    return spectrum(controls.comm, apply, inverse_mass, random * np.sqrt(controls.lumped), steps)
