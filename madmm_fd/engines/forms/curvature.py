"""Which mesh supplies the model of the Hessian, and when a finer one is worth its price."""

from madmm_fd.engines.forms.level import Level
from madmm_fd.engines.forms.linear.operators import can_factorise

# The optimality system costs as much to factorise as a state operator this many times larger.
_OPTIMALITY_SYSTEM = 6
# By dimension: a model of N unknowns takes about factor × N^power seconds to factorise and use,
# where an iteration takes the fixed seconds, and the others for each unknown. Only ratios matter.
_MODEL_SECONDS = {1: (3e-5, 1.0), 2: (8e-7, 1.5), 3: (6e-8, 2.0)}
_FIXED_SECONDS, _SECONDS_AN_UNKNOWN = 0.02, {1: 1e-6, 2: 1.2e-6, 3: 3e-6}


def can_factorise_model(level: Level) -> bool:
    return can_factorise(level, _OPTIMALITY_SYSTEM)


def price_of_model(level: Level, iterated: Level) -> float:
    """In iterations on the mesh `iterated`."""
    factor, power = _MODEL_SECONDS[level.dimension]
    iteration = _FIXED_SECONDS + _SECONDS_AN_UNKNOWN[level.dimension] * iterated.dofs
    return factor * level.dofs**power / iteration
