"""The kinds of `madmm_fd.contract.reduced.Hessian`: exact, from a coarser mesh, or from none."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, length, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.controls.costs import FormControls
from madmm_fd.engines.forms.curvature.dense import (
    DenseRows,
    DenseSystem,
    has_few_controls,
    has_few_controls_to_solve_for,
)
from madmm_fd.engines.forms.curvature.hessian import OwnPart, StatePart, spectrum_of
from madmm_fd.engines.forms.curvature.many_rows import ManyRows
from madmm_fd.engines.forms.curvature.optimality import OptimalityBlocks, OptimalitySystem
from madmm_fd.engines.forms.system.derivatives import Derivatives
from madmm_fd.linear.krylov_arrays import (
    Map,
    SolverWithMemory,
    Spectrum,
    restricted_inverse,
    spectrum,
)
from madmm_fd.linear.ksp import inverse_of_mass
from madmm_fd.linear.matrices import Operator, Pair, added, orthonormal, product, scaled, transpose
from madmm_fd.methods.hessian import ApproximateHessian
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Choosing, Convexity, Models, Rounding


class ExactHessian:
    """The Hessian at a point. If it is not convex there, that of Gauss and
    Newton, which leaves out the second derivatives of F; and if that is not, a shifted one.

    `highest` may be known from a coarser mesh. `prolongations` gives those of a multigrid for the
    state, if the system with rows is to be solved by one.
    """

    is_exact = True

    def __init__(
        self,
        here: Derivatives,
        controls: FormControls,
        solve: Callable[[Vector, bool], Vector],
        options: Options,
        *,
        is_affine: bool,
        is_factorised: bool,
        is_dense: bool,
        is_gauss_newton: bool,
        highest: float | None,
        prolongations: Callable[[], list[PETSc.Mat] | None],
    ) -> None:
        self._known_highest, self._prolongations = highest, prolongations
        self.controls, self._options, self._is_dense = controls, options, is_dense
        self.is_factorised, self.suits_newton = is_factorised or is_dense, True
        self.own = OwnPart(here, controls, options)
        # Over time a sweep on a coarse mesh is cheap, and a factorisation of all steps is not.
        self.is_by_sweeps = here.chain.steps > 1
        self.suits_admm = controls.alpha > 0 and self.own.is_plain
        self.suits_admm &= is_factorised or self.is_by_sweeps
        self._shift = 0.0
        # The free entries that were last tried, and whether the true Hessian is convex on them.
        self._face: tuple[Vector, bool] | None = None
        self._penalised: dict[float, Map] = {}
        of_objective = here.of_objective()
        whole = of_objective if is_affine else of_objective + here.of_equation()
        self._use(StatePart(here, whole, solve))
        #: The lowest eigenvalue of the true Hessian, as far as it is below α.
        self.lowest, self._true_part = self._lowest, self._part
        if not is_affine and (is_gauss_newton or self._is_too_flat()):
            self._use(StatePart(here, of_objective, solve))
        if self._is_too_flat():
            self._shift = max(Convexity.after_shift * controls.alpha, -self._lowest) - self._lowest
        self.modulus = max(self.lowest, 0.0) if is_affine and controls.alpha else controls.alpha

    def _use(self, part: StatePart) -> None:
        self._part, controls = part, self.controls
        is_doubtful = part.may_be_concave or self.own.may_be_concave
        if self._is_dense:
            part.write_out()
        if self._known_highest is not None and not is_doubtful:
            self.highest, self._lowest = self._known_highest, controls.alpha
            return

        def beyond_alpha(change: Vector) -> Vector:
            image = part.apply(change)
            if not (self.own.is_plain and controls.alpha):
                image += self.own.apply(change) - controls.alpha * controls.mass(change)
            return image

        found = spectrum_of(
            beyond_alpha,
            controls,
            Models.many_lanczos_steps if is_doubtful else Models.few_lanczos_steps,
        )
        self.highest = max(found.highest, 0.0)
        size = max(self.highest, -found.lowest)
        noise = Convexity.noise * size
        if controls.alpha:
            noise = min(noise, max(Convexity.of_alpha * controls.alpha, Convexity.rounding * size))
        is_negative = found.lowest < -noise
        self._lowest = controls.alpha + (Convexity.margin * found.lowest if is_negative else 0.0)

    @property
    def is_shifted(self) -> bool:
        return self._shift > 0

    def _is_too_flat(self) -> bool:
        return self._lowest < Convexity.too_flat * self.controls.alpha

    def through_state(self, change: Vector) -> Vector:
        """G change."""
        image = self._part.apply(change)
        return image + self._shift * self.controls.mass(change) if self._shift else image

    def apply(self, change: Vector) -> Vector:
        return self.own.apply(change) + self.through_state(change)

    @cached_property
    def typical(self) -> float:
        """An eigenvalue of G, for a smooth control."""
        ones = np.ones(self.controls.lumped.size)
        curvature = abs(total(self.controls.comm, ones @ self.through_state(ones)))
        return curvature / self.controls.norm(ones) ** 2 or self.highest

    @cached_property
    def floor(self) -> Vector | float:
        """Without α, a diagonal that keeps the model regular where the data leave a control open.

        Each number gets a share of its own curvature, since each may have its own unit.
        """
        if self.controls.alpha:
            return 0.0
        fallback = self.highest or abs(self.lowest) or 1.0
        share = Models.floor if self.own.is_plain else Models.floor_with_cost
        diagonal = (share * self.highest or fallback) * self.controls.lumped
        for unit in self._part.chain.controls.unit_vectors():
            curvature = total(self.controls.comm, unit @ self.apply(unit))
            diagonal[unit > 0] = Models.floor_of_number * curvature if curvature > 0 else fallback
        return diagonal

    def shifted(self, diagonal: Vector, reduction: float) -> Map:
        diagonal = diagonal + self.floor
        # Over time, conjugate gradients are quicker unless α is tiny or a barrier spoils them.
        is_easy = self.is_by_sweeps and self.controls.alpha > Choosing.hard_model * self.highest
        is_easy = is_easy and not anywhere(
            self.controls.comm, np.isfinite(diagonal) & (diagonal > 0)
        )
        if self._is_dense or (self.is_factorised and not is_easy):
            return self._factors.inverse(diagonal)
        precondition = self.preconditioner(diagonal)
        return restricted_inverse(self.controls.comm, self.apply, precondition, diagonal, reduction)

    def preconditioner(self, diagonal: Vector) -> Map:
        return self.own.preconditioner(diagonal, _stand_in(self.controls, self))

    @cached_property
    def with_rows(self) -> ManyRows | DenseRows:
        """With the constraints' rows at the same point."""
        if self._is_dense or has_few_controls_to_solve_for(self._part.chain):
            return DenseRows(self._part, self.apply, self.floor)
        blocks = OptimalityBlocks.of(self._part, self._with_shift(self.own.matrix), with_rows=True)
        prolongations = self._prolongations() if self.own.is_like_mass else None
        return ManyRows(self._part, blocks, self.floor, prolongations, self._options)

    def way_down(self, is_free: Vector, normals: list[Vector]) -> Vector | None:
        """The true Hessian's lowest eigenvector on the free entries, at right angles to the
        normals, if it curves downward."""
        if self.lowest >= 0:
            return None
        found = self._true_spectrum(is_free, normals)
        is_negative = found.lowest < -Convexity.noise * max(found.highest, -found.lowest)
        return found.lowest_vector if is_negative else None

    def on_face(self, is_free: Vector) -> "ExactHessian | None":
        """The true Hessian, if this model is not, and if it is convex on the free entries."""
        if self._part is self._true_part and not self._shift:
            return None
        if self._face is None or anywhere(self.controls.comm, is_free != self._face[0]):
            found = self._true_spectrum(is_free, [])
            least = max(
                Convexity.on_face * self.controls.alpha,
                Convexity.on_face_of_largest * found.highest,
            )
            self._face = is_free, found.lowest > least
        return self._true_model if self._face[1] else None

    @cached_property
    def _true_model(self) -> "ExactHessian":
        model = copy(self)
        model._part, model._shift, model.suits_admm = self._true_part, 0.0, False
        for name in ("_factors", "with_rows"):
            vars(model).pop(name, None)
        return model

    def _true_spectrum(self, is_free: Vector, normals: list[Vector]) -> Spectrum:
        comm, roots = self.controls.comm, np.sqrt(self.controls.lumped)
        across = orthonormal(comm, [is_free * normal / roots for normal in normals])

        def on_face(dual: Vector) -> Vector:
            values = is_free * dual / roots
            for normal in across:
                values -= total(comm, normal @ values) * normal
            return values / roots

        def apply(change: Vector) -> Vector:
            return roots**2 * on_face(self.own.apply(change) + self._true_part.apply(change))

        start = roots**2 * on_face(np.random.default_rng(comm.rank).normal(size=roots.size) * roots)
        return spectrum(comm, apply, on_face, start, Models.many_lanczos_steps)

    def penalised(self, sigma: float) -> Map:
        solve = self.with_mass(self.controls.alpha + sigma, None)
        return lambda values: solve(self.controls.mass(values))

    def with_mass(self, gamma: float, mass: PETSc.Mat | None) -> Map:
        """(G + γ mass)⁻¹, by default with this mesh's own mass matrix."""
        if self.is_by_sweeps:
            return self._iterated(gamma, self.controls.mass if mass is None else Operator(mass))
        if mass is not None:
            return self._factorised(scaled(mass, gamma)).inverse(0 * self.controls.lumped)
        if gamma not in self._penalised:
            self._penalised = {gamma: self.with_mass(gamma, self.own.mass)}
        return self._penalised[gamma]

    def _iterated(self, gamma: float, mass: Map) -> Map:
        return SolverWithMemory(
            self.controls.comm,
            lambda change: self.through_state(change) + gamma * mass(change),
            self.inverse_mass,
        )

    @cached_property
    def inverse_mass(self) -> Map:
        return inverse_of_mass(self.own.mass, self._options, "control_coarse_")

    @cached_property
    def _factors(self) -> OptimalitySystem | DenseSystem:
        return self._factorised(self.own.matrix)

    def _factorised(self, own: PETSc.Mat) -> OptimalitySystem | DenseSystem:
        """For G plus a matrix."""
        if self._is_dense or (self.is_by_sweeps and has_few_controls(self._part.chain)):
            added_part, controls = Operator(own), self.controls

            def apply(change: Vector) -> Vector:
                return added_part(change) + self.through_state(change)

            return DenseSystem(controls.comm, controls.lumped.size, apply)
        blocks = OptimalityBlocks.of(self._part, self._with_shift(own))
        return OptimalitySystem(self._part.chain, blocks, self._options)

    def _with_shift(self, own: PETSc.Mat) -> PETSc.Mat:
        return added(own, scaled(self.own.mass, self._shift)) if self._shift else own


