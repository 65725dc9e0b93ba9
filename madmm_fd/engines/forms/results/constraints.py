"""The constraints' values and prices as a result has them."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Record, Unchecked, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.rows import RowBlock
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.results.constraints import Reported, Scope, as_attributes


def reported_constraints(chain: Chain, along: Trajectory) -> Record:
    """Those of the argument `constraints`."""
    found = []
    for block in chain.constraints.blocks:
        if block.given.part is None and block.given.null_vector is None:
            assert along.prices is not None
            space = block.constraint.space
            function = partial(fd.Function, space, name="constraint")
            cofunction = partial(fd.Cofunction, space.dual(), name="constraint_multiplier")
            values = _nested(chain, block, block.values(along.__getitem__), function)
            multipliers = _nested(chain, block, block.of(along.prices), cofunction)
            scope = Scope(block.given.when, block.in_steps, block.in_experiments)
            found.append(Reported(scope, values, multipliers))
    return as_attributes(found)


def _nested(
    chain: Chain, block: RowBlock, lines: np.ndarray, blank: Callable[[], Unchecked]
) -> Unchecked:
    """A list over the experiments, of lists over the steps, as far as there is a copy for each."""
    items: list[Unchecked]
    if block.constraint.is_number:
        items = total(chain.comm, lines.sum(axis=1)).tolist()
    else:
        items = [arrays.write(blank(), line) for line in lines]
    if block.in_steps:
        items = [items[start : start + chain.steps] for start in range(0, len(items), chain.steps)]
    return items if block.in_experiments else items[0]


def state_multiplier(chain: Chain, prices: Vector | None, link: int) -> fd.Cofunction | None:
    """That of `state_lower` and `state_upper`, if there are any."""
    step, values = chain.step, None
    for block in chain.constraints.blocks:
        if block.given.part is not None and prices is not None:
            values = np.zeros(step.size) if values is None else values
            values[step.parts[block.given.part]] = block.of(prices)[link]
    if values is None:
        return None
    return arrays.write(fd.Cofunction(step.space.dual(), name="state_multiplier"), values)


def with_null_part(chain: Chain, along: Trajectory, link: int) -> Vector:
    """The adjoint. The price of a null space's balance is its part along that vector."""
    adjoint = along.adjoints[link]
    for block in chain.constraints.blocks:
        if block.given.null_vector is not None and along.prices is not None:
            price = total(chain.comm, block.of(along.prices)[link].sum())
            adjoint = adjoint + price * arrays.read_state(block.given.null_vector)
    return adjoint
