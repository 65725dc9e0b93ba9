"""The equation of one step on one mesh, F(y, u; v) = 0, at a point that every call names.

Firedrake assembles from Functions, so each call first writes its point into the step's own.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base import internals, interrupts, ticker
from madmm_fd.base.parallel import total
from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.controls.layout import Layout
from madmm_fd.engines.forms.step.dirichlet import Dirichlet
from madmm_fd.engines.forms.step.rewriting import Rewritten
from madmm_fd.linear import matrices
from madmm_fd.statement.form_checks import depends_on, derivative, terminals_of
from madmm_fd.statement.stepping import Values, fill
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.statement.watch import Live


@dataclass
class Point:
    """The unknowns in the step with this index. Its arrays may be views of an iterate's."""

    index: int
    control: Vector
    state: Vector
    adjoint: Vector
    #: Over time, the state of the step before.
    previous: Vector


class Clock:
    """The data that change from step to step on one mesh. A steady problem has none."""

    def __init__(self, step: "Step") -> None:
        self._comm, self._time = step.comm, step.forms.time
        self.times = np.empty(0)
        #: The values in each step of this mesh's copies of the series.
        self.series: dict[Live, list[Values]] = {}

    def when(self, index: int, before: str = ", ") -> str:
        """Words to add to a message."""
        if not self.times.size:
            return ""
        return f"{before}in step {index + 1}, at time {self.times[index]:.6g}"

    def announce(self, index: int) -> None:
        """Shows progress, and lets Ctrl-C through. Collective."""
        if self.times.size:
            interrupts.raise_pending(self._comm)
            ticker.tick(f"step {index + 1} of {self.times.size}")

    def set(self, index: int) -> None:
        self.announce(index)
        if self.times.size:
            fill(self._time, [self.times[index]])
        for datum, values in self.series.items():
            fill(datum, values[index])


class Step:
    def __init__(self, statement: VariationalStatement, forms: Rewritten) -> None:
        self.forms, self.comm, self.space = forms, forms.mesh.comm, forms.space
        self.size, self.parts = arrays.size_of(self.space), arrays.parts_of(self.space)
        self.dimension: int = forms.mesh.topological_dimension
        self.dirichlet, self.clock = Dirichlet(forms), Clock(self)
        self.dofs = round(total(self.comm, self.dirichlet.is_free.sum()))
        self.layout = Layout(forms.blocks, forms.mesh, [c.suffix for c in statement.controls])
        self.is_finest = forms.mesh is statement.mesh
        #: K = F_y.
        self.jacobian: ufl.Form = derivative(forms.F, forms.state)
        #: F with the adjoint for its test function.
        self.tested = ufl.replace(forms.F, {forms.F.arguments()[0]: forms.adjoint})
        #: F, also at the fixed entries.
        self.residual = StepVector(self, forms.F, self.space, forms.loads)

    def data_changed(self) -> None:
        for name in ("null_vectors", "transpose_null_vectors"):
            vars(self).pop(name, None)

    def enter(self, point: Point, only: Collection[fd.Function] | None = None) -> None:
        """Gives the data and the unknowns, or `only` some of those, their values there."""
        forms = self.forms
        self.clock.set(point.index)
        if only is None or any(control in only for control in forms.controls):
            self.layout.write(point.control)
        functions = (forms.state, forms.adjoint, forms.previous)
        for function, values in zip(functions, (point.state, point.adjoint, point.previous)):
            if function is not None and (only is None or function in only):
                arrays.write(function, values)

    def varies(self, things: Iterable[ufl.Form | Expression | None]) -> bool:
        """Whether any may differ from point to point."""
        changing = [*self.forms.unknowns, self.forms.adjoint, *self.forms.clocked.values()]
        return any(depends_on(thing, changing) for thing in things)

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


class StepVector:
    """A form of rank 1 that is assembled at many points. None stands for zero, and `loads` are
    Cofunctions with weights."""

    def __init__(
        self,
        step: Step,
        form: ufl.Form | None,
        space: fd.FunctionSpace,
        loads: Iterable[tuple[Expression, fd.Cofunction]] = (),
    ) -> None:
        self.step, self.form, self.space, self.loads = step, form, space, list(loads)
        self.size = arrays.size_of(space)

    @cached_property
    def _parts(self) -> tuple[internals.Assembler, fd.Cofunction, set[Expression]]:
        tensor = fd.Cofunction(self.space.dual())
        return internals.assembler(self.form), tensor, set(terminals_of(self.form))

    def __call__(self, point: Point) -> Vector:
        if self.form is None:
            return np.zeros(self.size)
        assemble, tensor, terminals = self._parts
        self.step.enter(point, only=terminals)
        values = arrays.read(assemble(tensor=tensor))
        for weight, load in self.loads:
            values += float(weight) * arrays.read_state(load)
        return values


class StepNumber:
    """The same for a functional."""

    def __init__(self, step: Step, form: ufl.Form | None) -> None:
        self._step, self._form = step, form

    @cached_property
    def _assemble(self) -> internals.Assembler:
        return internals.assembler(self._form)

    def __call__(self, point: Point) -> float:
        if self._form is None:
            return 0.0
        self._step.enter(point)
        return float(self._assemble())