class CoarseHessian(ApproximateHessian):
    """R + Πᵀ G Π, with R from this mesh, G from a coarser, and Π the L² projection onto that.

    `prolongations` lead from that mesh's controls to this one's.
    """

    suits_newton = False

    def __init__(
        self,
        own: OwnPart,
        controls: FormControls,
        coarse: ExactHessian,
        prolongations: list[Operator | Pair],
        options: Options,
    ) -> None:
        self._controls, self._comm, self._coarse = controls, controls.comm, coarse
        self._own, self._steps, self.is_by_sweeps = own, prolongations, coarse.is_by_sweeps
        self.suits_admm = coarse.suits_admm
        self.highest, self.modulus = coarse.highest, coarse.modulus
        self._mass = self._galerkin_mass()
        self._inverse_mass = coarse.inverse_mass
        if self._mass is not None:
            self._inverse_mass = inverse_of_mass(self._mass, options, "control_coarse_")
        self._penalised: dict[float, Map] = {}

    def through_state(self, change: Vector) -> Vector:
        projected = self._inverse_mass(self._restrict(self._controls.mass(change)))
        force = self._inverse_mass(self._coarse.through_state(projected))
        return self._controls.mass(self._prolong(force))

    def apply(self, change: Vector) -> Vector:
        return self._own.apply(change) + self.through_state(change)

    def preconditioner(self, diagonal: Vector) -> Map:
        return self._own.preconditioner(diagonal, _stand_in(self._controls, self._coarse))

    def penalised(self, sigma: float) -> Map:
        """What the coarse mesh can hold is solved for there, and the rest meets γ M alone."""
        gamma = self._controls.alpha + sigma
        if gamma not in self._penalised:
            self._penalised = {gamma: self._coarse.with_mass(gamma, self._mass)}
        on_coarse_mesh = self._penalised[gamma]

        def solve(values: Vector) -> Vector:
            force = self._restrict(self._controls.mass(values))
            coarse_part = on_coarse_mesh(force) - self._inverse_mass(force) / gamma
            return values / gamma + self._prolong(coarse_part)

        return solve

    def _prolong(self, values: Vector) -> Vector:
        for step in self._steps:
            values = step(values)
        return values

    def _restrict(self, dual: Vector) -> Vector:
        for step in reversed(self._steps):
            dual = step.transposed(dual)
        return dual

    def _galerkin_mass(self) -> PETSc.Mat | None:
        """Pᵀ M P, or None if it is the coarse mesh's own. A curved boundary makes them differ."""
        coarse = self._coarse.controls
        probe = np.random.default_rng(coarse.comm.rank).normal(size=coarse.lumped.size)
        own = coarse.mass(probe)
        difference = self._restrict(self._controls.mass(self._prolong(probe))) - own
        allowed = Rounding.same_mass * length(coarse.comm, probe)
        if length(coarse.comm, difference / coarse.lumped) <= allowed:
            return None
        mass = self._own.mass
        for step in reversed(self._steps):
            mass = product(transpose(step.matrix), mass, step.matrix)
        return added(mass, scaled(self._coarse.own.mass, Rounding.mass_shift))


