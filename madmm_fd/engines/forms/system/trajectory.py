"""The points of all steps, and forms of rank 1 along them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import ufl

from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.step import Point, StepVector
from madmm_fd.linear.matrices import Operator
from madmm_fd.statement.form_checks import depends_on, derivative, has_jumps


@dataclass
class Trajectory:
    """Arrays with a row for each step, and the state before the first."""

    controls: np.ndarray
    states: np.ndarray
    adjoints: np.ndarray
    initial: Vector

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: int) -> Point:
        index %= len(self)
        previous = self.states[index - 1] if index else self.initial
        return Point(
            index, self.controls[index], self.states[index], self.adjoints[index], previous
        )

    def __iter__(self) -> Iterator[Point]:
        return (self[index] for index in range(len(self)))

    def earlier_states(self) -> Vector:
        return np.concatenate([self.initial, self.states[:-1].ravel()])

    def at_rest(self) -> "Trajectory":
        """With zeros for all, which take no room."""
        return Trajectory(*(np.broadcast_to(0.0, values.shape) for values in vars(self).values()))


class ChainVector:
    """A StepVector in every step, as an array with a row for each.

    With `may_split`, a form that is affine in the unknowns has its data integrated only once: a
    target with a few sines costs ten times as much as the rest. Over time that rest is products
    with matrices. In a steady problem they would cost more than they save.
    """

    def __init__(self, in_step: StepVector, *, may_split: bool) -> None:
        self.in_step, self._step, form = in_step, in_step.step, in_step.form
        forms, self.is_zero = self._step.forms, form is None
        unknowns = [*forms.unknowns, forms.adjoint]
        self._slopes = {own: derivative(form, own) for own in unknowns if may_split}
        self.is_split = may_split and not self._step.varies(self._slopes.values())
        self.is_split = self.is_split and not has_jumps(form, unknowns)
        self.data_changed()

    def data_changed(self) -> None:
        self._parts: tuple[np.ndarray, list[Callable[[Trajectory], Vector]]] | None = None

    def __call__(self, at: Trajectory) -> np.ndarray:
        shape = len(at), self.in_step.size
        if self.is_zero:
            return np.zeros(shape)
        if not self.is_split:
            rows = [self.in_step(point) for point in at]
            return np.array(rows) if len(rows) > 1 else rows[0][None]
        if self._parts is None:
            is_steady = self._step.forms.previous is None
            self._parts = (
                self._data(at),
                self._assembled() if is_steady else self._products(len(at)),
            )
        data, terms = self._parts
        values = np.broadcast_to(data, shape).copy()
        for term in terms:
            values += term(at).reshape(shape)
        return values

    def _data(self, at: Trajectory) -> np.ndarray:
        """With a row for each step, or one for all. They are taken at zero, since a difference at
        any other point would keep that point's rounding errors."""
        clocked, vector = list(self._step.forms.clocked.values()), self.in_step
        things = [vector.form, *(weight for weight, _ in vector.loads)]
        moves = any(depends_on(thing, clocked) for thing in things)
        moves |= any(load in set(clocked) for _, load in vector.loads)
        rest = at.at_rest()
        return np.array([vector(point) for point in (rest if moves else [rest[0]])])

    def _assembled(self) -> list[Callable[[Trajectory], Vector]]:
        def term(unknown: ufl.Coefficient, slope: ufl.Form) -> Callable[[Trajectory], Vector]:
            form = ufl.replace(slope, {slope.arguments()[1]: unknown})
            vector = StepVector(self._step, form, self.in_step.space)
            return lambda at: vector(at[0])

        return [term(own, slope) for own, slope in self._slopes.items() if slope is not None]

    def _products(self, steps: int) -> list[Callable[[Trajectory], Vector]]:
        def term(matrix: Operator, of: Callable[[Trajectory], Vector]) -> Callable[..., Vector]:
            return lambda at: matrix(of(at))

        forms = self._step.forms
        matrices = {unknown: arrays.matrix_of(slope) for unknown, slope in self._slopes.items()}
        by_controls = self._step.layout.beside([matrices[own] for own in forms.controls])
        terms = [
            (matrices[forms.state], lambda at: at.states),
            (matrices[forms.previous], Trajectory.earlier_states),
            (matrices[forms.adjoint], lambda at: at.adjoints),
            (by_controls, lambda at: at.controls),
        ]
        return [term(Operator(matrix, steps), of) for matrix, of in terms if matrix is not None]
