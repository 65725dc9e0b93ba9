"""Version 1 of the .h5 file: one scalar control in cells, with everything of degree one."""

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.restricted import in_whole_space
from madmm_fd.base.types import Expression, Record, Vector
from madmm_fd.results.details import ControlDetails, cell_terms
from madmm_fd.results.h5_file import Contents
from madmm_fd.results.solution import Solution
from madmm_fd.statement import infinities
from madmm_fd.statement.infinities import with_infinities
from madmm_fd.statement.nodes import vertex_space


def can_hold(solution: Solution, record: Record) -> bool:
    """Whether what this version leaves out follows from what it stores. Collective."""
    mesh = solution.mesh
    if solution.has_list or solution.state_multiplier is not None or mesh.extruded:
        return False
    (control,), (details,), adjoint = solution.controls, solution.details, solution.adjoint
    element = fd.FunctionSpace(mesh, "CG", 1).ufl_element()
    if any(function.ufl_element() != element for function in (control, solution.state, adjoint)):
        return False
    if [term.integral_type for term in details.terms] not in ([], ["cell"]):
        return False
    if details.pull is not _pull(adjoint, record):
        return False
    implied = _multiplier(control, adjoint, record)
    return not anywhere(mesh.comm, solution.control_multipliers[0].dat.data_ro != implied)


def stored(solution: Solution, record: Record) -> Contents:
    mesh, (details,) = solution.mesh, solution.details
    functions = {
        "control": solution.controls[0],
        "state": in_whole_space(solution.state),
        "adjoint": in_whole_space(solution.adjoint),
        "active_set": details.active_set,
    }
    for name, bound in (("lower", details.lower), ("upper", details.upper)):
        if bound is not None:
            functions[name] = _stored_bound(bound, mesh)
    if details.indicator is not None:
        functions["control_region"] = details.indicator
    markers = details.terms[0].markers if details.terms else "everywhere"
    numbers = [] if markers == "everywhere" else np.atleast_1d(markers).tolist()
    return Contents(mesh, functions, {**record, "control_markers": numbers}, version=1)


def loaded(contents: Contents) -> Solution:
    functions, record = contents.functions, contents.record
    control, adjoint = functions["control"], functions["adjoint"]
    multiplier = fd.Function(control.function_space(), name="control_multiplier")
    multiplier.dat.data[:] = _multiplier(control, adjoint, record)
    details = ControlDetails(
        active_set=functions["active_set"],
        lower=_loaded_bound(functions.get("lower")),
        upper=_loaded_bound(functions.get("upper")),
        terms=cell_terms(tuple(record["control_markers"]), functions.get("control_region")),
        pull=_pull(adjoint, record),
        indicator=functions.get("control_region"),
    )
    return Solution(
        controls=[control],
        control_multipliers=[multiplier],
        details=[details],
        has_list=False,
        state=functions["state"],
        adjoint=adjoint,
        state_multiplier=None,
    )


def _pull(adjoint: fd.Function, record: Record) -> fd.Function | None:
    return adjoint if record["alpha"] and record["optimality_gap"] is None else None


def _multiplier(control: fd.Function, adjoint: fd.Function, record: Record) -> Vector:
    return adjoint.dat.data_ro - record["alpha"] * control.dat.data_ro


def _stored_bound(bound: Expression, mesh: fd.MeshGeometry) -> fd.Function:
    function = fd.Function(vertex_space(mesh)).interpolate(bound)
    function.dat.data[:] = np.clip(function.dat.data_ro, -infinities.HUGE, infinities.HUGE)
    return function


def _loaded_bound(function: fd.Function | None) -> Expression | None:
    if function is None:
        return None
    function.dat.data[:] = with_infinities(function.dat.data_ro)
    return infinities.guarded(function, infinities.HUGE)
