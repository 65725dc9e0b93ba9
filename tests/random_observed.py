"""The seeded problems of random_problems.py, with measurements or bounds on the state."""

import numpy as np
import pytest
from bounded_reference import BoundedReference
from common import nodal, solve
from observed_reference import MeasuredReference
from random_problems import random_problem


def squared_norm(reference):
    """‖S‖², by power iteration."""
    control, offset = reference.inside * 1.0, reference.state_and_adjoint(0 * reference.lumped)[1]
    scale = np.abs(np.r_[reference.lower, reference.upper])
    scale = scale[np.isfinite(scale)].max()
    for _ in range(10):
        control *= scale / np.abs(control).max()
        image = offset - reference.state_and_adjoint(control)[1]
        control, norm = image, reference.norm(image) / reference.norm(control)
    return norm


def measured_problem(seed):
    """The points weigh from far less than the desired state to far more, or stand alone."""
    hierarchy, arguments = random_problem(seed)
    random, mesh = np.random.default_rng([seed, 1]), hierarchy[-1]
    plain = MeasuredReference(mesh, **arguments)
    corner = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).max(axis=0)
    count = int(10 ** random.uniform(0, 2.5))
    size = np.abs(arguments["desired_state"].dat.data_ro).max()
    weights = np.prod(corner) / count * 10 ** (random.uniform(-2, 3) + random.uniform(-1, 1, count))
    points = corner * random.random((count, corner.size))
    arguments["measurements"] = (points, size * random.normal(size=count), weights)
    if random.random() < 0.5:
        del arguments["desired_state"], arguments["observation_region"]
    if arguments["alpha"]:
        growth = squared_norm(MeasuredReference(mesh, **arguments)) / squared_norm(plain)
        arguments["alpha"] *= growth
    return hierarchy, arguments


def check_measured(seed):
    hierarchy, arguments = measured_problem(seed)
    result = solve(hierarchy, **arguments)
    reference, control = MeasuredReference(result.mesh, **arguments), result.control.dat.data_ro
    objective, scale = reference.objective(control), reference.target_squared
    assert abs(result.objective - objective) <= 1e-6 * objective + 1e-10 * scale
    if arguments["alpha"] == 0:
        error = min(reference.duality_gap(control), objective) / max(objective, 1e-4 * scale)
    else:
        exact = reference.solve_by_exchanges(control)
        error = reference.norm(control - exact) / (reference.norm(exact) or 1)
    assert error < 1e-5, f"the error is {error:.1e}"
    return result, error


def bounded_problem(seed):
    """State bounds that some control meets: a level, a band, or bounds at a few nodes."""
    hierarchy, arguments = (random_problem if seed % 3 else measured_problem)(seed)
    random, mesh = np.random.default_rng([seed, 2]), hierarchy[-1]
    reference = MeasuredReference(mesh, **arguments)
    if arguments["alpha"]:
        # Below this the dense reference loses its digits.
        arguments["alpha"] = squared_norm(reference) * 10 ** random.uniform(-8, 0)
    low, high = reference.lower, reference.upper
    spread = np.abs(np.where(np.isinf(low), high, low)).max() * reference.inside
    low = np.where(np.isinf(low), high - spread, low)
    high = np.where(np.isinf(high), low + spread, high)
    reached = reference.state_and_adjoint(low + random.uniform(0.1, 0.9) * (high - low))[0]
    margin = np.abs(reached).max() * 10 ** random.uniform(-3, -0.5)
    lower, upper = reached - margin, reached + margin
    kind = random.integers(3)
    if kind == 0:
        lower, upper = lower.min(), upper.max()
    elif kind == 1:
        is_free = random.random(reached.size) > random.uniform(0.02, 0.3)
        lower[is_free], upper[is_free] = -np.inf, np.inf
    bounds = {"state_lower": nodal(mesh, lower), "state_upper": nodal(mesh, upper)}
    if random.random() < 0.5:
        del bounds[["state_lower", "state_upper"][random.integers(2)]]
    if arguments["alpha"] and random.random() < 0.3:
        arguments = {name: arguments[name] for name in arguments.keys() - {"lower", "upper"}}
    return hierarchy, {**arguments, **bounds}


def check_bounded(seed):
    hierarchy, arguments = bounded_problem(seed)
    result = solve(hierarchy, **arguments)
    reference = BoundedReference(result.mesh, **arguments)
    if arguments["alpha"]:
        return result, reference.check(result)
    objective = reference.objective(result.control.dat.data_ro)
    error = min(reference.gap(result), objective) / max(objective, 1e-4 * reference.target_squared)
    assert error < 1e-5, f"the gap is {error:.1e}"
    return result, error


def check_conflict(seed):
    """A floor at one node that is a little above the most that the bounded control can reach."""
    hierarchy, arguments = random_problem(seed)
    random, mesh = np.random.default_rng([seed, 3]), hierarchy[-1]
    if not {"lower", "upper"} <= arguments.keys():
        known = arguments.get("lower") or arguments["upper"]
        size = np.abs(known.dat.data_ro).max()
        arguments.update(lower=nodal(mesh, -size), upper=nodal(mesh, size))
    reference = BoundedReference(mesh, **arguments)
    node = random.choice(np.flatnonzero(reference.free))
    at_node = np.arange(reference.free.size) == node
    slope = reference.mass @ reference.solved(1.0 * at_node)
    highest, lowest = (
        reference.state_and_adjoint(np.where(sign * slope > 0, reference.upper, reference.lower))[0]
        for sign in (1, -1)
    )
    excess = np.abs([highest, lowest]).max() * 10 ** random.uniform(-4, 0)
    floor = nodal(mesh, np.where(at_node, highest + excess, -np.inf))
    with pytest.raises(ValueError, match="no control can meet the state bounds"):
        solve(hierarchy, **arguments, state_lower=floor)
