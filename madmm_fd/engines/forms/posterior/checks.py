"""Whether a result has a posterior in this problem, and what that posterior must assume."""

import warnings

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere
from madmm_fd.base.restricted import unrestricted
from madmm_fd.base.types import Unchecked
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.system.memory import Budget
from madmm_fd.results.result import ControlResult, constraints_of, experiments_of, solutions_of
from madmm_fd.tuning import Posteriors


def require_fit(discretisation: Discretisation, budget: Budget, result: ControlResult) -> None:
    statement, chain = discretisation.statement, discretisation.chains[-1]
    for own in statement.controls if chain.is_over_time else ():
        if not own.is_constant:
            raise ValueError(
                f"a posterior needs controls with one value, but control{own.suffix} has one in "
                "each step"
            )
    if chain.step.is_on_disk or not budget.holds_model(chain):
        raise MemoryError(
            "a posterior needs the derivatives of all steps and experiments in memory at once. "
            "Raise control_memory_limit if it is set, or use more ranks"
        )
    first = solutions_of(result)[0]
    ours = {
        "controls": [_kind(own.function) for own in statement.controls],
        "state": _kind(statement.state),
        "number of steps": chain.steps,
        "number of experiments": discretisation.clock.experiments,
    }
    theirs = (
        [*map(_kind, first.controls)],
        _kind(first.state),
        len(solutions_of(result)),
        experiments_of(result),
    )
    for (name, wanted), found in zip(ours.items(), theirs):
        if found != wanted:
            raise ValueError(
                f"result is of another problem, or on another mesh: it differs in its {name}"
            )


def _kind(function: fd.Function) -> list[tuple[int, tuple[int, ...]]]:
    """It survives a file, where the mesh becomes another object."""
    return [(unrestricted(own).dim(), own.value_shape) for own in function.function_space()]


def require_same_objective(result: ControlResult, objective: float, data_size: float) -> None:
    """`objective` is this problem's, at the result's control."""
    share = np.nan_to_num(Posteriors.of_residual * result.residual, nan=1.0)
    share = np.clip(share, *Posteriors.same_objective)
    allowed = share * abs(objective) + Posteriors.objective_noise * data_size**2
    if not abs(objective - result.objective) <= allowed:
        raise ValueError(
            "result is of another problem, or the data have changed since it was solved: its "
            f"objective is {result.objective:.7g}, where this problem has {objective:.7g}"
        )


def warn_of_assumptions(result: ControlResult) -> None:
    """Of what the Gaussian leaves out. Collective."""
    solution, said = solutions_of(result)[0], []
    if not result.converged:
        said.append(
            f"this result did not converge ({result.converged_reason}), and the posterior assumes "
            "that it is the minimiser"
        )
    flags = [own.active_set.dat.data_ro.any() for own in solution.details]
    if anywhere(result.mesh.comm, flags):
        said.append(
            "bounds on the control are active, and the posterior assumes that there are none, so "
            "it overstates the spread there, and samples may cross them"
        )
    prices = [own.multipliers for own in constraints_of(result)] + [result.state_multiplier]
    if anywhere(result.mesh.comm, _has_any(prices)):
        said.append(
            "constraints or bounds on the state are active, and the posterior assumes that there "
            "are none, so it overstates the spread, and samples may break them"
        )
    if np.any(result.beta):
        said.append("beta has no curvature, so the posterior assumes that it only moves the mean")
    for message in said:
        warnings.warn(message, stacklevel=6)


def _has_any(prices: Unchecked) -> bool:
    if isinstance(prices, fd.Cofunction):
        return any(part.dat.data_ro.any() for part in prices.subfunctions)
    if prices is None or isinstance(prices, float):
        return bool(prices)
    return any([_has_any(own) for own in prices])
