"""A model of the Hessian that learns from each step.

A step s and the change y that it makes in the true gradient give one true product, y = j″ s. An
update makes the model H agree with it, and keeps H convex:

- If H knows nothing of the state, it is too soft, by r = y − H s. The symmetric update of rank one
  adds r rᵀ/(s, r). It keeps all earlier products, as conjugate gradients do.
- Otherwise the BFGS update adds y yᵀ/(s, y), and takes H s (H s)ᵀ/(s, H s) away.
"""

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.reduced import Hessian, ReducedControls
from madmm_fd.linear.krylov_arrays import Map, lanczos
from madmm_fd.methods.hessian import ApproximateHessian
from madmm_fd.tuning import Learning, MassMatrices


class GrowingRows:
    """A growing list of vectors, kept as the rows of one array."""

    def __init__(self, size: int) -> None:
        # The system provides a page only once it is written.
        self._array, self.count = np.empty((2, size)), 0

    @property
    def all(self) -> np.ndarray:
        return self._array[: self.count]

    def append(self, vector: Vector) -> None:
        if self.count == len(self._array):
            larger = np.empty((4 * self.count, vector.size))
            larger[: self.count] = self._array
            self._array = larger
        self._array[self.count] = vector
        self.count += 1


@dataclass
class _Woodbury:
    """(A + Σ ± v vᵀ)⁻¹ from A⁻¹, for vectors that arrive one by one."""

    comm: MPI.Comm
    #: A⁻¹ v, for each.
    responses: GrowingRows
    capacitance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def catch_up(self, vectors: np.ndarray, signs: np.ndarray, inverse: Map) -> None:
        for count in range(len(self.capacitance), len(vectors)):
            self.responses.append(inverse(vectors[count]))
            self.capacitance = np.pad(self.capacitance, (0, 1))
            products = total(self.comm, vectors[: count + 1] @ self.responses.all[count])
            self.capacitance[count] = self.capacitance[:, count] = products
            self.capacitance[count, count] += signs[count]

    def corrected(self, vectors: np.ndarray, solution: Vector) -> Vector:
        """From the solution with A."""
        if not len(vectors):
            return solution
        shares = np.linalg.solve(self.capacitance, total(self.comm, vectors @ solution))
        return solution - shares @ self.responses.all


class _Products:
    """V diag(weights) Vᵀ on this rank. Between two calls V gains a row or two, and few weights
    change, so it is brought up to date for a small share of its price."""

    def __init__(self, size: int) -> None:
        self._weights, self._matrix = np.zeros(size), np.zeros((0, 0))

    def weighted_by(self, vectors: np.ndarray, weights: Vector) -> np.ndarray:
        changed, known = np.flatnonzero(weights != self._weights), len(self._matrix)
        if changed.size > Learning.many_changes * weights.size:
            known = 0
        matrix, columns = np.empty((len(vectors),) * 2), vectors[:known, changed]
        difference = (columns * (weights - self._weights)[changed]) @ columns.T
        matrix[:known, :known] = self._matrix[:known, :known] + difference
        matrix[known:] = (vectors[known:] * weights) @ vectors.T
        matrix[:, known:] = matrix[known:].T.copy()
        self._weights, self._matrix = weights, matrix
        return matrix


def knows_no_state(hessian: Hessian) -> bool:
    """Whether all that it knows of the state is what it has learnt."""
    return isinstance(hessian, LearningHessian) and not hessian.base.highest


