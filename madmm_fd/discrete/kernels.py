"""The C loops, compiled for one kind of cell and called with NumPy arrays."""
import ctypes
from importlib.resources import files
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .. import _internals

Term = tuple[float, np.ndarray]


class Kernels:
    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.vertices = len(_internals.reference_vertices(mesh))
        self.corners = 2 if mesh.ufl_cell().is_simplex else self.vertices
        macros = {"NV": self.vertices, "NC": len(_internals.closure_vertices(mesh)), "NP": self.corners,
                  "AFFINE": int(mesh.is_piecewise_linear_simplex_domain()),
                  "Index": f"{np.dtype(PETSc.IntType).name}_t"}
        source = [f"#define {name} {value}" for name, value in macros.items()]
        source += [files(__package__).joinpath(name).read_text() for name in ("cell_loops.c", "node_loops.c")]
        self._library = _internals.compile_library("\n".join(source), mesh.comm)

    def __call__(self, name: str, *arguments: Any) -> None:
        """Python's ints become int64_t, and its floats double."""
        getattr(self._library, name)(*map(_to_c, arguments))

    def combine(self, out: np.ndarray, first: Term, second: Term, third: Term | None = None) -> np.ndarray:
        """Sets `out` to a sum of multiples of arrays, which may include `out`."""
        (a, x), (b, y), (c, z) = first, second, third or (0, None)
        self("combine", out.size, out, float(a), x, float(b), y, float(c), z)
        return out

    def square(self, weights: np.ndarray, values: np.ndarray, minus: np.ndarray | None = None) -> float:
        """This rank's part of Σ weights (values − minus)²."""
        out = np.empty(1)
        self("squared_distance", values.size, weights, values, minus, out)
        return out[0]


def _to_c(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return None if argument is None else ctypes.c_int64(argument)
