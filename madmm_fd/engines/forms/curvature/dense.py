"""Solves with a Hessian that is written out in full, for a few controls."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.linalg import lu_factor, lu_solve

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import first_index
from madmm_fd.tuning import Interior, Sizes


def has_few_controls(chain: Chain) -> bool:
    controls, states = total(chain.comm, [chain.controls.size, chain.size])
    return controls <= Sizes.dense_controls and controls * states <= Sizes.dense_entries


def is_quicker_dense(chain: Chain) -> bool:
    """Whether two solves for each control cost less than work with the optimality system."""
    controls, dofs = total(chain.comm, chain.controls.size), chain.step.dofs
    is_large = dofs >= Sizes.dense_from[chain.step.dimension] and chain.links == 1
    return is_large and controls <= min(Sizes.dense_controls, dofs / Sizes.dense_states_a_control)


class DenseSystem:
    """It serves as `OptimalitySystem` does. Every rank has the whole Hessian."""

    def __init__(self, comm: MPI.Comm, size: int, hessian: Map, part: StatePart) -> None:
        self._comm, self._part = comm, part
        first = first_index(comm, size)
        self._own, self._count = slice(first, first + size), comm.allreduce(size)
        matrix = np.vstack(comm.allgather(self._by_columns(hessian)))
        self._matrix = (matrix + matrix.T) / 2

    def inverse(self, diagonal: Vector) -> Map:
        solve = self._solver(self._matrix, self._whole(diagonal))
        return lambda force: solve(self._whole(force))[self._own]

    def inverse_with_state(
        self, diagonal: Vector, of_state: Vector
    ) -> Callable[[Vector, Vector], tuple[Vector, Vector]]:
        """Squared, the rows of active bounds would drown the Hessian in rounding errors. So the
        forces on those are unknowns of their own."""
        comm, derivative, count = self._comm, self._state_derivative, self._count
        diagonal = self._whole(diagonal)
        reach = derivative**2 @ (1 / np.abs(self._matrix.diagonal() + diagonal))
        is_stiff = self._stiffest(of_state * reach)
        is_soft = (of_state > 0) & ~is_stiff
        soft = derivative[is_soft] * np.sqrt(of_state[is_soft])[:, None]
        roots = np.sqrt(reach[is_stiff])
        rows = np.vstack(comm.allgather(derivative[is_stiff] / roots[:, None]))
        give = np.diag(self._whole(-1 / (of_state * reach)[is_stiff]))
        matrix = np.block([[self._matrix + comm.allreduce(soft.T @ soft), rows.T], [rows, give]])
        solve, first = self._solver(matrix, diagonal), count + first_index(comm, roots.size)

        def solve_both(force: Vector, on_state: Vector) -> tuple[Vector, Vector]:
            force = self._whole(force) + comm.allreduce((on_state * ~is_stiff) @ derivative)
            yielded = on_state[is_stiff] / of_state[is_stiff]
            found = solve(np.append(force, self._whole(yielded / roots)))
            state = derivative @ found[:count]
            pushes = found[first : first + roots.size] / roots
            state[is_stiff] = yielded + pushes / of_state[is_stiff]
            return found[self._own], state

        return solve_both

    def _stiffest(self, stiffness: Vector) -> np.ndarray:
        """Those that far outweigh the Hessian, but no more than there are controls, twice over."""
        most = 2 * self._count
        largest = np.sort(self._whole(np.sort(stiffness)[-most - 1 :]))[::-1]
        return stiffness > max(Interior.stiff, largest[most] if largest.size > most else 0.0)

    @cached_property
    def _state_derivative(self) -> np.ndarray:
        """This rank's rows."""
        return self._by_columns(self._part.state_change)

    def _by_columns(self, apply: Map) -> np.ndarray:
        columns = []
        for unit in np.eye(self._count):
            interrupts.raise_pending(self._comm)
            columns.append(apply(unit[self._own]))
        return np.column_stack(columns)

    def _whole(self, values: Vector) -> Vector:
        return np.concatenate(self._comm.allgather(values))

    def _solver(self, matrix: np.ndarray, diagonal: Vector) -> Map:
        """The diagonal is for the controls. Any further unknowns are scaled already."""
        further = len(matrix) - self._count
        sizes = np.append(np.abs(matrix.diagonal()[: self._count] + diagonal), np.ones(further))
        free = np.flatnonzero(np.isfinite(sizes))
        scale = 1 / np.sqrt(sizes[free])
        if not np.isfinite(scale).all() or not np.isfinite(matrix).all():
            raise FloatingPointError
        matrix = matrix[np.ix_(free, free)] + np.diag(np.append(diagonal, np.zeros(further))[free])
        # Rounding errors could make it singular.
        shift = np.where(free < self._count, 1e-15, -1e-15)
        factors = lu_factor(scale[:, None] * matrix * scale + np.diag(shift))

        def solve(force: Vector) -> Vector:
            change = np.zeros(force.size)
            change[free] = scale * lu_solve(factors, scale * force[free], check_finite=False)
            return self._comm.bcast(change)

        return solve
