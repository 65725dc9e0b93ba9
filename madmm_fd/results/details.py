"""What a result keeps of a control beside its values: where it acts, and its bounds."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from madmm_fd.base.types import Expression, Measure
from madmm_fd.results.checkpoint import Contents
from madmm_fd.statement import infinities
from madmm_fd.statement.markers import inside
from madmm_fd.statement.nodes import vertex_space

# A stored bound of this size stands for infinity: it is infinities.HUGE, or a formula of that.
_INFINITE_FROM = 1e100


@dataclass
class ControlDetails:
    #: −1 at the lower bound, 1 at the upper, and 0 elsewhere.
    active_set: fd.Function
    lower: Expression | None
    upper: Expression | None
    #: The region's markers, unless they overlap, and its indicator, unless it is everywhere.
    markers: tuple[int, ...]
    indicator: fd.Function | None

    def measure(self, mesh: fd.MeshGeometry) -> Measure:
        if self.indicator is not None and not self.markers:
            return fd.dx(domain=mesh, subdomain_data=fd.SubDomainData(self.indicator > 0.5))
        return fd.dx(self.markers or "everywhere", domain=mesh)

    def restricted(self, expression: Expression) -> Expression:
        return inside(self.indicator, expression)

    def projection(self, pull: Expression, alpha: float, beta: float) -> Expression:
        """At each point, the u within the bounds that minimises α/2 u² + β |u| − pull u."""
        if beta:
            threshold = fd.Constant(beta)
            pull = pull - fd.max_value(fd.min_value(pull, threshold), -threshold)
        control = pull / fd.Constant(alpha)
        if self.lower is not None:
            control = fd.max_value(control, self.lower)
        if self.upper is not None:
            control = fd.min_value(control, self.upper)
        return self.restricted(control)

    def contents(self, mesh: fd.MeshGeometry) -> Contents:
        functions = {"active_set": self.active_set}
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is not None:
                functions[name] = _stored_bound(bound, mesh)
        if self.indicator is not None:
            functions["control_region"] = self.indicator
        return Contents(mesh, functions, {"control_markers": self.markers})

    @classmethod
    def from_contents(cls, contents: Contents) -> "ControlDetails":
        functions = contents.functions
        return cls(
            active_set=functions["active_set"],
            lower=_loaded_bound(functions.get("lower")),
            upper=_loaded_bound(functions.get("upper")),
            markers=tuple(contents.record["control_markers"]),
            indicator=functions.get("control_region"),
        )


def _stored_bound(bound: Expression, mesh: fd.MeshGeometry) -> fd.Function:
    stored = fd.Function(vertex_space(mesh)).interpolate(bound)
    stored.dat.data[:] = np.clip(stored.dat.data_ro, -infinities.HUGE, infinities.HUGE)
    return stored


def _loaded_bound(stored: fd.Function | None) -> Expression | None:
    if stored is None:
        return None
    values = stored.dat.data
    values[values >= _INFINITE_FROM] = np.inf
    values[values <= -_INFINITE_FROM] = -np.inf
    return infinities.guarded(stored, infinities.HUGE)