class OwnCostHessian(ApproximateHessian):
    """R alone, for a mesh that has no coarser one that is cheap. The steps must learn all of G.

    `typical` is a guess at an eigenvalue of G.
    """

    is_by_sweeps = False

    def __init__(self, own: OwnPart, controls: FormControls, typical: float) -> None:
        self._own, self._controls, self._comm, self.highest = own, controls, controls.comm, 0.0
        self.suits_newton = own.is_plain
        self.suits_admm = self.suits_newton and controls.alpha > 0
        self._shift = 0.0 if controls.alpha else Models.stand_in * typical
        #: The lowest eigenvalue of R, as far as it is below α.
        self.lowest = controls.alpha
        if own.may_be_concave:
            found = spectrum_of(own.apply, controls, Models.many_lanczos_steps)
            self.lowest = min(Convexity.margin * found.lowest, self.lowest)
            self._shift += max(-2 * self.lowest, 0.0)
        self.modulus = self.lowest if self.lowest > 0 else controls.alpha

    def through_state(self, change: Vector) -> Vector:
        return self._shift * self._controls.mass(change) if self._shift else np.zeros(change.size)

    def apply(self, change: Vector) -> Vector:
        image = self._own.apply(change)
        return image + self.through_state(change) if self._shift else image

    def preconditioner(self, diagonal: Vector) -> Map:
        return self._own.preconditioner(diagonal, self._shift * self._controls.lumped)

    def penalised(self, sigma: float) -> Map:
        return lambda values: values / (self._controls.alpha + sigma)


def _stand_in(controls: FormControls, model: ExactHessian) -> Vector | float:
    return 0.0 if controls.alpha else Models.stand_in * model.typical * controls.lumped
