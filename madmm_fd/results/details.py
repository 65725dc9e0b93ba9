"""What a result keeps of a control beside its values: where it acts, and its bounds."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from madmm_fd.base.types import Expression, Measure, Unchecked
from madmm_fd.results.parts import has_values_in_cells
from madmm_fd.statement.markers import inside


@dataclass(frozen=True)
class MeasureTerm:
    """Such as ("exterior_facet", (2, 4)) for ds((2, 4))."""

    integral_type: str
    markers: int | tuple[int, ...] | str

    def as_record(self) -> list[Unchecked]:
        return [self.integral_type, np.array(self.markers).tolist()]

    @classmethod
    def from_record(cls, record: list[Unchecked]) -> "MeasureTerm":
        kind, markers = record
        return cls(kind, tuple(markers) if isinstance(markers, list) else markers)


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
    #: Over time, whether the control has one value for all steps.
    is_constant: bool = False

    @property
    def is_on_facets(self) -> bool:
        return bool(self.terms) and all(term.integral_type != "cell" for term in self.terms)

    @property
    def has_pull_in_cells(self) -> bool:
        return self.pull is not None and has_values_in_cells(self.pull)

    def measures(self, mesh: fd.MeshGeometry) -> list[Measure]:
        if not self.terms:
            assert self.indicator is not None
            return [fd.dx(domain=mesh, subdomain_data=fd.SubDomainData(self.indicator > 0.5))]
        return [fd.Measure(term.integral_type, mesh, term.markers) for term in self.terms]

    def measure(self, mesh: fd.MeshGeometry) -> Measure:
        first, *others = self.measures(mesh)
        return sum(others, first)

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
