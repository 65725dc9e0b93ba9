"""What kind of problem the forms make, read from their derivatives."""

from dataclasses import dataclass

import firedrake as fd

from madmm_fd.engines.forms.step.step import Step
from madmm_fd.statement.form_checks import by_pairs, depends_on, derivative, has_jumps, terminals_of
from madmm_fd.statement.watch import Live


@dataclass(frozen=True)
class Structure:
    #: F and the Dirichlet values are affine in the state and the controls together.
    is_affine: bool
    #: And J is quadratic, and the constraints are affine.
    is_quadratic: bool
    #: K depends on none of the states, the controls and the time, or not on the state.
    has_constant_jacobian: bool
    is_linear_in_state: bool
    #: K is the same in all links, though it may depend on the controls.
    has_one_jacobian: bool
    #: K may be far from what it was a step ago: it follows the time, or compares the unknowns.
    has_abrupt_jacobian: bool
    #: A control is a coefficient of K.
    has_coefficient_control: bool
    #: J curves with the state, but not with the state and a control together. Then the model of
    #: Gauss and Newton is a good one.
    is_like_misfit: bool
    #: For each block, whether J has a second derivative by it.
    has_cost_in_objective: list[bool]
    #: That derivative by the controls depends on no unknown.
    has_constant_cost: bool
    #: The user's data on which the first derivatives of F and the constraints, and the second of
    #: J, depend.
    operator_data: list[Live]


def structure_of(step: Step) -> Structure:
    forms, variables, controls = step.forms, step.forms.unknowns, step.forms.controls
    slopes = [derivative(forms.F, variable) for variable in variables]
    slopes += step.dirichlet.all_slopes + (step.initial.all_slopes if step.initial else [])
    functionals = (forms.J, forms.final, step.priced)
    firsts = [derivative(J, variable) for J in functionals for variable in variables]
    seconds = [[derivative(first, variable) for variable in variables] for first in firsts]
    curvatures = [second for row in seconds for second in row]
    is_affine = not any(depends_on(slope, variables) for slope in slopes)
    # A jump such as sign(u) has the derivative 0, and is not affine for all that.
    is_affine &= not has_jumps(forms.F, variables)
    is_quadratic = not any(depends_on(curvature, variables) for curvature in curvatures)
    is_quadratic &= not any(has_jumps(J, variables) for J in (forms.J, forms.final))
    is_quadratic &= all(own.is_affine for own in step.constraints)
    of_rows = [derivative(step.priced, variable) for variable in variables]
    terminals = terminals_of(*slopes, *curvatures, *of_rows)
    live = [t for t in terminals if isinstance(t, fd.Function | fd.Constant)]
    is_affine &= not any(has_jumps(own.value, controls) for own in forms.initial_parts)
    costs = [by_pairs(J, controls) for J in (forms.J, forms.final)]
    by_state = [derivative(J, forms.state) for J in (forms.J, forms.final)]
    return Structure(
        is_like_misfit=any(depends_on(own, [forms.state]) for own in by_state)
        and not any(depends_on(own, controls) for own in by_state),
        has_one_jacobian=not step.differs_by_link([step.jacobian]),
        is_affine=is_affine,
        is_quadratic=is_affine and is_quadratic,
        has_constant_jacobian=not depends_on(step.jacobian, [*variables, *forms.clocked.values()]),
        is_linear_in_state=not depends_on(step.jacobian, [forms.state]),
        has_abrupt_jacobian=depends_on(step.jacobian, forms.clocked.values())
        or has_jumps(step.jacobian, variables),
        has_coefficient_control=depends_on(step.jacobian, controls),
        has_cost_in_objective=[
            any(own[index * (len(controls) + 1)] is not None for own in costs)
            for index in range(len(controls))
        ],
        has_constant_cost=all(own is None for own in by_pairs(step.priced, controls))
        and not any(depends_on(second, variables) for own in costs for second in own),
        operator_data=[terminal for terminal in live if terminal not in set(variables)],
    )
