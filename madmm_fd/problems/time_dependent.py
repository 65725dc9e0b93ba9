"""TimeDependentControlProblem: a PDE over time, stated by the form of one step."""

from time import perf_counter

import firedrake as fd
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.annotation import unannotated
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.engines.forms.engine import FormBackend
from madmm_fd.engines.forms.system.memory import require_room
from madmm_fd.problems.problem import Problem, require_real_doubles
from madmm_fd.statement import variational
from madmm_fd.statement.constraints import Constraint
from madmm_fd.statement.fields import snapshot


class TimeDependentControlProblem(Problem):
    """The control uₙ in each time step, within bounds, that makes a cost over time least.

        minimise  Σₙ Δt [ J + α/2 ‖uₙ‖² + β ‖uₙ‖₁ + ½ Σ wᵢ |yₙ(xᵢ) − dₙᵢ|² ]  +  final
        where     F(yₙ, yₙ₋₁, uₙ; v) = 0 for all v,   n = 1 … steps

    A result's `control`, `state` and `adjoint` are lists with an item for each step, and its
    `times` has their times. A solve leaves `previous`, `time` and the keys of `series` as they
    were. Their values are live, as are those of `time_step` and of other data.

    Parameters
    ----------
    F
        The residual form of one step, from `previous` to `state`.
    J
        A functional of the state, `previous` and the control, or None.
    state
        The Function yₙ. The hierarchy is found from its mesh.
    control
        The Function uₙ, or a list of them. Its value is the start in every step. If it is
        `previous`, the initial state is sought.
    previous
        The Function yₙ₋₁, in the state's space. It holds the initial state.
    time
        A Constant or Real Function that holds the start. In step n it is the time at that step's
        end, in forms, bounds and boundary values alike.
    time_step, steps
        Δt, as a number or Constant, and how many steps to take. For steps of unequal length, Δt is
        a key of `series`.
    initial_state
        A formula that is interpolated in place of the values in `previous`; for a mixed state, a
        list with one for each part. It may contain controls.
    constant
        A list of the controls that keep one value through all steps, as those in `initial_state`
        do. Their `alpha` and `beta` count once, with no Δt.
    alpha_rate
        Adds Σ rate/(2 Δtₙ) ‖uₙ − uₙ₋₁‖², from n = 2. A number, or a list like `alpha`.
    final
        A functional of the last state and of controls with one value, or None.
    series
        {function: [its value in each step]}, for data that are no formula in time. A key is a
        Function or a Constant, and a value is a Function, a formula or a number.
    bcs, alpha, beta, lower, upper, control_measure, state_lower, state_upper
        As for VariationalControlProblem, in each step.
    constraints
        As there. Each holds in every step, unless its `when` says otherwise.
    prior
        As there, for a control with one value. It counts once.
    nullspace, transpose_nullspace, near_nullspace
        As there, for the operator of one step.
    measurements
        As there, with a row of values for each step.
    experiments, ensemble
        As there. `previous` may be a key, for an initial state of each experiment's own.
    exact_control
        A field, which may depend on `time`, used only to report errors.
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
        previous: fd.Function,
        time: fd.Constant | fd.Function,
        time_step: Unchecked,
        steps: int,
        final: ufl.Form | None = None,
        series: Unchecked = None,
        initial_state: Unchecked = None,
        constant: Unchecked = None,
        alpha_rate: Unchecked = 0,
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
        self._statement = variational.checked_statement(
            F,
            J,
            state,
            control,
            previous=previous,
            time=time,
            time_step=time_step,
            steps=steps,
            final=final,
            series=series,
            initial_state=initial_state,
            constant=constant,
            alpha_rate=alpha_rate,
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
        require_room(self._statement)
        self._backend = FormBackend(self._statement)
        self._seconds = perf_counter() - start

    @property
    def exact_control(self) -> list[Expression | list[Expression]] | None:
        """The exact control in each step; None unless each control has one. Collective."""
        statement = self._statement
        fields = [control.exact for control in statement.controls if control.exact is not None]
        if len(fields) < len(statement.controls):
            return None
        in_steps = []
        with statement.schedule.read().borrowed() as clock:
            for step in range(clock.steps):
                clock.set(step)
                present = [snapshot(field.present(), self._mesh) for field in fields]
                in_steps.append(present if statement.has_list else present[0])
        return in_steps
