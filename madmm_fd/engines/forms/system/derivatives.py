"""The assembled first and second derivatives of a chain, at one point.

K is block bidiagonal, with F_y on the diagonal and F_previous below it.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product as pairs_of

import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.lifting import Lifting
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import added, block_diagonal, product, scaled, transpose
from madmm_fd.statement.form_checks import by_pairs, derivative
from madmm_fd.tuning import Rounding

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
    """The trajectory must stay as it is for as long as this is used. None stands for zero."""

    def __init__(self, chain: Chain, along: Trajectory) -> None:
        self.chain, self.along = chain, along
        self._step, self._forms, self._clock = chain.step, chain.step.forms, chain.step.clock
        steps = np.arange(chain.links) % chain.steps
        # How much each link counts: in F, in J, and in final.
        self._ones, self._lengths = np.ones(chain.links), self._clock.lengths[steps]
        self._lasts = 1.0 * (steps == chain.steps - 1)

    @cached_property
    def state_matrix(self) -> PETSc.Mat:
        """K, without boundary conditions."""
        diagonal = self._diagonal(self._step.jacobian, self._ones)
        return added(diagonal, product(block_diagonal(self.couplings), self._delay))

    @cached_property
    def couplings(self) -> list[PETSc.Mat] | None:
        """F_previous in each link."""
        found = self._in_links([self.chain.coupling_form], self._ones)
        return None if found is None else list(found)

    @cached_property
    def control_matrix(self) -> PETSc.Mat | None:
        """F_u, with what reaches F through the initial state."""
        direct = self._by_controls(self._forms.F, self._ones)
        if self._initial is None:
            return direct
        return added(direct, product(block_diagonal(self.couplings), self._initial))

    @cached_property
    def lifting(self) -> matrices.Operator | None:
        """The derivative of the state's fixed entries by the controls."""
        if (lifting := self.chain.lifting) is None:
            return None
        in_links = (lifting(point).matrix for point in self.along)
        return matrices.Operator(self.chain.controls.columns(in_links))

    # The next four give each link's matrix in turn, so that only one is in memory.

    def operators(self) -> Iterable[PETSc.Mat | None]:
        """F_y."""
        return self._each([self._step.jacobian], self._ones)

    def each_coupling(self) -> Iterable[PETSc.Mat | None]:
        return self._each([self.chain.coupling_form], self._ones)

    def each_second_by_state(self) -> Iterator[Iterable[PETSc.Mat | None]]:
        """Of J, and of `final`."""
        for form, weights in ((self._forms.J, self._lengths), (self._forms.final, self._lasts)):
            in_links = self._each(by_pairs(form, [self._forms.state]), weights)
            yield (matrix if weight else None for matrix, weight in zip(in_links, weights))

    def loads(self) -> Iterator[PETSc.Mat | None]:
        """How a link's controls reach F: directly, as Dirichlet values and as the initial state."""
        chain, slopes = self.chain, [derivative(self._forms.F, u) for u in self._forms.controls]
        for link, load in enumerate(self._each(slopes, self._ones, self._step.layout.beside)):
            initial = chain.initial_lifting if self._clock.is_first(link) else None
            for lifting, form in (
                (chain.lifting, self._step.jacobian),
                (initial, chain.coupling_form),
            ):
                if lifting is not None:
                    given = lifting(point := self.along[link]).matrix
                    self._step.enter(point)
                    load = added(load, product(arrays.matrix_of(form), given))
            yield load

    def _each(
        self, forms: list[ufl.Form | None], weights: Vector, join: Join = lambda parts: parts[0]
    ) -> Iterable[PETSc.Mat | None]:
        return self._in_links(forms, weights, join) or [None] * self.chain.links

    def of_objective(self) -> SecondDerivatives:
        """With the priced constraints, but without J_uu."""
        observation = self.chain.observation
        measured = SecondDerivatives(observation and observation.hessian(), None, None)
        running = self._by_states(self._forms.J, self._lengths)
        priced = self._by_states(self._step.priced, self._ones)
        return running + self._by_states(self._forms.final, self._lasts) + priced + measured

    def of_equation(self) -> SecondDerivatives:
        """Of F, the Dirichlet values and the initial state, weighted by the adjoint."""
        chain, tested = self.chain, self._step.tested
        twice = added(
            self._by_controls_twice(tested, self._ones),
            self._of_given(chain.lifting, self._force_on_state),
            self._of_given(chain.initial_lifting, self._force_on_initial_state),
        )
        return self._by_states(tested, self._ones) + SecondDerivatives(None, None, twice)

    def of_cost(self) -> PETSc.Mat | None:
        """J_uu, and the same for `final` and the priced constraints."""
        running = self._by_controls_twice(self._forms.J, self._lengths)
        priced = self._by_controls_twice(self._step.priced, self._ones)
        return added(running, self._by_controls_twice(self._forms.final, self._lasts), priced)

    def of_rows(self) -> tuple[PETSc.Mat | None, PETSc.Mat | None]:
        """The constraints' derivatives by the state and by the controls."""
        rows, by_state, by_control = self.chain.constraints, [], []
        for block in rows.blocks:
            form, counts = block.constraint.form, 1.0 * (block.factors != 0)
            now, before = (
                self._diagonal(derivative(form, state), counts)
                for state in (self._forms.state, self._forms.previous)
            )
            direct, gather = self._by_controls(form, counts), rows.gathering(block)
            by_state.append(product(gather, added(now, product(before, self._delay))))
            by_control.append(product(gather, added(direct, product(before, self._initial))))
        return _pruned(added(*by_state)), _pruned(added(*by_control))

    @cached_property
    def _delay(self) -> PETSc.Mat | None:
        """It takes the states of all links to the states before them, but for the initial ones."""
        if not self.chain.is_over_time:
            return None
        size = self._step.size
        later = np.flatnonzero(np.repeat(np.roll(self._lasts, 1) == 0, size))
        return matrices.selection(
            self.chain.comm, (self.chain.links * size,) * 2, later, later - size
        )

    @cached_property
    def _initial(self) -> PETSc.Mat | None:
        """It takes the controls to those."""
        if (lifting := self.chain.initial_lifting) is None:
            return None
        zero = matrices.zero_matrix(self.chain.comm, (self._step.size, self._step.layout.size))
        return self.chain.controls.columns(
            lifting(self.along[link]).matrix if self._clock.is_first(link) else zero
            for link in range(self.chain.links)
        )

    def _force_on_state(self, point: Point) -> Vector:
        chain = self.chain
        force = chain.source(point) + chain.equation_by_state(point)
        is_last = self._clock.is_last(point.index)
        return force if is_last else force + chain.by_previous(self.along[point.index + 1])

    def _force_on_initial_state(self, point: Point) -> Vector | None:
        return self.chain.by_previous(point) if self._clock.is_first(point.index) else None

    def _of_given(
        self, lifting: Lifting | None, force_at: Callable[[Point], Vector | None]
    ) -> PETSc.Mat | None:
        if lifting is None or not lifting.given.is_curved:
            return None
        layout = self._step.layout
        zero = matrices.zero_matrix(self.chain.comm, (layout.size, layout.size))

        def in_link(point: Point) -> PETSc.Mat:
            if (force := force_at(point)) is None:
                return zero
            lifting.enter(point)
            pairs, curvature = pairs_of(self._forms.controls, repeat=2), lifting.given.curvature
            return added(
                zero, layout.in_rows([curvature(one, other, force) for one, other in pairs])
            )

        return self.chain.controls.square(map(in_link, self.along))

    def _by_states(self, functional: ufl.Form | None, weights: Vector) -> SecondDerivatives:
        forms = self._forms
        states = [forms.state, forms.previous] if self.chain.is_over_time else [forms.state]
        twice = [self._diagonal(form, weights) for form in by_pairs(functional, states)]
        mixed = [self._by_controls(derivative(functional, state), weights) for state in states]
        if not self.chain.is_over_time:
            return SecondDerivatives(twice[0], mixed[0], None)
        (now, across, _, before), delay, initial = twice, self._delay, self._initial
        advance, delayed = transpose(delay), product(across, delay)
        yy = added(now, delayed, transpose(delayed), product(advance, before, delay))
        yu = added(mixed[0], product(advance, mixed[1]), product(across, initial))
        with_initial = product(transpose(initial), mixed[1])
        uu = added(
            with_initial, transpose(with_initial), product(transpose(initial), before, initial)
        )
        return SecondDerivatives(yy, yu, uu)

    def _diagonal(self, form: ufl.Form | None, weights: Vector) -> PETSc.Mat | None:
        found = self._in_links([form], weights)
        return found and block_diagonal(list(found))

    def _by_controls(self, form: ufl.Form | None, weights: Vector) -> PETSc.Mat | None:
        forms = [derivative(form, control) for control in self._forms.controls]
        return self.chain.controls.columns(self._in_links(forms, weights, self._step.layout.beside))

    def _by_controls_twice(self, functional: ufl.Form | None, weights: Vector) -> PETSc.Mat | None:
        forms = by_pairs(functional, self._forms.controls)
        return self.chain.controls.square(self._in_links(forms, weights, self._step.layout.in_rows))

    def _in_links(
        self, forms: list[ufl.Form | None], weights: Vector, join: Join = lambda parts: parts[0]
    ) -> Iterator[PETSc.Mat] | None:
        """A matrix for each link, times its weight. One that is constant is assembled once."""
        if all(form is None for form in forms):
            return None
        varies = self._step.differs_by_link(forms)

        @lru_cache(maxsize=1)
        def assembled(link: int) -> PETSc.Mat:
            self._step.enter(self.along[link])
            return join([arrays.matrix_of(form) for form in forms])

        @lru_cache(maxsize=1)
        def weighted(link: int, weight: float) -> PETSc.Mat:
            if not weight:
                return matrices.zero_matrix(self.chain.comm, assembled(link).getLocalSize())
            return assembled(link) if weight == 1 else scaled(assembled(link), weight)

        # A link that does not count needs only the shape, so any that does will serve.
        counted = int(np.argmax(weights))
        return (
            weighted(link if varies and weight else counted, weight)
            for link, weight in enumerate(weights)
        )


def _pruned(matrix: PETSc.Mat | None) -> PETSc.Mat | None:
    """Without the entries that are 0 but for rounding, as a basis function is at other nodes."""
    if matrix is None:
        return None
    sizes = matrices.Operator(matrices.with_entries(matrix, np.abs))(
        np.ones(matrix.getLocalSize()[1])
    )
    if not np.isfinite(total(matrix.comm.tompi4py(), sizes.sum())):
        raise FloatingPointError("the derivative of a constraint")
    sizes = np.where(sizes > 0, sizes, 1.0)
    unit = matrices.with_entries(scaled(matrix, 1 / sizes), lambda x: x, Rounding.weight_of_zero)
    return scaled(unit, sizes)
