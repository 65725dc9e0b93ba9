"""What cannot be stated again on a locally refined mesh."""

import firedrake as fd
import ufl
from ufl.algorithms.analysis import extract_base_form_operators

from madmm_fd.adapt.equations import own_constraints
from madmm_fd.adapt.spaces import has_richer_space
from madmm_fd.base import internals
from madmm_fd.problems.problem import Statement
from madmm_fd.statement.fields import PARTIAL_FAMILIES
from madmm_fd.statement.form_checks import terminals_of
from madmm_fd.statement.variational import VariationalStatement


def require_refinable(statement: Statement) -> None:
    mesh = statement.mesh
    if isinstance(statement, VariationalStatement) and statement.stepping is not None:
        raise refusal("to a time-dependent problem, since all of its steps share one mesh")
    if isinstance(statement, VariationalStatement) and statement.schedule.experiments:
        raise refusal("with experiments, whose values are given on one mesh")
    if mesh.extruded or not mesh.ufl_cell().is_simplex:
        kind = "an extruded mesh" if mesh.extruded else f"{mesh.ufl_cell().cellname} cells"
        raise refusal(
            f"to {kind}: Firedrake refines only intervals, triangles and tetrahedra locally"
        )
    if internals.is_periodic(mesh):
        raise refusal("to a periodic mesh, which Firedrake's local refinement tears at the seam")
    if isinstance(statement, VariationalStatement):
        _require_forms_to_move(statement)


def refusal(cause: str) -> ValueError:
    return ValueError(f"control_adapt_rtol cannot apply {cause}")


def require_no_operators(thing: ufl.Form | ufl.classes.Expr) -> None:
    if extract_base_form_operators(thing):
        raise refusal(
            "to an unassembled interpolation or an external operator; assemble it into a Function"
        )


def _require_forms_to_move(statement: VariationalStatement) -> None:
    if statement.priors:
        raise refusal("with a prior, whose covariance is given on one mesh")
    if statement.loads:
        raise refusal(
            "with a Cofunction in F, which has a meaning on its own mesh only; write it as a form"
        )
    for part in statement.state.function_space():
        if not has_richer_space(part):
            raise refusal(f"to a state with a {part.ufl_element().family()} element")
    things = [form for form in (statement.F, statement.J) if form is not None]
    things += [own.what for own in own_constraints(statement)]
    forms = [own for own in things if isinstance(own, ufl.Form)]
    places = [integral for form in forms for integral in form.integrals()]
    places += [measure for control in statement.controls for measure in control.measures]
    if any(place.subdomain_data() is not None for place in places):
        raise refusal("to a measure with subdomain_data; use a marker or a conditional")
    things += [own.formula for own in statement.boundary_values()]
    for thing in things:
        require_no_operators(thing)
    for terminal in terminals_of(*things):
        for part in terminal.subfunctions if isinstance(terminal, fd.Function) else ():
            if (family := part.ufl_element().family()) in PARTIAL_FAMILIES:
                raise refusal(f"to data in a {family} element; project them into a DG space")
