"""Finding the Constants and Functions in an expression, and noticing their changes."""

import hashlib
from collections.abc import Iterable
from typing import TypeAlias

import firedrake as fd
import numpy as np
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from madmm_fd.base.parallel import anywhere

Live: TypeAlias = fd.Function | fd.Constant


def live_terminals(expression: Expr) -> list[Live]:
    """What a user can assign to."""
    terminals = traverse_unique_terminals(expression)
    return [terminal for terminal in terminals if isinstance(terminal, Live)]


class Watch:
    """Notices new values in Constants and Functions, however they were written."""

    def __init__(self, mesh: fd.MeshGeometry, terminals: Iterable[Live]) -> None:
        self._comm = mesh.comm
        self._parts: list[Live] = []
        for terminal in terminals:
            is_function = isinstance(terminal, fd.Function | fd.Cofunction)
            self._parts += terminal.subfunctions if is_function else [terminal]
        self._digest, self._version = b"", 0

    def version(self) -> int:
        """A positive number that grows whenever a value has changed. Collective."""
        digest = hashlib.sha1(usedforsecurity=False)
        for part in self._parts:
            digest.update(np.ascontiguousarray(part.dat.data_ro).data)
        if anywhere(self._comm, digest.digest() != self._digest):
            # Firedrake misses a write through an array that the user kept, and would go on with
            # old ghost values and an old search tree. Asking for write access tells it.
            for part in self._parts:
                _ = part.dat.data
            self._version += 1
            self._digest = digest.digest()
        return self._version
