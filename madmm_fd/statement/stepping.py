"""What a TimeDependentControlProblem adds to the statement of one step."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from numbers import Integral

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.parallel import anywhere, shared_errors
from madmm_fd.base.types import Unchecked
from madmm_fd.statement import form_checks
from madmm_fd.statement.unknowns import Unknowns
from madmm_fd.statement.watch import Live
from madmm_fd.statement.weights import weight

#: The values of a Constant, or of each part of a Function.
Values = list[np.ndarray]


def parts_of(datum: Live) -> list[Live]:
    return [datum] if isinstance(datum, fd.Constant) else list(datum.subfunctions)


def values_of(datum: Live) -> Values:
    return [part.dat.data_ro.copy() for part in parts_of(datum)]


def fill(datum: Live, values: Values) -> None:
    for part, own in zip(parts_of(datum), values):
        part.dat.data_wo[...] = own


@contextmanager
def restored(data: list[Live]) -> Iterator[None]:
    """Gives the user's Functions and Constants their values back after the block."""
    kept = [values_of(datum) for datum in data]
    try:
        yield
    finally:
        for datum, values in zip(data, kept):
            fill(datum, values)


@dataclass
class Stepping:
    mesh: fd.MeshGeometry
    previous: fd.Function
    time: Live
    time_step: Unchecked
    steps: int
    final: ufl.Form | None
    #: For each Function or Constant, what the user gave for its value in each step.
    series: dict[Live, Unchecked]
    unknowns: Unknowns

    def step_length(self) -> float:
        """The present Δt. Collective."""
        try:
            length = weight("time_step", self.time_step, self.mesh)
        except ValueError as error:
            raise ValueError(str(error).replace("not negative", "positive")) from None
        if not length:
            raise ValueError("time_step must be finite and positive, not 0")
        return length

    def times(self) -> np.ndarray:
        """At the end of each step."""
        if not np.isfinite(start := float(self.time)):
            raise ValueError(f"time must hold a finite start, not {start}")
        return start + self.step_length() * np.arange(1, self.steps + 1)

    def read_series(self) -> dict[Live, list[Values]]:
        """The present values in each step, where formulas see that step's time. Collective."""
        found: dict[Live, list[Values]] = {}
        for key in self._in_order():
            with self.borrowed(found) as move_to:
                in_steps = []
                for index, item in enumerate(self.series[key]):
                    move_to(index)
                    in_steps.append(_read(key, item, index + 1, self.mesh))
            found[key] = in_steps
        return found

    def _in_order(self) -> list[Live]:
        """The keys of the series, each after those that its formulas contain."""
        needs: dict[Live, list[Live]] = {}
        for key, items in self.series.items():
            _require_length(key, items, self.steps)
            name = f"series: a value of {_name(key)}"
            formulas = [item for item in items if isinstance(item, ufl.classes.Expr)]
            for formula in formulas:
                self.unknowns.require_data(name, formula, "; or write the formula in the forms")
            inside = form_checks.terminals_of(*(self.unknowns.resolved(name, f) for f in formulas))
            needs[key] = [own for own in inside if own in self.series and own is not key]
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError:
            raise ValueError("series has keys whose formulas contain each other") from None

    def require_constant(
        self, name: str, value: Unchecked, series: dict[Live, list[Values]], cure: str
    ) -> None:
        """For a number that all steps share. Collective."""
        if not self.unknowns.follows(value, [self.time, *series]):
            return
        present = weight(name, value, self.mesh)
        with self.borrowed(series) as move_to:
            for index in range(self.steps):
                move_to(index)
                if weight(name, value, self.mesh) != present:
                    raise ValueError(
                        f"{name} cannot change in time, but series or time gives it another value "
                        f"in step {index + 1}. {cure}"
                    )

    @contextmanager
    def borrowed(self, series: dict[Live, list[Values]]) -> Iterator[Callable[[int], None]]:
        """Gives a function that sets the user's own time and series to a step, for the block."""
        times = self.times()

        def move_to(step: int) -> None:
            fill(self.time, [times[step]])
            for key, values in series.items():
                fill(key, values[step])

        with restored([self.time, *series]):
            yield move_to


