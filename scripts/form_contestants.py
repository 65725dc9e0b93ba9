"""What runs on a case of form_cases.py: the unit of work, madmm-fd, and its rival."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from time import perf_counter

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from form_cases import LU, FormCase
from rivals import MOST_ITERATIONS
from scipy import optimize
from ufl.algorithms import expand_derivatives

import madmm_fd
from madmm_fd.base.types import Expression, Parameters


@dataclass(frozen=True)
class Answer:
    objective: float
    #: On the finest mesh.
    iterations: int
    #: Why it stopped short, if it did.
    failure: str | None = None


def forward(case: FormCase) -> None:
    """The unit of work: one solve of the state equation, or one simulation, for each experiment,
    with its set-up."""
    solver = _state_solver(case, case.parameters)
    case.control.assign(0.5)
    for _ in case.each_experiment():
        for _ in range(case.steps):
            solver.solve()
            if case.stepping:
                case.stepping.previous.assign(case.state)


def madmm(
    case: FormCase, has_own_solver: bool = False, memory_limit: float | None = None
) -> Answer:
    """With default options, or with the forward solve's for the state equation."""
    parameters: Parameters = {"state": case.parameters} if has_own_solver else {}
    if memory_limit is not None:
        parameters["control_memory_limit"] = memory_limit
    result = _solver(case, parameters).solve()
    return Answer(result.objective, result.fine_iterations)


def posterior_seconds(case: FormCase) -> tuple[float, int]:
    """With the number of eigenvalues that it keeps."""
    solver = _solver(case, {})
    result, start = solver.solve(), perf_counter()
    count = len(solver.posterior(result).eigenvalues)
    return perf_counter() - start, count


def _solver(case: FormCase, parameters: Parameters) -> madmm_fd.ControlSolver:
    kind = "TimeDependentControlProblem" if case.stepping else "VariationalControlProblem"
    problem = getattr(madmm_fd, kind)(
        case.F,
        case.J,
        case.state,
        case.control,
        bcs=case.bcs,
        alpha=case.alpha,
        lower=case.bounds[0],
        upper=case.bounds[1],
        control_measure=case.measure,
        nullspace=case.nullspace,
        measurements=case.measurements,
        **(vars(case.stepping) if case.stepping else {}),
        **case.others,
    )
    return madmm_fd.ControlSolver(problem, solver_parameters=parameters)


def adjoint_tao(case: FormCase, time_limit: float = inf) -> Answer:
    """firedrake.adjoint with TAO's bounded quasi-Newton method.

    It stops at a gradient reduced by 1e-4, or after the iteration that passes the time limit.
    """
    from pyadjoint import MinimizationProblem, TAOSolver

    deadline = perf_counter() + time_limit
    # The factor brings the Euclidean gradient to order one.
    count = 1 if case.has_one_value else case.steps
    scale = count * case.control.function_space().dim() / case.alpha
    bounds = [case.bounds] * count if case.bounds != (None, None) else None
    solver = TAOSolver(
        MinimizationProblem(_reduced_functional(case, scale, count), bounds=bounds),
        {
            "tao_type": "bqnls",
            "tao_gatol": 0,
            "tao_grtol": 0,
            "tao_gttol": 1e-4,
            "tao_max_it": MOST_ITERATIONS,
            "tao_max_funcs": 10 * MOST_ITERATIONS,
        },
    )
    reasons = PETSc.TAO.ConvergedReason

    def stop_if_late(tao: PETSc.TAO) -> None:
        if case.state.comm.bcast(perf_counter() > deadline):
            tao.setConvergedReason(reasons.CONVERGED_USER)

    solver.tao.setMonitor(stop_if_late)
    # pyadjoint trips over TAO's list of reasons while it reports a failure.
    with suppress(AttributeError):
        solver.solve()
    reason, failure = solver.tao.getConvergedReason(), None
    if reason == reasons.CONVERGED_USER:
        failure = "time limit"
    elif reason <= 0:
        failure = next(name for name, value in vars(reasons).items() if value == reason)
    return Answer(solver.tao.getObjectiveValue() / scale, solver.tao.getIterationNumber(), failure)


