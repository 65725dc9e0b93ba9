"""The derivatives of a user's functional by the controls, with the state eliminated."""

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Unchecked, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.statement.form_checks import checked_form, depends_on, derivative
from madmm_fd.statement.quadrature import with_rules_fixed
from madmm_fd.statement.variational import VariationalStatement


def slopes_of(
    functional: Unchecked, statement: VariationalStatement, part: StatePart
) -> Vector | list[Vector]:
    """Over time it is taken at the end, as `final` is. If it may differ between experiments, there
    is one for each."""
    chain, step, name = part.chain, part.chain.step, "functional"
    forms = step.forms
    given = statement.unknowns.resolved(name, checked_form(name, functional, 0, statement.mesh))
    form = forms.moved_to_ends(with_rules_fixed(given))
    if not depends_on(form, forms.variables):
        raise ValueError("functional contains neither the state nor a control of this problem")
    of_experiments = [forms.clocked[key] for key in statement.schedule.experiments]
    has_list = bool(step.clock.experiments) and depends_on(form, [forms.state, *of_experiments])

    def assembled(by: fd.Function) -> Vector:
        slope = derivative(form, by)
        size = arrays.size_of(by.function_space())
        return np.zeros(size) if slope is None else arrays.read(fd.assemble(slope))

    slopes = []
    for last in range(chain.steps - 1, chain.links if has_list else chain.steps, chain.steps):
        step.enter(part.here.along[last])
        slope, force = step.layout.gather([*map(assembled, forms.controls)]), np.zeros(chain.size)
        chain.rows(force)[last] = assembled(forms.state)
        if anywhere(chain.comm, ~np.isfinite(np.append(slope, force))):
            raise ValueError("the derivative of functional is not finite at the mean")
        if depends_on(form, [forms.state]):
            slope = slope + part.state_change_transposed(force)
        slopes.append(slope)
    return slopes if has_list else slopes[0]
