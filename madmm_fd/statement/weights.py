"""The numbers α and β."""

import math
from numbers import Real

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.parallel import shared_errors
from madmm_fd.base.types import Unchecked


def weight(name: str, value: Unchecked, mesh: fd.MeshGeometry) -> float:
    """The present value of a number or Constant that must not be negative. Collective."""
    with shared_errors(mesh.comm):
        number = _as_number(name, value)
        if not math.isfinite(number) or number < 0:
            raise ValueError(f"{name} must be finite and not negative, not {number:g}")
    if len(set(mesh.comm.allgather(number))) > 1:
        raise ValueError(f"{name} differs between MPI ranks")
    return number


def _as_number(name: str, value: Unchecked) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | np.ndarray | ufl.classes.Expr):
        raise TypeError(f"{name} must be a number or a Constant, not {type(value).__name__}")
    message = f"{name} must be one number or scalar Constant, the same everywhere"
    if value.shape if isinstance(value, np.ndarray) else getattr(value, "ufl_shape", ()):
        raise TypeError(message)
    try:
        return float(value)
    except (TypeError, ValueError) as error:
        raise TypeError(message) from error