def quasi_newton(case: FormCase, time_limit: float = inf) -> Answer:
    """SciPy's L-BFGS-B in the lumped L² metric, with an adjoint by hand and the forward solver.

    It is for a linear, symmetric equation on one rank, and stops as `adjoint_tao` does.
    """
    deadline, (lower, upper) = perf_counter() + time_limit, case.bounds
    assert lower is not None and upper is not None
    y, u, space = case.state, case.control, case.state.function_space()
    cost = case.J + case.alpha / 2 * fd.inner(u, u) * case.measure
    adjoint, load = fd.Function(space), fd.Cofunction(space.dual())
    jacobian = expand_derivatives(fd.derivative(case.F, y))
    problem = fd.LinearVariationalProblem(
        jacobian, load, adjoint, bcs=fd.homogenize(case.bcs), constant_jacobian=True
    )
    forward_solver = _state_solver(case, case.parameters)
    adjoint_solver = fd.LinearVariationalSolver(problem, solver_parameters=case.parameters)
    by_state, by_control = (
        fd.derivative(cost, y),
        fd.derivative(cost - fd.action(case.F, adjoint), u),
    )
    ones, test = fd.Function(u.function_space()).assign(1), fd.TestFunction(u.function_space())
    weights = fd.assemble(fd.inner(ones, test) * case.measure).dat.data_ro.ravel()
    acts = weights > 0
    scale = np.sqrt(weights[acts] / weights.sum()) / upper
    values: list[float] = []
    gradients: list[np.ndarray] = []

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        u.dat.data.reshape(-1)[acts] = z / scale
        forward_solver.solve()
        fd.assemble(by_state, tensor=load)
        adjoint_solver.solve()
        values.append(fd.assemble(cost))
        # Only the first and the last are kept.
        gradients[1:] = [fd.assemble(by_control).dat.data_ro.ravel()[acts] / scale / values[0]]
        return values[-1] / values[0], gradients[-1]

    def is_near(z: np.ndarray) -> bool:
        step = np.clip(z - gradients[-1], lower * scale, upper * scale) - z
        return bool(np.linalg.norm(step) < 1e-4 * np.linalg.norm(gradients[0]))

    def stop_if_done(z: np.ndarray) -> None:
        if is_near(z) or perf_counter() > deadline:
            raise StopIteration

    found = optimize.minimize(
        evaluate,
        0 * scale,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower * scale, upper * scale),
        callback=stop_if_done,
        options={"gtol": 0, "ftol": 0},
    )
    return Answer(found.fun * values[0], len(values), None if is_near(found.x) else "time limit")


def adjoint_scipy(case: FormCase, time_limit: float = inf) -> Answer:
    """firedrake.adjoint with SciPy, for one budget on the control, on one rank.

    SciPy's methods for constraints are dense. So this is L-BFGS-B on an augmented Lagrangian, with
    one factorisation for each gradient. It stops as `adjoint_tao` does, once the budget is met.
    """
    from firedrake.adjoint import stop_annotating

    deadline, u, (budget,) = perf_counter() + time_limit, case.control, case.others["constraints"]
    start = u.copy(deepcopy=True)
    functional = _reduced_functional(case, 1.0, 1, start)
    weights = fd.assemble(fd.derivative(budget.what, u)).dat.data_ro.copy()
    scale, values, norms = np.sqrt(weights), list[float](), list[float]()
    bounds = optimize.Bounds(*(scale * bound for bound in case.bounds))
    z, price = scale * start.dat.data_ro, 0.0

    def pull(z: np.ndarray) -> float:
        return max(price + 10 * values[0] / budget.upper**2 * (scale @ z - budget.upper), 0.0)

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        start.dat.data[:] = z / scale
        values.append(float(functional(start)))
        gradient = functional.derivative()[0].dat.data_ro / scale + pull(z) * scale
        norms.append(float(np.linalg.norm(np.clip(z - gradient, bounds.lb, bounds.ub) - z)))
        return values[-1] + pull(z) ** 2 * budget.upper**2 / (20 * values[0]), gradient

    def stop_if_done(z: np.ndarray) -> None:
        excess = abs(pull(z) - price) / (pull(z) or 1.0)
        if norms[-1] < max(1e-4, 1e-2 * excess) * norms[0] or perf_counter() > deadline:
            raise StopIteration

    with stop_annotating():
        while True:
            options = {"gtol": 0, "ftol": 0, "maxcor": 20}
            z = optimize.minimize(
                evaluate, z, jac=True, bounds=bounds, callback=stop_if_done, options=options
            ).x
            is_done = norms[-1] < 1e-4 * norms[0] and scale @ z < (1 + 1e-6) * budget.upper
            if is_done or perf_counter() > deadline:
                return Answer(values[-1], len(values), None if is_done else "time limit")
            price = pull(z)


