"""The arguments of a ControlProblem, checked for type and shape."""

from dataclasses import dataclass

import firedrake as fd

from madmm_fd.statement.boundary import Condition
from madmm_fd.statement.fields import Field
from madmm_fd.statement.markers import Region
from madmm_fd.statement.measurements import Measurements


@dataclass
class EllipticStatement:
    mesh: fd.MeshGeometry
    alpha: float | fd.Constant
    beta: float | fd.Constant
    desired_state: Field | None
    measurements: Measurements | None
    source: Field
    diffusion: Field
    reaction: Field | None
    lower: Field | None
    upper: Field | None
    state_lower: Field | None
    state_upper: Field | None
    exact_control: Field | None
    dirichlet: list[Condition]
    flux: list[Condition]
    control_region: Region
    observation_region: Region
    quadrature_degree: int

    @property
    def has_state_bounds(self) -> bool:
        return self.state_lower is not None or self.state_upper is not None
