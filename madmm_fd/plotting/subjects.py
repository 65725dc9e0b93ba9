"""What the picture of a result shows: the controls, the state and the constraints, on rank 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.parallel import largest
from madmm_fd.base.types import Expression
from madmm_fd.plotting.sampling import sample
from madmm_fd.plotting.sections import Section, gather
from madmm_fd.results import parts
from madmm_fd.results.constraints import Reported
from madmm_fd.results.details import ControlDetails, MeasureTerm
from madmm_fd.results.on_disk import column
from madmm_fd.results.solution import Solution
from madmm_fd.statement.constraints import EACH
from madmm_fd.statement.infinities import HUGE, with_infinities

# A price this far below the highest is what an iteration left, and no active bound.
NEGLIGIBLE_PRICE = 1e-6
# Cells are divided to show curved functions, as far as that keeps to this many pieces.
_MOST_PIECES = 200_000


@dataclass
class Contacts:
    """The nodes at which a bound is active. A price is positive at the upper bound."""

    points: np.ndarray
    prices: np.ndarray
    #: Of what is bounded.
    values: np.ndarray

    def among(self, chosen: np.ndarray) -> "Contacts":
        return Contacts(self.points[chosen], self.prices[chosen], self.values[chosen])


@dataclass
class FieldSubject:
    """The section has a column for each component, and for a control as many of its active set."""

    title: str
    section: Section
    count: int
    #: That of the mesh's coordinates. A vector with as many components gets arrows.
    space_dimension: int
    contacts: Contacts | None = None
    #: The directions in space of the section's coordinates, if it is a slice.
    directions: tuple[int, ...] = (0, 1)
    #: The ends of the scale, if it is shared with other times.
    limits: tuple[float, float] | None = None
    #: Points to mark, one in each row.
    sensors: np.ndarray | None = None

    @property
    def dimension(self) -> int:
        return self.section.cells.shape[1] - 1

    @property
    def components(self) -> np.ndarray:
        return self.section.values[:, : self.count]

    @property
    def flags(self) -> np.ndarray:
        return self.section.values[:, self.count :]

    @property
    def values(self) -> np.ndarray:
        """Of a scalar, or the magnitudes of a vector."""
        return self.components[:, 0] if self.count == 1 else np.linalg.norm(self.components, axis=1)

    def at_bound(self, side: int) -> np.ndarray:
        """1 where some component is at the lower (−1) or upper (1) bound, and otherwise 0."""
        return (side * self.flags).max(axis=1, initial=0)

    def component(self, index: int) -> "FieldSubject":
        section = replace(self.section, values=self.section.values[:, index :: self.count])
        return FieldSubject(f"{self.title}[{index}]", section, 1, self.space_dimension)


@dataclass
class NumbersSubject:
    """Real numbers, or a control at the ends of an interval. An absent bound is infinite."""

    title: str
    labels: list[str]
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass
class IntegralsSubject:
    """The constraints that are one number each."""

    title: str
    labels: list[str]
    values: list[float]
    multipliers: list[float]


Subject = FieldSubject | NumbersSubject | IntegralsSubject


def subjects_of(
    solution: Solution, highest_prices: list[float] | None = None, *, with_constant: bool = True
) -> list[Subject]:
    """The controls, and then the parts of the state. Only rank 0 gets them all. Collective.

    `highest_prices` has one for each part of the state, and by default is this solution's.
    `with_constant` is for the controls that have one value over time.
    """
    subjects: list[Subject] = []
    for index, details in enumerate(solution.details):
        if with_constant or not details.is_constant:
            subjects += control_subjects(solution, index)
    multiplier = solution.state_multiplier
    prices = None if multiplier is None else parts.coefficients_of(multiplier).subfunctions
    highest = highest_prices or highest_prices_of([solution])
    for index, (title, part) in enumerate(state_parts(solution).items()):
        contacts = _contacts(part, None if prices is None else prices[index], highest[index])
        subjects += _subjects(title, part, None, contacts)
    return subjects


def constraint_title(index: int, constraint: Reported) -> str:
    when = constraint.scope.when
    return f"constraint {index}" + f", {when}" * (when != EACH)


def formula_subjects(index: int, constraint: Reported, highest: float) -> list[Subject]:
    """For a constraint on a formula, in one step. Collective."""
    contacts = _contacts(constraint.values, parts.coefficients_of(constraint.multipliers), highest)
    return _subjects(constraint_title(index, constraint), constraint.values, None, contacts)


def single_constraint_subjects(constraints: list[Reported]) -> list[Subject]:
    """For those that hold once: each formula, and then all integrals together. Collective."""
    subjects: list[Subject] = []
    integrals = IntegralsSubject("constraints", [], [], [])
    for index, own in enumerate(constraints):
        if own.scope.in_steps:
            continue
        if own.is_number:
            integrals.labels.append(constraint_title(index, own).removeprefix("constraint "))
            integrals.values.append(own.values)
            integrals.multipliers.append(own.multipliers)
        else:
            subjects += formula_subjects(index, own, highest_price([own.multipliers]))
    return [*subjects, integrals] if integrals.labels else subjects


def control_title(solution: Solution, index: int) -> str:
    return f"control {index}" if solution.has_list else "control"


def control_subjects(solution: Solution, index: int) -> list[Subject]:
    """Collective."""
    title = control_title(solution, index)
    return _subjects(title, solution.controls[index], solution.details[index], None)


def subjects_on(title: str, function: fd.Function, measure: list[MeasureTerm]) -> list[Subject]:
    """For any Function in a control's space. Collective."""
    nowhere = fd.Function(function.function_space())
    return _subjects(
        title, function, ControlDetails(nowhere, None, None, measure, None, None), None
    )


