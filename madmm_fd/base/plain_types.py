"""The part of `types` that `madmm-fd --help` reads, which must not wait for NumPy."""

from typing import Any, TypeAlias

#: PETSc options by name, with values of any kind.
Parameters: TypeAlias = dict[str, Any]
#: One iteration in a result's history, or one row of a table.
Record: TypeAlias = dict[str, Any]
#: Numbers, text and None, in nested lists and dictionaries.
Json: TypeAlias = Any
