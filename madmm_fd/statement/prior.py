"""The argument `prior`: a mean and one of Firedrake's covariance operators, for one control."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import firedrake as fd
import numpy as np

from madmm_fd.base import internals
from madmm_fd.base.types import Unchecked
from madmm_fd.statement.fields import Field
from madmm_fd.statement.form_checks import terminals_of
from madmm_fd.statement.watch import Live, Watch


@dataclass
class PriorStatement:
    #: For messages.
    name: str
    mean: Field
    covariance: Unchecked
    #: What it is made of, if it is Firedrake's own autoregressive one.
    diffusion: internals.Diffusion | None

    def response(self) -> fd.Function:
        """To one fixed force. It tells two covariances apart, however they were made."""
        space = self.covariance.function_space()
        found = fd.Function(space)
        if space.ufl_element().family() == "Real":
            found.dat.data.flat = np.sqrt(np.arange(1, space.value_size + 1))
        else:
            wave = 2 + fd.sin(7 * sum(fd.SpatialCoordinate(space.mesh().unique())))
            found.interpolate(wave * fd.Constant(np.ones(space.value_shape)))
            force = fd.assemble(fd.inner(found, fd.TestFunction(space)) * fd.dx)
            with suppress(NotImplementedError):
                return self.covariance.apply_action(force)
        try:
            return self.covariance.apply_inverse(found)
        except NotImplementedError:
            raise ValueError(
                f"{self.name}: the covariance needs the method apply_inverse"
            ) from None

    def version(self) -> int:
        """Of the covariance: a number that grows whenever that changes. Collective."""
        if self.diffusion is None:
            self._parts[0].dat.data[...] = self.response().dat.data_ro
        return self._watch.version()

    @cached_property
    def _parts(self) -> list[Live]:
        if (diffusion := self.diffusion) is None:
            return [fd.Function(self.covariance.function_space())]
        found = [*terminals_of(diffusion.form), diffusion.weight]
        return [own for own in found if isinstance(own, Live)]

    @cached_property
    def _watch(self) -> Watch:
        return Watch(self.mean.mesh, self._parts)


def for_each_control(given: Unchecked, count: int, has_list: bool) -> list[Unchecked]:
    if given is None or not has_list:
        return [given] * count
    if not isinstance(given, list | tuple) or any(map(_is_covariance, given)):
        raise TypeError(
            "with a list of controls, prior must be a list with (mean, covariance) or None for each"
        )
    if len(given) != count:
        raise ValueError(f"prior has {len(given)} items, but there are {count} controls")
    return list(given)


def checked_prior(name: str, given: Unchecked, space: fd.FunctionSpace) -> PriorStatement | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise TypeError(f"{name} must be a pair (mean, covariance)")
    mean, covariance = given
    if not _is_covariance(covariance):
        raise TypeError(
            f"{name} must be (mean, covariance), with a covariance operator from "
            f"firedrake.adjoint, not {type(covariance).__name__}"
        )
    _require_space(name, covariance.function_space(), space)
    diffusion = internals.diffusion_of(covariance)
    if diffusion is not None and diffusion.has_bcs:
        raise ValueError(
            f"{name}: a covariance with bcs has no inverse, since its norm leaves the boundary "
            "values free and its samples fix them. Give its form a Robin term instead"
        )
    if isinstance(mean, Real) and space.value_shape:
        mean = np.full(space.value_shape, mean)
    field = Field(f"the mean of {name}", mean, space.mesh().unique(), shapes=[space.value_shape])
    return PriorStatement(name, field, covariance, diffusion)


def _is_covariance(thing: Unchecked) -> bool:
    # Whoever has a covariance has paid for this import already.
    from firedrake.adjoint.covariance_operator import CovarianceOperatorBase

    return isinstance(thing, CovarianceOperatorBase)


def _require_space(name: str, found: Unchecked, wanted: fd.FunctionSpace) -> None:
    if found.mesh().unique() is not wanted.mesh().unique():
        difference = "it is on another mesh"
    elif found.ufl_element() != wanted.ufl_element() or found.boundary_set != wanted.boundary_set:
        difference = f"it has {found.ufl_element()}, and the control {wanted.ufl_element()}"
    else:
        return
    raise ValueError(f"{name}: the covariance is on another space than the control's: {difference}")
