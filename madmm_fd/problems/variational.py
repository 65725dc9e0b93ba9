"""VariationalControlProblem: any PDE, stated by the forms that the user already has."""

from time import perf_counter

import firedrake as fd
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.annotation import unannotated
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.engines.forms.engine import FormBackend
from madmm_fd.meshes.geometry import warn_if_coordinates_were_dropped
from madmm_fd.problems.problem import Problem, require_real_doubles
from madmm_fd.statement import variational
from madmm_fd.statement.constraints import Constraint


class VariationalControlProblem(Problem):
    """The control u, within bounds, that makes a functional of a PDE's solution y least.

        minimise  J + α/2 ‖u‖² + β ‖u‖₁ + ½ Σ wᵢ |y(xᵢ) − dᵢ|²
        where     F(y, u; v) = 0 for all v,   lower ≤ u ≤ upper

    The values that `state` and `control` hold are the start, and a solve leaves them as they were.
    Other Constants and Functions in the forms are live: each solve reads their present values.
    With a list of controls, `alpha`, `beta`, the bounds, `control_measure` and `exact_control` may
    be lists too, and the result holds lists.

    Parameters
    ----------
    F
        The residual form, as for NonlinearVariationalProblem, with the control in it.
    J
        A functional of the state, the control or both, or None.
    state
        The Function y. The hierarchy is found from its mesh.
    control
        The Function u, or a list of them: Lagrange or discontinuous, vector-valued, or Real.
    bcs
        A DirichletBC or a list of them. A value may be the control, or a formula of it.
    alpha, beta
        The control's quadratic and L¹ costs, as numbers or Constants.
    lower, upper
        Fields, as for ControlProblem, that bound the control at its nodes. A scalar bounds each
        component.
    control_measure
        Where the control acts and its norms are taken; by default dx. Nodes that it does not touch
        hold 0. The norm of a Real is its absolute value.
    state_lower, state_upper
        Fields that bound the state at its nodes. For a mixed state, a list with one for each part.
    constraints
        A list of Constraints on integrals or formulas, of the state, the controls or both.
    prior
        (mean, covariance), which adds ½ covariance.norm(u − mean). The mean is a field, and the
        covariance one of firedrake.adjoint's. With a list of controls, a list that may hold None.
    measurements
        (points, values) or (points, values, weights), as arrays that every rank has whole. For a
        mixed state they measure its first part. The weights are a number, one for each point, or
        one for each value. A value of weight 0 may be NaN.
    experiments
        {function: [its value in each experiment]}. One control serves them all, and each has a
        state of its own. J and the measurements' term are summed over them, and measured values
        have a first axis for the experiment.
    ensemble
        A Firedrake Ensemble, over whose members the experiments are spread.
    nullspace, transpose_nullspace
        The null spaces of the state operator and its transpose, as in Firedrake. By default the
        second is the first.
    near_nullspace
        For algebraic multigrid, as in Firedrake. By default, rigid-body modes where they help.
    exact_control
        A field, used only to report errors.
    """

    _statement: variational.VariationalStatement

    @PETSc.Log.EventDecorator("ControlProblem")
    @unannotated
    def __init__(
        self,
        F: ufl.Form,
        J: ufl.Form | None,
        state: fd.Function,
        control: fd.Function | list[fd.Function],
        *,
        bcs: Unchecked = None,
        alpha: Unchecked = 0,
        beta: Unchecked = 0,
        lower: Unchecked = None,
        upper: Unchecked = None,
        control_measure: Unchecked = None,
        state_lower: Unchecked = None,
        state_upper: Unchecked = None,
        constraints: list[Constraint] | None = None,
        prior: Unchecked = None,
        measurements: Unchecked = None,
        nullspace: Unchecked = None,
        transpose_nullspace: Unchecked = None,
        near_nullspace: Unchecked = None,
        experiments: Unchecked = None,
        ensemble: fd.Ensemble | None = None,
        exact_control: Unchecked = None,
    ) -> None:
        start, self._mesh = perf_counter(), variational.mesh_of(state)
        require_real_doubles()
        hierarchy, _ = internals.place_in_hierarchy(self._mesh)
        if hierarchy is not None and hierarchy[-1] is self._mesh:
            warn_if_coordinates_were_dropped(hierarchy)
        self._statement = variational.checked_statement(
            F,
            J,
            state,
            control,
            bcs=bcs,
            alpha=alpha,
            beta=beta,
            lower=lower,
            upper=upper,
            control_measure=control_measure,
            state_lower=state_lower,
            state_upper=state_upper,
            constraints=constraints,
            prior=prior,
            measurements=measurements,
            nullspace=nullspace,
            transpose_nullspace=transpose_nullspace,
            near_nullspace=near_nullspace,
            experiments=experiments,
            ensemble=ensemble,
            exact_control=exact_control,
        )
        self._backend = FormBackend(self._statement)
        self._seconds = perf_counter() - start

    @property
    def exact_control(self) -> Expression | list[Expression] | None:
        """The exact control as UFL, or a list of them; None unless each control has one."""
        fields = [control.exact for control in self._statement.controls]
        present = [field.present() for field in fields if field is not None]
        if len(present) < len(fields):
            return None
        return present if self._statement.has_list else present[0]
