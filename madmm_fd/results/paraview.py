"""ParaView's .pvd files, under any name that XML can hold."""

import re
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from xml.sax.saxutils import escape

import firedrake as fd
import numpy as np
from mpi4py import MPI

from madmm_fd.base.parallel import on_root, shared_errors
from madmm_fd.results.parts import broken_function, components_of, degree_of, is_real, named_parts

# Control characters, and the stand-ins for a file name's bytes that are not UTF-8.
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
# VTKFile puts names in XML as they are, and as ASCII.
_NOT_FOR_FIREDRAKE = re.compile('[^ -~]|[&<>"]')
# Leaves room for the numbers that VTKFile appends.
_LONGEST_STEM = 200


def obstacle(target: Path) -> str | None:
    """Why a .pvd file of this name cannot be written, if there is a reason."""
    try:
        import_module("vtkmodules.vtkCommonDataModel")
    except ImportError as error:
        return f"Firedrake needs VTK for .pvd files, so pip install vtk, or use .h5 ({error})"
    if _NOT_IN_XML.search(target.stem):
        return "its name has characters that XML cannot hold"
    if not target.stem.strip("."):
        return "its data need a folder of the same name, which cannot be only dots"
    return None


def write(
    path: Path, steps: Iterable[Mapping[str, fd.Function]], times: np.ndarray | None, comm: MPI.Comm
) -> None:
    """Writes the file, and its data in a folder of the same name. Collective."""
    plain_stem = _NOT_FOR_FIREDRAKE.sub("_", path.stem)[:_LONGEST_STEM]
    plain = path.with_name(plain_stem + ".pvd")
    # With the folder made, each of VTKFile's two steps writes only after its collective calls.
    on_root(comm, plain.with_suffix("").mkdir)
    with shared_errors(comm):
        file = fd.VTKFile(str(plain), comm=comm)
    for index, functions in enumerate(steps):
        fields = _fields(functions)
        with shared_errors(comm):
            file.write(*fields, time=None if times is None else float(times[index]))
    if plain != path:
        on_root(comm, lambda: _rename(plain, path))


def _fields(functions: Mapping[str, fd.Function]) -> list[fd.Function]:
    return [
        fd.Function(field.function_space(), val=field.dat, name=_NOT_FOR_FIREDRAKE.sub("_", label))
        for name, function in functions.items()
        for part_name, part in named_parts(name, function).items()
        for label, field in _as_fields(part_name, part)
    ]


def _as_fields(name: str, function: fd.Function) -> Iterator[tuple[str, fd.Function]]:
    """VTK has no Real numbers, and no vectors of more than three components."""
    mesh, shape = function.function_space().mesh().unique(), function.ufl_shape
    if not is_real(function) and len(shape) <= 2 and max(shape, default=1) <= 3:
        yield name, function
        return
    for index, component in enumerate(components_of(function)):
        if is_real(function):
            field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
            field.dat.data[:] = function.dat.data_ro.flat[index]
        else:
            field = broken_function(mesh, component, degree_of(function))
        yield f"{name}_{index}" if shape else name, field


def _rename(old: Path, new: Path) -> None:
    old.with_suffix("").rename(new.with_suffix(""))
    folder = escape(new.stem, {'"': "&quot;"})
    text = old.read_text(encoding="ascii").replace(f'file="{old.stem}/', f'file="{folder}/')
    new.write_text(text, encoding="utf-8")
    old.unlink()
