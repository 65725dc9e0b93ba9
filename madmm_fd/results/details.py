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


@dataclass(frozen=True)
class MeasureTerm:
    """Such as ("exterior_facet", (2, 4)) for ds((2, 4))."""

    integral_type: str
    markers: int | tuple[int, ...] | str


def cell_terms(markers: tuple[int, ...], indicator: fd.Function | None) -> list[MeasureTerm]:
    """For a region of cells. If its markers overlap there are none, and the indicator serves."""
    return [MeasureTerm("cell", markers or "everywhere")] if markers or indicator is None else []


@dataclass
class ControlDetails:
    #: −1 at the lower bound, 1 at the upper, and 0 elsewhere.
    active_set: fd.Function
    lower: Expression | None
    upper: Expression | None
    #: The control's measure is the sum of these.
    terms: list[MeasureTerm]
    #: Of its cells, unless it acts on all or on facets.
    indicator: fd.Function | None
    #: The control is the pointwise projection of this over α. None if there is no such formula.
    pull: Expression | None

    def measure(self, mesh: fd.MeshGeometry) -> Measure:
        if not self.terms:
            assert self.indicator is not None
            return fd.dx(domain=mesh, subdomain_data=fd.SubDomainData(self.indicator > 0.5))
        measures = [fd.Measure(t.integral_type, mesh, t.markers) for t in self.terms]
        return sum(measures[1:], measures[0])

    def recovered(self, control: fd.Function, alpha: float, beta: float) -> Expression:
        """At each point, the u within the bounds that minimises α/2 u² + β |u| − pull u."""
        if self.pull is None:
            is_field = control.ufl_element().family() != "Real"
            return inside(self.indicator, control) if is_field else control
        if not self.pull.ufl_shape:
            return inside(
                self.indicator, _projected(self.pull, self.lower, self.upper, alpha, beta)
            )
        components = []
        for index, pull in enumerate(self.pull):
            bounds = (self.lower, self.upper)
            lower, upper = (b[index] if b is not None and b.ufl_shape else b for b in bounds)
            components.append(_projected(pull, lower, upper, alpha, beta))
        return inside(self.indicator, fd.as_vector(components))

    def contents(self, mesh: fd.MeshGeometry) -> Contents:
        functions = {"active_set": self.active_set}
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is not None:
                functions[name] = _stored_bound(bound, mesh)
        if self.indicator is not None:
            functions["control_region"] = self.indicator
        return Contents(
            mesh,
            functions,
            {
                "control_markers": ()
                if not self.terms or self.terms[0].markers == "everywhere"
                else self.terms[0].markers
            },
        )

    @classmethod
    def from_contents(cls, contents: Contents) -> "ControlDetails":
        functions = contents.functions
        return cls(
            active_set=functions["active_set"],
            lower=_loaded_bound(functions.get("lower")),
            upper=_loaded_bound(functions.get("upper")),
            terms=cell_terms(
                tuple(contents.record["control_markers"]), functions.get("control_region")
            ),
            pull=functions["adjoint"]
            if contents.record["alpha"] and contents.record.get("optimality_gap") is None
            else None,
            indicator=functions.get("control_region"),
        )


def _projected(
    pull: Expression, lower: Expression | None, upper: Expression | None, alpha: float, beta: float
) -> Expression:
    if beta:
        threshold = fd.Constant(beta)
        pull = pull - fd.max_value(fd.min_value(pull, threshold), -threshold)
    control = pull / fd.Constant(alpha)
    if lower is not None:
        control = fd.max_value(control, lower)
    return control if upper is None else fd.min_value(control, upper)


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
