"""The discrete problem on one mesh: its residuals and their derivatives, from the forms.

With the Lagrangian J + F(y, u; p), the adjoint equation is J_y + Kᵀ p = 0 at the free entries,
where K = F_y, and the gradient is J_u + F_uᵀ p, plus what Dirichlet values add.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.assemblers import SplitAssembler, VectorAssembler
from madmm_fd.engines.forms.dirichlet import Dirichlet
from madmm_fd.engines.forms.layout import Layout
from madmm_fd.engines.forms.observation import Observation
from madmm_fd.engines.forms.rewriting import Rewritten
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator
from madmm_fd.statement.form_checks import derivative
from madmm_fd.statement.variational import VariationalStatement


@dataclass
class SecondDerivatives:
    """Of a functional, by the state y and the vector of controls u."""

    yy: PETSc.Mat | None
    yu: PETSc.Mat | None
    uu: PETSc.Mat | None

    def __add__(self, other: "SecondDerivatives") -> "SecondDerivatives":
        pairs = ((self.yy, other.yy), (self.yu, other.yu), (self.uu, other.uu))
        return SecondDerivatives(*(matrices.added(*pair) for pair in pairs))


class Level:
    """Everything is evaluated at the values last given to the three `set_` methods."""

    #: How many time steps lie one after another in its arrays.
    steps = 1

    def __init__(self, statement: VariationalStatement, forms: Rewritten) -> None:
        self.forms, self.comm, self.space = forms, forms.mesh.comm, forms.space
        self.size = arrays.size_of(self.space)
        self.parts = arrays.parts_of(self.space)
        self.dirichlet = Dirichlet(forms)
        self.dofs = round(total(self.comm, self.dirichlet.is_free.sum()))
        self.layout = Layout(forms.blocks, forms.mesh, [c.suffix for c in statement.controls])
        self.is_finest = forms.mesh is statement.mesh
        #: A coarser level gets its own from the next finer.
        self.observation: Observation | None = None
        if statement.measurements is not None and self.is_finest:
            self.observation = Observation(statement.measurements, self.space)
        self._controls = [block.function for block in forms.blocks]
        self.jacobian: ufl.Form = derivative(forms.F, forms.state)
        #: F with the adjoint for its test function.
        self.tested = ufl.replace(forms.F, {forms.F.arguments()[0]: forms.adjoint})
        self._residual = VectorAssembler(forms.F, self.space)
        # J and F are assembled apart, since their sum could get another quadrature rule.
        self._J_y = SplitAssembler(derivative(forms.J, forms.state), forms.state, self._controls)
        self._F_y = self._slope(self.tested, forms.state)
        self._J_u = [self._slope(forms.J, control) for control in self._controls]
        self._F_u = [self._slope(self.tested, control) for control in self._controls]
        self._state = np.zeros(self.size)
        self._boundary_values: Vector | None = None
        self._lifting: Operator | None = None

    def boundary_changed(self) -> None:
        self._boundary_values = self._lifting = None

    def data_changed(self) -> None:
        self.boundary_changed()
        self._J_y.data_changed()
        for name in ("null_vectors", "transpose_null_vectors"):
            vars(self).pop(name, None)

    def start(self) -> Vector:
        """The user's state, from which a nonlinear solve starts."""
        return arrays.read_state(self.forms.start)

    def set_control(self, control: Vector) -> None:
        self.layout.write(control)
        if self.dirichlet.is_controlled:
            self._boundary_values = None
            if self.dirichlet.is_curved:
                self._lifting = None

    def set_state(self, state: Vector) -> None:
        self._state = state
        arrays.write(self.forms.state, state)

    def set_adjoint(self, adjoint: Vector) -> None:
        arrays.write(self.forms.adjoint, adjoint)

    def move_to(self, iterate: Iterate) -> None:
        self.set_control(iterate.z)
        self.set_state(iterate.y)
        self.set_adjoint(iterate.p)

    def impose_boundary_values(self, state: Vector) -> None:
        if self._boundary_values is None:
            self._boundary_values = self.dirichlet.values()
        state[self.dirichlet.fixed] = self._boundary_values

    @property
    def dimension(self) -> int:
        return self.forms.mesh.topological_dimension

    @cached_property
    def null_vectors(self) -> list[Vector]:
        """An orthonormal basis of the state operator's null space."""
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

    def without_null_part(self, vector: Vector, transposed: bool = False) -> Vector:
        """Of a state, or `transposed`, of an adjoint."""
        for basis in self.null_vectors_of(transposed):
            vector = vector - total(self.comm, basis @ vector) * basis
        return vector

    def equations_of(self, dual: Vector, transposed: bool = False) -> Vector:
        """The part of a residual that a solve with K, or its transpose, is to remove."""
        return self.without_null_part(np.where(self.dirichlet.is_free, dual, 0.0), not transposed)

    @cached_property
    def unconstrained(self) -> Operator:
        """K without boundary conditions, matrix-free."""
        return Operator(fd.assemble(self.jacobian, mat_type="matfree").petscmat)

    def residual(self) -> Vector:
        """F, also at the fixed entries."""
        values = self._residual()
        for weight, load in self.forms.loads:
            values += float(weight) * arrays.read_state(load)
        return values

    def objective_by_state(self) -> Vector:
        if self.observation is None:
            return self._J_y()
        return self._J_y() + self.observation.gradient(self._state)

    def equation_by_state(self) -> Vector:
        """Kᵀ p."""
        return self._F_y()

    def by_control(self, objective_by_state: Vector | None) -> Vector:
        """The gradient without the cost α/2 ‖u‖². Only Dirichlet controls need the argument."""
        gradient = self.layout.gather([J() + F() for J, F in zip(self._J_u, self._F_u)])
        if (lifting := self.lifting()) is not None:
            gradient += lifting.transposed(objective_by_state + self.equation_by_state())
        return gradient

    def functional(self) -> float:
        """J, in one step."""
        return 0.0 if self.forms.J is None else float(self._assemble_objective())

    def objective(self) -> float:
        """J and the measurements' term."""
        return self.functional() + (
            self.observation.value(self._state) if self.observation else 0.0
        )

    @cached_property
    def _assemble_objective(self) -> internals.Assembler:
        return internals.assembler(self.forms.J)

    def objective_size(self) -> float:
        """The squares of the state and of its misfit, in the objective's own norm."""
        square = self._state_square() + (
            self.observation.square(self._state) if self.observation else 0.0
        )
        return square + 2 * abs(self.objective())

    def _state_square(self) -> float:
        square = quadratic_part(self.forms.J, self.forms.state)
        return 0.0 if square is None else abs(fd.assemble(square))

    def when(self, values: Vector) -> tuple[Vector, str]:
        """The step in which these values at the state's entries are largest, and words for it."""
        return values, ""

    def lifting(self) -> Operator | None:
        """The derivative of the state's fixed entries by the controls."""
        if self._lifting is None and self.dirichlet.is_controlled:
            self._lifting = Operator(
                self.layout.beside([self.dirichlet.derivative(u) for u in self._controls])
            )
        return self._lifting

    def state_matrix(self) -> PETSc.Mat:
        """K, without boundary conditions."""
        return arrays.matrix_of(self.jacobian)

    def control_matrix(self) -> PETSc.Mat | None:
        """F_u."""
        forms = (derivative(self.forms.F, control) for control in self._controls)
        return self.layout.beside([arrays.matrix_of(form) for form in forms])

    def objective_curvature(self) -> SecondDerivatives:
        """Without J_uu."""
        measured = None if self.observation is None else self.observation.hessian()
        return self._curvature(self.forms.J) + SecondDerivatives(measured, None, None)

    def equation_curvature(self, by_state: Vector) -> SecondDerivatives:
        """Of F and the Dirichlet values. `by_state` is the source of the adjoint equation."""
        twice = self._by_controls_twice(self.tested)
        if self.dirichlet.is_curved:
            twice = matrices.added(
                twice, self.boundary_curvature(by_state + self.equation_by_state())
            )
        return self._curvature(self.tested) + SecondDerivatives(None, None, twice)

    def boundary_curvature(self, force: Vector) -> PETSc.Mat | None:
        pairs = product(self._controls, repeat=2)
        return self.layout.in_rows([self.dirichlet.curvature(a, b, force) for a, b in pairs])

    def control_curvature(self) -> PETSc.Mat | None:
        """J_uu."""
        return self._by_controls_twice(self.forms.J)

    def _curvature(self, functional: ufl.Form | None) -> SecondDerivatives:
        by_state = derivative(functional, self.forms.state)
        mixed = [arrays.matrix_of(derivative(by_state, control)) for control in self._controls]
        twice = arrays.matrix_of(derivative(by_state, self.forms.state))
        return SecondDerivatives(twice, self.layout.beside(mixed), None)

    def _by_controls_twice(self, functional: ufl.Form | None) -> PETSc.Mat | None:
        forms = by_pairs(functional, self._controls)
        return self.layout.in_rows([arrays.matrix_of(form) for form in forms])

    @staticmethod
    def _slope(functional: ufl.Form | None, function: fd.Function) -> VectorAssembler:
        return VectorAssembler(derivative(functional, function), function.function_space())


def by_pairs(functional: ufl.Form | None, functions: list[fd.Function]) -> list[ufl.Form | None]:
    """All second derivatives, row by row."""
    firsts = [derivative(functional, function) for function in functions]
    return [derivative(first, function) for first in firsts for function in functions]


def quadratic_part(functional: ufl.Form | None, state: fd.Function) -> ufl.Form | None:
    """J″(y, y)."""
    (second,) = by_pairs(functional, [state])
    return None if second is None else ufl.replace(second, dict.fromkeys(second.arguments(), state))