class LearningHessian(ApproximateHessian):
    """`madmm_fd.contract.reduced.Hessian` explains the parts that it shares with its `base`."""

    _last: tuple[Vector, Vector] | None
    _penalised: dict[float, _Woodbury]

    def __init__(self, base: Hessian, controls: ReducedControls, is_eager: bool = False) -> None:
        """An eager one learns even from a change that it has nearly predicted."""
        self._good_enough = 0.0 if is_eager else Learning.good_enough
        self.base, self._controls, self._comm = base, controls, controls.comm
        self.suits_admm, self.suits_newton = base.suits_admm, base.suits_newton
        self.is_by_sweeps = base.is_by_sweeps
        self.highest, self.modulus = base.highest, base.modulus
        self._highest_seen = base.highest
        self._vectors, self._signs = GrowingRows(controls.lumped.size), np.empty(0)
        # How many of the vectors come from an estimate, and not from steps.
        self._given = 0
        self.forget()

    def start_from(self, rough: Map) -> None:
        """Starts afresh, with the large eigenvalues of a cheap estimate of what the base lacks."""
        weights = self._controls.lumped
        steps = int(
            min(
                Learning.most_modes, Learning.most_entries / largest(self._comm, 1.0 * weights.size)
            )
        )
        start = np.random.default_rng(self._comm.rank).normal(size=weights.size) * weights**0.5
        inverse_base = self.base.preconditioner(0 * weights)
        found = lanczos(
            self._comm, rough, inverse_base, start, max(steps, 1), Learning.negligible_mode
        )
        self._given = 0
        self.forget()
        for value, mix in zip(found.values, found.mixes):
            if value > Learning.negligible_mode:
                self._add(mix @ found.dual_basis, 1 / value)
        self._given = len(self._signs)

    def forget(self) -> None:
        """What the steps have taught it."""
        self._vectors.count, self._signs = self._given, self._signs[: self._given]
        self._penalised, self._last = {}, None
        self._products = _Products(self._controls.lumped.size)

    def asymmetry(self, step: Vector, change: Vector) -> float:
        """Between this product and the last one asked about. A Hessian has none, so this measures
        the gradients' errors, relative to their changes."""
        last, self._last = self._last, (step, change)
        if last is None:
            return 0.0
        products = [step @ last[1] - last[0] @ change, step @ change, last[0] @ last[1]]
        difference, this, that = total(self._comm, products)
        return abs(difference) / np.sqrt(abs(this * that) or np.inf)

    def learn(self, step: Vector, change: Vector, noise: Vector, *, is_quadratic: bool) -> None:
        """From the change of the gradient, with an estimate of that change's error."""
        if self._vectors.count >= self._given + Learning.most_vectors:
            self.forget()
        predicted, weights = self.apply(step), self._controls.inverse_lumped
        squares = [(v * weights) @ v for v in (change, change - predicted, noise)]
        products = [step @ change, step @ predicted, *squares]
        true, modelled, size, surprise, uncertainty = total(self._comm, products)
        unsurprising = max(self._good_enough**2 * size, Learning.surprise_of_noise**2 * uncertainty)
        if not modelled > 0 or not surprise > unsurprising:
            return
        # No eigenvalue of j″ is far above those that have been seen, so no update should be.
        highest, missing = size / true if true > 0 else 0.0, true - modelled
        is_plausible = surprise < 2 * missing * max(highest, self._highest_seen)
        if (
            not self.base.highest
            and is_plausible
            and missing > Learning.curvature_of_noise * total(self._comm, np.abs(step) @ noise)
        ):
            self._add(change - predicted, missing)
        else:
            least = Learning.least_curvature * modelled
            if is_quadratic and self.modulus:
                least = min(least, self.modulus * self._controls.norm(step) ** 2)
            self._update(change, true, predicted, modelled, least)
        self._highest_seen = max(self._highest_seen, highest)
        if highest - self._controls.alpha > Learning.growth * self.highest:
            self.highest = highest - self._controls.alpha

    def _update(
        self, change: Vector, true: float, predicted: Vector, modelled: float, least: float
    ) -> None:
        """By BFGS. With Powell's damping, the curvature along the step is at least `least`."""
        if true < least:
            share = (modelled - least) / (modelled - true)
            change, true = share * change + (1 - share) * predicted, least
        self._add(change, true)
        self._add(predicted, -modelled)

    def _add(self, vector: Vector, divisor: float) -> None:
        self._vectors.append(vector / np.sqrt(abs(divisor)))
        self._signs = np.append(self._signs, np.sign(divisor))

    def apply(self, change: Vector) -> Vector:
        return self._with_updates(self.base.apply(change), change)

    def through_state(self, change: Vector) -> Vector:
        return self._with_updates(self.base.through_state(change), change)

    def _with_updates(self, image: Vector, change: Vector) -> Vector:
        if len(vectors := self._vectors.all):
            image += (self._signs * total(self._comm, vectors @ change)) @ vectors
        return image

    def preconditioner(self, diagonal: Vector) -> Map:
        """With what the updates have added, if the base's is only a diagonal."""
        inverse, vectors = self.base.preconditioner(diagonal), self._vectors.all
        if not self.suits_newton or not len(vectors):
            return inverse
        factors = inverse(np.ones(diagonal.size))
        products = total(self._comm, self._products.weighted_by(vectors, factors))
        capacitance = np.diag(self._signs) + products

        def precondition(force: Vector) -> Vector:
            shares = np.linalg.solve(capacitance, total(self._comm, vectors @ (factors * force)))
            return factors * (force - shares @ vectors)

        return precondition

    def penalised(self, sigma: float) -> Map:
        inverse, vectors = self.base.penalised(sigma), self._vectors.all
        if sigma not in self._penalised:
            self._penalised = {sigma: _Woodbury(self._comm, GrowingRows(vectors.shape[1]))}
        woodbury, riesz = self._penalised[sigma], self._controls.riesz
        # What is taken away must be exact, or the rest might not be convex.
        error = MassMatrices.exact if (self._signs < 0).any() else MassMatrices.rough
        woodbury.catch_up(vectors, self._signs, lambda dual: inverse(riesz(dual, 0 * dual, error)))
        return lambda values: woodbury.corrected(vectors, inverse(values))
