"""The C loops, compiled for one kind of cell, with a checked wrapper for each.

cell_loops.c and node_loops.c say what each function computes.
"""

import ctypes
from dataclasses import dataclass
from importlib.resources import files

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.types import Vector
from madmm_fd.engines.cells.matrices import CellMatrices, ListedMatrices

Pointer = ctypes.c_void_p | None
_count, _double = ctypes.c_int64, ctypes.c_double


def _pointer(array: np.ndarray | None, size: int, dtype: type = np.float64) -> Pointer:
    """C would read or write past an array of another size or layout."""
    if array is None:
        return None
    if array.dtype != dtype or array.size != size or not array.flags.c_contiguous:
        raise TypeError(
            f"a C loop needs {size} contiguous values of {np.dtype(dtype)}, "
            f"and got an array of {array.dtype} with shape {array.shape}"
        )
    return ctypes.c_void_p(array.ctypes.data)


def _pointers(size: int, *arrays: np.ndarray | None) -> list[Pointer]:
    return [_pointer(array, size) for array in arrays]


def _indices(array: np.ndarray, size: int) -> Pointer:
    return _pointer(array, size, PETSc.IntType)


@dataclass(frozen=True)
class CellRange:
    """Cells `first` to `last` of `total`, and their nodes in arrays with `node_count` nodes."""

    first: int
    last: int
    total: int
    nodes: np.ndarray
    node_count: int


@dataclass(frozen=True)
class Stencil:
    """For each fine node, its coarse `corners`, and their `shares` unless these are equal.

    Corners below `owned` are owned nodes, and the `ghosts` others follow.
    """

    corners: np.ndarray
    shares: np.ndarray | None
    owned: int
    ghosts: int


