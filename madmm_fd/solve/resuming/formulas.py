"""A UFL expression as a digest and a list of its data, with no trace of any object's counter."""

import hashlib
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from ufl import classes

from madmm_fd.base.types import Expression
from madmm_fd.solve.resuming.summaries import Summary, are_alike

# UFL orders the operands of these by the counters of their Functions and Constants.
_COMMUTATIVE = (classes.Sum, classes.Product, classes.Inner)


@dataclass
class Description:
    """Two things are the same if their texts are equal and their data are alike."""

    text: str
    data: list[Summary] = field(default_factory=list)


def digest(*texts: str) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:24]


def of_formula(
    formula: Expression, of_terminal: Callable[[Expression], Description]
) -> Description:
    terminals: dict[int, Description] = {}
    order_of: dict[int, tuple[str, float]] = {}

    def operands(node: Expression) -> list[Expression]:
        if isinstance(node, _COMMUTATIVE):
            return sorted(node.ufl_operands, key=lambda own: order_of[id(own)])
        return list(node.ufl_operands)

    # First an order for operands, by their form and then by their values.
    for node in _from_the_leaves(formula, lambda own: list(own.ufl_operands)):
        if isinstance(node, classes.MultiIndex | classes.Label):
            order_of[id(node)] = _indices(node, lambda index: 0), 0.0
        elif not node.ufl_operands:
            terminals[id(node)] = found = of_terminal(node)
            order_of[id(node)] = found.text, _number_for(found.data)
        else:
            texts, numbers = zip(*(order_of[id(own)] for own in operands(node)))
            number = sum(math.sin(own + place) for place, own in enumerate(numbers))
            order_of[id(node)] = digest(type(node).__name__, *texts), number

    # Then indices and data are numbered as they appear in that order.
    indices: dict[Hashable, int] = {}
    data: list[list[Summary]] = []
    text_of: dict[int, str] = {}
    for node in _from_the_leaves(formula, operands):
        if isinstance(node, classes.MultiIndex | classes.Label):
            text = _indices(node, lambda index: indices.setdefault(index, len(indices)))
        elif not node.ufl_operands:
            found = terminals[id(node)]
            text = f"{found.text} {_place_among(data, found.data)}"
        else:
            text = digest(type(node).__name__, *(text_of[id(own)] for own in operands(node)))
        text_of[id(node)] = text
    return Description(text_of[id(formula)], [summary for own in data for summary in own])


def _from_the_leaves(
    formula: Expression, operands: Callable[[Expression], list[Expression]]
) -> list[Expression]:
    """Each node once, after its operands. A long sum would be too deep for recursion."""
    found, seen, waiting = [], set(), [(formula, False)]
    while waiting:
        node, has_operands = waiting.pop()
        if has_operands:
            found.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            waiting += [(node, True), *((own, False) for own in operands(node))]
    return found


def _indices(node: Expression, number: Callable[[Hashable], int]) -> str:
    if isinstance(node, classes.Label):
        return f"label {number(node)}"
    return " ".join(
        str(int(index)) if isinstance(index, classes.FixedIndex) else f"i{number(index)}"
        for index in node
    )


def _number_for(data: list[Summary]) -> float:
    """It is of order one whatever the units, and rounding errors hardly move it."""
    found = 0.0
    for _, numbers in data:
        if size := max(map(abs, numbers), default=0.0):
            found += math.sin(math.log(size))
            found += sum(own / size / math.sqrt(place) for place, own in enumerate(numbers, 2))
    return found


def _place_among(known: list[list[Summary]], data: list[Summary]) -> int:
    """It is added if it is new. Equal values share a place, since nothing gives them an order."""
    for place, own in enumerate(known):
        if are_alike(own, data):
            return place
    known.append(data)
    return len(known) - 1
