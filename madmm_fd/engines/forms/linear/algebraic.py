"""K by algebraic multigrid, for one field on a mesh that has no coarser ones."""

from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base.parallel import length, total
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.defaults import STATE_ALGEBRAIC, STATE_MULTIGRID
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.linear.krylov import PATIENT, Expectation, KrylovSolver
from madmm_fd.engines.forms.linear.multigrid import STRONG_SMOOTHERS, set_up_cycle
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators, unconstrained
from madmm_fd.engines.forms.step.step import Step
from madmm_fd.linear import matrices
from madmm_fd.linear.ksp import ArraySolver
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Rounding, StateSolves

_EXPECTED = Expectation(*StateSolves.algebraic)

#: Laid over the options of a geometric cycle, whose coarsest level is too large to factorise.
ALGEBRAIC_BELOW: Parameters = {
    **{f"mg_coarse_{name}": value for name, value in STATE_ALGEBRAIC.items()},
    "mg_coarse_ksp_type": "preonly",
}


class AlgebraicMultigrid(KrylovSolver):
    description = "algebraic multigrid"

    def __init__(
        self, operators: StateOperators, options: Options, prefix: str, *, is_patient: bool = False
    ) -> None:
        step, matrix = operators.step, operators.assembled
        self._is_free = step.dirichlet.is_free
        if _has_high_degree(step) and not (is_patient or step.null_vectors):
            operator, prolongation = _of_degree_one(matrix, step)
            solver = ArraySolver(matrix, options, prefix, {**STATE_MULTIGRID, **ALGEBRAIC_BELOW})
            set_up_cycle(solver, [operator, matrix], [prolongation], options)
        else:
            prepare_for_aggregation(matrix, step, 0)
            defaults = {**STATE_ALGEBRAIC, **(STRONG_SMOOTHERS if is_patient else {})}
            if step.null_vectors:
                attach_null_spaces(matrix, step.null_vectors, step.transpose_null_vectors)
                defaults["mg_coarse_pc_type"] = "svd"
            solver = ArraySolver(matrix, options, prefix, defaults)
            solver.set_up()
        super().__init__(solver, options, PATIENT if is_patient else _EXPECTED)
        self.look_for_jumps(self._is_free)

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        solved = super().solve(rhs, reduction, transposed=transposed)
        # A cycle leaves small errors at the fixed entries too.
        solved.values *= self._is_free
        return solved

    def coarse_space(self, most: int) -> tuple[PETSc.Mat, PETSc.Mat] | None:
        """The finest with at most so many unknowns: its prolongation, and its operator."""
        pc, prolongation = self._ksp.getPC(), None
        while pc.getType() in ("mg", "gamg"):
            for index in reversed(range(1, pc.getMGLevels())):
                step = pc.getMGInterpolation(index)
                prolongation = matrices.product(prolongation, step) if prolongation else step
                if step.getSize()[1] <= most:
                    return prolongation, pc.getMGSmoother(index - 1).getOperators()[1]
            pc = pc.getMGCoarseSolve().getPC()
        return None

    def is_singular(self) -> bool:
        """By inverse iteration with the cycle, whose coarsest solve magnifies a null vector."""
        diagonal = matrices.diagonal_of(self._matrix.matrix)
        vector = self._is_free * np.random.default_rng(self._comm.rank).uniform(size=diagonal.size)
        for _ in range(StateSolves.inverse_iterations):
            vector = self._solver.precondition(diagonal * vector / length(self._comm, vector))
        image = self._matrix(vector) / diagonal
        return length(self._comm, image) < Rounding.singular_image * length(self._comm, vector)


def prepare_for_aggregation(
    matrix: PETSc.Mat, step: Step, index: int, scale: Vector | float = 1.0
) -> None:
    """Tells the matrix of one part of the state about its components and its smoothest vectors.

    The matrix's unknowns are that part's, divided by `scale`.
    """
    _attach_modes(matrix, step.space[index], [mode / scale for mode in _modes(step, index)])


def _attach_modes(matrix: PETSc.Mat, space: fd.FunctionSpace, modes: list[Vector]) -> None:
    matrix.setBlockSize(space.block_size)
    matrix.setNearNullSpace(matrices.null_space(matrix, modes))


def _modes(step: Step, index: int) -> list[Vector]:
    given = [arrays.read_state(each)[step.parts[index]] for each in step.forms.near_nullspace]
    return [mode for mode in given if length(step.comm, mode)] or smoothest_vectors(step, index)


def _has_high_degree(step: Step) -> bool:
    element = step.space[0].ufl_element()
    return element.family() in ("Lagrange", "Q") and element.embedded_subdegree > 1


def _of_degree_one(matrix: PETSc.Mat, step: Step) -> tuple[PETSc.Mat, PETSc.Mat]:
    """K among the functions of degree one, which suits aggregation far better, and their
    prolongation."""
    mesh, element = step.forms.mesh, step.space[0].ufl_element()
    space, linear = (fd.FunctionSpace(mesh, e) for e in (element, element.reconstruct(degree=1)))
    embedding = arrays.interpolation_matrix(fd.TrialFunction(linear), space)
    nearly_one = 1 - Rounding.weight_of_one
    picks = matrices.with_entries(embedding, lambda entries: 1.0 * (entries > nearly_one), 0.5)
    at_vertices, is_free = matrices.Operator(picks).transposed, step.dirichlet.is_free
    is_vertex_free = at_vertices(1.0 * is_free)
    masked = matrices.scaled(embedding, is_free, is_vertex_free)
    prolongation = matrices.with_entries(masked, lambda entries: entries, Rounding.weight_of_zero)
    fixed = (1 - is_vertex_free) * at_vertices(matrices.diagonal_of(matrix))
    summed = matrices.added(matrix.ptap(prolongation), matrices.diagonal_matrix(step.comm, fixed))
    # A copy, since the block size of a product is fixed.
    operator = matrices.with_entries(summed, lambda entries: entries)
    _attach_modes(operator, linear, [at_vertices(mode) for mode in _modes(step, 0)])
    return operator, prolongation


def attach_null_spaces(matrix: PETSc.Mat, right: list[Vector], left: list[Vector]) -> None:
    matrix.setNullSpace(matrices.null_space(matrix, right))
    matrix.setTransposeNullSpace(matrices.null_space(matrix, left))


def smoothest_vectors(step: Step, index: int) -> list[Vector]:
    """Translations, and those rotations that cost far less energy than a shear does."""
    space, mesh = step.space[index], step.forms.mesh
    count, size = space.block_size, arrays.size_of(space)
    modes = [np.tile(unit, size // count) for unit in np.eye(count)]
    if count == 1 or space.value_shape != (mesh.geometric_dimension,):
        return modes
    coordinates = fd.Function(fd.FunctionSpace(mesh, space.ufl_element()))
    points = arrays.read(coordinates.interpolate(mesh.coordinates)).reshape(-1, count)
    points -= _mean(step.comm, points)

    def motion(first: int, second: int, sign: int) -> Vector:
        values = np.zeros_like(points)
        values[:, first], values[:, second] = sign * points[:, second], points[:, first]
        return values.ravel()

    def energy(mode: Vector) -> float:
        whole = np.zeros(step.size)
        whole[step.parts[index]] = mode
        return abs(total(step.comm, whole @ operator(whole)))

    operator = unconstrained(step)
    if energy(motion(0, 1, -1)) < StateSolves.cheap_rotation * energy(motion(0, 1, 1)):
        modes += [motion(*pair, -1) for pair in combinations(range(count), 2)]
    return modes


def _mean(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    return total(comm, rows.sum(axis=0)) / total(comm, len(rows))
