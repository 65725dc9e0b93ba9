"""The model of the Hessian for a problem with a prior: the controls' own curvature, and the few
directions in which the data outweigh it."""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.reduced import not_convex
from madmm_fd.engines.forms.controls.costs import FormControls
from madmm_fd.engines.forms.curvature.dense import DenseRows
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.engines.forms.curvature.supply import ModelSupply
from madmm_fd.engines.forms.priors.precision import Precision, typical_curvatures
from madmm_fd.engines.forms.system.derivatives import Derivatives
from madmm_fd.linear.krylov_arrays import Map, lanczos, spectrum
from madmm_fd.methods.hessian import ApproximateHessian
from madmm_fd.tuning import Learning, MassMatrices, Models


class PriorHessian(ApproximateHessian):
    """A `madmm_fd.contract.reduced.Hessian`: R + C⁻¹ + Σ v vᵀ, with the v in the rows of `modes`.

    `part` is G, for a problem with rows at nodes.
    """

    is_by_sweeps = suits_admm = suits_newton = False
    # A gradient's norm says nothing of the error: C⁻¹ magnifies rounding errors beyond all else.
    modulus = 0.0

    def __init__(
        self, controls: FormControls, cost: Precision, modes: np.ndarray, part: StatePart | None
    ) -> None:
        self._comm, self._cost, self._modes, self._part = controls.comm, cost, modes, part
        squares = total(self._comm, np.einsum("ij,ij,j->i", modes, modes, controls.inverse_lumped))
        self.highest = float(squares.max(initial=0))
        self._last: tuple[Vector, Map] | None = None

    def through_state(self, change: Vector) -> Vector:
        return total(self._comm, self._modes @ change) @ self._modes

    def apply(self, change: Vector) -> Vector:
        return self._cost.apply(change) + self.through_state(change)

    def preconditioner(self, diagonal: Vector) -> Map:
        """It is exact but for rounding errors, by Woodbury's formula."""
        if self._last is None or anywhere(self._comm, diagonal != self._last[0]):
            self._last = None  # Its factors are freed before the next are made.
            self._last = diagonal, self._inverse(diagonal)
        return self._last[1]

    def _inverse(self, diagonal: Vector) -> Map:
        comm, modes, inverse = self._comm, self._modes, self._cost.inverse(diagonal)
        if not len(modes):
            return inverse
        responses = inverse(modes)
        capacitance = lu_factor(np.eye(len(modes)) + total(comm, modes @ responses.T))

        def solve(force: Vector) -> Vector:
            change = inverse(force)
            shares = lu_solve(capacitance, total(comm, modes @ change), check_finite=False)
            return change - shares @ responses

        return solve

    def penalised(self, sigma: float) -> Map:
        raise NotImplementedError("ADMM does not suit this model")

    @cached_property
    def with_rows(self) -> DenseRows:
        assert self._part is not None
        return DenseRows(self._part, self.apply, 0.0)


def prior_model(
    supply: ModelSupply, index: int, here: Derivatives, rough: Map | None
) -> PriorHessian:
    """The modes are those of Gauss and Newton on the model mesh; without one, of a `rough`
    estimate if there is any, and else of this mesh."""
    source = min(supply.model_index, index) if supply.has_model_mesh else index
    there, controls = here, supply.discretisation.controls[index]
    if source < index:
        chain = supply.discretisation.chains[source]
        there = Derivatives(chain, chain.along(supply.solvers.points.on(source)))
    # With no room for G, the steps must learn all of it.
    part, data = None, rough or np.zeros_like
    if rough is None and supply.budget.holds_model(there.chain):
        part = supply.state_part(source, there, there.of_objective())
        data = part.apply
    curvatures = partial(typical_curvatures, there.chain.controls, data=data)
    cost = supply.precision(source, there, curvatures)
    modes = _modes(supply, there, data, cost)
    if source == index:
        return PriorHessian(
            controls, cost, modes, part if supply.discretisation.has_many_rows else None
        )
    cost = supply.precision(index, here, curvatures)
    return PriorHessian(controls, cost, _on_finer_mesh(supply, modes, source, index), None)


def _modes(supply: ModelSupply, here: Derivatives, data: Map, cost: Precision) -> np.ndarray:
    comm, finest = here.chain.comm, supply.discretisation.chains[-1].controls.size
    most = min(Learning.most_modes, Learning.most_entries / largest(comm, 1.0 * finest))
    start = data(np.random.default_rng(comm.rank).normal(size=cost.floor.size))
    inverse = cost.inverse(0 * cost.floor)
    found = lanczos(comm, data, inverse, start, max(int(most), 1), Learning.negligible_mode)
    if supply.discretisation.structure.is_quadratic and found.values.min(initial=0) < -1:
        if here.chain.step.is_finest:
            raise not_convex(1 + found.values[0])
    kept = found.values > Learning.negligible_mode
    return (np.sqrt(found.values[kept])[:, None] * found.mixes[kept]) @ found.dual_basis


def _on_finer_mesh(supply: ModelSupply, duals: np.ndarray, source: int, index: int) -> np.ndarray:
    """Each as a function is prolonged."""
    discretisation = supply.discretisation
    coarse, fine = discretisation.controls[source], discretisation.controls[index]
    found = np.empty((len(duals), fine.lumped.size))
    for dual, row in zip(duals, found):
        values = coarse.riesz(dual, 0 * dual, MassMatrices.exact)
        for transfer in discretisation.transfers[source:index]:
            values = transfer.controls(values)
        row[:] = fine.mass(values)
    return found


def way_down_with_prior(
    supply: ModelSupply, index: int, here: Derivatives, is_free: Vector
) -> Vector | None:
    """The true Hessian's lowest eigenvector on the free entries, if it curves downward."""
    part = supply.state_part(index, here, here.of_objective() + here.of_equation())
    if not part.may_be_concave:
        return None
    curvatures = partial(typical_curvatures, here.chain.controls, data=part.apply)
    comm, cost = here.chain.comm, supply.precision(index, here, curvatures)
    start = part.apply(np.random.default_rng(comm.rank).normal(size=is_free.size))
    inverse = cost.inverse(np.where(is_free, 0.0, np.inf))
    found = spectrum(comm, part.apply, inverse, start, Models.many_lanczos_steps)
    return found.lowest_vector if found.lowest < -1 else None
