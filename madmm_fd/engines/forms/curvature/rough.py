"""A cheap estimate of G for a mesh that has no coarser one: Bᵀ K⁻ᵀ J_yy K⁻¹ B, with each link's
state in the span of a prolongation's columns."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.system.derivatives import Derivatives
from madmm_fd.engines.forms.system.sweeps import sweep
from madmm_fd.linear import matrices
from madmm_fd.linear.ksp import LU, LU_WITHOUT_PIVOTS, ArraySolver
from madmm_fd.linear.matrices import Operator, added, product, scaled
from madmm_fd.options.chosen import Options

Made = TypeVar("Made")


class RoughCurvature:
    """`operator` is K in that span, if it is known and the same in all links."""

    def __init__(
        self,
        here: Derivatives,
        prolongation: PETSc.Mat,
        operator: PETSc.Mat | None,
        options: Options,
    ) -> None:
        chain, self._options = here.chain, options
        self._chain, self._size = chain, prolongation.getLocalSize()[1]
        self._up = scaled(prolongation, chain.step.dirichlet.is_free)
        self._down = matrices.transpose(self._up)
        if operator is None:
            self._solvers = _each(self._factorised, here.operators())
        else:
            self._solvers = [ArraySolver(operator, options, "control_coarse_")] * chain.links
        self._couplings = _each(self._projected, here.each_coupling())
        self._loads = _each(lambda own: Operator(product(self._down, own)), here.loads())
        self._weights = [_each(self._projected, own) for own in here.each_second_by_state()]
        self._observation = chain.observation and chain.observation.coarser(self._up)

    def __call__(self, change: Vector) -> Vector:
        controls, forces = self._chain.controls, np.zeros((self._chain.links, self._size))
        for link, load in enumerate(self._loads):
            if load is not None:
                forces[link] = load(controls.in_link(change, link))
        for link, state in enumerate(self._swept(forces, transposed=False)):
            forces[link] = sum(own[link](state) for own in self._weights if own[link] is not None)
            if self._observation is not None:
                forces[link] += self._observation.curvature(link, state)
        image = np.zeros(change.size)
        for link, adjoint in enumerate(self._swept(forces, transposed=True)):
            if (load := self._loads[link]) is not None:
                controls.merge(image, link, load.transposed(adjoint))
        return image

    def _swept(self, forces: np.ndarray, transposed: bool) -> np.ndarray:
        def solve(link: int, force: Vector) -> Vector:
            return self._solvers[link].solve(force, transposed=transposed)

        found = sweep(self._chain, forces, solve, self._couplings, transposed=transposed)
        return found.reshape(forces.shape)

    def _projected(self, matrix: PETSc.Mat) -> Operator:
        return Operator(product(self._down, matrix, self._up))

    def _factorised(self, matrix: PETSc.Mat) -> ArraySolver:
        coarse = self._projected(matrix).matrix
        # A column that lies on fixed entries alone is empty.
        is_empty = 1.0 * (matrices.diagonal_of(coarse) == 0)
        coarse = added(coarse, matrices.diagonal_matrix(self._chain.comm, is_empty))
        defaults = LU_WITHOUT_PIVOTS if self._chain.comm.size == 1 else LU
        return ArraySolver(coarse, self._options, "control_coarse_", defaults)


def _each(make: Callable[[PETSc.Mat], Made], in_links: Iterable[PETSc.Mat | None]) -> list[Any]:
    """Links that share their matrix share what is made from it. None stays None."""
    found: list[Made | None] = []
    last = None
    for matrix in in_links:
        is_new = matrix is not None and matrix is not last
        found.append(make(matrix) if is_new else None if matrix is None else found[-1])
        last = matrix
    return found
