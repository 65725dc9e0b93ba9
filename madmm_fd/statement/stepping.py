"""What a TimeDependentControlProblem adds to the statement of one step."""

from dataclasses import dataclass
from numbers import Integral, Real

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.statement import form_checks
from madmm_fd.statement.schedule import Schedule


@dataclass
class Stepping:
    """In `final` and `initial`, `previous` stands for the initial values that it holds."""

    previous: fd.Function
    final: ufl.Form | None
    #: A formula for each part of the initial state, unless that is just the values in `previous`.
    initial: list[Expression] | None


def require_steps_and_time(
    given: dict[str, Unchecked], state: fd.Function, controls: list[fd.Function]
) -> None:
    previous, steps, time = given["previous"], given["steps"], given["time"]
    if not isinstance(previous, fd.Function):
        raise TypeError(f"previous must be a Function, not {type(previous).__name__}")
    if previous.function_space() != state.function_space():
        raise ValueError("previous is in another space than the state's")
    if previous is state:
        raise ValueError("previous is the same Function as the state")
    if isinstance(steps, bool) or not isinstance(steps, Integral):
        raise TypeError(f"steps must be a whole number, not {type(steps).__name__}")
    if int(steps) < 1:
        raise ValueError(f"steps must be positive, not {steps}")
    is_real = isinstance(time, fd.Function) and time.ufl_element().family() == "Real"
    if not (is_real or isinstance(time, fd.Constant)) or time.ufl_shape:
        raise TypeError("time must be a scalar Constant or a Real Function")
    if any(time is other for other in (*controls, given["time_step"])):
        raise ValueError("time is the same object as time_step or a control")


def checked_stepping(
    given: dict[str, Unchecked], controls: list[fd.Function], schedule: Schedule
) -> tuple[Stepping, list[bool]]:
    """And for each control, whether it has one value."""
    previous, final, unknowns = given["previous"], given["final"], schedule.unknowns
    unknowns.require_data("time_step", given["time_step"])
    initial, is_control = given["initial_state"], any(own is previous for own in controls)
    if initial is not None or is_control:
        initial = _checked_initial(previous if initial is None else initial, given, schedule)
    constant = [*_checked_constant(given["constant"], controls), previous]
    constant += form_checks.terminals_of(*initial or [])
    is_constant = [any(own is other for other in constant) for own in controls]
    if final is not None:
        final = form_checks.checked_form("final", final, 0, schedule.mesh)
        final = unknowns.resolved("final", final)
        changing = [own for own, has_one in zip(controls, is_constant) if not has_one]
        if form_checks.depends_on(final, changing + [previous] * (not is_control)):
            raise ValueError(
                "final is a functional of the last state, and of controls with one value: not of "
                "previous or a control that has a value in each step"
            )
    return Stepping(previous, final, initial), is_constant


def _checked_constant(constant: Unchecked, controls: list[fd.Function]) -> list[fd.Function]:
    if constant is None:
        return []
    listed = list(constant) if isinstance(constant, list | tuple) else [constant]
    for index, item in enumerate(listed):
        if not any(item is own for own in controls):
            is_function = isinstance(item, fd.Function)
            what = f"the Function {item.name()!r}" if is_function else f"a {type(item).__name__}"
            raise ValueError(f"constant[{index}] is {what}, which is not one of the controls")
    return listed


def _checked_initial(
    initial: Unchecked, given: dict[str, Unchecked], schedule: Schedule
) -> list[Expression]:
    state = given["state"]
    parts = state.subfunctions
    if len(parts) == 1:
        is_wrapped = isinstance(initial, list | tuple) and len(initial) == 1
        items = list(initial) if is_wrapped else [initial]
    elif isinstance(initial, fd.Function) and len(initial.subfunctions) == len(parts):
        items = list(fd.split(initial))
    elif isinstance(initial, list | tuple) and len(initial) == len(parts):
        items = list(initial)
    else:
        raise ValueError(
            f"initial_state must be a list with a formula for each of the {len(parts)} parts"
        )
    formulas = []
    for index, (item, part) in enumerate(zip(items, parts)):
        name = f"initial_state[{index}]" if len(parts) > 1 else "initial_state"
        formula = schedule.unknowns.resolved(name, _as_formula(name, item, part.ufl_shape))
        form_checks.require_on_mesh(name, formula, schedule.mesh)
        if form_checks.depends_on(formula, [state, *schedule.series]):
            raise ValueError(f"{name} cannot contain the state, or a key of series")
        formulas.append(formula)
    return formulas


def _as_formula(name: str, item: Unchecked, shape: tuple[int, ...]) -> Expression:
    if isinstance(item, Real):
        item = np.full(shape, float(item))
    try:
        item = item.tolist() if isinstance(item, np.ndarray) else item
        formula = ufl.as_tensor(item) if isinstance(item, list | tuple) else ufl.as_ufl(item)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a formula, not {type(item).__name__}") from error
    if not isinstance(formula, ufl.classes.Expr) or ufl.algorithms.extract_arguments(formula):
        raise TypeError(f"{name} must be a formula, with no measure and no test function")
    if formula.ufl_shape != shape:
        raise ValueError(f"{name} has the shape {formula.ufl_shape}, and the state {shape}")
    return formula
