"""Errors that say which constraints cannot hold, and where."""

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.rows import RowBlock
from madmm_fd.statement.state_bounds import place_of_largest
from madmm_fd.tuning import Conflicts


def conflict_error(chain: Chain, blame: Vector, caveat: str) -> ValueError:
    """`blame` is each row's share in the conflict."""
    blocks = chain.constraints.blocks
    shares = total(chain.comm, [own.of(blame).sum() for own in blocks])
    guilty = [own for own, share in zip(blocks, shares) if share >= Conflicts.named * shares.max()]
    names = list(dict.fromkeys(own.given.name for own in guilty))
    together = names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
    if len(names) > 1:
        cause = "they conflict with each other, the equation or the control's bounds"
    else:
        subject = "they conflict" if guilty[0].given.part is not None else "it conflicts"
        cause = f"{subject} with the equation, or with the control's bounds"
    worst = max(guilty, key=lambda own: (not own.constraint.is_number, shares[blocks.index(own)]))
    if place := _place(chain, worst, blame):
        cause += f", most of all {place}"
    return ValueError(f"no control can meet {together}: {cause}{caveat}")


def immovable_error(chain: Chain, block: RowBlock, excess: Vector) -> ValueError:
    """`excess` is how far the rows that no control moves are outside their limits."""
    name, most = block.given.name, largest(chain.comm, block.of(excess))
    if not most > 0:
        return ValueError(f"no control can move {name}, so it constrains nothing; leave it out")
    place = _place(chain, block, excess)
    return ValueError(
        f"no control can move {name}{' ' * bool(place)}{place}, and it is outside its limits "
        f"by {most:.3g}"
    )


def _place(chain: Chain, block: RowBlock, values: Vector) -> str:
    """Such as "at (0.5, 1), in step 3, at time 0.3", where the values are largest."""
    copy = int(np.argmax([largest(chain.comm, line) for line in block.of(values)]))
    place = place_of_largest(block.of(values)[copy], block.constraint.space)
    if block.given.part is not None and len(chain.step.space) > 1:
        place += f" in part {block.given.part} of the state"
    return (place + block.when(copy)).lstrip(", ")
