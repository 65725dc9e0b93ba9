"""Names for what Firedrake and UFL leave without a type, and for plain arrays and records."""

from typing import Any, TypeAlias

import numpy as np

#: One value for each entry that this rank owns. A dual vector holds integrals against the basis.
Vector: TypeAlias = np.ndarray
#: A UFL expression, such as a Function, a Constant or a formula of them.
Expression: TypeAlias = Any
#: A UFL measure, such as dx(3).
Measure: TypeAlias = Any
#: Whatever a user passed, before it has been checked.
Unchecked: TypeAlias = Any
#: PETSc options by name, with values of any kind.
Parameters: TypeAlias = dict[str, Any]
#: One iteration in a result's history, or one row of a table.
Record: TypeAlias = dict[str, Any]
#: The number of a group of cells or facets, or "on_boundary".
Marker: TypeAlias = int | str
#: Numbers, text and None, in nested lists and dictionaries.
Json: TypeAlias = Any
