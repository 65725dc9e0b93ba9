"""The state-adjoint system on one mesh, as a PETSc matrix.

With γ the weight of the control, the unknowns at each node are (y, p/√γ), interleaved, and the
matrix is

    [ K                 −M_control/√γ ]     the state equation
    [ M_observation/√γ   K            ]     the adjoint equation over √γ

This scaling balances the blocks, whatever the units. Fixed nodes have rows of the identity.
"""

import weakref
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import largest
from madmm_fd.engines.cells.level import Level
from madmm_fd.engines.cells.loops import Cells
from madmm_fd.engines.cells.matrices import ListedMatrices
from madmm_fd.engines.cells.transfer import CellTransfer
from madmm_fd.linear.callbacks import MatrixContext

Apply = Callable[[np.ndarray], np.ndarray]


class System:
    """The matrix's action: a matrix-free Mat's context, or an assembled one's attribute.

    `control` holds the cells' weights in M_control. If a `response` is set, the upper right block
    is −M response(·)/√γ instead. A `penalty` is added to M_observation.
    """

    def __init__(self, level: Level) -> None:
        self.level, self.control = level, level.control
        self.scales = np.zeros(2)
        self.response: Apply | None = None
        self.penalty: ListedMatrices | None = None

    def couple(self, gamma: float, control: np.ndarray, response: Apply | None = None) -> None:
        self.control, self.response = control, response
        self.scales = np.array([0.0 if response else -1.0, 1.0]) / np.sqrt(gamma)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        level, pairs, out = self.level, x.array_r.reshape(-1, 2), y.array_w.reshape(-1, 2)
        level.coupled(pairs, out, self.control, self.scales, self.penalty)
        if self.response:
            out[:, 0] -= self.scales[1] * level.mass(self.response(pairs[:, 1].copy()))
        out[level.fixed] = pairs[level.fixed]

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        out = diagonal.array_w.reshape(-1, 2)
        out[:] = self.level.stiffness_diagonals[:, :1]
        out[self.level.fixed] = 1

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("matrix-free state-adjoint system, (y, p) interleaved\n")

    def shell(self) -> PETSc.Mat:
        return _shell(self, self.level, self.level)

    @PETSc.Log.EventDecorator("ControlMatrix")
    def assembled(self, matrix: PETSc.Mat | None = None) -> PETSc.Mat:
        """The matrix in AIJ format, written over an earlier one if that is given."""
        level, cells = self.level, self.level.cells
        scalar = FreeNodeAssembler(level)
        starts, columns, stiffness = scalar.stiffness().getValuesCSR()
        control = self.scales[0] * scalar.entries(level.dense_mass(self.control))
        observation = self.scales[1] * scalar.entries(level.dense_observation(self.penalty))
        # Each row becomes two, of twice its length. These are an entry's places in them.
        counts = np.diff(starts)
        upper = 2 * (np.arange(columns.size) + np.repeat(starts[:-1], counts))
        lower = upper + 2 * np.repeat(counts, counts)
        pair_columns = np.empty(4 * columns.size, dtype=PETSc.IntType)
        values = np.empty(4 * columns.size)
        for places, offset, block in (
            (upper, 0, stiffness),
            (upper, 1, control),
            (lower, 0, observation),
            (lower, 1, stiffness),
        ):
            pair_columns[places + offset] = 2 * columns + offset
            values[places + offset] = block
        pair_starts = np.concatenate([[0], np.cumsum(np.repeat(2 * counts, 2))])
        csr = (pair_starts.astype(PETSc.IntType), pair_columns, values)
        if matrix is None:
            matrix = PETSc.Mat().createAIJ(
                [(2 * cells.size, 2 * cells.global_size)] * 2, bsize=2, csr=csr, comm=cells.comm
            )
            matrix.setAttr("system", weakref.ref(self))  # MatrixContext says why it is weak.
        else:
            matrix.setValuesCSR(*csr)
        matrix.assemble()
        return matrix


