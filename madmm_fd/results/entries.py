"""A Function of any space as an entry in a file's record, which says where its values are."""

import firedrake as fd
import numpy as np

from madmm_fd.base.restricted import in_whole_space
from madmm_fd.base.types import Record
from madmm_fd.results import parts, series
from madmm_fd.results.h5_file import Contents
from madmm_fd.results.on_disk import FunctionsOnDisk


def numbers_entry(name: str, values: np.ndarray) -> Record:
    return {"name": name, "numbers": values.tolist()}


class FunctionWriter:
    """Makes entries, and collects the functions that they name."""

    def __init__(self, mesh: fd.MeshGeometry, in_series: bool, is_large: bool = False) -> None:
        self._mesh, self._in_series, self._is_large = mesh, in_series, is_large
        self.functions: dict[str, fd.Function] = {}
        self.series: dict[str, series.Items] = {}

    def function(self, name: str, function: fd.Function | None) -> Record | None:
        if function is None:
            return None
        if len(function.subfunctions) > 1:
            pieces = enumerate(function.subfunctions)
            return {
                "name": name,
                "parts": [self.function(f"{name}_{index}", part) for index, part in pieces],
                "spaces": [space.name for space in function.function_space()],
            }
        if parts.is_real(function):
            return numbers_entry(name, function.dat.data_ro.reshape(function.ufl_shape))
        # A new space, since a part of a mixed Function remembers its place there.
        part = in_whole_space(function.subfunctions[0])
        space = fd.FunctionSpace(self._mesh, part.ufl_element())
        return self._kept(name, fd.Function(space, val=part.dat))

    def _kept(self, name: str, function: fd.Function) -> Record:
        if not self._in_series:
            self.functions[name] = function
            return {"name": name}
        key = name
        while items := self.series.setdefault(key, FunctionsOnDisk() if self._is_large else []):
            if len(items) < series.LONGEST and items[0].ufl_element() == function.ufl_element():
                break
            key += "+"
        items.append(function)
        return {"name": name, "series": key, "index": len(items) - 1}


class FunctionReader:
    def __init__(self, contents: Contents) -> None:
        self._mesh, self._functions = contents.mesh, contents.functions
        self._series = contents.series

    def function(self, entry: Record) -> fd.Function:
        if "parts" in entry:
            pieces = [self.function(part) for part in entry["parts"]]
            spaces = [
                fd.FunctionSpace(self._mesh, piece.ufl_element(), name=name)
                for piece, name in zip(pieces, entry["spaces"])
            ]
            function = fd.Function(fd.MixedFunctionSpace(spaces), name=entry["name"])
            for part, piece in zip(function.subfunctions, pieces):
                part.dat.data[...] = piece.dat.data_ro
            return function
        if "numbers" in entry:
            values = np.array(entry["numbers"], dtype=float)
            function = fd.Function(
                parts.space_of_shape(self._mesh, "R", 0, values.shape), name=entry["name"]
            )
            function.dat.data[...] = values.reshape(function.dat.data_ro.shape)
            return function
        if "series" in entry:
            function = self._series[entry["series"]][entry["index"]]
            function.rename(entry["name"])
            return function
        return self._functions[entry["name"]]