def state_parts(solution: Solution) -> dict[str, fd.Function]:
    """By their titles."""
    named = parts.named_parts("state", solution.state)
    return {name.replace("_", " ", 1).replace("$", r"\$"): part for name, part in named.items()}


def highest_prices_of(solutions: Sequence[Solution]) -> list[float]:
    """For each part of the state, the most that a bound costs at any node. Collective."""
    if solutions[0].state_multiplier is None:
        return [0.0] * len(solutions[0].state.subfunctions)
    in_steps = [own.subfunctions for own in column(solutions, "state_multiplier")]
    return list(map(highest_price, zip(*in_steps)))


def highest_price(multipliers: Sequence[fd.Cofunction]) -> float:
    """Collective."""
    sizes = [np.abs(own.dat.data_ro).max(initial=0) for own in multipliers]
    return largest(multipliers[0].function_space().comm, np.nan_to_num(sizes))


def is_numbers(function: fd.Function, details: ControlDetails) -> bool:
    """Whether a control is a Real, or acts at the ends of intervals."""
    mesh = function.function_space().mesh().unique()
    return parts.is_real(function) or (details.is_on_facets and mesh.topological_dimension == 1)


def _subjects(
    title: str,
    function: fd.Function,
    details: ControlDetails | None,
    contacts: list[Contacts | None] | None,
) -> list[Subject]:
    if parts.is_real(function):
        return [_real_numbers(title, function, details)]
    mesh, count = function.function_space().mesh().unique(), function.function_space().value_size
    if details is not None and is_numbers(function, details):
        return _at_points(title, function, details)
    section, contacts = _section(function, details), contacts or [None] * count
    if section is None:
        return []
    whole = FieldSubject(title, section, count, mesh.geometric_dimension)
    # Components that are no directions in space, such as species, each get their own picture.
    if whole.dimension > 1 and len(function.ufl_shape) == 1 and count != whole.space_dimension:
        return [replace(whole.component(i), contacts=contacts[i]) for i in range(count)]
    if found := [own for own in contacts if own is not None]:
        whole.contacts = Contacts(
            np.concatenate([own.points for own in found]),
            np.concatenate([own.prices for own in found]),
            np.concatenate([own.values for own in found]),
        )
    return [whole]


def _section(function: fd.Function, details: ControlDetails | None) -> Section | None:
    mesh = function.function_space().mesh().unique()
    shown = [function] if details is None else [function, details.active_set]
    facets = details.terms if details is not None and details.is_on_facets else None
    degree = max(parts.degree_of(function), parts.degree_of(mesh.coordinates))
    if degree == 1 and function.ufl_element() in ufl.H1 and not facets and not mesh.extruded:
        return gather(mesh, [own for each in shown for own in parts.components_of(each)])
    dimension = mesh.topological_dimension
    affordable = int((_MOST_PIECES / fd.FunctionSpace(mesh, "DG", 0).dim()) ** (1 / dimension))
    wanted = 1 if degree == 1 else degree * (4 - dimension)
    return sample(mesh, shown, max(min(wanted, affordable), 1), facets)


def _contacts(
    bounded: fd.Function, prices: fd.Function | None, highest: float
) -> list[Contacts | None] | None:
    """For each component."""
    if prices is None or not highest > 0 or parts.is_real(prices):
        return None
    mesh = prices.function_space().mesh().unique()
    values = prices.dat.data_ro.reshape(-1, prices.function_space().block_size)
    element = prices.ufl_element()
    nodes = fd.VectorFunctionSpace(mesh, element.sub_elements[0] if prices.ufl_shape else element)
    points = fd.Function(nodes).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    points, contacts = points.reshape(-1, mesh.geometric_dimension), []
    for own, heights in zip(values.T, bounded.dat.data_ro.reshape(values.shape).T):
        is_active = np.abs(own) > NEGLIGIBLE_PRICE * highest
        pieces = mesh.comm.allgather((points[is_active], own[is_active], heights[is_active]))
        found = Contacts(*map(np.concatenate, zip(*pieces)))
        contacts.append(found if len(found.prices) else None)
    return contacts


def _real_numbers(
    title: str, function: fd.Function, details: ControlDetails | None
) -> NumbersSubject:
    mesh, values = function.function_space().mesh().unique(), function.dat.data_ro.ravel()

    def numbers(bound: Expression | None, absent: float) -> np.ndarray:
        own = absent if bound is None else parts.uniform_values(bound, mesh)
        return np.resize(own, values.size)

    bounds = (None, None) if details is None else (details.lower, details.upper)
    labels = [str(index) for index in range(values.size)] if function.ufl_shape else [""]
    return NumbersSubject(title, labels, values, *map(numbers, bounds, (-np.inf, np.inf)))


def _at_points(title: str, function: fd.Function, details: ControlDetails) -> list[Subject]:
    """The facets of intervals are points."""
    mesh, count = function.function_space().mesh().unique(), function.function_space().value_size
    shown = parts.components_of(function)
    for bound, absent in ((details.lower, -HUGE), (details.upper, HUGE)):
        own = parts.components_of(fd.Constant(absent) if bound is None else bound)
        shown += own * (count // len(own))
    section = sample(mesh, shown, 1, details.terms)
    if section is None:
        return []
    section, _ = section.welded()
    labels = [
        "at " + ", ".join(f"{x:.3g}" for x in point) + (f" [{index}]" if count > 1 else "")
        for point in section.points
        for index in range(count)
    ]
    columns = np.split(with_infinities(section.values), 3, axis=1)
    return [NumbersSubject(title, labels, *(own.ravel() for own in columns))]
