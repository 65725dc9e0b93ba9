"""What an exact model of one mesh costs, and which solver suits it."""

import ufl

from madmm_fd.engines.forms.curvature.dense import has_few_controls
from madmm_fd.engines.forms.linear.operators import can_factorise
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.tuning import Constraining, Models, Sizes


def can_factorise_model(chain: Chain) -> bool:
    step = chain.step
    if not chain.is_over_time:
        return can_factorise(step, 1 / Sizes.optimality_weight / chain.links)
    return is_small_over_time(chain) or has_few_controls(chain)


def is_small_over_time(chain: Chain) -> bool:
    return chain.links * chain.step.dofs <= Sizes.direct_over_time[chain.step.dimension]


def suits_cycle(chain: Chain) -> bool:
    """Whether multigrid may solve its optimality system, and would beat a factorisation."""
    step = chain.step
    is_one_field = len(step.space) == 1 and step.space.ufl_element().sobolev_space == ufl.H1
    # A control that all steps share would join each of them to all others.
    is_sparse = not (chain.steps > 1 and chain.controls.has_constant) and not step.null_vectors
    if step.dirichlet.is_controlled and has_cheap_factors(chain):
        return False
    if chain.is_over_time:
        return is_one_field and is_sparse and not is_small_over_time(chain)
    return is_one_field and is_sparse and step.dofs > Sizes.cycle_from[step.dimension]


def price_of_model(chain: Chain, iterated: Chain) -> float:
    """For a steady problem, in gradients on the mesh of `iterated`."""
    dimension = chain.step.dimension
    factor, power = Models.seconds[dimension]
    gradient = Models.fixed_seconds + Models.seconds_an_unknown[dimension] * iterated.step.dofs
    return factor * (chain.links * chain.step.dofs) ** power / (chain.links * gradient)


def has_cheap_factors(chain: Chain) -> bool:
    """Whether they cost less than multigrid does on an optimality system that suits it badly."""
    return price_of_model(chain, chain) <= Constraining.cheap_factors


def repays_factors(chain: Chain) -> bool:
    """Of K, for the hundreds of solves that a prior's model or a posterior needs."""
    return chain.step.dofs <= Sizes.direct_prior[chain.step.dimension]
