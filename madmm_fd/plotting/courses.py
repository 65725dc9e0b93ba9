"""Curves over time: a few numbers for each step, about the controls, state and constraints."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from mpi4py import MPI

from madmm_fd.base.parallel import total
from madmm_fd.plotting import subjects
from madmm_fd.plotting.graphs import OUT_OF_SIGHT
from madmm_fd.plotting.panels import ACTIVE, mark_contacts
from madmm_fd.plotting.subjects import NumbersSubject
from madmm_fd.results import parts
from madmm_fd.results.constraints import Reported
from madmm_fd.results.on_disk import column
from madmm_fd.results.solution import Solution
from madmm_fd.statement.form_checks import integrated

# The families whose coefficients are values at points.
_NODAL = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")
_MOST_LABELS, _MOST_DOTTED_STEPS = 12, 24


@dataclass
class Course:
    """Each array has a row for each step."""

    title: str
    labels: list[str]
    values: np.ndarray
    #: For the lower (−1) and the upper (1) side. They are infinite where absent.
    bounds: dict[int, np.ndarray] | None = None
    #: For a range or one number: whether it is anywhere at its lower, and at its upper bound.
    contacts: np.ndarray | None = None


def courses_of(solutions: Sequence[Solution], highest_prices: list[float]) -> list[Course]:
    """Only rank 0 gets them all. Collective."""
    first, courses = solutions[0], []
    for index, (control, details) in enumerate(zip(first.controls, first.details)):
        if subjects.is_numbers(control, details):
            courses += _numbers(solutions, index)
        elif not details.is_constant:
            courses.append(_norms(solutions, index))
    for index, title in enumerate(subjects.state_parts(first)):
        steps = (own.state.subfunctions[index] for own in solutions)
        if parts.is_real(first.state.subfunctions[index]):
            values = np.array([own.dat.data_ro.ravel() for own in steps])
            courses.append(Course(title, [str(i) for i in range(values.shape[1])], values))
        else:
            courses.append(_ranges(title, steps))
            courses[-1].contacts = np.zeros((len(solutions), 2), dtype=bool)
            if first.state_multiplier is not None:
                prices = [own.subfunctions[index] for own in column(solutions, "state_multiplier")]
                courses[-1].contacts = _contacts(prices, highest_prices[index])
    return courses


def constraint_courses(index: int, constraint: Reported) -> list[Course]:
    """For one that holds in each step. Collective."""
    title, prices = subjects.constraint_title(index, constraint), constraint.multipliers
    if not constraint.is_number:
        course = _ranges(title, constraint.values)
        course.contacts = _contacts(prices, subjects.highest_price(prices))
        return [course]
    return [
        Course(title, [""], np.c_[constraint.values], contacts=np.outer(prices, [-1, 1]) > 0),
        Course(f"multiplier of {title}", [""], np.c_[prices]),
    ]


def _numbers(solutions: Sequence[Solution], index: int) -> list[Course]:
    found = [own for step in solutions for own in subjects.control_subjects(step, index)]
    steps = [own for own in found if isinstance(own, NumbersSubject)]
    if not steps:
        return []
    bounds = {-1: np.array([own.lower for own in steps]), 1: np.array([own.upper for own in steps])}
    return [Course(steps[0].title, steps[0].labels, np.array([s.values for s in steps]), bounds)]


def _norms(solutions: Sequence[Solution], index: int) -> Course:
    first = solutions[0]
    # One form for all steps, which Firedrake then looks up only once.
    control = fd.Function(first.controls[index].function_space())
    square = integrated(fd.inner(control, control), first.details[index].measures(first.mesh))
    norms = []
    for solution in solutions:
        control.dat.data[...] = solution.controls[index].dat.data_ro
        norms.append([np.sqrt(fd.assemble(square))])
    return Course(f"L² norm of {subjects.control_title(first, index)}", [""], np.array(norms))


def _ranges(title: str, steps: Iterable[fd.Function]) -> Course:
    """Of a scalar's values, of a vector's magnitudes, or else of all components."""
    ends = []
    for step in steps:
        mesh = step.function_space().mesh().unique()
        is_vector = step.ufl_shape == (mesh.geometric_dimension,) != (1,)
        if step.ufl_element().family() not in _NODAL:
            step = parts.broken_function(mesh, step, parts.degree_of(step), "equispaced")
        values = np.linalg.norm(step.dat.data_ro, axis=1) if is_vector else step.dat.data_ro
        ends.append([-values.min(initial=np.inf), values.max(initial=-np.inf)])
    title = f"range of {'|' + title + '|' if is_vector else title}"
    return Course(title, ["lowest", "highest"], total(mesh.comm, ends, MPI.MAX) * [-1, 1])


def _contacts(multipliers: list[fd.Cofunction], highest: float) -> np.ndarray:
    steps = (own.dat.data_ro for own in multipliers)
    prices = [[-own.min(initial=0), own.max(initial=0)] for own in steps]
    comm = multipliers[0].function_space().comm
    return total(comm, prices, MPI.MAX) > subjects.NEGLIGIBLE_PRICE * highest


def draw_course(axes: Axes, times: np.ndarray, course: Course) -> None:
    axes.set(title=course.title, xlabel="time")
    axes.grid(alpha=0.3)
    has_labels = 1 < len(course.labels) <= _MOST_LABELS
    style = ".-" if len(times) <= _MOST_DOTTED_STEPS else "-"
    for label, values in zip(course.labels, course.values.T):
        axes.plot(times, values, style, label=label if has_labels else None)
    size = np.abs(course.values).max() or np.inf
    for side, bounds in (course.bounds or {}).items():
        label, dashes = ACTIVE[side]
        for bound in np.unique(bounds, axis=1).T:
            if (shown := np.abs(bound) < OUT_OF_SIGHT * size).any():
                within_sight = np.where(shown, bound, np.nan)
                axes.plot(times, within_sight, "k", ls=dashes, lw=0.8, label=label[len("at ") :])
                label = ""
    if course.contacts is not None:
        ends = course.values[:, [0, -1]]
        axes.fill_between(times, *ends.T, color="grey", alpha=0.15)
        steps, sides = np.nonzero(course.contacts)
        mark_contacts(axes, [times[steps], ends[steps, sides]], 2.0 * sides - 1)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")
