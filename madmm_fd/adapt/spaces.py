"""The spaces in which residuals are tested, and the orders of convergence to expect."""

import firedrake as fd
import ufl

from madmm_fd.results.parts import space_of_shape
from madmm_fd.statement.fields import PARTIAL_FAMILIES

_FLUX_FAMILIES = (
    "Raviart-Thomas",
    "Brezzi-Douglas-Marini",
    "Nedelec 1st kind H(curl)",
    "Nedelec 2nd kind H(curl)",
)


def is_flux(space: fd.FunctionSpace) -> bool:
    """Whether it is in H(div) or H(curl), and no smoother."""
    return space.ufl_element().family() in _FLUX_FAMILIES


def has_richer_space(space: fd.FunctionSpace) -> bool:
    element = space.ufl_element()
    is_plain = element.mapping() in ("identity", "symmetries") and element not in ufl.H2
    return is_flux(space) or (is_plain and element.family() not in PARTIAL_FAMILIES)


def richer_space(space: fd.FunctionSpace, has_facet_terms: bool) -> fd.FunctionSpace:
    """Of one degree more. A discrete solution leaves a residual in it where it is wrong.

    Unless facet terms are symmetric, the adjoint's residual vanishes only for continuous functions.
    """
    mesh, element = space.mesh(), space.ufl_element()
    if is_flux(space):
        return fd.FunctionSpace(mesh, element.family(), element.degree() + 1)
    is_broken = element.family() == "Discontinuous Lagrange" and not has_facet_terms
    family = "DG" if is_broken else "CG"
    return space_of_shape(mesh, family, element.embedded_subdegree + 1, space.value_shape)


def energy_order(space: fd.FunctionSpace) -> int:
    """The power of h with which a smooth solution's error falls, in the equation's own norm."""
    fields = [part for part in space if part.ufl_element().family() != "Real"]
    degrees = [part.ufl_element().embedded_subdegree for part in fields]
    if any(map(is_flux, fields)):
        return min(degrees) + 1
    return max([*degrees, 1])
