"""Which mesh supplies the model of the Hessian, and when a finer one is worth its price."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.reduced import not_convex
from madmm_fd.engines.forms.curvature.costs import (
    can_factorise_model,
    is_small_over_time,
    price_of_model,
    repays_factors,
    suits_cycle,
)
from madmm_fd.engines.forms.curvature.dense import has_few_controls, is_quicker_dense
from madmm_fd.engines.forms.curvature.hessian import OwnPart, StatePart
from madmm_fd.engines.forms.curvature.models import ExactHessian
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.linear.choosing import COARSE_PREFIX, SolverSupply
from madmm_fd.engines.forms.linear.direct import Factors
from madmm_fd.engines.forms.linear.operators import StateOperators, can_factorise
from madmm_fd.engines.forms.priors.precision import Precision
from madmm_fd.engines.forms.priors.term import PriorTerm
from madmm_fd.engines.forms.system.derivatives import Derivatives, SecondDerivatives
from madmm_fd.engines.forms.system.memory import Budget
from madmm_fd.engines.forms.system.sweeps import sweep
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.linear.matrices import Operator, block_diagonal
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Accuracy, Models, Sizes


class ModelSupply:
    """For all meshes in one solve. `models` are the exact ones, by the index of their mesh. Those
    of a quadratic problem outlast the solve."""

    def __init__(
        self,
        discretisation: Discretisation,
        solvers: SolverSupply,
        options: Options,
        models: dict[int, ExactHessian],
        budget: Budget,
        priors: list[PriorTerm],
    ) -> None:
        #: For each mesh, if there are any.
        self.priors = priors
        self.discretisation, self.solvers, self.options = discretisation, solvers, options
        self.models, self.budget, self._chains = models, budget, discretisation.chains
        #: Whether models leave out the second derivatives of F.
        self.is_gauss_newton = self._is_weighed = False
        #: What the last mesh that measured it found.
        self.data_size = 0.0
        self._highest: float | None = None
        #: The index of the model mesh. Below the first mesh, it stands for none.
        self.model_index = self._first_model_index()
        #: Whether no mesh supplies a model, since none would be of use.
        self.is_given_up = False
        if self._is_layout and (discretisation.costless or not self.has_model_mesh):
            self._give_up()

    @property
    def _is_layout(self) -> bool:
        """Whether the problem is like that of laying out a limited amount of a material."""
        discretisation, structure = self.discretisation, self.discretisation.structure
        if structure.is_affine or not discretisation.limits or discretisation.has_many_rows:
            return False
        if self.priors or self._has_few_numbers() or not discretisation.controls[-1].is_bounded:
            return False
        is_misfit = structure.is_like_misfit or discretisation.statement.measurements is not None
        return bool(discretisation.costless) or not is_misfit

    def gives_up_on(self, model: ExactHessian) -> bool:
        """If that is not convex, and cannot be made so without losing what it knows."""
        if model.lowest < 0 and self._is_layout:
            self._give_up()
        return self.is_given_up

    def _give_up(self) -> None:
        self.models.clear()
        self.is_given_up, self.model_index = True, -1

    @property
    def has_model_mesh(self) -> bool:
        return self.model_index >= self.solvers.first

    def skip_below(self, index: int) -> None:
        """Leaves out the coarser meshes, which cannot carry the problem."""
        self.solvers.skip_below(index)
        self.models.clear()
        self.is_gauss_newton = False
        self.model_index = -1 if self.is_given_up else self._first_model_index()

    def has_refined(self, spent: float, iterated: int) -> bool:
        """Takes the next finer model mesh, if that costs less than so many gradients."""
        price = np.inf if self.is_given_up else self._price(self.model_index + 1, iterated)
        if price == np.inf or price > spent:
            return False
        self.models.pop(self.model_index, None)
        self.model_index += 1
        return True

    def _price(self, index: int, iterated: int = -1) -> float:
        chain = self._chains[index]
        if not self.budget.holds_model(chain):
            return np.inf
        if chain.is_over_time:
            # Any mesh can supply one, by sweeps. It will serve all finer meshes too.
            share = chain.step.dofs / (self._chains[-1].step.dofs or 1)
            # A field with one value has few entries, but is quicker learnt than written out.
            is_cheap = is_small_over_time(chain) or (
                has_few_controls(chain) and not chain.controls.has_constant
            )
            return 0.0 if is_cheap else Models.price_of_sweeps * share**2
        if not can_factorise_model(chain):
            return np.inf
        return price_of_model(chain, self._chains[iterated])

    def _first_model_index(self) -> int:
        discretisation, chains, first = self.discretisation, self._chains, self.solvers.first
        if discretisation.needs_exact_model or self._has_few_numbers():
            return len(chains) - 1
        most = Sizes.first_model_over_time if chains[-1].is_over_time else Sizes.first_model
        most = max(most, int(Sizes.first_model_share * chains[-1].step.dofs))
        small = [
            index
            for index in range(first, len(chains))
            if chains[index].step.dofs <= most and self.budget.holds_model(chains[index])
        ]
        return max(small, default=first if self._price(first) <= Models.cheap else first - 1)

    def _has_few_numbers(self) -> bool:
        discretisation, chain = self.discretisation, self._chains[-1]
        is_few = chain.controls.numbers <= Sizes.few_numbers and self.budget.holds_model(chain)
        are_numbers = all(own.is_real for own in discretisation.statement.controls)
        return is_few and are_numbers and not all(discretisation.alphas)

    def weigh_controls(self, index: int, along: Trajectory) -> None:
        """Once in a solve. Without α, only their curvatures say how the units of several controls
        compare."""
        chain, controls = self._chains[index], self.discretisation.controls[index]
        if self._is_weighed or controls.alpha or controls.count == 1:
            return
        if not self.budget.holds_model(chain):
            return
        self._is_weighed, here = True, Derivatives(chain, along)
        own = OwnPart(here, controls, self.options)
        part = StatePart(here, here.of_objective(), self._linear_solver(index, here, False))
        curvatures = []
        for ones in controls.indicators():
            energy = abs(total(chain.comm, ones @ (own.apply(ones) + part.apply(ones))))
            curvatures.append(energy / total(chain.comm, ones @ chain.controls.mass(ones)))
        # Powers of two, so that a later solve finds the same, and can keep the models.
        usual = max(curvatures) or 1.0
        rounded = [2.0 ** np.round(np.log2(value or usual)) for value in curvatures]
        for on_mesh in self.discretisation.controls:
            on_mesh.weigh(rounded)

    def exact_model(self, index: int, at: Iterate | None = None) -> ExactHessian:
        """If there is none yet, it is made at this point, or by default at the mesh's last."""
        if index not in self.models:
            chain, point = self._chains[index], at.copy() if at else self.solvers.points.on(index)
            self.models[index] = self._new_model(index, Derivatives(chain, chain.along(point)))
        return self.models[index]

    def _new_model(self, index: int, here: Derivatives) -> ExactHessian:
        chain, structure = here.chain, self.discretisation.structure
        has_limits = self.discretisation.has_many_rows
        is_dense = self._has_few_numbers() and not has_limits and self._price(index) > Models.cheap
        # Beyond the model mesh, it serves only for a few products.
        is_factorised = (has_limits or can_factorise_model(chain)) and not is_dense
        is_factorised &= index <= self.model_index
        has_cycle = has_limits and suits_cycle(chain)
        is_factorised &= not has_cycle
        if structure.is_quadratic and is_factorised and not has_limits:
            is_dense = index == self.model_index and not chain.step.is_finest
            is_dense = is_dense and is_quicker_dense(chain)
        model = ExactHessian(
            here,
            self.discretisation.controls[index],
            self._linear_solver(index, here, is_factorised),
            self.options,
            is_affine=structure.is_affine,
            is_factorised=is_factorised,
            is_dense=is_dense,
            is_gauss_newton=self.is_gauss_newton,
            highest=self._highest if has_cycle else None,
            prolongations=lambda: self._prolongations(index, here) if has_cycle else None,
        )
        self._highest = model.highest
        if structure.is_quadratic and model.lowest < 0:
            raise not_convex(model.lowest)
        return model

    def state_part(self, index: int, here: Derivatives, second: SecondDerivatives) -> StatePart:
        """For many products, which repay a factorisation of K unless that is large."""
        return StatePart(here, second, self._linear_solver(index, here, repays_factors(here.chain)))

    def precision(
        self, index: int, here: Derivatives, curvatures: Callable[[list[int]], dict[int, float]]
    ) -> Precision:
        own = OwnPart(here, self.discretisation.controls[index], self.options)
        term = self.priors[index] if self.priors else None
        return Precision(here.chain, own, term, curvatures, self.options)

    def _prolongations(self, index: int, here: Derivatives) -> list[PETSc.Mat] | None:
        """For all links together."""
        found = self.solvers.at(index, here.along[0]).prolongations()
        return [block_diagonal([own] * here.chain.links) for own in found] or None

    def _linear_solver(
        self, index: int, here: Derivatives, is_factorised: bool
    ) -> Callable[[Vector, bool], Vector]:
        """With the chain's K at that point, or its transpose."""
        chain, solvers = here.chain, self.solvers
        factors = self._factors(index, here) if is_factorised or chain.is_over_time else []
        if chain.constant_coupling is not None:
            couplings = [chain.constant_coupling] * chain.links
        else:
            couplings = [Operator(matrix) for matrix in here.couplings or []]

        def solve(rhs: Vector, transposed: bool) -> Vector:
            def in_link(link: int, force: Vector) -> Vector:
                if factors:
                    return factors[link].substitute(
                        force * chain.step.dirichlet.is_free, transposed
                    )
                force = chain.step.equations_of(force, transposed)
                jacobian = solvers.at(index, here.along[link])
                return jacobian.solve(force, Accuracy.exact, transposed=transposed).values

            return sweep(chain, rhs, in_link, couplings, transposed=transposed)

        return solve

    def _factors(self, index: int, here: Derivatives) -> list[Factors]:
        """Of each step's F_y, or none if they would take too much room."""
        chain, step = here.chain, here.chain.step
        if chain.is_over_time and not can_factorise(step, Sizes.kept_share):
            return []
        if self.discretisation.structure.has_constant_jacobian:
            return [self.solvers.direct(index).inner] * chain.links
        if self.discretisation.structure.has_one_jacobian:
            operators = StateOperators(step).linearise(here.along[0])
            return [Factors(operators, self.options, COARSE_PREFIX)] * chain.links
        if chain.is_over_time and chain.links * step.dofs > Sizes.kept_factors:
            return []
        return [
            Factors(StateOperators(step).linearise(point), self.options, COARSE_PREFIX)
            for point in here.along
        ]
