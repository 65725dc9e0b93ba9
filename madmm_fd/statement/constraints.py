"""Constraint, and the checks that turn it and the state's bounds into statements."""

from dataclasses import KW_ONLY, dataclass

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.statement import form_checks, formulas
from madmm_fd.statement.fields import Field, is_continuous
from madmm_fd.statement.form_checks import depends_on
from madmm_fd.statement.quadrature import with_rules_fixed
from madmm_fd.statement.schedule import Schedule
from madmm_fd.statement.state_bounds import StateBounds

EACH, FINAL, TOTAL = "each", "final", "total"


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ what ≤ upper, for the `constraints` of a problem in forms.

    Parameters
    ----------
    what
        An integral such as `u * dx`, or a formula such as `y + u`, of the state, the controls or
        both. A formula is held at the state's nodes, or in each cell if it jumps between cells.
    lower, upper
        Numbers or Constants, and for a formula any field. Equal limits make an equation.
    when
        Over time: "each" step, the "final" one, or the "total" Σ Δt.
    """

    what: ufl.Form | Expression
    _: KW_ONLY
    lower: Unchecked = None
    upper: Unchecked = None
    when: str = EACH


@dataclass
class ConstraintStatement:
    #: For messages.
    name: str
    what: ufl.Form | Expression
    #: A formula is held at this element's nodes. None stands for a single number.
    element: ufl.AbstractFiniteElement | None
    lower: Field | None
    upper: Field | None
    when: str = EACH
    #: Whether it contains the state, and else only controls.
    is_on_state: bool = True
    #: Whether it may differ from step to step, and from experiment to experiment.
    follows_steps: bool = True
    follows_experiments: bool = True
    #: For `state_lower` and `state_upper`, the part of the state that they bound.
    part: int | None = None
    #: For the balance that a null space implies, the vector that tests F.
    null_vector: fd.Function | None = None

    @property
    def fields(self) -> list[Field]:
        return [field for field in (self.lower, self.upper) if field is not None]


@dataclass
class Variables:
    """What a constraint may contain, as the user's own Functions."""

    state: fd.Function
    previous: fd.Function | None
    controls: list[fd.Function]
    #: Those controls that have a value in each step.
    varying: list[fd.Function]


def checked_constraints(
    given: Unchecked, variables: Variables, schedule: Schedule
) -> list[ConstraintStatement]:
    if given is None:
        return []
    if not isinstance(given, list | tuple):
        raise TypeError(f"constraints must be a list of Constraints, not {type(given).__name__}")
    return [
        _checked(f"constraints[{index}]", own, variables, schedule)
        for index, own in enumerate(given)
    ]


def of_state_bounds(bounds: StateBounds | None, state: fd.Function) -> list[ConstraintStatement]:
    """One for each part of the state that has any."""
    if bounds is None:
        return []
    parts = fd.split(state) if len(state.subfunctions) > 1 else [state]
    found = []
    for index, (part, space) in enumerate(zip(parts, state.function_space())):
        element = None if space.ufl_element().family() == "Real" else space.ufl_element()
        lower, upper = bounds.lower[index], bounds.upper[index]
        if lower is not None or upper is not None:
            found.append(
                ConstraintStatement("the state bounds", part, element, lower, upper, part=index)
            )
    return found


def _checked(
    name: str, given: Unchecked, variables: Variables, schedule: Schedule
) -> ConstraintStatement:
    if not isinstance(given, Constraint):
        raise TypeError(f"{name} must be a Constraint, not {type(given).__name__}")
    if given.lower is None and given.upper is None:
        raise ValueError(f"{name} has no limit: give it lower, upper or both")
    _require_when(name, given.when, schedule)
    what = schedule.unknowns.resolved(name, _checked_quantity(name, given.what, schedule.mesh))
    states = [variables.state]
    # Where `previous` is a control, it is the initial state unless the state stands beside it.
    if not any(variables.previous is control for control in variables.controls):
        states.append(variables.previous)
    if not depends_on(what, states + variables.controls):
        raise ValueError(
            f"{name} contains neither the state nor a control, so no control can move it"
        )
    is_on_state, element = depends_on(what, states), None
    if isinstance(what, ufl.Form):
        what = formulas.with_safe_roots(with_rules_fixed(what))
    else:
        element = _element_for(name, what, variables, is_on_state)
        what = formulas.with_safe_roots(what)
    lower, upper = _limits(name, given, what, element is None, schedule)
    things = [what, *(field.expression for field in (lower, upper) if field is not None)]

    def follows(keys: list[Unchecked]) -> bool:
        resolved = (schedule.unknowns.resolved(name, thing) for thing in things)
        return is_on_state or any(depends_on(thing, keys) for thing in resolved)

    return ConstraintStatement(
        name,
        what,
        element,
        lower,
        upper,
        given.when,
        is_on_state,
        follows_steps=follows([*variables.varying, schedule.time, *schedule.series]),
        follows_experiments=follows([*schedule.experiments, *_series_of_experiments(schedule)]),
    )


