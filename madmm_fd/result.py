"""ControlResult: what a solve returns, and what `load` reads back."""
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import firedrake as fd
import numpy as np

from .annotation import unannotated
from .markers import inside
from .parallel import anywhere


@dataclass(repr=False, eq=False)
class ControlResult:
    """The answer of one solve. Later solves, and assignments to the problem's data, leave it as it is."""

    #: Exactly within its bounds at the nodes of the control region, and 0 at the others.
    control: fd.Function
    state: fd.Function
    #: Signed so that the control is the projection of adjoint/α.
    adjoint: fd.Function
    objective: float
    #: The bound on the control's relative L² error, or the paper's η under `control_stop paper`.
    residual: float
    converged_reason: str
    iterations: int
    fine_iterations: int
    #: The estimated L² discretisation error of `control`; None without a converged coarser mesh.
    error_estimate: float | None
    #: One dictionary for each iteration.
    history: list[dict[str, Any]]
    #: The options in force, flat and without their prefix.
    options: dict[str, Any]
    alpha: float
    beta: float
    # −1 at the lower bound, 1 at the upper, and 0 elsewhere.
    _active: fd.Function
    # The bounds as UFL, or None, and the control region's markers and indicator function.
    _lower: Any = None
    _upper: Any = None
    _markers: tuple[int, ...] = ()
    _indicator: fd.Function | None = None
    #: With α = 0, a bound on how far `objective` is above the minimum.
    optimality_gap: float | None = None
    #: adjoint − α control.
    control_multiplier: fd.Function = field(init=False)
    # The mesh's coordinates at the time of the solve.
    _coordinates: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.control_multiplier = fd.Function(self.control.function_space(), name="control_multiplier")
        self.control_multiplier.dat.data[:] = self.adjoint.dat.data_ro - self.alpha * self.control.dat.data_ro
        self._coordinates = self.mesh.coordinates.dat.data_ro.copy()

    @property
    def converged(self) -> bool:
        return self.converged_reason.startswith("CONVERGED")

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The finest mesh."""
        return self.control.function_space().mesh()

    @property
    @unannotated
    def control_measure(self) -> Any:
        """The measure over which the control acts."""
        if self._indicator is not None and not self._markers:
            return fd.dx(domain=self.mesh, subdomain_data=fd.SubDomainData(self._indicator > 0.5))
        return fd.dx(self._markers or "everywhere", domain=self.mesh)

    @property
    def recovered_control(self) -> Any:
        """The pointwise projection of adjoint/α, as UFL. It converges at second order."""
        if self.alpha == 0 or self.optimality_gap is not None:
            return inside(self._indicator, self.control)
        control = self.adjoint
        if self.beta:
            beta = fd.Constant(self.beta)
            control = control - fd.max_value(fd.min_value(control, beta), -beta)
        control = control / fd.Constant(self.alpha)
        if self._lower is not None:
            control = fd.max_value(control, self._lower)
        if self._upper is not None:
            control = fd.min_value(control, self._upper)
        return inside(self._indicator, control)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes .h5, which `madmm_fd.load` reads, or .pvd for ParaView. Collective."""
        from .storage import save  # It builds results, so it imports this module.
        save(self, path)

    def __repr__(self) -> str:
        return (f"ControlResult({self.converged_reason}, objective={self.objective:.6g}, "
                f"residual={self.residual:.1e}, iterations={self.iterations})")


@contextmanager
def mesh_as_solved(result: ControlResult) -> Iterator[None]:
    """For the block, puts a mesh that has moved back where the result was solved. Collective."""
    coordinates = result.mesh.coordinates.dat
    if not anywhere(result.mesh.comm, coordinates.data_ro != result._coordinates):
        yield
        return
    present = coordinates.data_ro.copy()
    try:
        coordinates.data[...] = result._coordinates
        yield
    finally:
        coordinates.data[...] = present
