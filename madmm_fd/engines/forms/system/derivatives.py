"""The assembled first and second derivatives of a chain, at one point.

K is block bidiagonal, with F_y on the diagonal and F_previous below it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product as pairs_of

import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import added, block_diagonal, product, scaled, transpose
from madmm_fd.statement.form_checks import by_pairs, derivative

#: Makes one matrix from those of several forms.
Join = Callable[[list[PETSc.Mat | None]], PETSc.Mat | None]


@dataclass
class SecondDerivatives:
    """Of a functional, by the state y and the vector of controls u."""

    yy: PETSc.Mat | None
    yu: PETSc.Mat | None
    uu: PETSc.Mat | None

    def __add__(self, other: "SecondDerivatives") -> "SecondDerivatives":
        pairs = ((self.yy, other.yy), (self.yu, other.yu), (self.uu, other.uu))
        return SecondDerivatives(*(added(*pair) for pair in pairs))


class Derivatives:
    """The iterate must stay as it is for as long as this is used. None stands for zero."""

    def __init__(self, chain: Chain, at: Iterate) -> None:
        self.chain, self.at, self.along = chain, at, chain.along(at)
        self._step, self._forms = chain.step, chain.step.forms

    @cached_property
    def state_matrix(self) -> PETSc.Mat:
        """K, without boundary conditions."""
        diagonal = block_diagonal(self._in_steps([self._step.jacobian]))
        return added(diagonal, block_diagonal(self.couplings(), below=1))

    def couplings(self) -> list[PETSc.Mat] | None:
        """F_previous in each step."""
        return self._in_steps([self.chain.coupling_form])

    @cached_property
    def control_matrix(self) -> PETSc.Mat | None:
        """F_u."""
        return self._by_controls(self._forms.F)

    @cached_property
    def lifting(self) -> matrices.Operator | None:
        return self.chain.lifting(self.at)

    def of_objective(self) -> SecondDerivatives:
        """Without J_uu."""
        chain, running = self.chain, self._by_states(self._forms.J, self.chain.time_step)
        (twice,) = by_pairs(self._forms.final, [self._forms.state])
        if twice is not None:
            self._step.enter(self.along[-1])
            zero = matrices.zero_matrix(chain.comm, (self._step.size, self._step.size))
            twice = block_diagonal([zero] * (chain.steps - 1) + [arrays.matrix_of(twice)])
        measured = None if chain.observation is None else chain.observation.hessian()
        return running + SecondDerivatives(added(twice, measured), None, None)

    def of_equation(self) -> SecondDerivatives:
        """Of F and the Dirichlet values, weighted by the adjoint."""
        chain, twice = self.chain, self._by_controls_twice(self._step.tested)
        if self._step.dirichlet.is_curved:
            forces = chain.objective_by_state(self.at) + chain.equation_by_state(self.at)
            blocks = list(map(self._of_boundary, self.along, chain.rows(forces)))
            twice = added(twice, None if blocks[0] is None else chain.controls.square(blocks))
        return self._by_states(self._step.tested, 1.0) + SecondDerivatives(None, None, twice)

    def of_cost(self) -> PETSc.Mat | None:
        """J_uu."""
        return scaled(self._by_controls_twice(self._forms.J), self.chain.time_step)

    def _of_boundary(self, point: Point, force: np.ndarray) -> PETSc.Mat | None:
        self._step.enter(point)
        pairs, curvature = pairs_of(self._forms.controls, repeat=2), self._step.dirichlet.curvature
        return self._step.layout.in_rows([curvature(one, other, force) for one, other in pairs])

    def _by_states(self, functional: ufl.Form | None, weight: float) -> SecondDerivatives:
        forms, chain = self._forms, self.chain
        states = [forms.state, forms.previous] if chain.is_over_time else [forms.state]
        twice = [block_diagonal(self._in_steps([form])) for form in by_pairs(functional, states)]
        mixed = [self._by_controls(derivative(functional, state)) for state in states]
        if not chain.is_over_time:
            return SecondDerivatives(twice[0], mixed[0], None)
        # This takes the states of all steps to the states before them.
        identity = matrices.diagonal_matrix(chain.comm, np.ones(self._step.size))
        delay = block_diagonal([identity] * chain.steps, below=1)
        (now, across, _, before), advance = twice, transpose(delay)
        across = product(across, delay)
        yy = added(now, across, transpose(across), product(advance, before, delay))
        yu = added(mixed[0], product(advance, mixed[1]))
        return SecondDerivatives(scaled(yy, weight), scaled(yu, weight), None)

    def _by_controls(self, form: ufl.Form | None) -> PETSc.Mat | None:
        forms = [derivative(form, control) for control in self._forms.controls]
        return self.chain.controls.columns(self._in_steps(forms, self._step.layout.beside))

    def _by_controls_twice(self, functional: ufl.Form | None) -> PETSc.Mat | None:
        forms = by_pairs(functional, self._forms.controls)
        return self.chain.controls.square(self._in_steps(forms, self._step.layout.in_rows))

    def _in_steps(
        self, forms: list[ufl.Form | None], join: Join = lambda parts: parts[0]
    ) -> list[PETSc.Mat] | None:
        """A matrix for each step. One that is constant is assembled once."""
        if all(form is None for form in forms):
            return None

        def assembled(point: Point) -> PETSc.Mat:
            self._step.enter(point)
            return join([arrays.matrix_of(form) for form in forms])

        if self._step.varies(forms):
            return [assembled(point) for point in self.along]
        return [assembled(self.along[0])] * self.chain.steps
