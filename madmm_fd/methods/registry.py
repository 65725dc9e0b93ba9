"""The values of `control_type`."""

from importlib import import_module
from typing import TYPE_CHECKING

# `madmm-fd --help` lists the types, and must not wait for Firedrake.
if TYPE_CHECKING:
    from madmm_fd.methods.method import Method

# Each names a module below this folder, and the class in it.
CONTROL_TYPES = {
    "madmm": "admm.madmm.Madmm",
    "madmm_plain": "admm.madmm_plain.MadmmPlain",
    "ihadmm": "admm.ihadmm.Ihadmm",
    "admm": "admm.classical.ClassicalAdmm",
}


def method_named(control_type: str) -> "type[Method]":
    if not isinstance(control_type, str) or control_type not in CONTROL_TYPES:
        names = ", ".join(CONTROL_TYPES)
        raise ValueError(f"control_type must be one of {names}, not {control_type!r}")
    module, _, name = CONTROL_TYPES[control_type].rpartition(".")
    return getattr(import_module(f"madmm_fd.methods.{module}"), name)
