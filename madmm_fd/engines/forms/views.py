"""The vectors of an iterate, split by the spaces that their entries lie in."""

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import SpaceValues
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.controls.vector import ControlVector
from madmm_fd.engines.forms.system.chain import Chain


def of_control(controls: ControlVector, values: Vector) -> list[SpaceValues]:
    layout, parts, start = controls.layout, [], 0
    for block, acts in zip(layout.blocks, layout.scatter(np.ones(layout.size))):
        entries = np.flatnonzero(acts)
        if block.is_constant:
            rows = values[None, controls.first_constant + start - layout.varying :]
        else:
            rows = controls.in_steps(values)[:, start:]
        parts.append(SpaceValues(block.function.function_space(), rows[:, : entries.size], entries))
        start += entries.size
    return parts


def of_state(chain: Chain, values: Vector) -> list[SpaceValues]:
    if chain.step.is_on_disk:
        return []
    space, rows = chain.step.space, chain.rows(values)
    places = zip(space, arrays.parts_of(space))
    return [SpaceValues(part.collapse(), rows[:, own]) for part, own in places]
