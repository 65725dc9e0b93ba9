"""A model for a problem whose true Hessian is of little use, such as the layout of a material.

That Hessian curves both ways, and changes with every step. So the model keeps only the last few
steps, as limited-memory BFGS does, and fits its own scale to the latest.
"""

from collections import deque

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.reduced import Hessian, ReducedControls
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.methods.outer.learning import LearningHessian
from madmm_fd.tuning import Learning


class SecantHessian(LearningHessian):
    """Its base is the control's own cost, plus a multiple of the lumped mass."""

    def __init__(self, base: Hessian, controls: ReducedControls, gradient: Vector) -> None:
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=Learning.recent_steps)
        super().__init__(base, controls)
        self.suits_admm = False
        # The first step crosses a share of the room between the bounds.
        room = controls.upper - controls.lower
        slope, width = total(
            controls.comm, [gradient**2 @ controls.inverse_lumped, room**2 @ controls.lumped]
        )
        self._scale = float(np.sqrt(slope / (width or 1.0)) / Learning.first_share) or 1.0

    def rebase(self, base: Hessian) -> None:
        """Before each step."""
        self.base, pairs = base, list(self._pairs)
        self.forget()
        self._pairs.extend(pairs)
        for step, change in pairs:
            predicted = self.apply(step)
            true, modelled = total(self._comm, [step @ change, step @ predicted])
            if modelled > 0:
                self._update(change, true, predicted, modelled, Learning.least_recent * modelled)

    def forget(self) -> None:
        super().forget()
        self._pairs.clear()

    def asymmetry(self, step: Vector, change: Vector) -> float:
        """It would only show how the Hessian changes."""
        return 0.0

    def learn(self, step: Vector, change: Vector, noise: Vector, *, is_quadratic: bool) -> None:
        controls, own = self._controls, self.base.apply(step)
        rest = (change - own) * (step != 0)
        products = [rest**2 @ controls.inverse_lumped, step**2 @ controls.lumped]
        pull, length = total(self._comm, products)
        if pull > 0 and length > 0:
            self._pairs.append((step, change))
            self._scale = float(np.sqrt(pull / length))

    def apply(self, change: Vector) -> Vector:
        return super().apply(change) + self._scale * self._controls.lumped * change

    def preconditioner(self, diagonal: Vector) -> Map:
        return super().preconditioner(diagonal + self._scale * self._controls.lumped)
