"""How the controls of one step lie in one vector: only their entries that a measure touches."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.rewriting import ControlBlock
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import spectrum
from madmm_fd.linear.matrices import Operator
from madmm_fd.statement.form_checks import integrated
from madmm_fd.tuning import MassMatrices, Rounding


class Layout:
    """`mass` is the controls' mass matrix, which for a Real number is 1."""

    def __init__(
        self, blocks: list[ControlBlock], mesh: fd.MeshGeometry, suffixes: list[str]
    ) -> None:
        self.blocks, self.comm = blocks, mesh.comm
        masses = [self._mass_of(block) for block in blocks]
        diagonals = [matrices.diagonal_of(mass) for mass in masses]
        self._kept = [
            np.flatnonzero(diagonal > Rounding.untouched * largest(self.comm, diagonal))
            for diagonal in diagonals
        ]
        for block, kept in zip(blocks, self._kept):
            if not anywhere(self.comm, kept.size):
                raise ValueError(f"control_measure{suffixes[block.owner]} covers nothing")
        self._sizes = [diagonal.size for diagonal in diagonals]
        ends = np.cumsum([0, *(kept.size for kept in self._kept)])
        self._slices = [slice(start, end) for start, end in zip(ends, ends[1:])]
        self.size = int(ends[-1])
        #: The entries that have a value in each step. Those with one value follow them.
        self.varying = int(ends[sum(not block.is_constant for block in blocks)])
        #: For each entry, the index of the user's control.
        self.owners = np.repeat([block.owner for block in blocks], np.diff(ends))
        #: And of the block.
        self.in_block = np.repeat(range(len(blocks)), np.diff(ends))
        self._is_whole = len(blocks) == 1 and not anywhere(self.comm, self.size < self._sizes[0])
        self._selections = [
            matrices.selection(self.comm, (size, self.size), kept, np.arange(self.size)[own])
            for size, kept, own in zip(self._sizes, self._kept, self._slices)
        ]
        squares = (self.square(i, mass, i) for i, mass in enumerate(masses))
        self.mass = Operator(matrices.added(*squares))
        self._measure_mass()

    def gather(self, values: list[Vector]) -> Vector:
        """From an array for each block."""
        if self._is_whole:
            return values[0]
        return np.concatenate([own[..., kept] for own, kept in zip(values, self._kept)], axis=-1)

    def scatter(self, vector: Vector) -> list[Vector]:
        """An array for each block, with 0 where the control does not act."""
        if self._is_whole:
            return [vector]
        values = [np.zeros(size) for size in self._sizes]
        for own, kept, place in zip(values, self._kept, self._slices):
            own[kept] = vector[place]
        return values

    def unit_vectors(self) -> list[Vector]:
        """One for each Real number."""
        vectors = []
        for block, own in zip(self.blocks, self._slices):
            if arrays.is_real(block.function.function_space()):
                vectors.append(np.zeros(self.size))
                vectors[-1][own] = 1
        return vectors

    def write(self, vector: Vector) -> None:
        """Into the blocks' Functions."""
        for block, values in zip(self.blocks, self.scatter(vector)):
            arrays.write(block.function, values)

    def columns(self, index: int, matrix: PETSc.Mat | None) -> PETSc.Mat | None:
        """A matrix that acts on one block, as one that acts on the vector."""
        return matrix if self._is_whole else matrices.product(matrix, self._selections[index])

    def rows(self, index: int, matrix: PETSc.Mat | None) -> PETSc.Mat | None:
        if self._is_whole or matrix is None:
            return matrix
        return matrices.product(matrices.transpose(self._selections[index]), matrix)

    def square(self, row: int, matrix: PETSc.Mat | None, column: int) -> PETSc.Mat | None:
        return self.rows(row, self.columns(column, matrix))

    def beside(self, parts: list[PETSc.Mat | None]) -> PETSc.Mat | None:
        """From a matrix that acts on each block."""
        return matrices.added(*(self.columns(i, part) for i, part in enumerate(parts)))

    def in_rows(self, parts: list[PETSc.Mat | None]) -> PETSc.Mat | None:
        """From a matrix for each pair of blocks, row by row."""
        count = len(self.blocks)
        terms = (self.square(i // count, part, i % count) for i, part in enumerate(parts))
        return matrices.added(*terms)

    def _mass_of(self, block: ControlBlock) -> PETSc.Mat:
        space = block.function.function_space()
        if arrays.is_real(space):
            return matrices.diagonal_matrix(self.comm, np.ones(arrays.size_of(space)))
        product = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
        # A degree that the user gave the measure is meant for data, and might be too low here.
        measures = [measure.reconstruct(metadata={}) for measure in block.measures]
        return arrays.matrix_of(integrated(product, measures))

    def _measure_mass(self) -> None:
        mass, diagonal = self.mass, matrices.diagonal_of(self.mass.matrix)
        start = np.random.default_rng(self.comm.rank).normal(0.5, 1, self.size) * np.sqrt(diagonal)
        found = spectrum(
            self.comm, mass, lambda dual: dual / diagonal, start, MassMatrices.lanczos_steps
        )
        if found.lowest < MassMatrices.singular:
            raise ValueError(
                "control_measure does not determine all nodes that it touches. On facets, a "
                'discontinuous control needs variant="equispaced"'
            )
        # Lanczos finds the spectrum from within. A diagonal mass matrix it finds exactly.
        margin = 1 + MassMatrices.widening * (1 - found.lowest / found.highest)
        #: A diagonal above the mass matrix. Row sums would not do: they can be 0 or negative.
        self.lumped = margin * found.highest * diagonal
        self.lowest_eigenvalue = min(
            found.lowest / found.highest / margin**2, MassMatrices.highest_low_end
        )
        #: The nodes' weights in the L¹ norm.
        self.l1_weights = mass(np.ones(self.size))
        for own in self._slices:
            if anywhere(
                self.comm, self.l1_weights[own] < MassMatrices.least_row_sum * diagonal[own]
            ):
                sums = total(self.comm, [self.l1_weights[own].sum(), diagonal[own].sum()])
                self.l1_weights[own] = diagonal[own] * sums[0] / sums[1]