class Kernels:
    """Arrays of pairs hold the state and the adjoint of each node side by side."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.vertices = len(internals.reference_vertices(mesh))
        self.corners = 2 if mesh.ufl_cell().is_simplex else self.vertices
        self._edges = self.vertices * (self.vertices - 1) // 2
        self._entities = len(internals.closure_vertices(mesh))
        macros = {
            "NV": self.vertices,
            "NC": self._entities,
            "NP": self.corners,
            "AFFINE": int(mesh.is_piecewise_linear_simplex_domain()),
            "Index": f"{np.dtype(PETSc.IntType).name}_t",
        }
        source = [f"#define {name} {value}" for name, value in macros.items()]
        for name in ("cell_loops.c", "node_loops.c"):
            source.append(files(__package__).joinpath(name).read_text())
        self._c = internals.compile_library("\n".join(source), mesh.comm)
        self._c.squared_distance.restype = self._c.unbalanced.restype = _double

    # Loops over cells. Each adds to `out`.

    def mass(
        self,
        cells: CellRange,
        values: Vector,
        out: Vector,
        weights: np.ndarray,
        unit_mass: CellMatrices | None,
    ) -> None:
        self._c.mass(
            *self._range(cells),
            *_pointers(cells.node_count, values, out),
            _pointer(weights, cells.total),
            *self._matrices(unit_mass, cells.total),
        )

    def coupled(
        self,
        cells: CellRange,
        pairs: np.ndarray,
        out: np.ndarray,
        stiffness: CellMatrices,
        control: np.ndarray,
        observation: np.ndarray,
        unit_mass: CellMatrices | None,
        scales: np.ndarray,
    ) -> None:
        self._c.coupled(
            *self._range(cells),
            *_pointers(2 * cells.node_count, pairs, out),
            *self._matrices(stiffness, cells.total),
            *_pointers(cells.total, control, observation),
            *self._matrices(unit_mass, cells.total),
            _pointer(scales, 2),
        )

    def listed(
        self,
        cells: CellRange,
        values: np.ndarray,
        out: np.ndarray,
        matrices: ListedMatrices,
        scale: float,
        width: int,
    ) -> None:
        count = matrices.cells.size
        self._c.listed(
            *self._range(cells),
            _count(width),
            *_pointers(width * cells.node_count, values, out),
            _count(count),
            _pointer(matrices.cells, count, np.int64),
            _pointer(matrices.entries, count * self.vertices**2),
            _double(scale),
        )

    def diagonals(self, cells: CellRange, out: np.ndarray, stiffness: CellMatrices) -> None:
        self._c.diagonals(
            *self._range(cells),
            _pointer(out, 2 * cells.node_count),
            *self._matrices(stiffness, cells.total),
        )

    # Between a mesh and its refinement.

    def prolong(
        self, stencil: Stencil, coarse: np.ndarray, ghosts: np.ndarray | None, fine: np.ndarray
    ) -> None:
        """Adds to `fine`."""
        function = self._c.prolong_values if fine.ndim == 1 else self._c.prolong_pairs
        function(*self._transfer(stencil, coarse, ghosts, fine))

    def restrict(
        self, stencil: Stencil, coarse: np.ndarray, ghosts: np.ndarray | None, fine: np.ndarray
    ) -> None:
        """Adds to `coarse` and `ghosts`."""
        function = self._c.restrict_values if fine.ndim == 1 else self._c.restrict_pairs
        function(*self._transfer(stencil, coarse, ghosts, fine))

    def find_origins(self, refinement: internals.Refinement) -> np.ndarray:
        count = len(refinement.parent_cells)
        parents, points, fine, coarse = (
            np.ascontiguousarray(array, dtype=PETSc.IntType)
            for array in (
                refinement.parent_cells,
                refinement.parent_points,
                refinement.fine_closures[:count],
                refinement.coarse_closures,
            )
        )
        origins = np.empty((count, self.vertices), dtype=np.int8)
        self._c.find_origins(
            _count(count),
            _indices(parents, count),
            _indices(points, points.size),
            _indices(fine, count * self._entities),
            _indices(coarse, len(coarse) * self._entities),
            _pointer(origins, origins.size, np.int8),
        )
        return origins

    def coarsen(
        self,
        parents: np.ndarray,
        origins: np.ndarray | None,
        weights: np.ndarray,
        fine: CellMatrices,
        coarse: CellMatrices,
    ) -> None:
        """Adds to `coarse`."""
        count = len(parents)
        rows = count * self.vertices if origins is None else self._entities
        self._c.coarsen(
            _count(count),
            _indices(parents, count),
            _pointer(origins, count * self.vertices, np.int8),
            _pointer(weights, rows * self.vertices),
            *self._matrices(fine, count),
            *self._matrices(coarse, len(coarse.edges)),
        )

    # Loops over nodes.

    def squared_distance(self, weights: Vector, values: Vector, minus: Vector | None) -> float:
        count = values.size
        return self._c.squared_distance(_count(count), *_pointers(count, weights, values, minus))

    def interleave(self, y: Vector, p: Vector, pairs: np.ndarray) -> None:
        self._c.interleave(_count(y.size), *_pointers(y.size, y, p), _pointer(pairs, 2 * y.size))

    def separate(
        self, pairs: np.ndarray, y_scale: float, y: Vector, p_scale: float, p: Vector
    ) -> None:
        self._c.separate(
            _count(y.size),
            _pointer(pairs, 2 * y.size),
            _double(y_scale),
            _pointer(y, y.size),
            _double(p_scale),
            _pointer(p, y.size),
        )

    def subtract_from_loads(
        self, control: Vector, load: Vector, target: Vector, adjoint_scale: float, sides: np.ndarray
    ) -> None:
        self._c.subtract_from_loads(
            _count(load.size),
            *_pointers(load.size, control, load, target),
            _double(adjoint_scale),
            _pointer(sides, 2 * load.size),
        )

    def sweep(
        self,
        force: Vector,
        inverse_lumped: Vector,
        damping: float,
        threshold: float,
        lower: Vector,
        upper: Vector,
        values: Vector,
        z: Vector,
        difference: Vector,
    ) -> None:
        self._c.sweep(
            _count(z.size),
            *_pointers(z.size, force, inverse_lumped),
            _double(damping),
            _double(threshold),
            *_pointers(z.size, lower, upper, values, z, difference),
        )

    def unbalanced(
        self,
        force: Vector,
        lumped: Vector,
        inverse_lumped: Vector,
        beta: float,
        lower: Vector,
        upper: Vector,
        z: Vector,
    ) -> float:
        return self._c.unbalanced(
            _count(z.size),
            *_pointers(z.size, force, lumped, inverse_lumped),
            _double(beta),
            *_pointers(z.size, lower, upper, z),
        )

    def invert_blocks(
        self,
        diagonals: np.ndarray,
        control_scale: float,
        control: Vector,
        observation_scale: float,
        observation: Vector,
    ) -> np.ndarray:
        count = control.size
        inverse = np.empty((count, 3))
        self._c.invert_blocks(
            _count(count),
            _pointer(diagonals, 2 * count),
            _double(control_scale),
            _pointer(control, count),
            _double(observation_scale),
            _pointer(observation, count),
            _pointer(inverse, 3 * count),
        )
        return inverse

    def solve_blocks(self, inverse: np.ndarray, pairs: np.ndarray, out: np.ndarray) -> None:
        count = len(inverse)
        self._c.solve_blocks(
            _count(count), _pointer(inverse, 3 * count), *_pointers(2 * count, pairs, out)
        )

    def _range(self, cells: CellRange) -> list[object]:
        nodes = _indices(cells.nodes, (cells.last - cells.first) * self.vertices)
        return [_count(cells.first), _count(cells.last), nodes]

    def _matrices(self, matrices: CellMatrices | None, count: int) -> list[Pointer]:
        if matrices is None:
            return [None, None]
        edges = _pointer(matrices.edges, count * self._edges)
        return [edges, _pointer(matrices.sums, count * self.vertices)]

    def _transfer(
        self, stencil: Stencil, coarse: np.ndarray, ghosts: np.ndarray | None, fine: np.ndarray
    ) -> list[object]:
        count, width = len(stencil.corners), fine.ndim
        corners = self.corners if stencil.shares is None else self.vertices
        return [
            _count(count),
            _indices(stencil.corners, count * corners),
            _pointer(stencil.shares, count * corners),
            _count(stencil.owned),
            _pointer(coarse, stencil.owned * width),
            _pointer(ghosts, stencil.ghosts * width),
            _pointer(fine, count * width),
        ]
