"""The constraints that a null space implies: F, tested with each of its vectors, must be 0."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.parallel import length
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.lifting import Lifting
from madmm_fd.engines.forms.step.step import Point, Step
from madmm_fd.engines.forms.step.vectors import StepVector
from madmm_fd.statement.constraints import ConstraintStatement
from madmm_fd.statement.form_checks import derivative
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.tuning import Rounding


def implied_constraints(statement: VariationalStatement, step: Step) -> list[ConstraintStatement]:
    """A balance that no control can move is left out. The last check sees whether it holds."""
    vectors, F = statement.transpose_nullspace or statement.nullspace, step.forms.stated[0]
    assert F is not None
    found = []
    for number, vector in enumerate(vectors):
        if _can_be_moved(step, arrays.read_state(vector) * step.dirichlet.is_free):
            which = f"vector {number} of nullspace" if len(vectors) > 1 else "nullspace"
            balance = ufl.replace(F, {F.arguments()[0]: vector})
            name = f"the balance of sources and boundary flows that {which} implies"
            found.append(ConstraintStatement(name, balance, None, None, None, null_vector=vector))
    return found


def _can_be_moved(step: Step, vector: Vector) -> bool:
    """Whether its derivative is more than what rounding leaves of terms that cancel. That is tried
    at random points, in the first link, the middle one and the last."""
    random, links = np.random.default_rng(step.comm.rank), step.clock.links
    scrambled, slopes = vector * random.choice([-1.0, 1.0], vector.size), _slopes(step)
    for link in sorted({0, links // 2, links - 1}):
        control = random.uniform(0.5, 1, step.layout.size)
        state, previous = random.uniform(0.5, 1, (2, step.size))
        for slope in slopes:
            net, gross = (
                length(step.comm, slope(Point(link, control, state, adjoint, previous)))
                for adjoint in (vector, scrambled)
            )
            if not net <= Rounding.cancelled * gross:
                return True
    return False


def _slopes(step: Step) -> list[Callable[[Point], Vector]]:
    """Of F, tested with the adjoint: by each control, by `previous` and by the boundary values."""

    def by(unknown: fd.Function) -> StepVector:
        return StepVector(step, derivative(step.tested, unknown), unknown.function_space())

    forms = step.forms
    slopes: list[Callable[[Point], Vector]] = [by(control) for control in forms.controls]
    if forms.previous is not None:
        slopes.append(by(forms.previous))
    if (lifting := Lifting.of(step, step.dirichlet, step.enter)) is not None:
        by_state = by(forms.state)
        slopes.append(lambda point: lifting(point).transposed(by_state(point)))
    return slopes