def checked_stepping(
    solved: dict[fd.Function, str], mesh: fd.MeshGeometry, given: dict[str, Unchecked]
) -> Stepping:
    """`solved` names the state and then the controls. `given` has the arguments previous, time,
    time_step, steps, final and series."""
    (state, *controls), previous, steps = solved, given["previous"], given["steps"]
    _require_previous(previous, state, controls)
    if isinstance(steps, bool) or not isinstance(steps, Integral):
        raise TypeError(f"steps must be a whole number, not {type(steps).__name__}")
    if int(steps) < 1:
        raise ValueError(f"steps must be positive, not {steps}")
    time, final = given["time"], given["final"]
    is_real = isinstance(time, fd.Function) and time.ufl_element().family() == "Real"
    if not (is_real or isinstance(time, fd.Constant)) or time.ufl_shape:
        raise TypeError("time must be a scalar Constant or a Real Function")
    if any(time is other for other in (*controls, given["time_step"])):
        raise ValueError("time is the same object as time_step or a control")
    series = _checked_series(given["series"], [state, previous, time, *controls], mesh, int(steps))
    clocked = {time: "time", **{key: f"{_name(key)} in series" for key in series}}
    unknowns = Unknowns({**solved, previous: "previous"}, clocked)
    unknowns.require_data("time_step", given["time_step"])
    if final is not None:
        final = unknowns.resolved("final", form_checks.checked_form("final", final, 0, mesh))
        if form_checks.depends_on(final, [previous, *controls]):
            raise ValueError(
                "final is a functional of the last state: not of previous or a control"
            )
    time_step = given["time_step"]
    stepping = Stepping(mesh, previous, time, time_step, int(steps), final, series, unknowns)
    stepping.step_length()
    return stepping


def _require_previous(previous: Unchecked, state: fd.Function, controls: list[fd.Function]) -> None:
    if not isinstance(previous, fd.Function):
        raise TypeError(f"previous must be a Function, not {type(previous).__name__}")
    if previous.function_space() != state.function_space():
        raise ValueError("previous is in another space than the state's")
    if any(previous is other for other in (state, *controls)):
        raise ValueError("previous is the same Function as the state or a control")


def _checked_series(
    series: Unchecked, taken: list[Live], mesh: fd.MeshGeometry, steps: int
) -> dict[Live, Unchecked]:
    if not isinstance(series, Mapping | None):
        raise TypeError(f"series must be a dictionary, not {type(series).__name__}")
    for key, items in (series or {}).items():
        if not isinstance(key, fd.Function | fd.Cofunction | fd.Constant):
            raise TypeError(f"series has a key that is no Function or Constant: {key!r}")
        if any(key is other for other in taken):
            raise ValueError("series cannot set the state, previous, time or a control")
        if not isinstance(key, fd.Constant) and key.function_space().mesh().unique() is not mesh:
            raise ValueError(f"series sets {_name(key)}, which is on another mesh than the state's")
        _require_length(key, items, steps)
    return dict(series or {})


def _name(key: Live) -> str:
    return "a Constant" if isinstance(key, fd.Constant) else f"the Function {key.name()!r}"


def _require_length(key: Live, items: Unchecked, steps: int) -> None:
    if not isinstance(items, list | tuple | np.ndarray):
        raise TypeError(f"series must have a list of values for {_name(key)}")
    if len(items) != steps:
        raise ValueError(
            f"series has {len(items)} values for {_name(key)}, but there are {steps} steps"
        )


def _read(key: Live, item: Unchecked, step: int, mesh: fd.MeshGeometry) -> Values:
    where = f"series: the value of {_name(key)} in step {step}"
    is_formula = isinstance(item, ufl.classes.Expr | fd.Cofunction)
    if is_formula and getattr(item, "ufl_shape", None) != getattr(key, "ufl_shape", None):
        raise ValueError(f"{where} has another shape")
    is_uniform = isinstance(key, fd.Constant) or key.ufl_element().family() == "Real"
    if isinstance(item, fd.Function | fd.Cofunction) and not is_uniform:
        is_alike = item.function_space() == key.function_space()
        values = values_of(item if is_alike else _interpolated(key, item))
    elif is_formula and not is_uniform:
        values = values_of(_interpolated(key, item))
    else:
        with shared_errors(mesh.comm):
            values = _numbers(key, item, where)
    if anywhere(mesh.comm, [np.isnan(own).any() for own in values]):
        raise ValueError(f"{where} has NaN values")
    return values


def _interpolated(key: fd.Function, item: Unchecked) -> fd.Function:
    return fd.Function(key.function_space()).interpolate(item)


def _numbers(key: Live, item: Unchecked, where: str) -> Values:
    try:
        if isinstance(item, fd.Constant | fd.Function):
            item = item.dat.data_ro.reshape(item.ufl_shape)
        numbers = np.array(float(item) if isinstance(item, ufl.classes.Expr) else item, dtype=float)
        shapes = [part.dat.data_ro.shape for part in parts_of(key)]
        fitted = [numbers.reshape(s) if numbers.size == np.prod(s) else numbers for s in shapes]
        return [np.broadcast_to(own, shape) for own, shape in zip(fitted, shapes)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where} does not fit it") from error
