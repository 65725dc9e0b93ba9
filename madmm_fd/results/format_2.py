"""Version 2 of the .h5 file, with 3 for experiments and 4 for constraints.

The record has an entry for each function or formula, which says where its values are.
docs/results.md has the format.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial

import firedrake as fd
import numpy as np
from ufl.algorithms import estimate_total_polynomial_degree

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Record, Unchecked
from madmm_fd.results import parts
from madmm_fd.results.constraints import Reported, Scope
from madmm_fd.results.details import ControlDetails, MeasureTerm
from madmm_fd.results.entries import FunctionReader, FunctionWriter, numbers_entry
from madmm_fd.results.h5_file import Contents
from madmm_fd.results.on_disk import FunctionsOnDisk, SolutionsOnDisk
from madmm_fd.results.solution import Solution
from madmm_fd.statement import infinities
from madmm_fd.statement.fields import is_continuous, is_polynomial
from madmm_fd.statement.infinities import with_infinities
from madmm_fd.statement.markers import inside

# A formula is stored with at most this many degrees more than the state and the controls have.
_EXTRA_DEGREES = 2
_FORMULAS = ("lower", "upper", "pull")


def stored(
    experiments: list[Sequence[Solution]],
    constraints: list[Reported],
    times: np.ndarray | None,
    record: Record,
) -> Contents:
    """Without times, each experiment has one step."""
    first, in_series = experiments[0][0], times is not None or bool(record["experiments"])
    writer = _Writer(first, in_series, isinstance(experiments[0], SolutionsOnDisk))
    entries = [writer.solution(own) for steps in experiments for own in steps]
    record = {**record, **({"steps": entries} if in_series else entries[0])}
    record["times"] = None if times is None else times.tolist()
    version = 3 if record["experiments"] else 2
    if constraints:
        record["constraints"] = [writer.constraint(*own) for own in enumerate(constraints)]
        version = 4
    return Contents(first.mesh, writer.functions, record, version, writer.series)


def loaded(contents: Contents) -> Sequence[Solution]:
    reader, record = _Reader(contents), contents.record
    is_large = any(isinstance(own, FunctionsOnDisk) for own in contents.series.values())
    solutions: list[Solution] | SolutionsOnDisk = SolutionsOnDisk() if is_large else []
    for entry in record.get("steps", [record]):
        solutions.append(reader.solution(entry))
    return solutions


def loaded_constraints(contents: Contents) -> list[Reported]:
    return list(map(_Reader(contents).constraint, contents.record.get("constraints", [])))


def _each(convert: Callable[[Unchecked], Unchecked], nested: Unchecked) -> Unchecked:
    """Through the lists of a constraint. The numbers of an integral stay as they are."""
    if isinstance(nested, list):
        return [_each(convert, own) for own in nested]
    return nested if isinstance(nested, float) else convert(nested)


class _Writer(FunctionWriter):
    def __init__(self, first: Solution, in_series: bool, is_large: bool) -> None:
        super().__init__(first.mesh, in_series, is_large)
        degrees = map(parts.degree_of, [first.state, *first.controls])
        self._highest_degree = max(degrees) + _EXTRA_DEGREES
        # The entries of what steps may share, by the name and the identity of the object.
        self._shared: dict[tuple[str, int], Record | None] = {}

    def solution(self, solution: Solution) -> Record:
        multiplier = solution.state_multiplier
        coefficients = None if multiplier is None else parts.coefficients_of(multiplier)
        return {
            "has_list": solution.has_list,
            "controls": [self._control(solution, i) for i in range(len(solution.controls))],
            "state": self.function("state", solution.state),
            "adjoint": self.function("adjoint", solution.adjoint),
            "state_multiplier": self.function("state_multiplier", coefficients),
        }

    def constraint(self, index: int, constraint: Reported) -> Record:
        def multiplier(own: fd.Cofunction) -> Record | None:
            return self.function(f"constraint_multiplier_{index}", parts.coefficients_of(own))

        return {
            "scope": asdict(constraint.scope),
            "values": _each(partial(self.function, f"constraint_{index}"), constraint.values),
            "multipliers": _each(multiplier, constraint.multipliers),
        }

    def _control(self, solution: Solution, index: int) -> Record:
        control, details = solution.controls[index], solution.details[index]
        multiplier, suffix = solution.control_multipliers[index], solution.suffix(index)

        def once(
            name: str, thing: Expression, store: Callable[..., Record | None]
        ) -> Record | None:
            key = name + suffix, id(thing)
            if key not in self._shared:
                self._shared[key] = store(key[0], thing)
            return self._shared[key]

        formula = partial(self._formula, control=control, details=details)
        return {
            "control": once("control", control, self.function),
            "multiplier": once("control_multiplier", multiplier, self.function),
            "active_set": once("active_set", details.active_set, self.function),
            "measure": [term.as_record() for term in details.terms],
            "region": once("control_region", details.indicator, self.function),
            **{own: once(own, getattr(details, own), formula) for own in _FORMULAS},
            "is_constant": details.is_constant,
        }

    def _formula(
        self, name: str, formula: Expression | None, control: fd.Function, details: ControlDetails
    ) -> Record | None:
        if formula is None or not parts.has_values_in_cells(formula):
            return None
        if isinstance(formula, fd.Constant) or parts.is_real(control):
            return numbers_entry(name, parts.uniform_values(formula, self._mesh))
        degree = min(int(np.max(estimate_total_polynomial_degree(formula))), self._highest_degree)
        if name.startswith("pull") and degree and self._is_smooth(formula):
            # It differs in every step, and a discontinuous space is up to 24 times as large.
            space = parts.space_of_shape(self._mesh, "CG", degree, formula.ufl_shape)
            return self._kept(name, fd.Function(space).interpolate(formula))
        # Nodes inside the cells keep a jump between cells where it is.
        variant = "equispaced" if details.is_on_facets else None
        function = parts.broken_function(
            self._mesh, inside(details.indicator, formula), degree, variant
        )
        values = with_infinities(function.dat.data_ro)
        # Firedrake stores some spaces by interpolation, which would spread an infinite value.
        function.dat.data[...] = np.where(np.isfinite(values), values, 0)
        entry = self._kept(name, function)
        if not anywhere(self._mesh.comm, np.isinf(values)):
            return entry
        signs = infinities.with_values(function, [np.where(np.isinf(values), np.sign(values), 0)])
        where = self._kept(f"{name}_infinite", signs)
        return {**entry, "infinite": where if self._in_series else where["name"]}

    def _is_smooth(self, formula: Expression) -> bool:
        is_periodic = not is_continuous(self._mesh.coordinates)
        return not is_periodic and is_continuous(formula) and is_polynomial(formula)


class _Reader(FunctionReader):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        # What has been read, by its entry, since steps may share it.
        self._formulas: dict[str, Expression] = {}
        self._controls: dict[str, tuple[fd.Function, fd.Function, ControlDetails]] = {}

    def solution(self, record: Record) -> Solution:
        entry = record["state_multiplier"]
        controls, multipliers, details = zip(*map(self._control, record["controls"]))
        return Solution(
            controls=list(controls),
            control_multipliers=list(multipliers),
            details=list(details),
            has_list=record["has_list"],
            state=self.function(record["state"]),
            adjoint=self.function(record["adjoint"]),
            state_multiplier=self._cofunction(entry) if entry else None,
        )

    def constraint(self, record: Record) -> Reported:
        values = _each(self.function, record["values"])
        multipliers = _each(self._cofunction, record["multipliers"])
        return Reported(Scope(**record["scope"]), values, multipliers)

    def _cofunction(self, entry: Record) -> fd.Cofunction:
        return parts.cofunction_of(self.function(entry), entry["name"])

    def _control(self, entry: Record) -> tuple[fd.Function, fd.Function, ControlDetails]:
        # Numbers are written out, so equal entries may be two steps that happen to agree.
        is_shared = entry.get("is_constant") or "series" in entry["control"]
        if not is_shared or str(entry) not in self._controls:
            functions = self.function(entry["control"]), self.function(entry["multiplier"])
            self._controls[str(entry)] = (*functions, self._details(entry))
        return self._controls[str(entry)]

    def _details(self, entry: Record) -> ControlDetails:
        return ControlDetails(
            active_set=self._whole_numbers(entry["active_set"]),
            lower=self._formula(entry["lower"]),
            upper=self._formula(entry["upper"]),
            terms=[*map(MeasureTerm.from_record, entry["measure"])],
            indicator=self._whole_numbers(entry["region"]) if entry["region"] else None,
            pull=self._formula(entry["pull"]),
            is_constant=entry.get("is_constant", False),
        )

    def _whole_numbers(self, entry: Record) -> fd.Function:
        """Without the rounding errors of a space that is stored by interpolation."""
        function = self.function(entry)
        function.dat.data[...] = np.rint(function.dat.data_ro)
        return function

    def _formula(self, entry: Record | None) -> Expression | None:
        if entry is None:
            return None
        key = str(entry)
        if key not in self._formulas:
            self._formulas[key] = self._new_formula(entry)
        return self._formulas[key]

    def _new_formula(self, entry: Record) -> Expression:
        if "numbers" in entry:
            return fd.Constant(np.clip(entry["numbers"], -infinities.HUGE, infinities.HUGE))
        function = self.function(entry)
        if "infinite" not in entry:
            return function
        where = entry["infinite"] if "series" in entry else {"name": entry["infinite"]}
        signs = np.rint(self.function(where).dat.data_ro)
        function.dat.data[signs != 0] = np.inf * signs[signs != 0]
        return infinities.guarded(function, infinities.HUGE)
