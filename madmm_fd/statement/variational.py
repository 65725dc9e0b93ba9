"""The arguments of a problem in forms, checked for type, shape and mesh."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Measure, Unchecked
from madmm_fd.statement import form_checks
from madmm_fd.statement.fields import Field
from madmm_fd.statement.markers import Region
from madmm_fd.statement.measurements import Measurements
from madmm_fd.statement.nodes import is_nodal
from madmm_fd.statement.state_bounds import StateBounds, checked_state_bounds
from madmm_fd.statement.stepping import Stepping, checked_stepping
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

    @property
    def is_real(self) -> bool:
        return self.function.ufl_element().family() == "Real"


@dataclass
class VariationalStatement:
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
    measurements: Measurements | None
    #: Functions that span the state operator's null space.
    nullspace: list[fd.Function]
    nullspace_as_given: Unchecked
    #: For a problem over time, of which all else describes one step.
    stepping: Stepping | None = None


def checked_statement(
    F: Unchecked, J: Unchecked, state: fd.Function, control: Unchecked, **given: Unchecked
) -> VariationalStatement:
    """`given` has the keyword arguments of either class of problem in forms."""
    mesh = mesh_of(state)
    equation, loads = checked_equation(F, state, mesh)
    names = ("alpha", "beta", "lower", "upper", "control_measure", "exact_control")
    controls = checked_controls(control, state, {name: given[name] for name in names})
    stepping = measurements = None
    if "steps" in given:
        stepping = checked_stepping(equation, state, [own.function for own in controls], given)
    if given["measurements"] is not None:
        shape, steps = state.subfunctions[0].ufl_shape, stepping.steps if stepping else None
        measurements = Measurements(given["measurements"], mesh, shape, steps)
    space = state.function_space()
    statement = VariationalStatement(
        mesh=mesh,
        F=equation,
        loads=loads,
        J=None if J is None else form_checks.checked_form("J", J, 0, mesh),
        state=state,
        controls=controls,
        has_list=isinstance(control, list | tuple),
        state_bounds=checked_state_bounds(given["state_lower"], given["state_upper"], space),
        bcs=checked_bcs(given["bcs"], state, mesh),
        measurements=measurements,
        nullspace=checked_nullspace(given["nullspace"], state),
        nullspace_as_given=given["nullspace"],
        stepping=stepping,
    )
    values = [internals.boundary_value(bc) for bc in statement.bcs]
    if stepping and any(form_checks.depends_on(value, [stepping.previous]) for value in values):
        raise ValueError("bcs has a value that depends on previous; put that condition in F")
    for own in controls:
        if not any(form_checks.depends_on(place, [own.function]) for place in (equation, *values)):
            raise ValueError(f"control{own.suffix} is in neither F nor bcs, so it has no effect")
    return statement


def mesh_of(state: Unchecked) -> fd.MeshGeometry:
    if not isinstance(state, fd.Function):
        raise TypeError(f"state must be a Function, not {type(state).__name__}")
    try:
        return state.function_space().mesh().unique()
    except (ValueError, RuntimeError) as error:
        raise ValueError("state must have all of its parts on one mesh") from error


def checked_equation(
    F: Unchecked, state: fd.Function, mesh: fd.MeshGeometry
) -> tuple[ufl.Form, list[tuple[Expression, fd.Cofunction]]]:
    form, loads = form_checks.split_loads(F)
    form = form_checks.checked_form("F", form, 1, mesh)
    if form.arguments()[0].function_space() != state.function_space():
        raise ValueError("F must have its test function in the state's space")
    if not form_checks.depends_on(form, [state]):
        raise ValueError("F does not contain the state, so the state operator is singular")
    return form, loads


def checked_bcs(bcs: Unchecked, state: fd.Function, mesh: fd.MeshGeometry) -> list[fd.DirichletBC]:
    listed = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for bc in listed:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}")
        if internals.whole_space(bc.function_space()) != state.function_space():
            raise ValueError("bcs has a condition on another space or mesh than the state's")
        form_checks.require_markers("bcs", mesh, False, bc.sub_domain)
        if _has_own_nodes(bc):
            raise ValueError(
                "bcs has a condition whose nodes were chosen by hand, which other meshes lack; "
                "use a marker, or pass a nullspace in place of a pinned value"
            )
        value = internals.boundary_value(bc)
        form_checks.require_on_mesh("bcs", value, mesh)
        if form_checks.depends_on(value, [state]):
            raise ValueError("bcs has a value that depends on the state; put that condition in F")
    return listed


def _has_own_nodes(bc: fd.DirichletBC) -> bool:
    space = bc.function_space()
    marked = fd.DirichletBC(space, 0, bc.sub_domain).nodes
    return anywhere(space.comm, not np.array_equal(np.unique(bc.nodes), np.unique(marked)))


def checked_nullspace(nullspace: Unchecked, state: fd.Function) -> list[fd.Function]:
    if nullspace is None:
        return []
    if not isinstance(nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis):
        kind = type(nullspace).__name__
        raise TypeError(
            f"nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis, not {kind}"
        )
    try:
        return internals.basis_functions(nullspace, state.function_space())
    except ValueError as error:
        raise ValueError("nullspace is in another space than the state's") from error


def checked_controls(
    control: Unchecked, state: fd.Function, arguments: dict[str, Unchecked]
) -> list[ControlStatement]:
    """`arguments` are those that may be lists with an item for each control."""
    mesh, has_list = mesh_of(state), isinstance(control, list | tuple)
    functions = list(control) if has_list else [control]
    if not functions:
        raise ValueError("control is an empty list")
    controls = []
    for index, function in enumerate(functions):
        suffix = f"[{index}]" if has_list else ""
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
    if not is_nodal(function.function_space()):
        element = function.ufl_element()
        raise ValueError(f"{name} must be Lagrange, discontinuous or Real, not {element.family()}")


def _one_control(
    function: fd.Function, suffix: str, own: dict[str, Unchecked], mesh: fd.MeshGeometry
) -> ControlStatement:
    for name in ("alpha", "beta"):
        weight(name + suffix, own[name], mesh)
    measures = form_checks.checked_measure(f"control_measure{suffix}", own["control_measure"], mesh)
    markers = tuple(measure.subdomain_id() for measure in measures)
    is_region = all(m.integral_type() == "cell" for m in measures) and "everywhere" not in markers
    region = Region(mesh, markers if is_region else None, f"control_measure{suffix}")

    def field(name: str, absent: float | None = None) -> Field | None:
        value = own[name]
        if value is None:
            return None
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
    )