class Prolongation:
    """Multigrid's transfer of (y, p) corrections, which vanish at fixed nodes.

    It is the context of a matrix-free Mat.
    """

    def __init__(self, transfer: CellTransfer, coarse: Level, fine: Level) -> None:
        self._transfer, self._coarse, self._fine = transfer, coarse, fine

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.multAdd(matrix, x, y, y)

    def multAdd(self, matrix: PETSc.Mat, x: PETSc.Vec, v: PETSc.Vec, y: PETSc.Vec) -> None:
        if v != y:
            v.copy(y)
        fine = self._transfer.add_prolonged(x.array_r.reshape(-1, 2), y.array.reshape(-1, 2))
        fine[self._fine.fixed] = 0

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        coarse = self._transfer.restrict(x.array_r.reshape(-1, 2), y.array_w.reshape(-1, 2))
        coarse[self._coarse.fixed] = 0

    def shell(self) -> PETSc.Mat:
        return _shell(self, self._fine, self._coarse)


def _shell(worker: object, rows: Level, columns: Level) -> PETSc.Mat:
    """A matrix-free Mat, which works for as long as the caller keeps the worker."""
    sizes = [(2 * level.size, 2 * level.cells.global_size) for level in (rows, columns)]
    matrix = PETSc.Mat().createPython(sizes, MatrixContext(worker), comm=rows.comm)
    matrix.setBlockSize(2)
    matrix.setUp()
    return matrix


def system_of(matrix: PETSc.Mat) -> System | None:
    if matrix.getType() == PETSc.Mat.Type.PYTHON:
        return matrix.getPythonContext().worker()
    reference = matrix.getAttr("system")
    return reference and reference()


def _places(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The global row and column of each entry of each cell's dense matrix."""
    numbers, vertices = cells.global_numbers[cells.nodes], cells.kernels.vertices
    return np.repeat(numbers, vertices, axis=1).ravel(), np.tile(numbers, vertices).ravel()


def _preallocated(cells: Cells, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    matrix = PETSc.Mat().create(cells.comm)
    matrix.setSizes([(cells.size, cells.global_size)] * 2)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(rows, columns)
    return matrix


def assembled_on_all_nodes(cells: Cells, dense: np.ndarray) -> PETSc.Mat:
    """The sum of a dense matrix for each cell, in AIJ format."""
    matrix = _preallocated(cells, *_places(cells))
    matrix.setValuesCOO(dense.ravel())
    return matrix


class FreeNodeAssembler:
    """Sums cell matrices into one AIJ matrix, in which fixed nodes have only a diagonal entry."""

    def __init__(self, level: Level) -> None:
        self.level, cells = level, level.cells
        free = cells.at_vertices(level.free)
        self._kept = (free[:, :, None] & free[:, None, :]).ravel()
        rows, columns = _places(cells)
        fixed = cells.global_numbers[level.fixed]
        rows = np.concatenate([rows[self._kept], fixed])
        columns = np.concatenate([columns[self._kept], fixed])
        self._matrix = _preallocated(cells, rows, columns)

    def assemble(self, dense: np.ndarray, diagonal: float) -> PETSc.Mat:
        at_fixed_nodes = np.full(self.level.fixed.size, diagonal)
        self._matrix.setValuesCOO(np.concatenate([dense.ravel()[self._kept], at_fixed_nodes]))
        return self._matrix

    def entries(self, dense: np.ndarray) -> np.ndarray:
        """In CSR order, with zeros for the fixed nodes."""
        return self.assemble(dense, 0.0).getValuesCSR()[2]

    def stiffness(self) -> PETSc.Mat:
        level = self.level
        # Of the size of the other entries, so that no pivot looks small.
        diagonal = largest(level.comm, level.stiffness_diagonals[:, 0])
        return self.assemble(level.stiffness.dense(level.cells.kernels.vertices), diagonal)
