"""The user's forms on one mesh of the hierarchy, in Functions of our own."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.restricted import whole_space_on
from madmm_fd.base.types import Expression, Measure, Unchecked
from madmm_fd.engines.forms import arrays
from madmm_fd.statement.dirichlet import BoundaryValue
from madmm_fd.statement.moving import moved
from madmm_fd.statement.quadrature import with_rules_fixed
from madmm_fd.statement.stepping import Stepping
from madmm_fd.statement.variational import ControlStatement, VariationalStatement
from madmm_fd.statement.watch import Live


@dataclass
class ControlBlock:
    """A field control, or one number of a Real control. UFL cannot vary a vector of those."""

    function: fd.Function
    #: The index of the user's control.
    owner: int
    measures: list[Measure]
    #: Over time, whether it has one value for all steps.
    is_constant: bool


@dataclass
class WholePart:
    """Sets all of one part of the state, as a DirichletBC sets its boundary."""

    space: fd.FunctionSpace
    value: Expression
    sub_domain = "everywhere"

    def function_space(self) -> fd.FunctionSpace:
        return self.space

    def set(self, state: fd.Function, number: float) -> None:
        internals.part_like(state, self.space).assign(number)

    def apply(self, state: fd.Function) -> None:
        arrays.interpolate(self.value, internals.part_like(state, self.space))


@dataclass
class GivenPart:
    bc: fd.DirichletBC | WholePart
    value: Expression


class Rewritten:
    """On the finest mesh the data are the user's own, and on the others they are copies.

    `finer` is the same on the next finer mesh, from which `follow_data` fills the copies.
    """

    def __init__(
        self, statement: VariationalStatement, mesh: fd.MeshGeometry, finer: "Rewritten | None"
    ) -> None:
        self.mesh, self._finer, stepping = mesh, finer, statement.stepping
        self._is_finest = mesh is statement.mesh
        self.space = whole_space_on(mesh, statement.state.function_space())
        self.state, self.adjoint = fd.Function(self.space), fd.Function(self.space)
        self.blocks: list[ControlBlock] = []
        self._unknowns: dict[Expression, Expression] = {statement.state: self.state}
        # Those with a value in each step come first.
        for index, control in sorted(enumerate(statement.controls), key=lambda p: p[1].is_constant):
            self._unknowns[control.function] = self._add_blocks(control, index)
        #: For the user's time, series and experiments, what holds their values in the present link.
        self.clocked: dict[Live, Live] = {key: self._like(key) for key in statement.schedule.keys}
        #: Over time, the state of the step before.
        self.previous: fd.Function | None = None
        self._first = None if stepping is None else stepping.previous
        self._first_as_control = self._unknowns.get(self._first)
        self._unknowns.update(self.clocked)
        if stepping is not None:
            self.previous = self._unknowns[stepping.previous] = fd.Function(self.space)
            time: Unchecked = statement.schedule.time
            self._unknowns[time] = self.clocked[time] = fd.Constant(float(time))
        #: The Function or Cofunction here for each of the user's.
        self.data: dict[fd.Function | fd.Cofunction, fd.Function | fd.Cofunction] = {}
        given = (statement.F, statement.J, None if stepping is None else stepping.final)
        #: The user's F, J and final, with the quadrature rules that all derived forms keep.
        self.stated: list[ufl.Form | None] = (
            list(map(with_rules_fixed, given)) if finer is None else finer.stated
        )
        self.F: ufl.Form
        self.F, self.J = map(self.moved, self.stated[:2])
        #: The initial state as a datum, or else the formulas of its parts.
        self.initial: fd.Function | None = None
        self.initial_parts: list[GivenPart] = []
        self.final: ufl.Form | None = None
        if stepping is not None:
            self._add_ends(stepping)
        self.stated_loads = statement.loads
        self.loads = [
            (self.moved(ufl.as_ufl(weight)), self.datum(load)) for weight, load in statement.loads
        ]
        self.conditions = [self._condition(own) for own in statement.boundary_values()]
        self.nullspace, self.transpose_nullspace, self.near_nullspace = (
            [self.datum(function) for function in functions]
            for functions in (
                statement.nullspace,
                statement.transpose_nullspace,
                statement.near_nullspace,
            )
        )
        #: The state from which a nonlinear solve starts.
        self.start = self.datum(statement.state)

    @property
    def variables(self) -> list[fd.Function]:
        return [self.state, *self.controls]

    @property
    def controls(self) -> list[fd.Function]:
        return [block.function for block in self.blocks]

    @property
    def unknowns(self) -> list[fd.Function]:
        """The variables, and over time the state of the step before."""
        return self.variables if self.previous is None else [*self.variables, self.previous]

    def moved(self, thing: Unchecked) -> Unchecked:
        """A form or a formula of the user's."""
        return moved(thing, self.mesh, self._counterpart)

    def moved_to_ends(self, thing: Unchecked) -> Unchecked:
        """The same, but `previous` stands for the first of its values."""

        def counterpart(terminal: Expression) -> Expression:
            if terminal is not self._first:
                return self._counterpart(terminal)
            return (
                self.datum(terminal) if self._first_as_control is None else self._first_as_control
            )

        return moved(thing, self.mesh, counterpart)

    def datum(self, function: fd.Function | fd.Cofunction) -> fd.Function | fd.Cofunction:
        if function in self.clocked:
            return self.clocked[function]
        if function not in self.data:
            self.data[function] = function if self._is_finest else self._like(function)
        return self.data[function]

    def follow_data(self, transfer: fd.TransferManager, changed: list[fd.Function]) -> None:
        if self._finer is not None:
            for function in changed:
                if function in self.data:
                    coarsen(self._finer.data[function], self.data[function], transfer)

    def _like(self, datum: Live) -> Live:
        if isinstance(datum, fd.Constant):
            return fd.Constant(datum.values().reshape(datum.ufl_shape))
        if isinstance(datum, fd.Cofunction):
            return fd.Cofunction(self._space_like(datum.function_space().dual()).dual())
        return fd.Function(self._space_like(datum.function_space()))

    def _add_ends(self, stepping: Stepping) -> None:
        """The initial state and `final`."""
        self.final = self.moved_to_ends(self.stated[2])
        if stepping.initial is None:
            self.initial = self.datum(stepping.previous)
        for index, formula in enumerate(stepping.initial or []):
            value = self.moved_to_ends(formula)
            part = self.space.sub(index) if len(self.space) > 1 else self.space
            self.initial_parts.append(GivenPart(WholePart(part, value), value))

    def _add_blocks(self, given: ControlStatement, owner: int) -> Expression:
        control = given.function
        measures = [m.reconstruct(domain=self.mesh) for m in given.measures]
        if not given.is_real:
            function = fd.Function(self._space_like(control.function_space()))
            self.blocks.append(ControlBlock(function, owner, measures, given.is_constant))
            return function
        reals = fd.FunctionSpace(self.mesh, "R", 0)
        numbers = [fd.Function(reals) for _ in np.ndindex(control.ufl_shape)]
        self.blocks += [
            ControlBlock(number, owner, measures, given.is_constant) for number in numbers
        ]
        if not control.ufl_shape:
            return numbers[0]
        places = np.arange(len(numbers)).reshape(control.ufl_shape)
        return ufl.as_tensor(_picked(numbers, places))

    def _counterpart(self, terminal: Expression) -> Expression:
        if terminal in self._unknowns:
            return self._unknowns[terminal]
        return self.datum(terminal) if isinstance(terminal, fd.Function) else terminal

    def _space_like(self, space: fd.FunctionSpace) -> fd.FunctionSpace:
        return space if self._is_finest else whole_space_on(self.mesh, space)

    def _condition(self, given: BoundaryValue) -> GivenPart:
        value = self.moved(given.formula)
        return GivenPart(given.on(self.space, value), value)


def coarsen(source: Live, copy: Live, transfer: fd.TransferManager) -> None:
    """Fills a datum's copy on the next coarser mesh."""
    if isinstance(source, fd.Constant):
        copy.assign(source)
        return
    if isinstance(source, fd.Cofunction):
        transfer.restrict(source, copy)
        return
    for fine, coarse in zip(source.subfunctions, copy.subfunctions):
        if fine.ufl_element().family() == "Real":
            coarse.dat.data[:] = fine.dat.data_ro
        elif not fine.comm.allreduce(np.count_nonzero(fine.dat.data_ro)):
            coarse.zero()
        else:
            transfer.inject(fine, coarse)


def _picked(items: list[fd.Function], places: np.ndarray) -> list[object]:
    return [_picked(items, place) if place.ndim else items[place] for place in places]
