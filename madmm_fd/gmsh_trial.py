"""A trial reading of a Gmsh file. Run as a script, since PETSc's reader trusts its input and can crash on damage.

It imports neither Firedrake nor the package, so that it starts quickly.
"""
import json
import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

STARTED = "started"
_GROUPS = {1: "Curve", 2: "Surface", 3: "Volume"}


def no_cells(dimension: int) -> str:
    kind = _GROUPS[dimension]
    return (f"has no {kind.lower()} cells. Once a file has physical groups Gmsh saves only those, "
            f"so define a Physical {kind}, and mesh in {dimension}D")


@contextmanager
def reader_options(copy: str, **values: Any) -> Iterator[None]:
    database = PETSc.Options("dm_plex_gmsh_")
    # In format 4 an entity may be in several groups. In format 2 an element's other tags are not groups.
    values["multiple_tags"] = copy.endswith("4.msh")
    added = {name: value for name, value in values.items() if name not in database}
    for name, value in added.items():
        database[name] = value
    try:
        yield
    finally:
        for name in added:
            del database[name]


def inspect(copy: str) -> tuple[int, bool]:
    with reader_options(copy, highorder=False, spacedim=3):
        plex = PETSc.DMPlex().createFromFile(copy, comm=PETSc.COMM_SELF)
    dimension, points = plex.getDimension(), plex.getCoordinatesLocal().array.reshape(-1, 3)
    if dimension < 1 or not len(points):
        raise ValueError(no_cells(2))
    if not np.isfinite(points).all():
        raise ValueError("is damaged: some coordinates are not finite")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-10 * extent.max()).any():
        raise ValueError(no_cells(dimension + 1) + f" (a {dimension}D mesh must lie along the first axes)")
    if len({plex.getConeSize(cell) for cell in range(*plex.getHeightStratum(0))}) > 1:
        raise ValueError("mixes kinds of cell; use only triangles, only quadrilaterals or only tetrahedra")
    if any(plex.getSupportSize(facet) > 2 for facet in range(*plex.getHeightStratum(1))):
        raise ValueError("is damaged: more than two cells share a facet (groups that overlap need format 4)")
    with reader_options(copy, spacedim=3):
        nodes = PETSc.DMPlex().createFromFile(copy, comm=PETSc.COMM_SELF).getCoordinatesLocal().size // 3
    return dimension, nodes > len(points)


def verdict(copy: str) -> tuple[int, bool] | str:
    """The dimension and whether the cells are of higher order, or else what is wrong."""
    try:
        return inspect(copy)
    except ValueError as error:
        return str(error)
    except PETSc.Error as error:
        return f"is damaged: {str(error).splitlines()[-1].partition('] ')[2]}"


if __name__ == "__main__":
    # A damaged count would otherwise take all of the machine's memory.
    with suppress(OSError, ValueError):
        held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (held + 2**29 + 200 * os.path.getsize(sys.argv[1]),) * 2)
    print(STARTED, flush=True)
    print(json.dumps(verdict(sys.argv[1])), flush=True)
