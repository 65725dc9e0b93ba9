"""JSON as RFC 8259 has it, without NaN and Infinity. Such numbers are written as null."""

import json
import math
from collections.abc import Mapping

from madmm_fd.base.plain_types import Json

# Where a number is among nested dictionaries and lists, and "inf", "-inf" or "nan".
Omission = tuple[list[str | int], str]


def dumps(value: Json) -> str:
    return json.dumps(nulled(value)[0], allow_nan=False)


def nulled(value: Json) -> tuple[Json, list[Omission]]:
    """A copy with None for each number that is not finite, and a list of those numbers."""
    omissions: list[Omission] = []

    def copy(item: Json, place: list[str | int]) -> Json:
        if hasattr(item, "tolist"):  # NumPy's numbers and arrays
            item = item.tolist()
        if isinstance(item, Mapping):
            return {key: copy(inner, [*place, key]) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [copy(inner, [*place, index]) for index, inner in enumerate(item)]
        if isinstance(item, float) and not math.isfinite(item):
            omissions.append((place, str(float(item))))
            return None
        return item

    return copy(value, []), omissions


def restore(value: Json, omissions: list[Omission]) -> None:
    """Undoes `nulled`, in place."""
    for place, number in omissions:
        container = value
        for key in place[:-1]:
            container = container[key]
        container[place[-1]] = float(number)
