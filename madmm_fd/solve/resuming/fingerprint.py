"""What a problem is, argument by argument, in terms that hold in any run on any number of ranks."""

from collections.abc import Hashable, Mapping
from dataclasses import fields, is_dataclass
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from madmm_fd.base import internals
from madmm_fd.base.restricted import in_whole_space
from madmm_fd.base.types import Expression, Record, Unchecked
from madmm_fd.problems.problem import Statement
from madmm_fd.solve.resuming import places, summaries
from madmm_fd.solve.resuming.formulas import Description, digest, of_formula
from madmm_fd.statement.elliptic import EllipticStatement
from madmm_fd.statement.fields import PARTIAL_FAMILIES, Field
from madmm_fd.statement.markers import Region
from madmm_fd.statement.measurements import Measurements
from madmm_fd.statement.nodes import is_nodal
from madmm_fd.statement.variational import VariationalStatement

# These change how the answer is found or reported, and not what it is.
_INCIDENTAL = ("exact_control", "ensemble", "near_nullspace")
_KIND = "the class of problem"
# A longer list of numbers counts as an array.
_FEW = 100


def fingerprint(statement: Statement) -> Record:
    """Plain values for each argument, with the present data. Collective."""
    if isinstance(statement, EllipticStatement):
        kind = "elliptic"
        arguments = {f.name: getattr(statement, f.name) for f in fields(statement)}
        flux = arguments.pop("flux")
        arguments["neumann"] = [own for own in flux if own.coefficient is None]
        arguments["robin"] = [own for own in flux if own.coefficient is not None]
    else:
        kind = "steady" if statement.stepping is None else "over time"
        arguments = {"mesh": statement.mesh, **statement.given}
        arguments["measurements"] = statement.measurements  # As arrays, however they were given.
        arguments["constraints"] = arguments["constraints"] or None
        priors = [
            own.prior and (own.prior.mean, own.prior.response()) for own in statement.controls
        ]
        arguments["prior"] = priors if statement.priors else None
    describer, found = _Describer(statement), {}
    for name, value in {_KIND: kind, **arguments}.items():
        if value is not None and name not in _INCIDENTAL:
            description = describer.anything(value)
            data = [list(own) for own in description.data]
            found[name] = {"digest": digest(description.text), "data": data}
    return found


def differences(first: Record, second: Record) -> list[str]:
    """The names of the arguments."""
    names = [
        name
        for name in {**first, **second}
        if name not in first
        or name not in second
        or first[name]["digest"] != second[name]["digest"]
        or not summaries.are_alike(first[name]["data"], second[name]["data"])
    ]
    # Either of these makes most others differ too.
    return next(([name] for name in (_KIND, "mesh") if name in names), names)