def _series_of_experiments(schedule: Schedule) -> list[Unchecked]:
    """The keys of a series that has formulas of the experiments' data."""
    keys = [*schedule.experiments]
    return [
        key
        for key, items in schedule.series.items()
        if keys and any(schedule.unknowns.follows(item, keys) for item in items)
    ]


def _require_when(name: str, when: Unchecked, schedule: Schedule) -> None:
    if not isinstance(when, str) or when not in (EACH, FINAL, TOTAL):
        raise ValueError(f'{name}: when must be "each", "final" or "total", not {when!r}')
    if when != EACH and schedule.time is None:
        raise ValueError(f'{name}: when="{when}" needs a problem over time')


def _checked_quantity(name: str, what: Unchecked, mesh: fd.MeshGeometry) -> ufl.Form | Expression:
    if isinstance(what, ufl.Form):
        return form_checks.checked_form(name, what, 0, mesh)
    if not isinstance(what, ufl.classes.Expr) or isinstance(what, ufl.classes.Condition):
        is_comparison = isinstance(what, ufl.classes.Condition | ufl.equation.Equation | bool)
        hint = "; give the limits as lower and upper" if is_comparison else ""
        raise TypeError(f"{name} must be an integral or a formula, not {type(what).__name__}{hint}")
    form_checks.require_on_mesh(name, what, mesh)
    if any(isinstance(own, ufl.Argument) for own in form_checks.terminals_of(what)):
        raise ValueError(f"{name} must have rank 0, but contains a test or trial function")
    if what.ufl_free_indices:
        raise ValueError(f"{name} has a free index")
    if formulas.needs_facets(what):
        raise ValueError(
            f"{name} has values only on facets, so it cannot be held at nodes; integrate it"
        )
    return ufl.algorithms.expand_derivatives(what)


def _element_for(
    name: str, formula: Expression, variables: Variables, is_on_state: bool
) -> ufl.AbstractFiniteElement | None:
    mesh, shape = variables.state.function_space().mesh().unique(), formula.ufl_shape
    unknowns = [variables.state, variables.previous] if is_on_state else variables.controls
    pieces, parts = formulas.by_parts(formula, unknowns)
    if all(map(formulas.is_uniform, pieces)):
        if shape:
            raise ValueError(f"{name} has several numbers; give each a Constraint of its own")
        return None
    fields = [own.ufl_element() for own in parts if own.ufl_element().family() != "Real"]
    degree = max((int(np.max(own.embedded_superdegree)) for own in fields), default=1)
    if all(map(is_continuous, pieces)):
        space = fd.FunctionSpace(mesh, "CG", degree)
    else:
        # At the cell's corners, where a convex formula of linear functions is largest.
        degree = min(max(map(formulas.degree_in_cells, pieces)), max(degree, 1))
        family, variant = "DG" if mesh.ufl_cell().is_simplex else "DQ", "equispaced"
        space = fd.FunctionSpace(mesh, family, degree, variant=variant if degree else None)
    if len(shape) > 1:
        return fd.TensorElement(space.ufl_element(), shape=shape)
    return fd.VectorElement(space.ufl_element(), dim=shape[0]) if shape else space.ufl_element()


def _limits(
    name: str, given: Constraint, what: Unchecked, is_number: bool, schedule: Schedule
) -> list[Field | None]:
    shapes = dict.fromkeys([(), () if is_number else what.ufl_shape])
    limits: list[Field | None] = []
    for side, value, absent in (("lower", given.lower, -np.inf), ("upper", given.upper, np.inf)):
        if value is None:
            limits.append(None)
            continue
        if isinstance(value, list | tuple):
            value = [absent if component is None else component for component in value]
        field = Field(f"{name}.{side}", value, schedule.mesh, shapes=shapes, absent=absent)
        cure = ". Or subtract it from what is constrained"
        schedule.unknowns.require_data(field.name, field.expression, cure)
        if is_number and not formulas.is_uniform(field.expression):
            raise ValueError(f"{field.name} limits a number, so it must be the same everywhere")
        if given.when == TOTAL and schedule.unknowns.follows(
            field.expression, [schedule.time, *schedule.series]
        ):
            raise ValueError(f"{field.name} limits a total, so it cannot change in time")
        limits.append(field)
    return limits
