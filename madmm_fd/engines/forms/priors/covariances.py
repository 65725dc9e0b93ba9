"""One control's covariance C, on arrays of that control's entries.

`precision` is C⁻¹ and `action` is C. Both take one vector, or an array with one in each row.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts, ticker
from madmm_fd.base.parallel import anywhere, length, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.linear import definite, matrices
from madmm_fd.linear.matrices import Operator
from madmm_fd.options.chosen import Options
from madmm_fd.statement.prior import PriorStatement
from madmm_fd.statement.variational import ControlStatement
from madmm_fd.tuning import Priors, Sizes


class SparseCovariance:
    """C⁻¹ = K (M⁻¹ K)^(order − 1) / variance. The order is even, or else 1."""

    def __init__(
        self,
        K: PETSc.Mat,
        M: PETSc.Mat | None,
        order: int,
        variance: float,
        dimension: int,
        options: Options,
    ) -> None:
        self.K, self.M, self.order, self.variance = K, M, order, variance
        self._dimension, self._options = dimension, options
        self._times_K, self._times_M = Operator(K).on_rows, Operator(M or K).on_rows
        self._over_M = definite.inverse_of_mass_by_iteration(M or K, options)
        self._over_K = definite.inverse_of(
            K, dimension, options, is_like_mass=K is M, is_in_batches=order == 1
        )

    @property
    def sparse(self) -> "SparseCovariance":
        return self

    def precision(self, values: np.ndarray) -> np.ndarray:
        for _ in range(self.order - 1):
            values = self._over_M(self._times_K(values))
        return self._times_K(values) / self.variance

    def action(self, forces: np.ndarray) -> np.ndarray:
        for _ in range(self.order - 1):
            forces = self._times_M(self._over_K(forces))
        return self.variance * self._over_K(forces)

    def noise(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Forces whose covariance is C⁻¹."""
        forces = self._root(random, count)
        for _ in range(self.order // 2):
            forces = self._times_K(self._over_M(forces))
        return forces / np.sqrt(self.variance)

    @cached_property
    def _root(self) -> definite.Noise:
        if self.M is not None:
            return definite.noise_by_polynomial(self.M)
        if (noise := definite.noise_by_factors(self.K)) is None:
            raise ValueError("the covariance of a prior is not positive definite")
        return noise

    def coarser(self, prolongation: PETSc.Mat) -> "SparseCovariance":
        K, M = (own and own.ptap(prolongation) for own in (self.K, self.M))
        M = K if self.M is self.K else M
        return SparseCovariance(K, M, self.order, self.variance, self._dimension, self._options)


class GivenCovariance:
    """Any other, through its own methods."""

    def __init__(self, prior: PriorStatement, space: fd.FunctionSpace, options: Options) -> None:
        self._name, self._given, self._options = prior.name, prior.covariance, options
        self._space, self._comm = space, space.mesh().unique().comm
        is_number = arrays.is_real(space)
        self._size = (
            space.value_size * (self._comm.rank == 0) if is_number else arrays.size_of(space)
        )

    def precision(self, values: np.ndarray) -> np.ndarray:
        return self._each("apply_inverse", self._space, values)

    def action(self, forces: np.ndarray) -> np.ndarray:
        return self._each("apply_action", self._space.dual(), forces)

    def noise(self, random: np.random.Generator, count: int) -> np.ndarray:
        from firedrake.adjoint import WhiteNoiseGenerator

        if self.sparse is not None:
            return self.sparse.noise(random, count)
        seed = self._comm.bcast(int(random.integers(2**62)))
        generator = WhiteNoiseGenerator(self._space, seed=seed)
        samples = [self._call("sample", rng=generator) for _ in range(count)]
        return self.precision(np.array([arrays.read_control(own) for own in samples]))

    @cached_property
    def sparse(self) -> SparseCovariance | None:
        """The same with its inverse written out, if it has few entries."""
        comm, size = self._comm, self._size
        if (count := comm.allreduce(size)) > Sizes.dense_controls:
            return None
        own = self.precision(np.eye(count, size, -matrices.first_index(comm, size))).T
        rows, columns = np.nonzero(own)
        matrix = matrices.from_entries(comm, (size, size), rows, columns, own[rows, columns])
        matrix = matrices.scaled(matrices.added(matrix, matrices.transpose(matrix)), 0.5)
        return SparseCovariance(matrix, None, 1, 1.0, 1, self._options)

    def has_action(self) -> bool:
        """Raises if it does not undo the inverse, since the answer would then be for neither."""
        force = np.random.default_rng(self._comm.rank).normal(size=self._size)
        try:
            self._given.apply_action(fd.Cofunction(self._space.dual()))
        except NotImplementedError:
            return False
        smooth = self.action(force)
        error = length(self._comm, self.action(self.precision(smooth)) - smooth)
        if not error <= Priors.consistent * length(self._comm, smooth):
            raise ValueError(
                f"{self._name}: the covariance's apply_action does not undo its apply_inverse. "
                "If they solve iteratively, tighten their tolerances"
            )
        if not total(self._comm, force @ smooth) > 0:
            raise ValueError(f"{self._name}: the covariance is not positive definite")
        return True

    def _each(self, method: str, space: fd.FunctionSpace, rows: np.ndarray) -> np.ndarray:
        def once(values: Vector) -> Vector:
            ticker.tick()
            interrupts.raise_pending(self._comm)
            argument = arrays.write_control(fd.Function(space), values)
            return arrays.read_control(self._call(method, argument))

        return once(rows) if rows.ndim == 1 else np.array([*map(once, rows)]).reshape(rows.shape)

    def _call(self, method: str, *arguments: object, **keywords: object) -> fd.Function:
        call: Callable[..., fd.Function] = getattr(self._given, method)
        try:
            return call(*arguments, **keywords)
        except NotImplementedError:
            raise ValueError(f"{self._name}: the covariance needs the method {method}") from None


Covariance: TypeAlias = SparseCovariance | GivenCovariance


def covariance_of(prior: PriorStatement, space: fd.FunctionSpace, options: Options) -> Covariance:
    """On the finest mesh."""
    if (diffusion := prior.diffusion) is None:
        given = GivenCovariance(prior, space, options)
        if (arrays.is_real(space) or not given.has_action()) and given.sparse is not None:
            given.sparse.noise(np.random.default_rng(0), 1)  # It raises unless it is definite.
            return given.sparse
        return given
    if not 0 < abs(deviation := float(diffusion.weight)) < np.inf:
        raise ValueError(f"{prior.name}: the covariance's sigma, weight and L must be positive")
    M = arrays.matrix_of(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx)
    K = M if diffusion.form is None else arrays.matrix_of(diffusion.form)
    if not matrices.is_symmetric(K):
        raise ValueError(f"{prior.name}: the covariance's form must be symmetric")
    dimension = space.mesh().unique().topological_dimension
    return SparseCovariance(K, M, diffusion.order or 1, deviation**2, dimension, options)


def mean_of(control: ControlStatement, acts: fd.Function) -> fd.Function:
    """Of its prior, or else 0. `acts` is 1 at the nodes where the control does."""
    mean = fd.Function(control.function.function_space())
    if (prior := control.prior) is None:
        return mean
    if anywhere(prior.mean.mesh.comm, acts.dat.data_ro == 0):
        raise ValueError(
            f"{prior.name} is for the control's whole space, but control_measure leaves nodes "
            "out. Drop control_measure: the prior then sets the control where it has no effect"
        )
    prior.mean.require_finite(arrays.interpolate(prior.mean.expression, mean).dat.data_ro)
    return mean