def _state_solver(
    case: FormCase, parameters: Parameters, is_constant: bool = True
) -> fd.NonlinearVariationalSolver:
    options = {"solver_parameters": parameters, "nullspace": case.nullspace}
    if not case.is_linear:
        problem = fd.NonlinearVariationalProblem(case.F, case.state, bcs=case.bcs)
        return fd.NonlinearVariationalSolver(problem, **options)
    form = fd.replace(case.F, {case.state: fd.TrialFunction(case.state.function_space())})
    load = (
        fd.Cofunction(case.state.function_space().dual()) if fd.rhs(form).empty() else fd.rhs(form)
    )
    problem = fd.LinearVariationalProblem(
        fd.lhs(form), load, case.state, bcs=case.bcs, constant_jacobian=is_constant
    )
    return fd.LinearVariationalSolver(problem, **options)


def _reduced_functional(
    case: FormCase, scale: float, count: int, start: fd.Function | None = None
) -> Expression:
    from firedrake.adjoint import (
        Control,
        ReducedFunctional,
        continue_annotation,
        pause_annotation,
        set_working_tape,
    )

    controls = [fd.Function(case.control.function_space()) for _ in range(count)]
    if start is not None:
        controls[0].assign(start)
    continue_annotation()
    try:
        with set_working_tape() as tape:
            total = scale * _objective(case, controls)
            taped = [Control(control, riesz_map="l2") for control in controls]
            return ReducedFunctional(total, taped, tape=tape)
    finally:
        pause_annotation()


def _objective(case: FormCase, controls: list[fd.Function]) -> float:
    # For a linear equation one factorisation serves every solve, which beats multigrid. The tape
    # must know that it changes with a coefficient.
    is_constant = (
        case.control not in expand_derivatives(fd.derivative(case.F, case.state)).coefficients()
    )
    solver = _state_solver(case, LU if case.is_linear else case.parameters, is_constant)
    # A cost of the control itself, since the initial state's Function moves on.
    alpha = fd.Constant(case.alpha)
    costs = [alpha / 2 * fd.inner(own, own) * case.measure for own in controls]
    case.control.assign(controls[0])
    if case.stepping is None:
        total = fd.assemble(costs[0])
        for _ in case.each_experiment():
            solver.solve()
            total += fd.assemble(case.J)
        return total
    # The tape follows a Function in the real space, but not a Constant.
    clock = fd.Function(fd.FunctionSpace(case.control.function_space().mesh(), "R", 0))
    J = None if case.J is None else fd.replace(case.J, {case.stepping.time: clock})
    time_step, misfit = float(case.stepping.time_step), _misfit_at_sensors(case)
    total = fd.assemble(costs[0]) if case.has_one_value else 0.0
    for step in range(case.steps):
        clock.assign((step + 1) * time_step)
        if not case.has_one_value:
            case.control.assign(controls[step])
            total += time_step * fd.assemble(costs[step])
        solver.solve()
        total += time_step * (misfit(step) + (0.0 if J is None else fd.assemble(J)))
        case.stepping.previous.assign(case.state)
    return total + fd.assemble(case.others["final"]) if "final" in case.others else total


def _misfit_at_sensors(case: FormCase) -> Callable[[int], float]:
    """In each step. On one rank."""
    from firedrake.adjoint import stop_annotating

    if case.measurements is None:
        return lambda step: 0.0
    points, *given = case.measurements
    with stop_annotating():
        cloud = fd.VertexOnlyMesh(case.state.function_space().mesh(), points, reorder=False)
    space = fd.FunctionSpace(cloud, "DG", 0)

    def misfit(step: int) -> float:
        values, weights = (fd.Function(space, val=own[step].copy()) for own in given)
        if not given[1][step].any():
            return 0.0
        measured = fd.assemble(fd.interpolate(case.state, space))
        return fd.assemble(weights * (measured - values) ** 2 / 2 * fd.dx)

    return misfit
