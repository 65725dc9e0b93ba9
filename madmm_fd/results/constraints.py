"""What a result keeps of each constraint: its values and multipliers, and how those are nested."""

from dataclasses import dataclass, replace

import firedrake as fd

from madmm_fd.base.types import Record, Unchecked
from madmm_fd.results.parts import coefficients_of


@dataclass(frozen=True)
class Scope:
    """Where a constraint holds."""

    when: str
    #: Whether its items are lists over the steps, and over the experiments outside those.
    in_steps: bool
    in_experiments: bool


@dataclass
class Reported:
    """Numbers for an integral, and Functions and Cofunctions for a formula."""

    scope: Scope
    values: Unchecked
    multipliers: Unchecked

    @property
    def is_number(self) -> bool:
        return isinstance(self.of_experiment(0).in_step(0).values, float)

    def of_experiment(self, index: int) -> "Reported":
        return self._item(index, in_experiments=False) if self.scope.in_experiments else self

    def in_step(self, index: int) -> "Reported":
        """Of one experiment. A constraint that holds once is the same in every step."""
        return self._item(index, in_steps=False) if self.scope.in_steps else self

    def _item(self, index: int, **changes: Unchecked) -> "Reported":
        return Reported(replace(self.scope, **changes), self.values[index], self.multipliers[index])


def as_attributes(constraints: list[Reported]) -> Record:
    """Those of a ControlResult."""
    return {
        "constraint_values": [own.values for own in constraints],
        "constraint_multipliers": [own.multipliers for own in constraints],
        "_scopes": [own.scope for own in constraints],
    }


def fields_by_name(constraints: list[Reported], step: int) -> dict[str, fd.Function]:
    """What there is to look at in one step: the formulas and their multipliers."""
    functions = {}
    for index, whole in enumerate(constraints):
        if whole.is_number:
            continue
        has_several = whole.scope.in_experiments
        for experiment in range(len(whole.values) if has_several else 1):
            own = whole.of_experiment(experiment).in_step(step)
            ending = f"_{index}" + f"_experiment_{experiment}" * has_several
            functions["constraint" + ending] = own.values
            functions["constraint_multiplier" + ending] = coefficients_of(own.multipliers)
    return functions
