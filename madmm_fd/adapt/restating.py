"""The user's problem, stated again on a refined mesh.

Formulas are evaluated anew. Functions come from the meshes that the user gave them on, and never
from an earlier round, so no interpolation error builds up.
"""

from collections.abc import Mapping

import firedrake as fd
import numpy as np

from madmm_fd.adapt.equations import own_constraints
from madmm_fd.adapt.refusals import require_no_operators
from madmm_fd.base.parallel import largest
from madmm_fd.base.restricted import whole_space_on
from madmm_fd.base.types import Expression, Parameters, Unchecked
from madmm_fd.problems.elliptic import ControlProblem
from madmm_fd.problems.problem import Problem, Statement
from madmm_fd.problems.variational import VariationalControlProblem
from madmm_fd.results.parts import is_real
from madmm_fd.statement.constraints import Constraint
from madmm_fd.statement.dirichlet import BoundaryValue
from madmm_fd.statement.elliptic import EllipticStatement
from madmm_fd.statement.fields import Field, is_continuous
from madmm_fd.statement.imported import Imported
from madmm_fd.statement.moving import moved
from madmm_fd.statement.nodes import is_nodal
from madmm_fd.statement.variational import VariationalStatement


def restated(
    statement: Statement, appctx: Parameters | None, hierarchy: fd.HierarchyBase
) -> tuple[Problem, Parameters | None]:
    """The problem and the appctx, on the hierarchy's finest mesh. Collective."""
    if isinstance(statement, EllipticStatement):
        return _elliptic(statement, hierarchy), appctx
    mover = _Counterparts(statement, hierarchy[-1])
    appctx = {name: mover.anything(value) for name, value in (appctx or {}).items()}
    return _variational(statement, mover), appctx


def _field(field: Field | None, mesh: fd.MeshGeometry) -> Unchecked:
    """Its Functions stay where they are, since a Field takes those from any mesh."""

    def on_mesh(value: Unchecked) -> Unchecked:
        if isinstance(value, Mapping):
            return {marker: on_mesh(inner) for marker, inner in value.items()}
        require_no_operators(value)
        return moved(value, mesh)

    return None if field is None else on_mesh(field.given)


def _elliptic(statement: EllipticStatement, hierarchy: fd.HierarchyBase) -> ControlProblem:
    def field(given: Field | None) -> Unchecked:
        return _field(given, hierarchy[-1])

    flux, measurements = statement.flux, statement.measurements
    return ControlProblem(
        hierarchy,
        desired_state=field(statement.desired_state),
        alpha=statement.alpha,
        beta=statement.beta,
        lower=field(statement.lower),
        upper=field(statement.upper),
        state_lower=field(statement.state_lower),
        state_upper=field(statement.state_upper),
        source=field(statement.source),
        diffusion=field(statement.diffusion),
        reaction=0 if statement.reaction is None else field(statement.reaction),
        dirichlet={own.markers: field(own.value) for own in statement.dirichlet},
        neumann={own.markers: field(own.value) for own in flux if own.coefficient is None},
        robin={
            own.markers: (field(own.coefficient), field(own.value))
            for own in flux
            if own.coefficient is not None
        },
        control_region=statement.control_region.marker,
        observation_region=statement.observation_region.marker,
        measurements=None if measurements is None else measurements.as_given(()),
        quadrature_degree=statement.quadrature_degree,
        exact_control=field(statement.exact_control),
    )


