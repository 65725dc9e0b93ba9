"""The continuous problem: what the user asked, checked for type and shape."""
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .boundary import Condition
from .fields import Field
from .markers import Region
from .parallel import shared_errors


@dataclass
class Model:
    mesh: fd.MeshGeometry
    desired_state: Field
    source: Field
    diffusion: Field
    reaction: Field | None
    lower: Field | None
    upper: Field | None
    exact_control: Field | None
    dirichlet: list[Condition]
    flux: list[Condition]
    control_region: Region
    observation_region: Region
    quadrature_degree: int


def weight(name: str, value: Any, mesh: fd.MeshGeometry, *, zero_allowed: bool) -> float:
    """The present value of alpha or beta."""
    with shared_errors(mesh.comm):
        if isinstance(value, bool) or not isinstance(value, Real | np.ndarray | ufl.classes.Expr):
            raise TypeError(f"{name} must be a number or a Constant, not {type(value).__name__}")
        try:
            if np.shape(value) if isinstance(value, np.ndarray) else getattr(value, "ufl_shape", ()):
                raise TypeError
            number = float(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be one number or scalar Constant, the same everywhere") from error
        if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
            raise ValueError(f"{name} must be finite and {'not negative' if zero_allowed else 'positive'}, "
                             f"not {number:g}")
    if len(set(mesh.comm.allgather(number))) > 1:
        raise ValueError(f"{name} differs between MPI ranks")
    return number
