"""How the controls of all links lie in the one vector that the optimiser sees.

First come those with a value in each step, one step after another, which count for their Δt. Then
come those with one value, which count once. All experiments share the whole vector.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.controls.layout import Layout
from madmm_fd.engines.forms.step.rewriting import ControlBlock
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator, Pair
from madmm_fd.linear.sweeps import ProjectedSweeps
from madmm_fd.statement.clock import Clock


class ControlVector:
    def __init__(self, layout: Layout, clock: Clock) -> None:
        self.comm, self.layout, self.steps = layout.comm, layout, clock.steps
        self.lengths, self._links = clock.lengths, clock.links
        kinds = [block.is_constant for block in layout.blocks]
        self.has_varying, self.has_constant = not all(kinds), any(kinds)
        #: Where the entries with one value begin.
        self.first_constant = self.steps * layout.varying
        self.size = self.first_constant + layout.size - layout.varying
        self.block_count = len(kinds)
        #: How many numbers there would be, if all controls were Real.
        self.numbers = sum(1 if is_constant else self.steps for is_constant in kinds)
        #: For each entry, the index of the user's control, and of its block.
        self.owners, self.in_block = self.repeated(layout.owners), self.repeated(layout.in_block)
        self._masses = self._by_kind(layout.mass.matrix, self)
        if self.has_varying and not clock.has_equal_steps:
            self._masses[0].factors = self.lengths
        elif self.has_varying and self.lengths[0] != 1:
            piece = matrices.scaled(self._masses[0].piece, self.lengths[0])
            self._masses[0] = Operator(piece, self.steps)
        self.mass = _joined(self._masses)
        durations = np.ones(self.size)
        self.in_steps(durations)[:] = self.lengths[:, None]
        self.lumped = durations * self.repeated(layout.lumped)
        self.l1_weights = durations * self.repeated(layout.l1_weights)
        self.lowest_eigenvalue = layout.lowest_eigenvalue

    def is_shared(self, block: ControlBlock) -> bool:
        """Whether it keeps one value through the steps, or serves several experiments."""
        return block.is_constant or self._links > self.steps

    def repeated(self, in_step: np.ndarray) -> np.ndarray:
        """The vector that has these values in every step."""
        head, tail = np.split(in_step, [self.layout.varying])
        return np.append(np.tile(head, self.steps), tail)

    def in_steps(self, values: Vector) -> np.ndarray:
        """A view of the entries that vary, with a row for each step."""
        return values[: self.first_constant].reshape(self.steps, self.layout.varying)

    def in_link(self, values: Vector, link: int) -> Vector:
        """The controls that act there."""
        own = self.in_steps(values)[link % self.steps]
        return np.append(own, values[self.first_constant :]) if self.has_constant else own

    def merge(self, whole: Vector, link: int, own: Vector, how: np.ufunc = np.add) -> None:
        """Adds one link's values to a vector, in place. That is the transpose of `in_link`."""
        places = (self.in_steps(whole)[link % self.steps], whole[self.first_constant :])
        for place, values in zip(places, (own[: self.layout.varying], own[self.layout.varying :])):
            how(place, values, out=place)

    def put(self, whole: Vector, link: int, own: Vector) -> None:
        self.in_steps(whole)[link % self.steps] = own[: self.layout.varying]
        whole[self.first_constant :] = own[self.layout.varying :]

    def unit_vectors(self) -> list[Vector]:
        """One for each Real number, in all steps together."""
        return [self.repeated(vector) for vector in self.layout.unit_vectors()]

    def from_coarser(self, matrix: PETSc.Mat, coarse: "ControlVector") -> Operator | Pair:
        """The operator that applies a matrix between two layouts in every step."""
        return _joined(self._by_kind(matrix, coarse))

    def sweep(
        self,
        values: Vector,
        force: Vector | None,
        z: Vector,
        bounds: tuple[Vector, Vector],
        costs: Vector | None,
        count: int,
    ) -> None:
        """Moves z, in place, toward the least ½ ‖z − values‖² − (force, z) + Σ costsᵢ |zᵢ|."""
        start = 0
        for mass, sweeps in zip(self._masses, self._sweeps):
            own = slice(start, start := start + mass.shape[0])
            duals = [None if dual is None else dual[own] for dual in (force, costs)]
            if mass.factors is not None:
                factors = np.repeat(mass.factors, self.layout.varying)
                duals = [None if dual is None else dual / factors for dual in duals]
            sweeps(values[own], duals[0], z[own], bounds[0][own], bounds[1][own], duals[1], count)

    @cached_property
    def _sweeps(self) -> list[ProjectedSweeps]:
        return [ProjectedSweeps(mass.piece, mass.copies) for mass in self._masses]

    def columns(self, in_links: Iterable[PETSc.Mat] | None) -> PETSc.Mat | None:
        """From a matrix that acts on each link's controls, the one that acts on the vector. Its
        rows are those of one link after another."""
        if in_links is None:
            return None
        if self._links == self.steps and not self.has_constant:
            return matrices.block_diagonal(list(in_links))
        pieces = [self._placed(matrix, link) for link, matrix in enumerate(in_links)]
        return self._matrix_of(sparse.vstack(pieces))

    def square(self, in_links: Iterable[PETSc.Mat] | None) -> PETSc.Mat | None:
        """The same for second derivatives, which add up where links share a control."""
        if in_links is None or (self._links == self.steps and not self.has_constant):
            return self.columns(in_links)
        of_steps: dict[int, sparse.sparray] = {}
        varying, shared = self.layout.varying, 0
        for link, matrix in enumerate(in_links):
            placed, step = self._placed(matrix, link), link % self.steps
            of_steps[step] = of_steps.get(step, 0) + placed[:varying]
            shared = shared + placed[varying:]
        return self._matrix_of(sparse.vstack([*of_steps.values(), shared]))

    def _placed(self, matrix: PETSc.Mat, link: int) -> sparse.csr_array:
        """This rank's rows, with the vector's global numbers for their columns."""
        starts, columns, entries = matrix.getValuesCSR()
        in_layout, varying, in_vector = self._ranges
        owners = np.searchsorted(in_layout, columns, side="right") - 1
        local = columns - in_layout[owners]
        steps_before = np.where(local < varying[owners], link % self.steps, self.steps - 1)
        columns = in_vector[owners] + local + steps_before * varying[owners]
        return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, in_vector[-1]))

    @cached_property
    def _ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each rank: where it starts in a layout, its varying entries, and where it starts
        in the vector."""
        own = (self.layout.size, self.layout.varying, self.size)
        sizes, varying, whole = np.transpose(self.comm.allgather(own))
        return np.cumsum([0, *sizes]), varying, np.cumsum([0, *whole])

    def _matrix_of(self, rows: sparse.sparray) -> PETSc.Mat:
        entries = rows.tocoo()
        shape = (rows.shape[0], self.size)
        return matrices.from_entries(self.comm, shape, entries.row, entries.col, entries.data)

    def _by_kind(self, matrix: PETSc.Mat, columns: "ControlVector") -> list[Operator]:
        if not (self.has_varying and self.has_constant):
            return [Operator(matrix, self.steps if self.has_varying else 1)]
        return [
            Operator(matrices.product(matrices.transpose(left), matrix, right), copies)
            for left, right, copies in zip(self._kinds, columns._kinds, (self.steps, 1))
        ]

    @cached_property
    def _kinds(self) -> list[PETSc.Mat]:
        """Each puts the entries of one kind into a layout."""
        size = self.layout.size
        return [
            matrices.selection(self.comm, (size, own.size), own, np.arange(own.size))
            for own in np.split(np.arange(size), [self.layout.varying])
        ]


def _joined(operators: list[Operator]) -> Operator | Pair:
    return operators[0] if len(operators) == 1 else Pair(*operators)
