"""The derivatives of integrals by the controls, with the state eliminated: one adjoint each."""

from dataclasses import replace

import numpy as np

from madmm_fd.base.parallel import length
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.step.newton import finite
from madmm_fd.engines.forms.step.vectors import StepVector
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.rows import RowBlock
from madmm_fd.engines.forms.system.sweeps import Sweeps
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.statement.form_checks import derivative
from madmm_fd.tuning import Accuracy, Rounding


class IntegralSlopes:
    """For a chain whose constraints are all numbers."""

    def __init__(self, chain: Chain, sweeps: Sweeps) -> None:
        self._chain, self._step, self._sweeps = chain, chain.step, sweeps
        self._direct = {
            block: [
                StepVector(
                    self._step, derivative(block.constraint.priced, own), own.function_space()
                )
                for own in self._step.forms.controls
            ]
            for block in chain.constraints.blocks
            if not block.given.is_on_state
        }

    def of(self, block: RowBlock, along: Trajectory) -> np.ndarray:
        """With a line for each of its copies."""
        slopes = np.zeros((block.copies, self._chain.controls.size))
        for copy in range(block.copies):
            prices = np.zeros(self._chain.constraints.size)
            block.of(prices)[copy] = 1
            priced = replace(along, prices=prices)
            if block.given.is_on_state:
                slopes[copy] = self._through_state(priced)
            else:
                self._add_direct(slopes[copy], block, copy, priced)
            finite(self._chain.comm, slopes[copy], f"the derivative of {block.given.name}")
        return slopes

    def _add_direct(self, slope: Vector, block: RowBlock, copy: int, along: Trajectory) -> None:
        for link in (link for link, own in block.links() if own == copy):
            parts = [assemble(along[link]) for assemble in self._direct[block]]
            self._chain.controls.merge(slope, link, self._step.layout.gather(parts))

    def _through_state(self, along: Trajectory) -> Vector:
        chain, step = self._chain, self._step
        along = replace(along, adjoints=step.new_rows(chain.links, step.size))
        slope, _ = self._sweeps.improve_adjoint(along, Accuracy.exact, with_objective=False)
        # A quantity that the equation conserves has a slope of nothing but rounding errors.
        random = np.random.default_rng(chain.comm.rank)
        for link in range(chain.links):
            along.adjoints[link] = along.adjoints[link] * random.choice([-1.0, 1.0], step.size)
        gross = length(chain.comm, chain.gradient(along, with_objective=False))
        return slope * (not length(chain.comm, slope) <= Rounding.cancelled_in_solve * gross)
