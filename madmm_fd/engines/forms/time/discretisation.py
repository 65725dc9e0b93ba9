"""A statement over time on every mesh. All meshes take the same steps."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from madmm_fd.base.parallel import anywhere
from madmm_fd.engines.forms.constraint import require_boundary_values_within
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.rewriting import coarsen
from madmm_fd.engines.forms.time.level import TimeLevel
from madmm_fd.engines.forms.time.trajectory import Trajectory
from madmm_fd.statement.fields import Field
from madmm_fd.statement.nodes import Bounds
from madmm_fd.statement.state_bounds import StateBounds
from madmm_fd.statement.stepping import Values, fill, values_of
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.statement.watch import Live


class TimeDiscretisation(Discretisation):
    #: The same as `levels`.
    time_levels: list[TimeLevel]
    #: The values in each step, by the user's own keys.
    series: dict[Live, list[Values]]

    def __init__(self, statement: VariationalStatement) -> None:
        assert statement.stepping is not None
        self.stepping, self._clock_version = statement.stepping, 0
        super().__init__(statement)

    def moves(self, fields: list[Field | None]) -> bool:
        """Whether any of them depends on the time or a series."""
        clocked, follows = (
            [self.stepping.time, *self.stepping.series],
            self.stepping.unknowns.follows,
        )
        return any(follows(field.expression, clocked) for field in fields if field is not None)

    @property
    def has_moving_bounds(self) -> bool:
        return self.moves([f for c in self.statement.controls for f in (c.lower, c.upper)])

    def _time_step(self) -> float:
        return self.stepping.step_length()

    def _build(self) -> None:
        super()._build()
        stepping, self.time_levels = self.stepping, []
        for step in self.step_levels:
            trajectory = Trajectory(step, stepping.steps, step.forms.clocked[stepping.time])
            self.time_levels.append(TimeLevel(trajectory, self._time_step()))
        self.levels, self.series = list(self.time_levels), {}
        self._times = np.empty(0)

    def _follow_clock(self) -> Hashable:
        times, series = self.stepping.times(), self.stepping.read_series()
        self._require_constant_weights(series)
        is_same = np.array_equal(times, self._times) and all(
            np.array_equal(new, old)
            for key in series
            for new_step, old_step in zip(series[key], self.series[key])
            for new, old in zip(new_step, old_step)
        )
        if anywhere(self.statement.mesh.comm, not is_same):
            self._spread(times, series)
            self._times, self.series = times, series
            self._clock_version += 1
        return self._clock_version

    def _require_constant_weights(self, series: dict[Live, list[Values]]) -> None:
        require = partial(self.stepping.require_constant, series=series)
        require("time_step", self.stepping.time_step, cure="The steps must be of equal length")
        for own in self.statement.controls:
            require(f"alpha{own.suffix}", own.alpha, cure="Put the part that changes in J")
            require(f"beta{own.suffix}", own.beta, cure="Scale the control in F instead")

    def _spread(self, times: np.ndarray, series: dict[Live, list[Values]]) -> None:
        """Gives each mesh the times, and its copies of the series."""
        finer = None
        for level in reversed(self.time_levels):
            if finer is not None:
                series = {
                    key: self._coarser(steps, finer.forms.clocked[key], level.forms.clocked[key])
                    for key, steps in series.items()
                }
            level.trajectory.times = times
            level.trajectory.series = {level.forms.clocked[key]: series[key] for key in series}
            level.data_changed()
            finer = level

    def _coarser(self, steps: list[Values], fine: Live, coarse: Live) -> list[Values]:
        found = []
        for values in steps:
            fill(fine, values)
            coarsen(fine, coarse, self.injector)
            found.append(values_of(coarse))
        return found

    def _finest_bounds(self) -> Bounds:
        return self._in_all_steps(super()._finest_bounds, self.has_moving_bounds)

    def _finest_state_bounds(self, given: StateBounds) -> Bounds:
        in_one_step = super()._finest_state_bounds
        return self._in_all_steps(lambda: in_one_step(given), self.moves(list(given.fields)))

    def _in_all_steps(self, present: Callable[[], Bounds], moves: bool) -> Bounds:
        if not moves:
            steps = [present()] * self.stepping.steps
        else:
            steps = []
            with self.stepping.borrowed(self.series) as move_to:
                for index in range(self.stepping.steps):
                    move_to(index)
                    try:
                        steps.append(present())
                    except ValueError as error:
                        when = self.time_levels[-1].trajectory.when(index)
                        raise ValueError(f"{error}, {when}") from None
        return Bounds(np.hstack([b.lower for b in steps]), np.hstack([b.upper for b in steps]))

    def _require_boundary_values_within(self, bounds: Bounds) -> None:
        trajectory = self.time_levels[-1].trajectory
        rows = zip(trajectory.rows(bounds.lower), trajectory.rows(bounds.upper))
        for index, (lower, upper) in enumerate(rows):
            trajectory.move_clock(index)
            when = ", " + trajectory.when(index)
            require_boundary_values_within(trajectory.step, Bounds(lower, upper), when)
