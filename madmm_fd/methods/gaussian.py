"""The Gaussian whose precision is P + G, where G matters in few directions.

Lanczos finds those: G u = λ P u, with (u, P u) = 1. Along each the variance is 1/(1 + λ) of the
prior's, and in all others, the *rest*, it is the prior's own. The two are kept apart and added, so
nothing cancels, however much the data know.
"""

import numpy as np

from madmm_fd.base import interrupts, ticker
from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.posterior import Curvatures
from madmm_fd.linear.krylov_arrays import lanczos, spectrum
from madmm_fd.linear.matrices import first_index
from madmm_fd.tuning import Posteriors


class Directions:
    """Vectors u that are orthonormal in P, one in each row, and their duals P u."""

    def __init__(self, given: Curvatures, vectors: np.ndarray, duals: np.ndarray) -> None:
        self._given, self.vectors, self.duals = given, vectors, duals

    def joined(self, vectors: np.ndarray, duals: np.ndarray) -> "Directions":
        return Directions(
            self._given, np.vstack([self.vectors, vectors]), np.vstack([self.duals, duals])
        )

    def shares_of(self, forces: np.ndarray) -> np.ndarray:
        return total(self._given.comm, forces @ self.vectors.T)

    def rest_of(self, forces: np.ndarray) -> np.ndarray:
        """What moves the prior in other directions. One pass would leave its rounding errors."""
        for _ in range(2):
            forces = forces - self.shares_of(forces) @ self.duals
        return forces

    def response_to(self, rest: np.ndarray) -> np.ndarray:
        """The prior's. Where that is nearly flat, it magnifies the solve's rounding errors."""
        found = self._given.prior_covariance(rest)
        return found - total(self._given.comm, found @ self.duals.T) @ self.vectors

    def draws_of_rest(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.response_to(self.rest_of(self._given.prior_noise(random, count)))

    def spanning(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Further directions that span the prior's responses to these forces, and their duals."""
        responses = self.response_to(forces := self.rest_of(forces))
        squares, mixes = np.linalg.eigh(total(self._given.comm, responses @ forces.T))
        is_clear = squares > Posteriors.independent * squares[-1]
        mixes = (mixes[:, is_clear] / np.sqrt(squares[is_clear])).T
        return mixes @ responses, mixes @ forces


def _are_drowned(values: np.ndarray) -> np.ndarray:
    """Whether each is lost in the errors of the largest, where that could show."""
    level = Posteriors.graded * np.abs(values).max(initial=0)
    return (np.abs(values) < level) & (level > Posteriors.kept)


def _graded_eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As NumPy's, but the rounding errors of huge eigenvalues do not drown the small ones."""
    values, mixes = np.linalg.eigh(matrix)
    if (is_small := _are_drowned(values)).any():
        small = mixes[:, is_small]
        values[is_small], turn = _graded_eigenpairs(small.T @ matrix @ small)
        mixes[:, is_small] = small @ turn
    return values, mixes


class Gaussian:
    """`values` fall, and belong to the `directions`."""

    def __init__(self, given: Curvatures) -> None:
        self._given, self._comm, size = given, given.comm, given.weights.size
        self._random = np.random.default_rng(given.comm.rank)
        self._count = given.comm.allreduce(size)
        self._most = int(given.room / (Posteriors.bytes_an_entry * largest(given.comm, size)))
        self.directions = Directions(given, *np.empty((2, 0, size)))
        projected = np.empty((0, 0))
        while len(projected) < self._count:
            known, projected = len(projected), self._with_more_directions(projected)
            # One run finds one vector for each eigenvalue. A symmetry gives it more.
            new = np.abs(projected.diagonal()[known:]).max(initial=0)
            if new < Posteriors.kept:
                break
        values, mixes = _graded_eigenpairs(projected)
        self.values, mixes = values[::-1], mixes.T[::-1].copy()
        found = self.directions
        self.directions = Directions(given, mixes @ found.vectors, mixes @ found.duals)

    def _with_more_directions(self, projected: np.ndarray) -> np.ndarray:
        """A run of Lanczos on the rest. It takes and returns G in the directions."""
        given, old, known = self._given, self.directions, len(projected)
        couplings: list[Vector] = []
        if (steps := min(self._count - known, self._most - known, Posteriors.most_steps)) < 1:
            raise MemoryError(
                f"the data inform more than {known:,} directions, and no more fit in memory. "
                "Raise control_memory_limit if it is set, or use more ranks or a coarser mesh"
            )

        def of_data(vector: Vector) -> Vector:
            ticker.set_status(f"posterior, direction {known + len(couplings) + 1}")
            ticker.tick()
            interrupts.raise_pending(self._comm)
            image = given.of_data(vector)
            if not np.isfinite(total(self._comm, image.sum())):
                raise ValueError("the Hessian has NaN or infinite values at this result")
            couplings.append(old.shares_of(image))
            return project(image)

        def project(force: Vector) -> Vector:
            """Rounding errors are no new direction."""
            rest = old.rest_of(force)
            left, whole = total(self._comm, [own**2 @ (1 / given.weights) for own in (rest, force)])
            return rest * (left > Posteriors.cancelled**2 * whole)

        start, inverse = given.prior_noise(self._random, 1)[0], old.response_to
        found = lanczos(self._comm, of_data, inverse, start, steps, Posteriors.negligible, project)
        is_clear = ~_are_drowned(found.values)
        values, mixes = found.values[is_clear], found.mixes[is_clear]
        self.directions = old.joined(mixes @ found.basis, mixes @ found.dual_basis)
        across = mixes @ np.reshape(couplings, (len(couplings), known))
        return np.block([[projected, across.T], [across, np.diag(values)]])

    def open_direction(self) -> Vector | None:
        """One in which the precision is negative, or no more than the floor's, if there is any."""
        if self.values.min(initial=0) < Posteriors.flat - 1:
            return self.directions.vectors[-1]
        floor = self._given.floor
        inverse = (floor > 0) / np.where(floor > 0, floor, 1.0)
        start = np.sqrt(floor) * np.random.default_rng(self._comm.rank).normal(size=floor.size)

        def share(change: Vector) -> Vector:
            return floor * self.covariance(floor * change)

        found = spectrum(self._comm, share, lambda dual: inverse * dual, start, Posteriors.for_flat)
        return self.covariance(start) if found.highest > Posteriors.of_floor else None

    def covariance(self, force: Vector) -> Vector:
        known = self.directions
        informed = (known.shares_of(force) / (1 + self.values)) @ known.vectors
        return informed + known.response_to(known.rest_of(force))

    def variance_of(self, slope: Vector) -> float:
        """Of a linear functional."""
        known, rest = self.directions, self.directions.rest_of(slope)
        of_rest = max(total(self._comm, rest @ known.response_to(rest)), 0.0)
        return of_rest + float(known.shares_of(slope) ** 2 @ (1 / (1 + self.values)))

    def draw(self, random: np.random.Generator) -> Vector:
        """With a mean of zero. The noise's shares along the directions are independent of its
        rest, and have the variance 1."""
        known, noise = self.directions, self._given.prior_noise(random, 1)[0]
        informed = (known.shares_of(noise) / np.sqrt(1 + self.values)) @ known.vectors
        return informed + known.response_to(known.rest_of(noise))

    def variances(self) -> tuple[Vector, Vector]:
        """At each entry: the prior's, and this one's."""
        vectors = self.directions.vectors
        before = np.einsum("ij,ij->j", vectors, vectors)
        after = np.einsum("ij,ij,i->j", vectors, vectors, 1 / (1 + self.values))
        is_few = self._count <= Posteriors.few_entries
        rest = self._rest_by_columns() if is_few else self._rest_by_draws(after)
        return before + rest, after + rest

    def _rest_by_columns(self) -> Vector:
        size, batch, known = self._given.weights.size, Posteriors.batch, self.directions
        first, whole = first_index(self._comm, size), np.zeros(size)
        for start in range(0, self._count, batch):
            self._show(start / self._count)
            units = np.eye(min(batch, self._count - start), size, start - first)
            whole += (units * known.response_to(known.rest_of(units))).sum(axis=0)
        return np.maximum(whole, 0.0)

    def _rest_by_draws(self, informed: Vector) -> Vector:
        """A smooth prior has nearly all of its variance in a few more directions, which are taken
        exactly. Only what is left then is sampled, for as long as its error could show."""
        known, batch = self.directions, Posteriors.batch
        exact, needed = np.zeros(informed.size), np.inf
        while True:
            draws = known.draws_of_rest(self._random, batch)
            squares, count = (draws**2).sum(axis=0), batch
            before, needed = needed, self._draws_needed(squares / count, informed + exact)
            is_gaining = needed < Posteriors.gain * before and needed > 2 * batch
            if not is_gaining or len(known.vectors) + 2 * batch > self._most:
                break
            self._show(0.0)
            vectors, duals = known.spanning(self._given.weights * draws)
            known, exact = known.joined(vectors, duals), exact + (vectors**2).sum(axis=0)
        if needed > self._count:
            return self._rest_by_columns()
        while count < needed:
            self._show(count / needed)
            squares += (known.draws_of_rest(self._random, batch) ** 2).sum(axis=0)
            count += batch
            needed = self._draws_needed(squares / count, informed + exact)
        return exact + squares / count

    def _draws_needed(self, sampled: Vector, exact: Vector) -> float:
        """n draws leave a relative error of about 1/√(2n) in a standard deviation."""
        share = largest(self._comm, sampled / np.maximum(sampled + exact, np.finfo(float).tiny))
        return (Posteriors.deviations * share / Posteriors.sampling_error) ** 2 / 2

    def _show(self, share: float) -> None:
        ticker.set_status(f"posterior, standard deviation, {share:.0%}")
        ticker.tick()
        interrupts.raise_pending(self._comm)
