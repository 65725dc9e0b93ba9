"""Boundary conditions by marker, checked against the mesh and against each other."""

from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Marker, Measure, Unchecked
from madmm_fd.statement.fields import Field
from madmm_fd.statement.markers import ON_BOUNDARY, Markers


@dataclass
class Condition:
    """y = value, or A∇y·n + coefficient y = value, on the facets with these markers."""

    markers: tuple[Marker, ...]
    value: Field
    coefficient: Field | None = None

    def measure(self, degree: int) -> Measure:
        facets = "everywhere" if ON_BOUNDARY in self.markers else self.markers
        return fd.ds(facets, domain=self.value.mesh, degree=degree)


def conditions(
    mesh: fd.MeshGeometry, dirichlet: Unchecked, neumann: Unchecked, robin: Unchecked
) -> tuple[list[Condition], list[Condition]]:
    """The Dirichlet conditions, and those on the flux."""
    markers = Markers(mesh, "facet")
    claimed: dict[str, np.ndarray] = {}
    fixed, flux = [], []
    given = {
        "dirichlet": {ON_BOUNDARY: 0} if dirichlet is None else dirichlet,
        "neumann": neumann,
        "robin": robin,
    }
    for argument, entries in given.items():
        if entries is not None and not isinstance(entries, Mapping):
            raise TypeError(
                f"{argument} must be a dictionary by facet marker, not {type(entries).__name__}"
            )
        for marker, value in (entries or {}).items():
            name, numbers = f"{argument}[{marker!r}]", markers.resolve(marker, argument)
            facets = markers.points(numbers)
            for other, taken in claimed.items():
                if anywhere(mesh.comm, np.isin(facets, taken)):
                    hint = "; that is the default, so pass dirichlet= as well ({} for none)"
                    raise ValueError(
                        f"{name} is a second condition on facets that have {other}"
                        + (hint if dirichlet is None else "")
                    )
            claimed[name] = facets
            if argument == "dirichlet":
                fixed.append(Condition(numbers, Field(name, value, mesh)))
                continue
            if anywhere(mesh.comm, ~np.isin(facets, markers.points((ON_BOUNDARY,)))):
                raise ValueError(
                    f"{name} marks facets inside the domain, where a flux condition has no meaning"
                )
            if ON_BOUNDARY not in numbers and markers.overlap(numbers):
                raise ValueError(f"{name} marks some facets twice")
            if argument == "neumann":
                flux.append(Condition(numbers, Field(name, value, mesh)))
            elif isinstance(value, tuple | list) and len(value) == 2:
                g = Field(f"{name}'s g", value[1], mesh)
                k = Field(f"{name}'s k", value[0], mesh)
                flux.append(Condition(numbers, value=g, coefficient=k))
            else:
                raise TypeError(f"{name} must be a pair (k, g), for A∇y·n + k y = g")
    return fixed, flux
