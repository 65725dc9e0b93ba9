"""Refuses a hierarchy that cannot fit in memory, before anything is refined."""

import os
import re
import resource
from contextlib import suppress
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from madmm_fd.base import internals
from madmm_fd.base.parallel import total
from madmm_fd.tuning import MeshBytes


def _limit_on_this_machine() -> float:
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limits.append(float(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def available(comm: MPI.Comm) -> float:
    """The bytes that all ranks together may use."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = _limit_on_this_machine() / machine.size
    machine.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return total(
        comm, share if address_space == resource.RLIM_INFINITY else min(share, address_space)
    )


def free_on_each_rank(comm: MPI.Comm) -> float:
    """The bytes that the rank with the least room may still take."""
    machine, free = comm.Split_type(MPI.COMM_TYPE_SHARED), _limit_on_this_machine()
    with suppress(OSError):
        line = re.search(r"MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text())
        free = min(free, 1024 * int(line[1])) if line else free
    share = free / machine.size
    machine.Free()
    return min(total(comm, share, MPI.MIN), available(comm) / comm.size)


def most_adaptive_dofs(mesh: fd.MeshGeometry) -> int:
    """How many unknowns of the state local refinement has room for."""
    return int(available(mesh.comm) / MeshBytes.adaptive_dof[mesh.topological_dimension])


def require_room(mesh: fd.MeshGeometry, refinements: int) -> None:
    dimension = mesh.topological_dimension
    cell_bytes = MeshBytes.cell.get((dimension, mesh.ufl_cell().is_simplex))
    if refinements < 1 or cell_bytes is None:
        return
    doublings = min(dimension * refinements, 900)  # Many more would overflow a float.
    cells = total(mesh.comm, internals.owned_cell_count(mesh)) * 2.0**doublings
    needed, limit = cells * cell_bytes, available(mesh.comm)
    if needed > limit:
        raise ValueError(
            f"levels: {refinements} refinements give {cells:.3g} cells, which need an estimated "
            f"{needed / 1e9:.3g} GB of memory; there are {limit / 1e9:.3g} GB"
        )
