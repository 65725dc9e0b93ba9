"""The priors' term in the objective on one mesh: ½ Σ (u − mean, C⁻¹ (u − mean))."""

from dataclasses import dataclass

import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.priors.covariances import Covariance, SparseCovariance, covariance_of
from madmm_fd.options.chosen import Options


@dataclass
class OnePrior:
    #: Of its control's entries in the vector.
    places: np.ndarray
    covariance: Covariance


class PriorTerm:
    def __init__(self, discretisation: Discretisation, index: int, priors: list[OnePrior]) -> None:
        self.priors, self._discretisation, self._index = priors, discretisation, index
        vector = discretisation.chains[index].controls
        self._comm = vector.comm
        #: Whether each entry of the vector has a prior.
        self.covers = np.zeros(vector.size, dtype=bool)
        for own in priors:
            self.covers[own.places] = True
        # The last departure from the mean, with its slope. Each is asked for several times.
        self._last = np.zeros((2, vector.size))

    def precision(self, change: Vector) -> Vector:
        image = np.zeros(change.size)
        for own in self.priors:
            image[own.places] = own.covariance.precision(change[own.places])
        return image

    def slope(self, z: Vector) -> Vector:
        departure = z - self._discretisation.prior_means[self._index]
        if anywhere(self._comm, departure != self._last[0]):
            self._last = np.array([departure, self.precision(departure)])
        return self._last[1]

    def value(self, z: Vector) -> float:
        return total(self._comm, self.slope(z) @ self._last[0]) / 2


def prior_terms(discretisation: Discretisation, options: Options) -> list[PriorTerm]:
    """For each mesh, and none without a prior. Coarser covariances are Galerkin products."""
    covariances = {
        index: covariance_of(own.prior, own.function.function_space(), options)
        for index, own in enumerate(discretisation.statement.controls)
        if own.prior is not None
    }
    terms: list[PriorTerm] = []
    for level in reversed(range(len(discretisation.chains) if covariances else 0)):
        for index, finer in covariances.items():
            if terms and not discretisation.statement.controls[index].is_real:
                assert isinstance(finer, SparseCovariance)
                prolongation = discretisation.transfers[level].of_control(index)
                covariances[index] = finer.coarser(prolongation)
        owners = discretisation.chains[level].controls.owners
        priors = [OnePrior(np.flatnonzero(owners == i), own) for i, own in covariances.items()]
        terms.insert(0, PriorTerm(discretisation, level, priors))
    return terms
