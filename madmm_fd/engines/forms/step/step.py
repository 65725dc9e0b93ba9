"""The equation of one step on one mesh, F(y, u; v) = 0, at a point that every call names.

Firedrake assembles from Functions, so each call first writes its point into the step's own.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.disk import DiskRows, Rows
from madmm_fd.base.parallel import total
from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.controls.layout import Layout
from madmm_fd.engines.forms.step.constraint import StepConstraint
from madmm_fd.engines.forms.step.given import GivenValues
from madmm_fd.engines.forms.step.rewriting import Rewritten
from madmm_fd.linear import matrices
from madmm_fd.statement.clock import Clock
from madmm_fd.statement.constraints import ConstraintStatement
from madmm_fd.statement.form_checks import depends_on, derivative
from madmm_fd.statement.variational import VariationalStatement


@dataclass
class Point:
    """The unknowns in the link with this index. Its arrays may be views of an iterate's."""

    index: int
    control: Vector
    state: Vector
    adjoint: Vector
    #: Over time, the state of the step before.
    previous: Vector
    #: For each constraint, what its `price` holds. An empty list stands for zeros.
    prices: list[Vector] = field(default_factory=list)


class Step:
    def __init__(self, statement: VariationalStatement, forms: Rewritten, clock: Clock) -> None:
        self.forms, self.comm, self.space = forms, forms.mesh.comm, forms.space
        self.size, self.parts = arrays.size_of(self.space), arrays.parts_of(self.space)
        self.dimension: int = forms.mesh.topological_dimension
        self.dirichlet, self.clock = GivenValues(forms, forms.conditions), clock
        self.initial = GivenValues(forms, forms.initial_parts) if forms.initial_parts else None
        #: Whether what is kept for each link goes to disk.
        self.is_on_disk = False
        self.dofs = round(total(self.comm, self.dirichlet.is_free.sum()))
        self.layout = Layout(forms.blocks, forms.mesh, [c.suffix for c in statement.controls])
        self.is_finest = forms.mesh is statement.mesh
        #: K = F_y.
        self.jacobian: ufl.Form = derivative(forms.F, forms.state)
        #: F with the adjoint for its test function.
        self.tested = ufl.replace(forms.F, {forms.F.arguments()[0]: forms.adjoint})
        self.constrain([])

    def constrain(self, given: list[ConstraintStatement]) -> None:
        self.constraints = [StepConstraint(own, self.forms) for own in given]
        terms = [own.priced for own in self.constraints]
        #: What they add to the Lagrangian.
        self.priced: ufl.Form | None = sum(terms[1:], terms[0]) if terms else None
        self._prices = [own.price for own in self.constraints]

    def data_changed(self) -> None:
        for name in ("null_vectors", "transpose_null_vectors"):
            vars(self).pop(name, None)

    def rest(self, link: int) -> Point:
        """Zeros, which serve as the point for all that does not depend on one."""
        return Point(link, np.zeros(self.layout.size), *np.zeros((3, self.size)))

    def enter(self, point: Point, only: Collection[fd.Function] | None = None) -> None:
        """Gives the data and the unknowns, or `only` some of those, their values there."""
        forms = self.forms
        self.clock.announce(point.index)
        self.clock.set(point.index)
        if only is None or any(control in only for control in forms.controls):
            self.layout.write(point.control)
        functions = (forms.state, forms.adjoint, forms.previous)
        for function, values in zip(functions, (point.state, point.adjoint, point.previous)):
            if function is not None and (only is None or function in only):
                arrays.write(function, values)
        for index, price in enumerate(self._prices):
            if only is None or price in only:
                arrays.write(price, point.prices[index] if point.prices else 0.0)

    def enter_start(self, point: Point) -> None:
        """The same for the initial state of the point's experiment."""
        self.clock.set_start(point.index // self.clock.steps)
        self.layout.write(point.control)

    def initial_state(self, point: Point) -> Vector:
        """From the point's controls. It is empty for a steady problem."""
        if self.forms.previous is None:
            return np.empty(0)
        self.enter_start(point)
        return self.initial.values() if self.initial else arrays.read_state(self.forms.initial)

    def new_rows(self, count: int, size: int) -> Rows:
        is_large = self.is_on_disk and count > 1
        return DiskRows(self.comm, count, size) if is_large else np.zeros((count, size))

    def follows_clock(self, things: Iterable[ufl.Form | Expression | None]) -> bool:
        return any(depends_on(thing, self.forms.clocked.values()) for thing in things)

    def differs_by_link(self, things: Iterable[ufl.Form | Expression | None]) -> bool:
        """Whether any may differ between the links of one trajectory."""
        forms = self.forms
        own = [forms.state, forms.adjoint, forms.previous, *forms.clocked.values(), *self._prices]
        if self.clock.steps > 1:
            own += [block.function for block in forms.blocks if not block.is_constant]
        return any(depends_on(thing, own) for thing in things)

    def varies(self, things: Iterable[ufl.Form | Expression | None]) -> bool:
        """Whether any may differ from point to point."""
        changing = [*self.forms.unknowns, self.forms.adjoint, *self.forms.clocked.values()]
        return any(depends_on(thing, changing + self._prices) for thing in things)

    @cached_property
    def null_vectors(self) -> list[Vector]:
        """An orthonormal basis of K's null space."""
        return self._basis_of(self.forms.nullspace)

    @cached_property
    def transpose_null_vectors(self) -> list[Vector]:
        return self._basis_of(self.forms.transpose_nullspace) or self.null_vectors

    def _basis_of(self, functions: list[fd.Function]) -> list[Vector]:
        vectors = [arrays.read_state(function) * self.dirichlet.is_free for function in functions]
        return matrices.orthonormal(self.comm, vectors)

    def null_vectors_of(self, transposed: bool) -> list[Vector]:
        return self.transpose_null_vectors if transposed else self.null_vectors

    def null_basis(self, transposed: bool = False) -> PETSc.Mat | None:
        """The same as the columns of a matrix."""
        vectors = self.null_vectors_of(transposed)
        return matrices.from_columns(self.comm, vectors) if vectors else None

    def without_null_part(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Of a state, or `transposed`, of an adjoint; or of each row of an array of them."""
        for basis in self.null_vectors_of(transposed):
            values = values - np.multiply.outer(total(self.comm, values @ basis), basis)
        return values

    def equations_of(self, dual: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The part of a residual that a solve with K, or its transpose, is to remove."""
        return self.without_null_part(np.where(self.dirichlet.is_free, dual, 0.0), not transposed)
