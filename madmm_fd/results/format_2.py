"""Version 2 of the .h5 file, for any result. docs/results.md has the format.

The record has an entry for each function or formula, which says where its values are.
"""

import firedrake as fd
import numpy as np
from ufl.algorithms import estimate_total_polynomial_degree

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Record
from madmm_fd.results import parts
from madmm_fd.results.checkpoint import Contents
from madmm_fd.results.details import ControlDetails, MeasureTerm
from madmm_fd.results.solution import Solution
from madmm_fd.statement import infinities
from madmm_fd.statement.markers import inside

# A formula is stored with at most this many degrees more than the state and the controls have.
_EXTRA_DEGREES = 2


def stored(solution: Solution, record: Record) -> Contents:
    writer, multiplier = _Writer(solution), solution.state_multiplier
    coefficients = None if multiplier is None else parts.coefficients_of(multiplier)
    entries = {
        "has_list": solution.has_list,
        "controls": [writer.control(index) for index in range(len(solution.controls))],
        "state": writer.function("state", solution.state),
        "adjoint": writer.function("adjoint", solution.adjoint),
        "state_multiplier": writer.function("state_multiplier", coefficients),
        "times": None,
    }
    return Contents(solution.mesh, writer.functions, {**record, **entries}, version=2)


def loaded(contents: Contents) -> Solution:
    reader, record = _Reader(contents), contents.record
    if record["times"] is not None:
        raise ValueError("path: the file has time steps, which this madmm-fd cannot read")
    multiplier = None
    if entry := record["state_multiplier"]:
        multiplier = parts.cofunction_of(reader.function(entry), entry["name"])
    return Solution(
        controls=[reader.function(own["control"]) for own in record["controls"]],
        control_multipliers=[reader.function(own["multiplier"]) for own in record["controls"]],
        details=[reader.details(own) for own in record["controls"]],
        has_list=record["has_list"],
        state=reader.function(record["state"]),
        adjoint=reader.function(record["adjoint"]),
        state_multiplier=multiplier,
    )


class _Writer:
    """Makes the record's entries, and collects the functions that they name."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._mesh = solution, solution.mesh
        degrees = map(parts.degree_of, [solution.state, *solution.controls])
        self._highest_degree = max(degrees) + _EXTRA_DEGREES
        self.functions: dict[str, fd.Function] = {}

    def control(self, index: int) -> Record:
        solution = self._solution
        control, details = solution.controls[index], solution.details[index]
        multiplier, suffix = solution.control_multipliers[index], solution.suffix(index)
        entry: Record = {
            "control": self.function("control" + suffix, control),
            "multiplier": self.function("control_multiplier" + suffix, multiplier),
            "active_set": self.function("active_set" + suffix, details.active_set),
            "region": self.function("control_region" + suffix, details.indicator),
            "measure": [[t.integral_type, np.array(t.markers).tolist()] for t in details.terms],
        }
        for name in ("lower", "upper", "pull"):
            formula = getattr(details, name)
            if formula is None or not parts.has_values_in_cells(formula):
                entry[name] = None
            elif isinstance(formula, fd.Constant) or parts.is_real(control):
                entry[name] = _numbers(name + suffix, parts.uniform_values(formula, self._mesh))
            else:
                entry[name] = self._formula(name + suffix, formula, details)
        return entry

    def function(self, name: str, function: fd.Function | None) -> Record | None:
        if function is None:
            return None
        if len(function.subfunctions) > 1:
            pieces = enumerate(function.subfunctions)
            return {
                "name": name,
                "parts": [self.function(f"{name}_{index}", part) for index, part in pieces],
                "spaces": [space.name for space in function.function_space()],
            }
        if parts.is_real(function):
            return _numbers(name, function.dat.data_ro.reshape(function.ufl_shape))
        # A copy, since a part of a mixed Function remembers its place there.
        self.functions[name] = infinities.copy_of(function.subfunctions[0])
        return {"name": name}

    def _formula(self, name: str, formula: Expression, details: ControlDetails) -> Record:
        degree = min(int(np.max(estimate_total_polynomial_degree(formula))), self._highest_degree)
        # Nodes inside the cells keep a jump between cells where it is.
        variant = "equispaced" if details.is_on_facets else None
        function = parts.broken_function(
            self._mesh, inside(details.indicator, formula), degree, variant
        )
        values = parts.with_infinities(function.dat.data_ro)
        # Firedrake stores some spaces by interpolation, which would spread an infinite value.
        function.dat.data[...] = np.where(np.isfinite(values), values, 0)
        self.functions[name] = function
        if not anywhere(self._mesh.comm, np.isinf(values)):
            return {"name": name}
        signs = np.where(np.isinf(values), np.sign(values), 0)
        self.functions[f"{name}_infinite"] = infinities.with_values(function, [signs])
        return {"name": name, "infinite": f"{name}_infinite"}


def _numbers(name: str, values: np.ndarray) -> Record:
    return {"name": name, "numbers": values.tolist()}


class _Reader:
    def __init__(self, contents: Contents) -> None:
        self._mesh, self._functions = contents.mesh, contents.functions

    def details(self, entry: Record) -> ControlDetails:
        return ControlDetails(
            active_set=self._whole_numbers(entry["active_set"]),
            lower=self._formula(entry["lower"]),
            upper=self._formula(entry["upper"]),
            terms=[
                MeasureTerm(kind, tuple(markers) if isinstance(markers, list) else markers)
                for kind, markers in entry["measure"]
            ],
            indicator=self._whole_numbers(entry["region"]) if entry["region"] else None,
            pull=self._formula(entry["pull"]),
        )

    def function(self, entry: Record) -> fd.Function:
        if "parts" in entry:
            pieces = [self.function(part) for part in entry["parts"]]
            spaces = [
                fd.FunctionSpace(self._mesh, piece.ufl_element(), name=name)
                for piece, name in zip(pieces, entry["spaces"])
            ]
            function = fd.Function(fd.MixedFunctionSpace(spaces), name=entry["name"])
            for part, piece in zip(function.subfunctions, pieces):
                part.dat.data[...] = piece.dat.data_ro
            return function
        if "numbers" in entry:
            values = np.array(entry["numbers"], dtype=float)
            function = fd.Function(self._real_space(values.shape), name=entry["name"])
            function.dat.data[...] = values.reshape(function.dat.data_ro.shape)
            return function
        return self._functions[entry["name"]]

    def _real_space(self, shape: tuple[int, ...]) -> fd.FunctionSpace:
        if len(shape) > 1:
            return fd.TensorFunctionSpace(self._mesh, "R", 0, shape=shape)
        if shape:
            return fd.VectorFunctionSpace(self._mesh, "R", 0, dim=shape[0])
        return fd.FunctionSpace(self._mesh, "R", 0)

    def _whole_numbers(self, entry: Record) -> fd.Function:
        """Without the rounding errors of a space that is stored by interpolation."""
        function = self.function(entry)
        function.dat.data[...] = np.rint(function.dat.data_ro)
        return function

    def _formula(self, entry: Record | None) -> Expression | None:
        if entry is None:
            return None
        if "numbers" in entry:
            return fd.Constant(np.clip(entry["numbers"], -infinities.HUGE, infinities.HUGE))
        function = self.function(entry)
        if "infinite" not in entry:
            return function
        signs = np.rint(self._functions[entry["infinite"]].dat.data_ro)
        function.dat.data[signs != 0] = np.inf * signs[signs != 0]
        return infinities.guarded(function, infinities.HUGE)
