"""Topology optimisation by densities, whose first-order conditions are checked densely."""

import numpy as np
import pytest
import topology_problems as problems
from firedrake import *
from form_problems import mesh_of, solve_forms
from form_reference import FormReference, fill, flat

NAMES = ["heat_with_filter", "heat_with_cost", "beam_with_filter", "beam_with_cost", "double_pipe"]


@pytest.mark.quick_cases("heat_with_cost")
@pytest.mark.parametrize("name", NAMES)
def test_the_first_order_conditions_hold(name):
    arguments = getattr(problems, name)(mesh_of(levels=1))
    result, (volume,) = solve_forms(arguments), arguments.pop("constraints")
    reference, start = FormReference(**arguments), flat(arguments["control"])
    first, density = reference.objective(start), flat(result.control)
    fill(arguments["state"], flat(result.state))
    weights, gradient = reference.mass.sum(axis=1), reference.linearised(density)[2]
    assert result.objective == pytest.approx(reference.objective(density), rel=1e-6)
    assert result.objective < 0.9 * first
    assert weights @ density == pytest.approx(volume.upper, rel=1e-6)

    (price,) = result.constraint_multipliers
    force = gradient / weights + price
    is_held = ((density == 0) & (force > 0)) | ((density == 1) & (force < 0))
    assert price > 0 and np.sqrt(weights @ (force * ~is_held) ** 2) <= 1e-4 * price
