"""From a result to its Gaussian, and from that Gaussian's arrays to Functions."""

from functools import partial
from itertools import compress

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Unchecked, Vector
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.posterior import Curvatures
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms.curvature.supply import ModelSupply
from madmm_fd.engines.forms.posterior.checks import require_same_objective, warn_of_assumptions
from madmm_fd.engines.forms.posterior.functionals import slopes_of
from madmm_fd.engines.forms.priors.precision import typical_curvatures
from madmm_fd.engines.forms.reduced import FormProblem
from madmm_fd.engines.forms.system.derivatives import Derivatives
from madmm_fd.meshes.memory import free_on_each_rank
from madmm_fd.methods.gaussian import Gaussian
from madmm_fd.results.details import MeasureTerm
from madmm_fd.results.posterior import Posterior, Setting
from madmm_fd.results.result import ControlResult, details_of
from madmm_fd.tuning import Posteriors


def posterior_at(supply: ModelSupply, at: Iterate, result: ControlResult) -> Posterior:
    """`at` has the result's values."""
    problem = FormProblem(supply, len(supply.discretisation.chains) - 1)
    try:
        problem.evaluate(at, Posteriors.state_reduction)
    except (StateEquationError, LinearSolveError, FloatingPointError) as error:
        raise ValueError(
            "result is of another problem, or far from its answer: the state equation fails at "
            f"its control ({error})"
        ) from None
    require_same_objective(result, problem.objective(at), problem.data_size(at))
    warn_of_assumptions(result)
    terms = [own.terms for own in details_of(result)]
    return FormSource(supply, at).posterior(terms)


class FormSource:
    """A `madmm_fd.results.posterior.PosteriorSource`, at an iterate on the finest mesh."""

    def __init__(self, supply: ModelSupply, at: Iterate) -> None:
        discretisation = self._discretisation = supply.discretisation
        index, chain = len(discretisation.chains) - 1, discretisation.chains[-1]
        self._statement, self._chain, self._mean = discretisation.statement, chain, at.z
        self._version = discretisation.operator_version
        here = Derivatives(chain, chain.along(at))
        self._part = part = supply.state_part(index, here, here.of_objective())
        curvatures = partial(typical_curvatures, chain.controls, data=part.apply)
        cost = supply.precision(index, here, curvatures)
        if (noise := cost.noise()) is None:
            raise ValueError("the control's cost in J is not convex here, so it is no prior")
        room = free_on_each_rank(self._statement.all_ranks)
        room = min(room, supply.options.settings.memory_limit or np.inf)
        self._floor, inverse = cost.floor, cost.inverse(0 * at.z)
        self._gaussian = Gaussian(
            Curvatures(
                chain.comm, chain.controls.lumped, part.apply, inverse, noise, cost.floor, room
            )
        )
        if (direction := self._gaussian.open_direction()) is not None:
            raise self._open_error(direction)

    def posterior(self, measures: list[list[MeasureTerm]]) -> Posterior:
        gaussian, measurements = self._gaussian, self._statement.measurements
        before, after = gaussian.variances()
        kept = np.flatnonzero(np.abs(gaussian.values) > Posteriors.kept)
        values, vectors = gaussian.values[kept], gaussian.directions.vectors[kept]
        # Where only the floor holds a direction, the prior leaves it open.
        is_open = total(self._chain.comm, vectors**2 @ self._floor) > 0.5
        values[is_open] = np.inf
        before[(vectors[is_open] ** 2).sum(axis=0) > 0.5 * before] = 0
        order = np.argsort(-values, kind="stable")
        sensors = None if measurements is None else measurements.points
        return Posterior(
            self._functions(self._mean, "mean"),
            self._functions(np.sqrt(after), "std"),
            values[order],
            [self._functions(vectors[index], "eigenvector") for index in order],
            Setting(self._functions(np.sqrt(before), "prior_std"), sensors, measures, []),
            self,
        )

    def sample(self, seed: int | None) -> fd.Function | list[fd.Function]:
        entropy = self._statement.all_ranks.bcast(np.random.SeedSequence(seed).entropy)
        random = np.random.default_rng([entropy, self._chain.comm.rank])
        return self._functions(self._mean + self._gaussian.draw(random), "sample")

    def std_of(self, functional: Unchecked) -> float | list[float]:
        discretisation = self._discretisation
        discretisation.refresh()
        if discretisation.operator_version != self._version:
            raise ValueError(
                "the problem's data have changed since this posterior was made; solve again"
            )
        slopes = slopes_of(functional, self._statement, self._part)
        if isinstance(slopes, list):
            return [self._gaussian.variance_of(own) ** 0.5 for own in slopes]
        return self._gaussian.variance_of(slopes) ** 0.5

    def _functions(self, values: Vector, name: str) -> fd.Function | list[fd.Function]:
        functions = self._discretisation.scattered(values, name)
        return functions if self._statement.has_list else functions[0]

    def _open_error(self, direction: Vector) -> ValueError:
        controls, vector = self._statement.controls, self._chain.controls
        weights = self._floor if anywhere(vector.comm, self._floor) else vector.lumped
        squares = np.bincount(vector.owners, weights * direction**2, minlength=len(controls))
        shares = total(vector.comm, squares)
        names = [f"control{own.suffix}" for own in controls]
        moved = " and ".join(compress(names, shares > Posteriors.named * shares.max()))
        if self._gaussian.values.min(initial=0) < -1 - Posteriors.flat:
            return ValueError(
                f"the objective curves downward along a change of {moved}, so this result is no "
                "minimiser without its bounds, and has no Gaussian posterior"
            )
        return ValueError(
            f"the posterior has a flat direction: neither the data nor a prior fixes some change "
            f"of {moved}. Give it a prior or a positive alpha, or add data"
        )
