"""A result with constraints of every kind, made from formulas. results/format-4.h5 holds it."""

import firedrake as fd
import numpy as np
from form_results import field, moments, price_at
from timed_results import growing

from madmm_fd.results.constraints import Reported, Scope, as_attributes
from madmm_fd.results.parts import coefficients_of, cofunction_of
from madmm_fd.results.result import Outcome, result_of, solutions_of


def constrained(comm=fd.COMM_WORLD):
    """Two experiments of three steps. Constraint 1 is active at one node, in the last of both."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    x, y = position = fd.SpatialCoordinate(mesh)
    nodes, factor = fd.FunctionSpace(mesh, "CG", 1), fd.Constant(0)
    corners = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    ramps = [field(nodes, factor.assign(n) * y) for n in range(6)]
    prices = [price_at(nodes, 0, (0.25, 0.5), -2.0 * (n == 5)) for n in range(6)]
    vectors = [field(corners, factor.assign(n) * position) for n in (1, 2)]
    tensor = field(fd.TensorFunctionSpace(mesh, "DG", 0), fd.outer(position, fd.as_vector([1, x])))

    def dual(function):
        return cofunction_of(function, "constraint_multiplier")

    constraints = [
        Reported(Scope("each", True, False), [0.1, 0.4, 0.4], [0.0, 3.0, 1.0]),
        Reported(Scope("each", True, True), [ramps[:3], ramps[3:]], [prices[:3], prices[3:]]),
        Reported(Scope("final", False, True), vectors, [dual(own) for own in vectors[::-1]]),
        Reported(Scope("total", False, True), [0.5, -1.0], [0.0, -0.25]),
        Reported(Scope("each", False, False), tensor, dual(tensor)),
    ]
    history = [
        {"level": 0, "iteration": n, "phase": "newton", "residual": 0.1**n, "violation": own}
        for n, own in enumerate([0.5, 1e-3, 0.0], 1)
    ]
    values = {
        **vars(Outcome(1e-3, "CONVERGED_RTOL", 3, 3, None, None, history, {})),
        **as_attributes(constraints),
        **{"objective": 0.25, "alpha": 1.0, "beta": 0.0},
    }
    steps = growing(mesh, 3)
    return result_of(values, 2 * list(solutions_of(steps)), steps.times, 2)


def fingerprints(item):
    """Nested as the item is, with a number that tells functions apart in place of each."""
    if isinstance(item, list):
        return [fingerprints(own) for own in item]
    if isinstance(item, fd.Cofunction):
        return ["dual", *fingerprints(coefficients_of(item))]
    if isinstance(item, float):
        return item
    return [repr(item.ufl_element()), float(np.round(moments(item, fd.dx)[0], 11))]


def summary(result):
    return fingerprints([result.constraint_values, result.constraint_multipliers])
