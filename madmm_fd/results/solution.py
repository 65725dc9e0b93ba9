"""A result's functions in one shape, whether it has one control or a list."""

from dataclasses import dataclass
from typing import TypeVar

import firedrake as fd

from madmm_fd.base.types import Expression
from madmm_fd.results.details import ControlDetails
from madmm_fd.results.parts import coefficients_of

Item = TypeVar("Item")


@dataclass
class Solution:
    controls: list[fd.Function]
    control_multipliers: list[fd.Function]
    details: list[ControlDetails]
    #: Whether the user gave a list of controls.
    has_list: bool
    state: fd.Function
    adjoint: fd.Function
    state_multiplier: fd.Cofunction | None

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.state.function_space().mesh().unique()

    def as_given(self, items: list[Item]) -> Item | list[Item]:
        """The list, which has an item for each control, or its only item if the user gave none."""
        return items if self.has_list else items[0]

    def recovered(self, alphas: list[float], betas: list[float]) -> list[Expression]:
        each = zip(self.details, self.controls, alphas, betas)
        return [own.recovered(control, alpha, beta) for own, control, alpha, beta in each]

    def suffix(self, index: int) -> str:
        """What ends the names of one control's functions."""
        return f"_{index}" if self.has_list else ""

    def by_name(self, ending: str = "") -> dict[str, fd.Function]:
        """What there is to look at. `ending` is for the names of what belongs to the state."""

        def numbered(name: str, functions: list[fd.Function]) -> dict[str, fd.Function]:
            return {name + self.suffix(index): own for index, own in enumerate(functions)}

        functions = {
            **numbered("control", self.controls),
            "state" + ending: self.state,
            "adjoint" + ending: self.adjoint,
            **numbered("control_multiplier", self.control_multipliers),
            **numbered("active_set", [own.active_set for own in self.details]),
        }
        if self.state_multiplier is not None:
            functions["state_multiplier" + ending] = coefficients_of(self.state_multiplier)
        return functions
