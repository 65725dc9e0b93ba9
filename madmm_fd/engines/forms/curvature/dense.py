"""Solves with a Hessian that is written out in full, for a few controls."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.linalg import lu_factor, lu_solve

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import Operator, first_index
from madmm_fd.tuning import Interior, Rounding, Sizes


def has_few_controls(chain: Chain) -> bool:
    controls, states = total(chain.comm, [chain.controls.size, chain.size])
    return controls <= Sizes.dense_controls and controls * states <= Sizes.dense_entries


def has_few_controls_to_solve_for(chain: Chain) -> bool:
    """Whether a solve for each costs less than the optimality system with rows would."""
    are_very_few = total(chain.comm, chain.controls.size) <= Sizes.few_numbers
    return are_very_few or (chain.steps > 1 and has_few_controls(chain))


def is_quicker_dense(chain: Chain) -> bool:
    """Whether two solves for each control cost less than work with the optimality system."""
    controls, dofs = total(chain.comm, chain.controls.size), chain.step.dofs
    is_large = dofs >= Sizes.dense_from[chain.step.dimension] and chain.links == 1
    return is_large and controls <= min(Sizes.dense_controls, dofs / Sizes.dense_states_a_control)


class DenseSystem:
    """It serves as `OptimalitySystem` does. Every rank has the whole Hessian."""

    def __init__(self, comm: MPI.Comm, size: int, hessian: Map) -> None:
        self._comm, first = comm, first_index(comm, size)
        self._own, self._count = slice(first, first + size), comm.allreduce(size)
        matrix = np.vstack(comm.allgather(self._by_columns(hessian)))
        self._matrix = (matrix + matrix.T) / 2

    def inverse(self, diagonal: Vector) -> Map:
        solve = self._solver(self._matrix, self._whole(diagonal))
        return lambda force: solve(self._whole(force))[self._own]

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
        shift = np.where(free < self._count, Rounding.dense_shift, -Rounding.dense_shift)
        factors = lu_factor(scale[:, None] * matrix * scale + np.diag(shift))

        def solve(force: Vector) -> Vector:
            change = np.zeros(force.size)
            change[free] = scale * lu_solve(factors, scale * force[free], check_finite=False)
            return self._comm.bcast(change)

        return solve


class DenseRows(DenseSystem):
    """The same with many rows: a `madmm_fd.contract.constraints.LinearisedRows`."""

    inner = 0

    def __init__(self, part: StatePart, hessian: Map, floor: Vector | float) -> None:
        super().__init__(part.chain.comm, part.chain.controls.size, hessian)
        self._size, self._floor = part.chain.controls.size, floor
        by_state, by_control = (own and Operator(own) for own in part.here.of_rows())

        def row_change(change: Vector) -> Vector:
            direct = (
                np.zeros(part.chain.constraints.size) if by_control is None else by_control(change)
            )
            return direct + (0.0 if by_state is None else by_state(part.state_change(change)))

        # This rank's rows of A.
        self._slopes = self._by_columns(row_change)
        reach = self._reach(self._whole(np.zeros(self._size) + floor))
        self.is_movable, self.reach = reach > 0, np.where(reach > 0, reach, 1.0)

    def apply(self, move: Vector) -> Vector:
        step, prices = np.split(move, [self._size])
        image = self._matrix[self._own] @ self._whole(step) + self.transposed(prices)
        return np.append(image, self.values(move))

    def values(self, move: Vector) -> Vector:
        return self._slopes @ self._whole(move[: self._size])

    def transposed(self, prices: Vector) -> Vector:
        return total(self._comm, prices @ self._slopes)[self._own]

    def terms(self, z: Vector, y: Vector) -> Vector:
        return np.abs(self._slopes) @ np.abs(self._whole(z))

    def factorise(self, *, at_any_cost: bool) -> bool:
        return False

    def shifted(self, diagonal: Vector, give: Vector) -> Callable[[Vector, float], Vector]:
        """Squared, the stiffest rows would drown the Hessian in rounding errors. So their prices
        stay unknowns."""
        comm, slopes, count = self._comm, self._slopes, self._count
        diagonal = self._whole(diagonal + self._floor)
        reach = self._reach(diagonal)
        is_stiff = self._stiffest(reach / give)
        weights, roots = ~is_stiff / give, np.sqrt(reach[is_stiff])
        rows = np.vstack(comm.allgather(slopes[is_stiff] / roots[:, None]))
        corner = np.diag(self._whole(-give[is_stiff] / reach[is_stiff]))
        soft = total(comm, (slopes.T * weights) @ slopes)
        solve = self._solver(np.block([[self._matrix + soft, rows.T], [rows, corner]]), diagonal)
        first = count + first_index(comm, roots.size)

        def solve_both(whole_force: Vector, reduction: float) -> Vector:
            force, wanted = np.split(whole_force, [self._size])
            force = self._whole(force) + total(comm, (weights * wanted) @ slopes)
            found = solve(np.append(force, self._whole(wanted[is_stiff] / roots)))
            prices = weights * (slopes @ found[:count] - wanted)
            prices[is_stiff] = found[first : first + roots.size] / roots
            return np.append(found[self._own], prices)

        return solve_both

    def _reach(self, diagonal: Vector) -> Vector:
        return self._slopes**2 @ (1 / np.abs(self._matrix.diagonal() + diagonal))

    def _stiffest(self, stiffness: Vector) -> np.ndarray:
        """Those that far outweigh the Hessian, but no more than there are controls, twice over."""
        most = 2 * self._count
        largest = np.sort(self._whole(np.sort(stiffness)[-most - 1 :]))[::-1]
        return stiffness > max(Interior.stiff, largest[most] if largest.size > most else 0.0)
