"""A value that is kept for as long as what it was made from stays the same."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Cached(Generic[Value]):
    def __init__(self) -> None:
        #: Stands for what the value was made from.
        self.version: Hashable = None
        self._value: Value

    def get(self, version: Hashable, compute: Callable[[], Value]) -> Value:
        """If `compute` fails, the next call tries again."""
        if version != self.version:
            self._value, self.version = compute(), version
        return self._value
