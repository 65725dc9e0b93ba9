"""Results over time, made from formulas, for the tests of files and pictures."""

import firedrake as fd
import numpy as np
from form_results import details, field, numbers, price_at

from madmm_fd.results.result import Outcome, result_of
from madmm_fd.results.solution import Solution
from madmm_fd.statement.infinities import HUGE


def over_time(solutions, reason="CONVERGED_RTOL"):
    """The steps end at 1.25, 1.5 and so on."""
    first = solutions[0]
    values = {
        **vars(Outcome(np.inf, reason, 0, 0, None, None, [], {})),
        "objective": 0.25,
        "alpha": first.as_given([1.0] * len(first.controls)),
        "beta": first.as_given([0.0] * len(first.controls)),
    }
    return result_of(values, solutions, 1.25 + 0.25 * np.arange(len(solutions)))


def growing(mesh, steps):
    """In step n the control is n x, and the state is −2 n x. The steps share a curved bound."""
    x = fd.SpatialCoordinate(mesh)[0]
    ramp, upper, solutions = field(fd.FunctionSpace(mesh, "CG", 1), x), 1 + x**2, []
    for step in range(1, steps + 1):
        control, state = (ramp.copy(deepcopy=True) for _ in range(2))
        control.dat.data[:] *= step
        state.dat.data[:] *= -2 * step
        own = details(control, upper=upper, pull=control)
        solutions.append(Solution([control], [state], [own], False, state, control, None))
    return over_time(solutions)


def of_every_kind(comm=fd.COMM_WORLD):
    """Three steps that did not converge, with a mixed state that meets a bound in the second."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    x, y = position = fd.SpatialCoordinate(mesh)
    flux = fd.FunctionSpace(mesh, "BDM", 1, name="flux")
    heat = fd.FunctionSpace(mesh, "CG", 2, name="heat")
    solutions = []
    for step in (1, 2, 3):
        n, state = fd.Constant(step), fd.Function(flux * heat * fd.FunctionSpace(mesh, "R", 0))
        state.sub(0).interpolate(n * fd.as_vector([0.5 - y, x - 0.5]))
        state.sub(1).interpolate(n * x * y)
        state.sub(2).assign(step)
        controls = [
            field(fd.VectorFunctionSpace(mesh, "CG", 1), n * position),
            numbers(mesh, [step, -0.5]),
        ]
        upper = fd.conditional(x < 0.5, n / 4, fd.Constant(HUGE))
        own = [
            details(controls[0], upper=upper, pull=2 * controls[0]),
            details(controls[1], lower=fd.Constant([-step, -HUGE])),
        ]
        price = price_at(state.function_space(), 1, (0.375, 0.5), 7 if step == 2 else 1e-12)
        solutions.append(Solution(controls, controls, own, True, state, state, price))
    return over_time(solutions, "DIVERGED_TIME_LIMIT")
