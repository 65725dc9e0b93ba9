"""An exact model with rows at every node: a `madmm_fd.contract.constraints.LinearisedRows`.

The state and the adjoint stay unknowns of their own, so no product needs a solve.
"""

import logging
from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.curvature.costs import has_cheap_factors
from madmm_fd.engines.forms.curvature.cycle import OptimalityCycle
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.engines.forms.curvature.optimality import OptimalityBlocks, OptimalitySystem, squared
from madmm_fd.engines.forms.linear.operators import can_factorise
from madmm_fd.engines.forms.step.newton import finite
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator, transpose
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Sizes


class ManyRows:
    """`floor` is added to the control's diagonal in solves. With `prolongations` for the state,
    from coarse to fine, those are by multigrid for as long as it converges."""

    def __init__(
        self,
        part: StatePart,
        blocks: OptimalityBlocks,
        floor: Vector | float,
        prolongations: list[PETSc.Mat] | None,
        options: Options,
    ) -> None:
        self._part, self._chain, self._comm = part, part.chain, part.chain.comm
        self._blocks, self._floor, self._options = blocks, floor, options
        count, rows, states = self._chain.controls.size, self._chain.constraints.size, blocks.K
        self._ends, self.inner = [count, count + rows], 2 * states.getLocalSize()[0]
        self._K, self._B, self._H, self._Y, self._R, self._Cy, self._Cu = (
            None if block is None else Operator(block) for block in vars(blocks).values()
        )
        self._measure()
        self._cycle: OptimalityCycle | None = None
        if prolongations is not None:
            self._cycle = OptimalityCycle(
                self._chain, blocks, self._stiffness, prolongations, options
            )

    def _measure(self) -> None:
        """The objective's curvature when one entry of the control or the state moves alone."""
        blocks, comm = self._blocks, self._comm

        def or_usual(values: Vector) -> Vector:
            logs = total(comm, [np.log(values[values > 0]).sum(), (values > 0).sum()])
            return np.where(values > 0, values, np.exp(logs[0] / (logs[1] or 1)))

        rows, columns = matrices.equilibration(blocks.K)
        of_state = np.abs(matrices.diagonal_of(blocks.H))
        of_control = Operator(matrices.with_entries(blocks.R, np.abs))(np.ones(self._ends[0]))
        through_state = squared(transpose(blocks.B), (rows * columns) ** 2 * of_state)
        of_control = or_usual(of_control + through_state) + self._floor
        of_adjoint = or_usual(squared(blocks.B, 1 / of_control))
        compliance = (rows * columns) ** 2 * of_adjoint
        reach = squared(blocks.Cy, 1 / (1 / compliance + of_state))
        reach += squared(blocks.Cu, 1 / of_control)
        self.is_movable, self.reach = reach > 0, or_usual(reach)
        self._stiffness = np.concatenate([of_control, self.reach, or_usual(of_state), of_adjoint])

    def _split(self, move: Vector) -> list[Vector]:
        return np.split(move, [*self._ends, self._ends[1] + self.inner // 2])

    def apply(self, move: Vector) -> Vector:
        K, B, H, R = self._K, self._B, self._H, self._R
        assert K and B and H and R
        u, prices, y, p = self._split(move)
        on_control, on_state = R(u) + B.transposed(p), H(y) + K.transposed(p)
        if self._Y is not None:
            on_control += self._Y.transposed(y)
            on_state += self._Y(u)
        if self._Cu is not None:
            on_control += self._Cu.transposed(prices)
        if self._Cy is not None:
            on_state += self._Cy.transposed(prices)
        return np.concatenate([on_control, self.values(move), on_state, B(u) + K(y)])

    def values(self, move: Vector) -> Vector:
        u, prices, y, _ = self._split(move)
        values = np.zeros(prices.size) if self._Cy is None else self._Cy(y)
        return values if self._Cu is None else values + self._Cu(u)

    def transposed(self, prices: Vector) -> Vector:
        slope = np.zeros(self._ends[0]) if self._Cu is None else self._Cu.transposed(prices)
        if self._Cy is None:
            return slope
        force = self._Cy.transposed(prices)[: self._chain.size]
        return slope + self._part.state_change_transposed(force)

    def terms(self, z: Vector, y: Vector) -> Vector:
        """The sum of the sizes of each row's terms."""
        y, terms = np.append(y, np.zeros(self.inner // 2 - y.size)), np.zeros(self.reach.size)
        for block, values in ((self._blocks.Cu, z), (self._blocks.Cy, y)):
            terms += np.sqrt(squared(block, values**2))
        return terms

    def shifted(self, diagonal: Vector, give: Vector) -> Callable[[Vector, float], Vector]:
        whole = np.append(diagonal + self._floor, -give)

        def solve(force: Vector, reduction: float) -> Vector:
            if self._cycle is not None:
                move, is_solved = self._cycle.solve(self.apply, whole, force, reduction)
                if is_solved or not self.factorise(at_any_cost=True):
                    return finite(self._comm, move, "the solve for the constraints")
            u, prices, on_state, of_state = self._split(force)
            self._factors.set_diagonal(whole)
            found = self._factors.solve(of_state, on_state, np.append(u, prices))
            return np.concatenate([found.u, found.y, found.p])

        return solve

    def factorise(self, *, at_any_cost: bool) -> bool:
        chain = self._chain
        is_possible = can_factorise(chain.step, 1 / Sizes.optimality_weight / chain.links)
        if self._cycle is None or not (is_possible and (at_any_cost or has_cheap_factors(chain))):
            return False
        self._cycle = None
        if self._comm.rank == 0:
            logging.getLogger("madmm_fd").info("factorising for the constraints")
        return True

    @cached_property
    def _factors(self) -> OptimalitySystem:
        return OptimalitySystem(self._chain, self._blocks, self._options)
