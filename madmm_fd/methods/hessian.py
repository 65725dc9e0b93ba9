"""What the models of the Hessian share that are not exact."""

from abc import ABC, abstractmethod

from mpi4py import MPI

from madmm_fd.base.types import Vector
from madmm_fd.linear.krylov_arrays import Map, restricted_inverse


class ApproximateHessian(ABC):
    """`madmm_fd.contract.reduced.Hessian` explains each part. It has no factors, so its solves are
    by conjugate gradients."""

    is_exact = is_factorised = False
    _comm: MPI.Comm

    @abstractmethod
    def apply(self, change: Vector) -> Vector: ...

    @abstractmethod
    def preconditioner(self, diagonal: Vector) -> Map: ...

    def shifted(self, diagonal: Vector, reduction: float) -> Map:
        precondition = self.preconditioner(diagonal)
        return restricted_inverse(self._comm, self.apply, precondition, diagonal, reduction)

    def on_face(self, is_free: Vector) -> None:
        """Only an exact model can tell."""
        return None
