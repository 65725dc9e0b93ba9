"""The arguments `series`, `experiments` and `ensemble`, and the Clock that is read from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.parallel import shared_errors
from madmm_fd.base.types import Unchecked
from madmm_fd.statement.clock import Clock
from madmm_fd.statement.form_checks import terminals_of
from madmm_fd.statement.unknowns import Unknowns
from madmm_fd.statement.values import Values, name_of, value_for
from madmm_fd.statement.watch import Live
from madmm_fd.statement.weights import weight

#: For each Function or Constant, what the user gave for its values.
Table = dict[Live, Unchecked]


@dataclass
class Schedule:
    mesh: fd.MeshGeometry
    unknowns: Unknowns
    experiments: Table
    experiment_count: int | None
    series: Table
    time: Live | None
    time_step: Unchecked
    steps: int

    @property
    def keys(self) -> list[Live]:
        return [*self.series, *self.experiments]

    def changes(self, formula: Unchecked) -> bool:
        """Whether it follows the time, a series or the experiments."""
        return self.unknowns.follows(formula, [self.time, *self.keys])

    def read(self) -> Clock:
        """The present values, for the user's own Functions and Constants. Collective."""
        for key, items in self.series.items():
            require_steps(key, items, self.steps)
        if count_experiments(self.experiments) != self.experiment_count:
            raise ValueError(f"experiments must keep {self.experiment_count} values in each list")
        clock = Clock(self.mesh.comm, experiments=self.experiment_count)
        if self.time is not None:
            if not np.isfinite(start := float(self.time)):
                raise ValueError(f"time must hold a finite start, not {start}")
            clock = replace(clock, time=self.time, start=start, lengths=self._lengths())
        for key in self._in_order():
            with clock.borrowed():
                values = self._values_of(key, clock)
            clock.values[key] = values
        if self.time is not None and not self._has_series_of_steps:
            cure = "For steps of unequal length, make it a Constant that is a key of series"
            self.require_constant("time_step", self.time_step, clock, cure)
        return clock

    def require_constant(self, name: str, value: Unchecked, clock: Clock, cure: str) -> None:
        """For a number that all links share. Collective."""
        if not self.changes(value):
            return
        present = weight(name, value, self.mesh)
        with clock.borrowed():
            for link in range(clock.links):
                clock.set(link)
                if weight(name, value, self.mesh) != present:
                    is_first = link < clock.steps and self.time is not None
                    rule = "cannot change in time" if is_first else "cannot change with experiments"
                    raise ValueError(
                        f"{name} {rule}, but gets another value"
                        f"{clock.when(link, before=' ')}. {cure}"
                    )

    @property
    def _has_series_of_steps(self) -> bool:
        return any(key is self.time_step for key in self.series)

    def _lengths(self) -> np.ndarray:
        if not self._has_series_of_steps:
            return np.full(self.steps, self._length("time_step", self.time_step))
        lengths = []
        for step, item in enumerate(self.series[self.time_step], 1):
            name = f"series: time_step in step {step}"
            if self.changes(item):
                raise ValueError(f"{name} must be a number, and no formula of time or of a series")
            lengths.append(self._length(name, item))
        return np.array(lengths)

    def _length(self, name: str, value: Unchecked) -> float:
        try:
            length = weight(name, value, self.mesh)
        except ValueError as error:
            raise ValueError(str(error).replace("not negative", "positive")) from None
        if not length:
            raise ValueError(f"{name} must be finite and positive, not 0")
        return length

    def _values_of(self, key: Live, clock: Clock) -> list[Values]:
        """A formula sees its own link's time and data. Links share any other item's values."""
        is_series, known, found = key in self.series, {}, []
        items = self.series[key] if is_series else self.experiments[key]
        changes = [self.changes(item) for item in items]
        for link in range(clock.links):
            experiment, step = divmod(link, clock.steps)
            place = step if is_series else experiment
            if changes[place] or place not in known:
                clock.set(link)
                argument, kind = ("series", "step") if is_series else ("experiments", "experiment")
                where = f"{argument}: the value of {name_of(key)} in {kind} {place + 1}"
                known[place] = value_for(key, items[place], where, self.mesh)
            found.append(known[place])
        return found

    def _in_order(self) -> list[Live]:
        """The keys, each after those that its formulas contain."""
        needs: dict[Live, list[Live]] = {}
        keys = set(self.keys)
        for argument, table in (("series", self.series), ("experiments", self.experiments)):
            for key, items in table.items():
                name = f"{argument}: a value of {name_of(key)}"
                formulas = [item for item in items if isinstance(item, ufl.classes.Expr)]
                for formula in formulas:
                    self.unknowns.require_data(name, formula, "; or write the formula in the forms")
                inside = terminals_of(*(self.unknowns.resolved(name, own) for own in formulas))
                needs[key] = [own for own in inside if own in keys and own is not key]
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError:
            argument = "series" if self.series else "experiments"
            raise ValueError(f"{argument} has keys whose formulas contain each other") from None


def checked_table(
    argument: str, table: Unchecked, taken: dict[str, list[Live]], mesh: fd.MeshGeometry
) -> Table:
    """`taken` has what may be no key, by the words for it."""
    if not isinstance(table, Mapping | None):
        raise TypeError(f"{argument} must be a dictionary, not {type(table).__name__}")
    for key, items in (table or {}).items():
        if not isinstance(key, fd.Function | fd.Cofunction | fd.Constant):
            raise TypeError(f"{argument} has a key that is no Function or Constant: {key!r}")
        for words, others in taken.items():
            if any(key is other for other in others):
                raise ValueError(f"{argument} cannot set {words}")
        if not isinstance(key, fd.Constant) and key.function_space().mesh().unique() is not mesh:
            raise ValueError(
                f"{argument} sets {name_of(key)}, which is on another mesh than the state's"
            )
        if not isinstance(items, list | tuple | np.ndarray):
            raise TypeError(f"{argument} must have a list of values for {name_of(key)}")
    return dict(table or {})


def require_steps(key: Live, items: Unchecked, steps: int) -> None:
    if len(items) != steps:
        raise ValueError(
            f"series has {len(items)} values for {name_of(key)}, but there are {steps} steps"
        )


def count_experiments(experiments: Table) -> int | None:
    counts = [len(items) for items in experiments.values()]
    if len(set(counts)) > 1:
        each = ", ".join(f"{count} for {name_of(key)}" for key, count in zip(experiments, counts))
        raise ValueError(f"experiments has lists of unequal length: {each}")
    if 0 in counts:
        raise ValueError("experiments has an empty list, so there is no experiment")
    return counts[0] if counts else None


def require_ensemble(ensemble: Unchecked, mesh: fd.MeshGeometry) -> None:
    """Its members exchange plain arrays, so they must hold one mesh, partitioned alike."""
    if not isinstance(ensemble, fd.Ensemble):
        raise TypeError(f"ensemble must be a Firedrake Ensemble, not {type(ensemble).__name__}")
    with shared_errors(ensemble.global_comm):
        if mesh.comm.group.Compare(ensemble.comm.group):
            raise ValueError(
                "ensemble: the mesh is on another communicator. Make it with comm=ensemble.comm"
            )
    with shared_errors(ensemble.global_comm):
        points = mesh.coordinates.dat.data_ro
        if not np.array_equal(points, ensemble.ensemble_comm.bcast(points)):
            raise ValueError("ensemble: its members have different meshes, or partitions of one")
