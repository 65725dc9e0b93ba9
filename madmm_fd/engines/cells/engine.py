"""The cell engine's side of `madmm_fd.contract.engine`, which explains each method."""

import math
from collections.abc import Hashable
from typing import NoReturn

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Parameters, Vector
from madmm_fd.contract.engine import ERROR_DEGREE
from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.cells.discretisation import CellDiscretisation
from madmm_fd.engines.cells.linear.configuration import Configuration
from madmm_fd.engines.cells.linear.solvers import CellSolvers
from madmm_fd.engines.cells.stage import CellStage
from madmm_fd.methods.choosing import Chooser, require_interior_point
from madmm_fd.methods.registry import method_named
from madmm_fd.options.chosen import Options
from madmm_fd.results.details import ControlDetails, cell_terms
from madmm_fd.results.result import ControlResult, Outcome
from madmm_fd.statement.fields import Field
from madmm_fd.statement.markers import inside
from madmm_fd.statement.nodes import interpolate_on


class CellBackend:
    def __init__(self, discretisation: CellDiscretisation) -> None:
        self._discretisation, self._statement = discretisation, discretisation.statement

    @property
    def dofs(self) -> int:
        return self._discretisation.levels[-1].dofs

    def engine(self, options: Options, appctx: Parameters | None) -> "CellEngine":
        if appctx:
            raise ValueError(
                "appctx cannot apply: a ControlProblem's preconditioners have no UFL form"
            )
        return CellEngine(self._discretisation, options)

    def distance(self, first: Expression, second: Expression) -> float:
        square = inside(self._statement.control_region.indicator, (first - second) ** 2)
        measure = fd.dx(self._statement.mesh, degree=ERROR_DEGREE)
        return math.sqrt(abs(fd.assemble(square * measure)))

    def lifted(self, function: Expression) -> Expression:
        """By prolongation if its mesh is a copy of one in the hierarchy, else by interpolation."""
        transfers = self._discretisation.transfers
        for index, transfer in enumerate(transfers):
            if _is_in_a_copy_of(function, transfer.coarse.space):
                values = function.dat.data_ro.copy()
                for step in transfers[index:]:
                    values = step.prolong(values)
                return _function(transfers[-1].fine.space, None, values)
        field = Field("the control", function, self._statement.mesh)
        field.version()
        return field.expression


class CellEngine:
    def __init__(self, discretisation: CellDiscretisation, options: Options) -> None:
        self._discretisation, self._settings = discretisation, options.settings
        self._configuration = Configuration(options)
        self._configuration.warn_if_short_of_meshes(len(discretisation.levels))
        self.defaults = self._configuration.defaults
        self._solvers: CellSolvers | None = None
        self._chooser = Chooser()
        if discretisation.statement.has_state_bounds:
            require_interior_point(self._settings, "cannot apply with state_lower or state_upper")

    @property
    def has_coarser_mesh(self) -> bool:
        return any(level.dofs for level in self._discretisation.levels[:-1])

    def refresh(self) -> Hashable:
        version = self._discretisation.refresh()
        if self._discretisation.alpha == 0:
            require_interior_point(self._settings)
        return version

    def stages(self) -> list[CellStage]:
        self._chooser.end()
        return [self._stage(index) for index in range(len(self._discretisation.levels))]

    def check_gradient(self) -> list[str]:
        raise ValueError(
            "control_check_gradient cannot apply: it tests the derivatives of your own forms, "
            "and a ControlProblem has none"
        )

    def guess(self, result: ControlResult) -> Iterate | None:
        level = self._discretisation.levels[-1]
        z, y, p = (self._values_of(f) for f in (result.control, result.state, result.adjoint))
        data = (level.data.loads.target, level.data.loads.source, level.data.boundary_values)
        if not anywhere(level.comm, [values.any() for values in data]):
            return None  # Without data the answer may be 0, which a guess could only tend to.
        multiplier = p - self._discretisation.alpha * z
        if method_named(self._settings.type).has_dual_multiplier:
            multiplier = level.mass(multiplier)
        return Iterate(z, multiplier, y, p, self._state_multiplier_of(result))

    def result(self, iterate: Iterate, outcome: Outcome) -> ControlResult:
        self._chooser.end()
        return self.snapshot(iterate, outcome)

    def snapshot(self, iterate: Iterate, outcome: Outcome) -> ControlResult:
        discretisation = self._discretisation
        statement, level = discretisation.statement, discretisation.levels[-1]
        space, z = level.cells.space, iterate.z
        active = ((z >= level.data.upper) * 1.0 - (z <= level.data.lower)) * level.controlled
        adjoint = _function(space, "adjoint", iterate.p)
        force = iterate.p - discretisation.alpha * z
        details = ControlDetails(
            active_set=_function(space, "active_set", active),
            lower=None if statement.lower is None else statement.lower.snapshot(),
            upper=None if statement.upper is None else statement.upper.snapshot(),
            terms=cell_terms(statement.control_region.numbers, statement.control_region.indicator),
            pull=adjoint if discretisation.alpha and outcome.optimality_gap is None else None,
            indicator=statement.control_region.indicator,
        )
        return ControlResult(
            **vars(outcome),
            control=_function(space, "control", z),
            state=_function(space, "state", iterate.y),
            adjoint=adjoint,
            control_multiplier=_function(space, "control_multiplier", force),
            objective=self._stage(len(discretisation.levels) - 1).problem.objective(iterate),
            alpha=discretisation.alpha,
            beta=discretisation.beta,
            state_multiplier=_cofunction(space, "state_multiplier", iterate.prices),
            _details=[details],
        )

    def posterior(self, result: ControlResult) -> NoReturn:
        raise TypeError(
            "a posterior needs a problem in forms; state this one as a VariationalControlProblem"
        )

    def discard(self) -> None:
        self._chooser.end()
        self._solvers = None

    def _stage(self, index: int) -> CellStage:
        if self._solvers is None or self._solvers.is_stale:
            self._solvers = None  # Freed before its successor is made.
            self._solvers = CellSolvers(self._discretisation, self._configuration)
        return CellStage(self._solvers, index, self._chooser)

    def _state_multiplier_of(self, result: ControlResult) -> Vector | None:
        """It is a measure and cannot be interpolated, so on another mesh it starts from zero."""
        cells, given = self._discretisation.cells, result.state_multiplier
        if not self._discretisation.statement.has_state_bounds:
            return None
        if given is not None and _is_in_a_copy_of(result.state, cells.space):
            return given.dat.data_ro.copy()
        return np.zeros(cells.size)

    def _values_of(self, function: fd.Function) -> Vector:
        field = Field("initial_guess", function, self._discretisation.statement.mesh)
        field.version()
        values = interpolate_on(self._discretisation.cells.space, field.expression)
        field.require_finite(values)
        return values


def _function(space: fd.FunctionSpace, name: str | None, values: Vector) -> fd.Function:
    function = fd.Function(space, name=name)
    function.dat.data[:] = values
    return function


def _cofunction(space: fd.FunctionSpace, name: str, values: Vector | None) -> fd.Cofunction | None:
    if values is None:
        return None
    cofunction = fd.Cofunction(space.dual(), name=name)
    cofunction.dat.data[:] = values
    return cofunction


def _is_in_a_copy_of(function: Expression, space: fd.FunctionSpace) -> bool:
    if not isinstance(function, fd.Function) or function.ufl_element() != space.ufl_element():
        return False
    meshes = (function.function_space().mesh(), space.mesh())
    is_same = np.array_equal(*(mesh.coordinates.dat.data_ro for mesh in meshes))
    return not anywhere(space.comm, not is_same)
