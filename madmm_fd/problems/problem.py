"""What every kind of problem has."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base.types import Expression
from madmm_fd.contract.engine import Backend
from madmm_fd.statement.elliptic import EllipticStatement
from madmm_fd.statement.variational import VariationalStatement

Statement = EllipticStatement | VariationalStatement


class Problem:
    """The base of the problem classes. A subclass sets these four in its constructor."""

    _mesh: fd.MeshGeometry
    _statement: Statement
    _backend: Backend
    _seconds: float

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The finest mesh."""
        return self._mesh

    @property
    def exact_control(self) -> Expression | None:
        """The control against which a table measures errors, if one was given."""
        return None


def statement_of(problem: Problem) -> Statement:
    return problem._statement


def all_ranks_of(problem: Problem) -> MPI.Comm:
    """The mesh's, or with an ensemble those of all its members."""
    statement = problem._statement
    return statement.all_ranks if isinstance(statement, VariationalStatement) else problem.mesh.comm


def backend_of(problem: Problem) -> Backend:
    return problem._backend


def seconds_to_state(problem: Problem) -> float:
    """How long the problem's constructor took."""
    return problem._seconds


def require_real_doubles() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ValueError("madmm-fd needs a Firedrake built for real numbers in double precision")
