"""Many functions of one space in a checkpoint. docs/results.md has the format.

A checkpoint takes about 15 ms for a function however small, so the items of a series are stored in
bundles, as the components of one vector function.
"""

from math import ceil

import firedrake as fd
import numpy as np

from madmm_fd.base.parallel import largest
from madmm_fd.base.types import Record
from madmm_fd.results.on_disk import FunctionsOnDisk

#: The most items in a series. Firedrake lists their indices in an attribute, which holds 64 kB.
LONGEST = 4096
# Firedrake stores a function of any other family in a discontinuous space that holds it.
_STORED_AS_THEY_ARE = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")
_MOST_IN_A_BUNDLE, _MOST_VALUES_IN_A_BUNDLE = 64, 2**24
# Writing a bundle takes several times its size, which a run that was kept on disk cannot spare.
_MOST_FROM_DISK = 16

Items = list[fd.Function] | FunctionsOnDisk


def is_stored_as_it_is(function: fd.Function) -> bool:
    return function.ufl_element().family() in _STORED_AS_THEY_ARE


def layout(items: Items) -> Record:
    """How many items there are, and how many go in a bundle."""
    most = 1
    if is_stored_as_it_is(items[0]):
        affordable = _MOST_VALUES_IN_A_BUNDLE // max(items[0].function_space().dim(), 1)
        most = _MOST_FROM_DISK if isinstance(items, FunctionsOnDisk) else _MOST_IN_A_BUNDLE
        most = min(max(affordable, 1), most)
    rest = len(items) - 1
    # Equal bundles, so that few zeros fill up the last.
    return {"length": len(items), "width": ceil(rest / ceil(rest / most)) if rest else 1}


def bundle_starts(record: Record) -> range:
    """The first item is stored on its own, since it tells the reader the space."""
    return range(1, record["length"], record["width"])


def save(file: fd.CheckpointFile, name: str, items: Items) -> None:
    """Collective."""
    file.save_function(items[0], name=name)
    record = layout(items)
    width, space = record["width"], items[0].function_space()
    if width > 1:
        element = space.ufl_element()
        scalar = element.sub_elements[0] if items[0].ufl_shape else element
        wide = fd.VectorFunctionSpace(space.mesh(), scalar, dim=width * space.block_size)
    for index, start in enumerate(bundle_starts(record)):
        bundle = items[start]
        if width > 1:
            bundle = fd.Function(wide)
            columns = np.split(bundle.dat.data, width, axis=1)
            for own, item in zip(columns, items[start : start + width]):
                own[...] = item.dat.data_ro.reshape(own.shape)
        file.save_function(bundle, name=f"{name}.later", idx=index)


def load(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, name: str, record: Record, room: float
) -> Items:
    """It goes to disk if it takes more than so many bytes on a rank. Collective."""
    first = file.load_function(mesh, name)
    is_large = record["length"] * largest(mesh.comm, first.dat.data_ro.nbytes) > room
    items: Items = FunctionsOnDisk() if is_large and record["length"] > 1 else []
    items.append(first)
    space, width = items[0].function_space(), record["width"]
    for index, start in enumerate(bundle_starts(record)):
        bundle = file.load_function(mesh, f"{name}.later", idx=index)
        if width == 1:
            items.append(bundle)
            continue
        for own in np.split(bundle.dat.data_ro, width, axis=1)[: record["length"] - start]:
            item = fd.Function(space)
            item.dat.data[...] = own.reshape(item.dat.data_ro.shape)
            items.append(item)
    return items
