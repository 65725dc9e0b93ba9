"""What the posterior asks of an engine. Its precision is P + G: the prior's, and the data's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from madmm_fd.base.types import Vector


@dataclass
class Curvatures:
    comm: MPI.Comm
    #: The lumped mass.
    weights: Vector
    #: G.
    of_data: Callable[[Vector], Vector]
    #: P⁻¹, for one vector, or for an array with one in each row.
    prior_covariance: Callable[[np.ndarray], np.ndarray]
    #: So many forces whose covariance is P, one in each row.
    prior_noise: Callable[[np.random.Generator, int], np.ndarray]
    #: A tiny diagonal that P includes, so that it has an inverse even where it should have none.
    floor: Vector
    #: The bytes that each rank may spend on vectors.
    room: float
