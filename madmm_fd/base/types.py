"""Names for what Firedrake and UFL leave without a type, and for plain arrays and records."""

from typing import Any, TypeAlias

import numpy as np

from madmm_fd.base.plain_types import Json, Parameters, Record

__all__ = ["Expression", "Json", "Marker", "Measure", "Parameters", "Record", "Unchecked", "Vector"]

#: One value for each entry that this rank owns. A dual vector holds integrals against the basis.
Vector: TypeAlias = np.ndarray
#: A UFL expression, such as a Function, a Constant or a formula of them.
Expression: TypeAlias = Any
#: A UFL measure, such as dx(3).
Measure: TypeAlias = Any
#: Whatever a user passed, before it has been checked.
Unchecked: TypeAlias = Any
#: The number of a group of cells or facets, or "on_boundary".
Marker: TypeAlias = int | str
