"""The arguments of a problem in forms, checked for type, shape and mesh."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from madmm_fd.base import internals
from madmm_fd.base.types import Expression, Measure, Unchecked
from madmm_fd.statement import form_checks
from madmm_fd.statement.constraints import (
    ConstraintStatement,
    Variables,
    checked_constraints,
    of_state_bounds,
)
from madmm_fd.statement.dirichlet import BoundaryValue, boundary_value_of, checked_bcs
from madmm_fd.statement.fields import Field
from madmm_fd.statement.markers import Region
from madmm_fd.statement.measurements import Measurements
from madmm_fd.statement.nodes import is_lagrange, require_nodal
from madmm_fd.statement.prior import PriorStatement, checked_prior, for_each_control
from madmm_fd.statement.schedule import (
    Schedule,
    checked_table,
    count_experiments,
    require_ensemble,
    require_steps,
)
from madmm_fd.statement.state_bounds import StateBounds, checked_state_bounds
from madmm_fd.statement.stepping import Stepping, checked_stepping, require_steps_and_time
from madmm_fd.statement.unknowns import Unknowns
from madmm_fd.statement.values import name_of
from madmm_fd.statement.weights import weight


@dataclass
class ControlStatement:
    """One control. `suffix` is "[1]" for the second of a list, and "" for a single one."""

    function: fd.Function
    suffix: str
    alpha: Unchecked
    beta: Unchecked
    lower: Field | None
    upper: Field | None
    exact: Field | None
    measures: list[Measure]
    #: The cells of a measure such as dx(3), or the whole mesh.
    region: Region
    alpha_rate: Unchecked
    #: Over time, whether it has one value for all steps.
    is_constant: bool = False
    prior: PriorStatement | None = None

    @property
    def is_real(self) -> bool:
        return self.function.ufl_element().family() == "Real"


@dataclass
class Untouched:
    """The forms as the user passed them, for the last check."""

    F: ufl.BaseForm
    J: ufl.Form | None
    final: ufl.Form | None


@dataclass
class VariationalStatement:
    """In its forms, each of the `unknowns` has only its own name."""

    mesh: fd.MeshGeometry
    F: ufl.Form
    #: Cofunctions that are added to F, with their weights.
    loads: list[tuple[Expression, fd.Cofunction]]
    J: ufl.Form | None
    state: fd.Function
    controls: list[ControlStatement]
    #: Whether the user gave a list of controls, and so gets lists back.
    has_list: bool
    bcs: list[fd.DirichletBC]
    state_bounds: StateBounds | None
    #: The user's own, and then those of the state's bounds.
    constraints: list[ConstraintStatement]
    measurements: Measurements | None
    #: Functions that span the state operator's null space.
    nullspace: list[fd.Function]
    #: The same for its transpose, and for algebraic multigrid, if the user gave them.
    transpose_nullspace: list[fd.Function]
    near_nullspace: list[fd.Function]
    #: Those three arguments, by name.
    bases_as_given: dict[str, Unchecked]
    unknowns: Unknowns
    untouched: Untouched
    schedule: Schedule
    ensemble: fd.Ensemble | None
    #: For a problem over time, of which all else describes one step.
    stepping: Stepping | None
    #: Every argument, as the user passed it.
    given: dict[str, Unchecked]

    @property
    def all_ranks(self) -> MPI.Comm:
        """Those of all members of an ensemble."""
        return self.mesh.comm if self.ensemble is None else self.ensemble.global_comm

    @property
    def priors(self) -> list[PriorStatement]:
        return [own.prior for own in self.controls if own.prior is not None]

    def boundary_values(self) -> list[BoundaryValue]:
        """The present ones, since a condition may be given another at any time."""
        states = {"the state": self.state}
        if self.stepping is not None:
            states["previous"] = self.stepping.previous
        return [boundary_value_of(bc, self.unknowns, states) for bc in self.bcs]


def checked_statement(
    F: Unchecked, J: Unchecked, state: fd.Function, control: Unchecked, **given: Unchecked
) -> VariationalStatement:
    """`given` has the keyword arguments of either class of problem in forms."""
    mesh = mesh_of(state)
    equation, loads = form_checks.split_loads(F)
    equation = form_checks.checked_form("F", equation, 1, mesh)
    given = {"F": F, "J": J, "state": state, "control": control, **given}
    if (ensemble := given.get("ensemble")) is not None:
        require_ensemble(ensemble, mesh)
    controls = checked_controls(control, state, given)
    schedule = _checked_schedule(given, controls)
    unknowns, stepping, measurements = schedule.unknowns, None, None
    if "steps" in given:
        functions = [own.function for own in controls]
        stepping, have_one_value = checked_stepping(given, functions, schedule)
        for own, is_constant in zip(controls, have_one_value):
            own.is_constant = is_constant
    _add_priors(controls, given, schedule)
    if given["measurements"] is not None:
        shape, steps = state.subfunctions[0].ufl_shape, schedule.steps if stepping else None
        lengths = {"experiment": schedule.experiment_count, "step": steps}
        axes = {name: length for name, length in lengths.items() if length is not None}
        measurements = Measurements(given["measurements"], mesh, shape, axes)
    space, bases = state.function_space(), _checked_bases(given, state)
    state_bounds = checked_state_bounds(given["state_lower"], given["state_upper"], space)
    varying = [own.function for own in controls if not own.is_constant]
    variables = Variables(state, given.get("previous"), [own.function for own in controls], varying)
    constraints = checked_constraints(given["constraints"], variables, schedule)
    statement = VariationalStatement(
        mesh=mesh,
        F=unknowns.resolved("F", equation),
        loads=loads,
        J=None if J is None else unknowns.resolved("J", form_checks.checked_form("J", J, 0, mesh)),
        state=state,
        controls=controls,
        has_list=isinstance(control, list | tuple),
        state_bounds=state_bounds,
        constraints=constraints + of_state_bounds(state_bounds, state),
        bcs=checked_bcs(given["bcs"], state, mesh),
        measurements=measurements,
        nullspace=bases["nullspace"],
        transpose_nullspace=bases["transpose_nullspace"],
        near_nullspace=bases["near_nullspace"],
        bases_as_given={name: given[name] for name in bases},
        unknowns=unknowns,
        untouched=Untouched(F, J, given.get("final")),
        schedule=schedule,
        ensemble=ensemble,
        stepping=stepping,
        given=given,
    )
    _require_unknowns_in_forms(statement)
    _require_no_unknowns_in_data(statement)
    return statement


def _add_priors(
    controls: list[ControlStatement], given: dict[str, Unchecked], schedule: Schedule
) -> None:
    has_list = isinstance(given["control"], list | tuple)
    for own, pair in zip(controls, for_each_control(given["prior"], len(controls), has_list)):
        own.prior = checked_prior(f"prior{own.suffix}", pair, own.function.function_space())
        if own.prior is None:
            continue
        if "steps" in given and not own.is_constant:
            raise ValueError(
                f"prior{own.suffix} is for a control with one value, but control{own.suffix} has "
                "one in each step. List it in constant, or give it alpha and alpha_rate"
            )
        mean = own.prior.mean
        schedule.unknowns.require_data(mean.name, mean.expression, "; pass a copy")
        if schedule.changes(mean.expression):
            raise ValueError(f"{mean.name} cannot change in time, or with experiments")


def _checked_schedule(given: dict[str, Unchecked], controls: list[ControlStatement]) -> Schedule:
    state, functions = given["state"], [own.function for own in controls]
    mesh, previous, time = mesh_of(state), given.get("previous"), given.get("time")
    solved = {state: "the state", **{own.function: f"control{own.suffix}" for own in controls}}
    clocked = {}
    if "steps" in given:
        require_steps_and_time(given, state, functions)
        solved[previous], clocked[time] = "previous", "time"
    steps, taken = int(given.get("steps", 1)), [state, time, *functions]
    fixed = {"the state, previous, time or a control": [*taken, previous]}
    series = checked_table("series", given.get("series"), fixed, mesh)
    for key, items in series.items():
        require_steps(key, items, steps)
    fixed = {"the state, time or a control": taken, "a key of series": [*series]}
    experiments = checked_table("experiments", given.get("experiments"), fixed, mesh)
    for argument, table in (("series", series), ("experiments", experiments)):
        clocked |= {key: f"{name_of(key)} in {argument}" for key in table}
    count, unknowns = count_experiments(experiments), Unknowns(solved, clocked)
    return Schedule(mesh, unknowns, experiments, count, series, time, given.get("time_step"), steps)


def _require_unknowns_in_forms(statement: VariationalStatement) -> None:
    F, stepping = statement.F, statement.stepping
    if F.arguments()[0].function_space() != statement.state.function_space():
        raise ValueError("F must have its test function in the state's space")
    if not form_checks.depends_on(F, [statement.state]):
        raise ValueError("F does not contain the state, so the state operator is singular")
    if stepping is not None and not form_checks.depends_on(F, [stepping.previous]):
        raise ValueError("previous is missing from F, so no step follows from the last")
    places = [F, *(value.formula for value in statement.boundary_values())]
    initial = [] if stepping is None else stepping.initial or []
    for own in statement.controls:
        if stepping is not None and own.function is stepping.previous:
            if not any(form_checks.depends_on(place, [own.function]) for place in initial):
                raise ValueError(
                    f"control{own.suffix} is previous, but initial_state takes its place"
                )
        elif not any(form_checks.depends_on(place, [own.function]) for place in places + initial):
            raise ValueError(f"control{own.suffix} is in neither F nor bcs, so it has no effect")


def _require_no_unknowns_in_data(statement: VariationalStatement) -> None:
    require_data = statement.unknowns.require_data
    bounds = [] if statement.state_bounds is None else statement.state_bounds.fields
    for own in statement.controls:
        bounds += [field for field in (own.lower, own.upper) if field is not None]
        for name in ("alpha", "beta", "alpha_rate"):
            require_data(name + own.suffix, getattr(own, name), "; a cost may also go in J")
    for field in bounds:
        cure = ". To bound a formula of the unknowns, pass a Constraint in constraints"
        require_data(field.name, field.expression, cure)
    for weight_of_load, _ in statement.loads:
        require_data("the factor of a Cofunction in F", weight_of_load, "; or write it as a form")


def mesh_of(state: Unchecked) -> fd.MeshGeometry:
    if not isinstance(state, fd.Function):
        raise TypeError(f"state must be a Function, not {type(state).__name__}")
    try:
        return state.function_space().mesh().unique()
    except (ValueError, RuntimeError) as error:
        raise ValueError("state must have all of its parts on one mesh") from error


def _checked_bases(given: dict[str, Unchecked], state: fd.Function) -> dict[str, list[fd.Function]]:
    names = ("nullspace", "transpose_nullspace", "near_nullspace")
    bases = {name: _checked_basis(name, given[name], state) for name in names}
    left, right = len(bases["transpose_nullspace"]), len(bases["nullspace"])
    if left and left != right:
        raise ValueError(
            f"transpose_nullspace has {left} vectors and nullspace has {right}, but the null "
            "spaces of an operator and its transpose have the same dimension"
        )
    return bases


def _checked_basis(name: str, nullspace: Unchecked, state: fd.Function) -> list[fd.Function]:
    if nullspace is None:
        return []
    if not isinstance(nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis):
        kind = type(nullspace).__name__
        raise TypeError(f"{name} must be a VectorSpaceBasis or a MixedVectorSpaceBasis, not {kind}")
    try:
        return internals.basis_functions(nullspace, state.function_space())
    except ValueError as error:
        raise ValueError(f"{name} is in another space than the state's") from error


def checked_controls(
    control: Unchecked, state: fd.Function, given: dict[str, Unchecked]
) -> list[ControlStatement]:
    names = ("alpha", "beta", "alpha_rate", "lower", "upper", "control_measure", "exact_control")
    arguments = {name: given.get(name, 0) for name in names}
    mesh, has_list = mesh_of(state), isinstance(control, list | tuple)
    functions = list(control) if has_list else [control]
    if not functions:
        raise ValueError("control is an empty list")
    controls = []
    for index, function in enumerate(functions):
        suffix = f"[{index}]" if has_list else ""
        if function is given.get("previous") and len(state.subfunctions) > 1:
            raise ValueError(
                f"control{suffix} is previous, which is in a mixed space. Make a control for each "
                "part that is unknown, and pass a list for initial_state"
            )
        _require_control(f"control{suffix}", function, mesh)
        if function is state or any(function is other for other in functions[:index]):
            raise ValueError(
                f"control{suffix} is the same Function as the state or another control"
            )
        own = {
            name: _item(name, value, index, len(functions)) if has_list else value
            for name, value in arguments.items()
        }
        controls.append(_one_control(function, suffix, own, mesh))
    return controls


def _item(name: str, value: Unchecked, index: int, count: int) -> Unchecked:
    if not isinstance(value, list | tuple | np.ndarray):
        return value
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} items, but there are {count} controls")
    return value[index]


def _require_control(name: str, function: Unchecked, mesh: fd.MeshGeometry) -> None:
    if not isinstance(function, fd.Function):
        hint = '; for a number, use FunctionSpace(mesh, "R", 0)' * isinstance(function, fd.Constant)
        raise TypeError(f"{name} must be a Function, not {type(function).__name__}{hint}")
    if len(function.function_space()) > 1:
        raise ValueError(f"{name} is in a mixed space; pass a list of separate Functions")
    if function.function_space().mesh() is not mesh:
        raise ValueError(f"{name} is on another mesh than the state's")
    if not is_lagrange(function.function_space()):
        element = function.ufl_element()
        raise ValueError(f"{name} must be Lagrange, discontinuous or Real, not {element.family()}")


def _one_control(
    function: fd.Function, suffix: str, own: dict[str, Unchecked], mesh: fd.MeshGeometry
) -> ControlStatement:
    for name in ("alpha", "beta", "alpha_rate"):
        weight(name + suffix, own[name], mesh)
    measures = form_checks.checked_measure(f"control_measure{suffix}", own["control_measure"], mesh)
    markers = tuple(measure.subdomain_id() for measure in measures)
    is_region = all(m.integral_type() == "cell" for m in measures) and "everywhere" not in markers
    region = Region(mesh, markers if is_region else None, f"control_measure{suffix}")

    def field(name: str, absent: float | None = None) -> Field | None:
        value = own[name]
        if value is None:
            return None
        if absent is not None:
            require_nodal(name + suffix, function.function_space())
        if absent is not None and isinstance(value, list | tuple):
            value = [absent if component is None else component for component in value]
        shapes = dict.fromkeys([(), function.ufl_shape] if absent else [function.ufl_shape])
        return Field(
            name + suffix, value, mesh, shapes=shapes, needed_on=region.cells, absent=absent
        )

    return ControlStatement(
        function=function,
        suffix=suffix,
        alpha=own["alpha"],
        beta=own["beta"],
        lower=field("lower", -np.inf),
        upper=field("upper", np.inf),
        exact=field("exact_control"),
        measures=measures,
        region=region,
        alpha_rate=own["alpha_rate"],
    )
