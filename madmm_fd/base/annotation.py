"""Keeps this package's work off the tape of firedrake.adjoint."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from pyadjoint import stop_annotating

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def unannotated(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Pauses annotation during each call. Every public entry point that computes needs this."""

    @wraps(function)
    def paused(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with stop_annotating():
            return function(*args, **kwargs)

    return paused