class _Describer:
    def __init__(self, statement: Statement) -> None:
        self._statement, self._mesh = statement, statement.mesh
        self._roles = _roles(statement) if isinstance(statement, VariationalStatement) else {}
        self._functions: dict[Expression, Description] = {}
        self._waves: dict[Hashable, np.ndarray] = {}

    def anything(self, thing: Unchecked) -> Description:
        if thing is None or isinstance(thing, str | bool):
            return Description(str(thing))
        if isinstance(thing, Real):
            return self.anything(ufl.as_ufl(float(thing)))
        if isinstance(thing, classes.Expr | fd.Cofunction):
            return of_formula(thing, self._terminal)
        if internals.is_mesh(thing):
            return Description(_element(thing.coordinates), summaries.of_cells(thing))
        if (array := _as_array(thing)) is not None:
            return Description(f"array {array.shape}", summaries.of_array(array))
        if (contents := self._contents(thing)) is None:
            return Description(type(thing).__name__)
        parts = [self.anything(own) for own in contents]
        data = [summary for part in parts for summary in part.data]
        return Description(digest(*(part.text for part in parts)), data)

    def _contents(self, thing: Unchecked) -> list[Unchecked] | None:
        """What a compound thing is made of."""
        if isinstance(thing, list | tuple | np.ndarray):
            return list(thing)
        if isinstance(thing, Mapping):
            has_plain_keys = all(isinstance(key, str | Real | tuple) for key in thing)
            return [
                (key, thing[key]) for key in (sorted(thing, key=str) if has_plain_keys else thing)
            ]
        if isinstance(thing, ufl.Form):
            return [(own.integrand(), _where(own)) for own in thing.integrals()]
        if isinstance(thing, ufl.FormSum):
            return list(zip(thing.weights(), thing.components()))
        if isinstance(thing, ufl.Measure | ufl.measure.MeasureSum):
            return [_where(own) for own in internals.measure_terms(thing)]
        if isinstance(thing, fd.DirichletBC):
            part = internals.path_to(thing.function_space())
            return [part, thing.sub_domain, internals.boundary_value(thing)]
        if isinstance(thing, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis):
            assert isinstance(self._statement, VariationalStatement)
            return list(internals.basis_functions(thing, self._statement.state.function_space()))
        if isinstance(thing, Field):
            return [thing.given]
        if isinstance(thing, Region):
            return [thing.marker]
        if isinstance(thing, Measurements):
            return [thing.points, thing.values, thing.weights]
        if is_dataclass(thing):
            return [getattr(thing, own.name) for own in fields(thing)]
        if callable(thing) and not isinstance(thing, ufl.BaseForm):
            return [thing(fd.SpatialCoordinate(self._mesh))]
        return None

    def _terminal(self, node: Expression) -> Description:
        if isinstance(node, fd.Function | fd.Cofunction):
            if node not in self._functions:
                self._functions[node] = self._function(node)
            return self._functions[node]
        if isinstance(node, fd.Constant):
            if id(node) in self._roles:
                return Description(self._roles[id(node)])
            return _numbers(node.dat.data_ro, node.ufl_shape)
        if isinstance(node, classes.ScalarValue | classes.Zero):
            value = 0.0 if isinstance(node, classes.Zero) else float(node)
            return _numbers(np.full(node.ufl_shape, value), node.ufl_shape)
        if isinstance(node, classes.Argument):
            return Description(f"argument {node.number()} {node.part()}")
        return Description(type(node).__name__)

    def _function(self, function: fd.Function | fd.Cofunction) -> Description:
        roles = [self._roles.get(place, "") for place in internals.storage_of(function)]
        text = digest(_element(function), *roles)
        if all(roles):
            return Description(text)
        return Description(text, [own for f in function.subfunctions for own in self._values(f)])

    def _values(self, part: fd.Function | fd.Cofunction) -> list[summaries.Summary]:
        is_dual, family = isinstance(part, fd.Cofunction), part.ufl_element().family()
        if family == "Real":
            return [summaries.of_numbers(part.dat.data_ro)]
        if is_dual:
            part = fd.Function(part.function_space().dual(), val=part.dat)
        part = in_whole_space(part)
        if not is_nodal(part.function_space()):
            if is_dual or family in PARTIAL_FAMILIES:
                return []  # Such values depend on how the partition turns each cell.
            part = fd.Function(places.nodal_space(part.function_space())).interpolate(part)
        space = part.function_space()
        mesh = space.mesh()
        if (key := (mesh, space.ufl_element())) not in self._waves:
            self._waves[key] = summaries.waves_at(places.node_points(space), mesh)
        values = part.dat.data_ro.reshape(-1, space.block_size).astype(float)
        return summaries.of_values(values, self._waves[key], mesh.comm)


def _roles(statement: VariationalStatement) -> dict[Hashable, str]:
    """Names for all that holds only a start, or whatever the solve writes into it."""
    things = [statement.state, *(own.function for own in statement.controls)]
    things += statement.schedule.keys
    if statement.given.get("initial_state") is not None:
        things.append(statement.given["previous"])
    roles: dict[Hashable, str] = {}
    for number, thing in enumerate(things):
        storage = [id(thing)] if isinstance(thing, fd.Constant) else internals.storage_of(thing)
        for component, place in enumerate(storage):
            roles.setdefault(place, f"unknown {number} {component}")
    return roles


def _numbers(values: np.ndarray, shape: tuple[int, ...]) -> Description:
    return Description(f"numbers {shape}", [summaries.of_numbers(values)])


def _element(function: fd.Function | fd.Cofunction) -> str:
    parts = function.function_space()
    return str(
        [(repr(own.ufl_element()), sorted(map(str, own.boundary_set or ()))) for own in parts]
    )


def _where(place: ufl.Measure | ufl.Integral) -> list[Unchecked]:
    return [place.integral_type(), place.subdomain_id(), place.metadata()]


def _as_array(thing: Unchecked) -> np.ndarray | None:
    """If it is an array of numbers, or a long list of them."""
    is_long = isinstance(thing, list | tuple) and len(thing) > _FEW
    if is_long and all(isinstance(own, Real) for own in thing):
        return np.array(thing, dtype=float)
    if hasattr(thing, "__array__") and (array := np.ma.asarray(thing)).dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan)
    return None
