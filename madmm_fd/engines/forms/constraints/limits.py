"""The limits of the constraints' rows, on the finest mesh."""

from functools import partial

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.controls.bounds import at_nodes
from madmm_fd.engines.forms.step.constraint import StepConstraint
from madmm_fd.engines.forms.step.step import Step
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.statement.fields import Field
from madmm_fd.statement.form_checks import depends_on
from madmm_fd.statement.nodes import Bounds, checked_bounds
from madmm_fd.statement.state_bounds import place_of_largest, require_fixed_values_within
from madmm_fd.tuning import Rounding


def limits_in_step(step: Step, constraint: StepConstraint) -> Bounds:
    """For the present values of the user's own data."""
    given, space, size = constraint.given, constraint.space, constraint.size
    if given.null_vector is not None:
        return _against_loads(step, given.null_vector, size)

    def values(field: Field, sign: int) -> Vector:
        return at_nodes(field, sign, space, None)[:size]

    holds, place = _where_it_holds(step, constraint), partial(place_of_largest, space=space)
    found = checked_bounds(given.lower, given.upper, values, holds, step.comm, place)
    return Bounds(np.where(holds, found.lower, -np.inf), np.where(holds, found.upper, np.inf))


def _where_it_holds(step: Step, constraint: StepConstraint) -> np.ndarray:
    """A formula of the controls alone says nothing of nodes at which none of them acts."""
    everywhere = np.ones(constraint.size, dtype=bool)
    if constraint.given.is_on_state or constraint.is_number:
        return everywhere
    squares = []
    for control, acts in zip(step.forms.controls, step.layout.scatter(np.ones(step.layout.size))):
        if depends_on(constraint.form, [control]) and not arrays.is_real(control.function_space()):
            if not anywhere(step.comm, acts == 0):
                return everywhere
            marks = arrays.write(fd.Function(control.function_space()), acts)
            squares.append(fd.inner(marks, marks))
    if not squares:
        return everywhere
    return constraint.integrated(sum(squares)) > Rounding.unreached * constraint.weights


def _against_loads(step: Step, null_vector: fd.Function, size: int) -> Bounds:
    """The integrals of F must balance the Cofunctions that are added to them."""
    vector, net = arrays.read_state(null_vector), 0.0
    for weight, load in step.forms.stated_loads:
        net += float(weight) * total(step.comm, vector @ arrays.read_state(load))
    return Bounds(np.full(size, -net), np.full(size, -net))


def require_boundary_values_within(chain: Chain, limits: Bounds) -> None:
    """Those of the state's own bounds."""
    step = chain.step
    blocks = [own for own in chain.constraints.blocks if own.given.part is not None]
    for link in range(chain.links if blocks else 0):
        point, bounds = step.rest(link), Bounds(*np.full((step.size, 2), [-np.inf, np.inf]).T)
        chain.impose_boundary_values(point)
        for own in blocks:
            entries = step.parts[own.given.part or 0]
            bounds.lower[entries] = own.of(limits.lower)[link]
            bounds.upper[entries] = own.of(limits.upper)[link]
        fixed, when = step.dirichlet.beyond_control, step.clock.when(link)
        require_fixed_values_within(bounds, point.state, fixed, step.space, when)
