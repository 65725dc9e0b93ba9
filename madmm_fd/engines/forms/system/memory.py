"""Refuses a problem over time that cannot fit in memory, before anything is allocated."""

import firedrake as fd

from madmm_fd.base import internals
from madmm_fd.base.parallel import total
from madmm_fd.engines.forms.transfer import nested_meshes
from madmm_fd.meshes.memory import available
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.tuning import Sizes

#: Peak bytes in each step, for each unknown of the state and each of a control.
BYTES_PER_STATE, BYTES_PER_CONTROL = 140, 420
# For each entry of a series, and of the state if its bounds call for a factorisation of all steps.
_BYTES_PER_DATUM, _BYTES_PER_BOUNDED_STATE = 24, 2000
# For each unknown of the mesh that supplies the model, which is assembled for all steps.
_BYTES_PER_MODEL_UNKNOWN = 1500
# The Python objects of one step of a result.
_BYTES_PER_STEP = 30_000


def require_room(statement: VariationalStatement) -> None:
    assert statement.stepping is not None
    steps, states = statement.stepping.steps, statement.state.function_space().dim()
    in_step = _BYTES_PER_STEP * statement.mesh.comm.size + BYTES_PER_STATE * states
    coarsest = nested_meshes(statement.mesh)[0][1]
    cells = [internals.owned_cell_count(mesh) for mesh in (coarsest, statement.mesh)]
    few, many = total(statement.mesh.comm, cells)
    modelled = max(
        states * max(few / many, Sizes.first_model_share), min(states, Sizes.first_model_over_time)
    )
    in_step += _BYTES_PER_MODEL_UNKNOWN * modelled
    for control in statement.controls:
        fills_cells = any(measure.integral_type() == "cell" for measure in control.measures)
        # A control on facets is short while it is sought, and whole in the result's 3 Functions.
        each = BYTES_PER_CONTROL if fills_cells else 3 * 8
        in_step += each * control.function.function_space().dim()
    for key in statement.stepping.series:
        if not isinstance(key, fd.Constant):
            in_step += _BYTES_PER_DATUM * key.function_space().dim()
    if statement.state_bounds is not None:
        in_step += _BYTES_PER_BOUNDED_STATE * states
    needed, limit = steps * in_step, available(statement.mesh.comm)
    if needed > limit:
        raise ValueError(
            f"steps: {steps} steps of {states} unknowns need an estimated {needed / 1e9:.3g} GB of "
            f"memory; there are {limit / 1e9:.3g} GB. Take fewer steps, or a coarser mesh"
        )
