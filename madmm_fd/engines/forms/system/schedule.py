"""The steps that all meshes take, and the user's data in each. A steady problem has one step."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere
from madmm_fd.engines.forms.step.rewriting import coarsen
from madmm_fd.engines.forms.step.step import Clock
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.statement.fields import Field
from madmm_fd.statement.nodes import Bounds
from madmm_fd.statement.stepping import Values, fill, values_of
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.statement.watch import Live

#: The values in each step, by the user's own keys.
Series = dict[Live, list[Values]]


class Schedule:
    def __init__(self, statement: VariationalStatement) -> None:
        self._statement, self._stepping = statement, statement.stepping
        self.steps = 1 if self._stepping is None else self._stepping.steps
        self._series: Series = {}
        self._version = 0

    def time_step(self) -> float:
        return 1.0 if self._stepping is None else self._stepping.step_length()

    def refresh(self, chains: list[Chain], injector: fd.TransferManager) -> Hashable:
        """Gives each mesh the present times and series, and returns their version."""
        if (stepping := self._stepping) is None:
            return None
        times, series = stepping.times(), stepping.read_series()
        require = partial(stepping.require_constant, series=series)
        require("time_step", stepping.time_step, cure="The steps must be of equal length")
        for own in self._statement.controls:
            require(f"alpha{own.suffix}", own.alpha, cure="Put the part that changes in J")
            require(f"beta{own.suffix}", own.beta, cure="Scale the control in F instead")
        is_same = np.array_equal(times, chains[-1].step.clock.times) and all(
            np.array_equal(new, old)
            for key in series
            for new_step, old_step in zip(series[key], self._series[key])
            for new, old in zip(new_step, old_step)
        )
        if anywhere(stepping.mesh.comm, not is_same):
            _spread(times, series, chains, injector)
            self._series, self._version = series, self._version + 1
        return self._version

    def moves(self, fields: list[Field | None]) -> bool:
        """Whether any of them depends on the time or a series."""
        if (stepping := self._stepping) is None:
            return False
        clocked, follows = [stepping.time, *stepping.series], stepping.unknowns.follows
        return any(follows(field.expression, clocked) for field in fields if field is not None)

    def borrowed(self) -> AbstractContextManager[Callable[[int], None]]:
        """Gives a function that sets the user's own time and series to a step, for the block."""
        if self._stepping is None:
            return nullcontext(lambda index: None)
        return self._stepping.borrowed(self._series)

    def in_all_steps(
        self, present: Callable[[], Bounds], fields: list[Field | None], clock: Clock
    ) -> Bounds:
        """`present` gives one step's bounds, from these fields."""
        if not self.moves(fields):
            steps = [present()] * self.steps
        else:
            steps = []
            with self.borrowed() as move_to:
                for index in range(self.steps):
                    move_to(index)
                    try:
                        steps.append(present())
                    except ValueError as error:
                        raise ValueError(f"{error}{clock.when(index)}") from None
        return Bounds(np.hstack([b.lower for b in steps]), np.hstack([b.upper for b in steps]))


def _spread(
    times: np.ndarray, series: Series, chains: list[Chain], injector: fd.TransferManager
) -> None:
    def coarser(values: Values, fine: Live, coarse: Live) -> Values:
        fill(fine, values)
        coarsen(fine, coarse, injector)
        return values_of(coarse)

    finer = None
    for chain in reversed(chains):
        copies, clock = chain.step.forms.clocked, chain.step.clock
        if finer is not None:
            series = {
                key: [coarser(values, finer[key], copies[key]) for values in steps]
                for key, steps in series.items()
            }
        clock.times, clock.series = times, {copies[key]: series[key] for key in series}
        chain.data_changed()
        finer = copies