def _variational(statement: VariationalStatement, mover: "_Counterparts") -> Problem:
    mesh, controls, state_bounds = mover.mesh, statement.controls, statement.state_bounds

    def each(items: list[Unchecked]) -> Unchecked:
        return items if statement.has_list else items[0]

    def by_part(fields: list[Field | None]) -> Unchecked:
        items = [_field(field, mesh) for field in fields]
        return items if len(items) > 1 else items[0]

    measures = [[own.reconstruct(domain=mesh) for own in control.measures] for control in controls]
    constraints = [
        Constraint(
            mover.anything(own.what), lower=_field(own.lower, mesh), upper=_field(own.upper, mesh)
        )
        for own in own_constraints(statement)
    ]
    measurements, shape = statement.measurements, statement.state.subfunctions[0].ufl_shape
    return VariationalControlProblem(
        mover.anything(statement.F),
        mover.anything(statement.J),
        mover.state,
        each([mover.anything(control.function) for control in controls]),
        bcs=[mover.condition(own) for own in statement.boundary_values()],
        alpha=each([control.alpha for control in controls]),
        beta=each([control.beta for control in controls]),
        lower=each([_field(control.lower, mesh) for control in controls]),
        upper=each([_field(control.upper, mesh) for control in controls]),
        control_measure=each([sum(others, first) for first, *others in measures]),
        state_lower=None if state_bounds is None else by_part(state_bounds.lower),
        state_upper=None if state_bounds is None else by_part(state_bounds.upper),
        constraints=constraints,
        measurements=None if measurements is None else measurements.as_given(shape),
        nullspace=mover.nullspace(statement.nullspace),
        transpose_nullspace=mover.nullspace(statement.transpose_nullspace),
        near_nullspace=mover.nullspace(statement.near_nullspace),
        exact_control=each([_field(control.exact, mesh) for control in controls]),
    )


class _Counterparts:
    """Gives each of the user's Functions one counterpart on the mesh."""

    def __init__(self, statement: VariationalStatement, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        unknowns = [statement.state, *(control.function for control in statement.controls)]
        self._functions = {own: self._in_its_own_space(own) for own in unknowns}
        self.state = self._functions[statement.state]

    def anything(self, thing: Unchecked) -> Unchecked:
        """A form or an expression moves, and all else stays as it is."""
        return moved(thing, self.mesh, self._counterpart)

    def condition(self, given: BoundaryValue) -> fd.DirichletBC:
        return given.on(self.state.function_space(), self.anything(given.formula))

    def nullspace(self, functions: list[fd.Function]) -> Unchecked:
        if not functions:
            return None
        space, copies = self.state.function_space(), map(self._in_its_own_space, functions)
        bases = []
        for index, parts in enumerate(zip(*(function.subfunctions for function in copies))):
            own = [part for part in parts if largest(space.comm, np.abs(part.dat.data_ro)) > 0]
            bases.append(fd.VectorSpaceBasis(own, comm=space.comm) if own else space.sub(index))
            if own:
                bases[-1].orthonormalize()
        return fd.MixedVectorSpaceBasis(space, bases) if len(space) > 1 else bases[0]

    def _counterpart(self, terminal: Expression) -> Expression:
        if not isinstance(terminal, fd.Function):
            return terminal
        if terminal not in self._functions:
            is_plain = all(is_nodal(part) for part in terminal.function_space())
            move = self._in_its_own_space if is_plain else self._imported
            self._functions[terminal] = move(terminal)
        return self._functions[terminal]

    def _in_its_own_space(self, function: fd.Function) -> fd.Function:
        made = fd.Function(
            whole_space_on(self.mesh, function.function_space()), name=function.name()
        )
        for part, source in zip(made.subfunctions, function.subfunctions):
            part.rename(source.name())
            values, comm = source.dat.data_ro, self.mesh.comm
            highest, lowest = largest(comm, 1.0 * values), -largest(comm, -1.0 * values)
            if is_real(source):
                part.dat.data[...] = values
            elif highest == lowest and (highest == 0 or is_nodal(source.function_space())):
                part.dat.data[...] = highest
            else:
                part.interpolate(self._imported(source))
        return made

    def _imported(self, function: fd.Function) -> fd.Function:
        imported = Imported(function, self.mesh, is_continuous(function))
        imported.refresh()
        return imported.copy
