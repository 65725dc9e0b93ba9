"""All of the controls' own curvature, R + C⁻¹, and exact solves with it.

A Matérn field's C⁻¹ is a differential operator of order eight or more. Written out, it would be
all rounding errors, so a solve goes through one factor of second order after another.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.controls.vector import ControlVector
from madmm_fd.engines.forms.curvature.hessian import OwnPart
from madmm_fd.engines.forms.priors.covariances import SparseCovariance
from madmm_fd.engines.forms.priors.term import OnePrior, PriorTerm
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear import definite, matrices
from madmm_fd.linear.krylov_arrays import Map, restricted_inverse
from madmm_fd.linear.ksp import LU
from madmm_fd.linear.matrices import added, product, scaled, transpose
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Priors

#: It takes one vector, or an array with one in each row.
Inverse = Callable[[np.ndarray], np.ndarray]


def typical_curvatures(vector: ControlVector, blocks: list[int], data: Map) -> dict[int, float]:
    """Of the data, for each of these blocks. 1 stands in where it is zero."""
    probe, found = np.random.default_rng(vector.comm.rank).normal(1, 1, vector.size), {}
    for block in blocks:
        own = probe * (vector.in_block == block)
        energy, square = total(vector.comm, [own @ data(own), own**2 @ vector.lumped])
        found[block] = abs(energy) / square or 1.0
    return found


class Precision:
    """R may be singular. Then it gets a tiny diagonal, `floor`, which the data far outweigh.

    `curvatures` gives those of the data for a list of blocks.
    """

    def __init__(
        self,
        chain: Chain,
        own: OwnPart,
        term: PriorTerm | None,
        curvatures: Callable[[list[int]], dict[int, float]],
        options: Options,
    ) -> None:
        vector, self._comm, self._options = chain.controls, chain.comm, options
        self._own, self._term, self._dimension = own, term, chain.step.dimension
        self.priors: list[OnePrior] = [] if term is None else term.priors
        self.is_covered = np.zeros(vector.size, dtype=bool) if term is None else term.covers
        diagonal = np.abs(matrices.diagonal_of(own.matrix))
        #: The entries where R has any curvature.
        self.has_cost = diagonal > 0
        self.floor = Priors.floor * diagonal * (not own.is_plain)
        is_bare = ~self.has_cost & ~self.is_covered
        counts = np.bincount(vector.in_block, is_bare, minlength=vector.block_count)
        bare_blocks = np.flatnonzero(total(self._comm, counts)).tolist()
        for block, curvature in curvatures(bare_blocks).items():
            places = is_bare & (vector.in_block == block)
            self.floor[places] = Priors.floor_of_data * curvature * vector.lumped[places]

    def apply(self, change: Vector) -> Vector:
        image = self._own.apply(change) + self.floor * change
        return image if self._term is None else image + self._term.precision(change)

    def own_matrix(self, diagonal: Vector) -> PETSc.Mat:
        """R with its floor and a diagonal. Where that is infinite, it has the identity's rows."""
        is_free = np.isfinite(diagonal)
        addition = np.where(is_free, diagonal + self.floor, 1.0)
        return added(
            scaled(self._own.matrix, is_free, is_free),
            matrices.diagonal_matrix(self._comm, addition),
        )

    def inverse(self, diagonal: Vector) -> Inverse:
        """With a diagonal added. Where that is infinite, it gives 0."""
        if not anywhere(self._comm, self.is_covered & (self.has_cost | (diagonal != 0))):
            return self._side_by_side(diagonal)
        sparse = [own.covariance.sparse for own in self.priors]
        if None not in sparse:
            return self._as_one_system(diagonal, [own for own in sparse if own is not None])
        near, is_free = self._side_by_side(diagonal), np.isfinite(diagonal)
        solve = restricted_inverse(
            self._comm, self.apply, lambda force: is_free * near(force), diagonal, Priors.iterated
        )
        return lambda rows: solve(rows) if rows.ndim == 1 else np.array([*map(solve, rows)])

    def _side_by_side(self, diagonal: Vector) -> Inverse:
        """Each prior alone, and R at the other entries."""
        diagonal, others = np.where(self.is_covered, np.inf, diagonal), None
        if anywhere(self._comm, is_free := np.isfinite(diagonal)):
            matrix, is_like_mass = self.own_matrix(diagonal), self._own.is_plain
            others = definite.inverse_of(
                matrix,
                self._dimension,
                self._options,
                is_like_mass=is_like_mass,
                is_in_batches=True,
            )

        def solve(forces: np.ndarray) -> np.ndarray:
            found = np.zeros(forces.shape) if others is None else others(is_free * forces)
            for own in self.priors:
                found[..., own.places] = own.covariance.action(forces[..., own.places])
            return found

        return solve

    def _as_one_system(self, diagonal: Vector, covariances: list[SparseCovariance]) -> Inverse:
        """Each power of M⁻¹ K that C⁻¹ passes through is one more unknown."""
        is_free, size = np.isfinite(diagonal), diagonal.size
        count = 1 + sum(own.order - 1 for own in covariances)
        table: list[list[PETSc.Mat | None]] = [[None] * count for _ in range(count)]
        table[0][0], last = self.own_matrix(diagonal), 0
        for prior, own in zip(self.priors, covariances):
            places = prior.places
            pick = matrices.selection(
                self._comm, (places.size, size), np.arange(places.size), places
            )
            pick = scaled(pick, 1.0, is_free)
            column, times_K = 0, product(own.K, pick)
            for _ in range(own.order - 1):
                last += 1
                table[last][column], table[last][last] = times_K, scaled(own.M, -1.0)
                column, times_K = last, own.K
            back = scaled(product(transpose(pick), times_K), 1 / own.variance)
            table[0][column] = added(table[0][column], back)
        system = matrices.stacked(table)
        rows, columns = matrices.equilibration(system)
        prefix = definite.PREFIX + "direct_"
        inverse = definite.ExactInverse(scaled(system, rows, columns), self._options, prefix, LU)

        def solve(forces: np.ndarray) -> np.ndarray:
            padded = np.zeros((*forces.shape[:-1], rows.size))
            padded[..., :size] = is_free * forces
            return is_free * (columns * inverse(rows * padded))[..., :size]

        return solve

    def noise(self) -> definite.Noise | None:
        """Forces that have it as their covariance, or None if R is not convex."""
        comm, size = self._comm, self.floor.size
        is_own, own_noise = self.has_cost | (self.floor > 0), None
        if anywhere(comm, is_own):
            matrix = self.own_matrix(np.where(is_own, 0.0, np.inf))
            by = definite.noise_by_polynomial if self._own.is_plain else definite.noise_by_factors
            own_noise = by(matrix)
            if own_noise is None:
                return None

        def noise(random: np.random.Generator, count: int) -> np.ndarray:
            forces = np.zeros((count, size))
            if own_noise is not None:
                forces += is_own * own_noise(random, count)
            for own in self.priors:
                forces[:, own.places] += own.covariance.noise(random, count)
            return forces

        return noise
