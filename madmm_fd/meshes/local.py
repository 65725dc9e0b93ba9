"""A hierarchy that grows by local refinement, and leaves the user's own as it was."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import firedrake as fd
import numpy as np

from madmm_fd.base import internals, interrupts
from madmm_fd.base.parallel import anywhere, largest
from madmm_fd.meshes import balance, geometry
from madmm_fd.meshes.parentage import Parentage
from madmm_fd.statement import markers
from madmm_fd.tuning import Rounding

#: Takes a Lagrange or discontinuous Function from one mesh to the next.
Move = Callable[[fd.Function], fd.Function]


@dataclass(frozen=True)
class LocalHierarchy:
    """Each method gives a new one, whose `carried` brings functions over from this one's mesh.

    Firedrake lets a mesh belong to one hierarchy only, so ours has twins of the user's meshes.
    """

    meshes: list[fd.MeshGeometry]
    #: For each mesh but the first: the DMPlex point in the mesh before, for each of its own.
    sources: list[np.ndarray]
    shape: geometry.Shape
    #: How many coarser meshes were dropped.
    first_level: int = 0
    moves: tuple[Move, ...] = ()

    @classmethod
    def below(cls, mesh: fd.MeshGeometry) -> "LocalHierarchy":
        """The user's mesh, and those that it was refined from."""
        hierarchy, level = internals.place_in_hierarchy(mesh)
        meshes, sources = [mesh], list[np.ndarray]()
        index = 0 if hierarchy is None else round(level * hierarchy.refinements_per_level)
        while hierarchy is not None and index and (step := _nested_step(hierarchy, index)):
            index -= 1
            meshes.insert(0, internals.all_meshes(hierarchy)[index])
            sources.insert(0, step.parent_points)
        local = cls([_twin(own) for own in meshes], sources, geometry.shape_of(mesh), index)
        for own in local.meshes:
            markers.hand_on_names(mesh, own)
        return local

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.meshes[-1]

    @property
    def level(self) -> int:
        return self.first_level + len(self.meshes) - 1

    def joined(self) -> fd.HierarchyBase:
        """Makes these meshes a Firedrake hierarchy, in place of any that they were in."""
        geometry.remember(self.mesh, self.shape)
        return _joined(self.meshes, self.sources)

    def carried(self, function: fd.Function) -> fd.Function:
        for move in self.moves:
            function = move(function)
        return function

    def ancestry(self, most: int) -> list["LocalHierarchy"]:
        """Up to so many hierarchies that end on coarser meshes of the same domain, and this one."""
        found, joined = [self], self.joined()
        for index in range(len(self.meshes) - 1, 0, -1)[:most]:
            parentage = Parentage(joined, index)
            if not self._is_plain_step(parentage):
                break
            found[0] = replace(found[0], moves=(parentage.inherited,))
            shorter = replace(self, meshes=self.meshes[:index], sources=self.sources[: index - 1])
            found.insert(0, shorter)
        return found

    def refined(self, halvings: np.ndarray) -> "LocalHierarchy":
        """Each owned cell is halved so many times, with a mesh for each time. Collective.

        A pass costs as much as its whole mesh, so the many cells that need just one come last.
        """
        meshes, sources, moves = list(self.meshes), list(self.sources), []
        for least in range(int(largest(self.mesh.comm, 1.0 * halvings)), 0, -1):
            interrupts.raise_pending(self.mesh.comm)
            fine, points, parentage = self._halved(meshes[-1], halvings >= least)
            meshes.append(fine)
            sources.append(points)
            moves.append(parentage.inherited)
            halvings = halvings[parentage.parents]
        return replace(self, meshes=meshes, sources=sources, moves=tuple(moves))

    def without_coarsest(self, count: int) -> "LocalHierarchy":
        return replace(
            self,
            meshes=self.meshes[count:],
            sources=self.sources[count:],
            first_level=self.first_level + count,
        )

    def balanced(self) -> "LocalHierarchy":
        """This one, or the same meshes spread anew, so that the ranks share the finest evenly."""
        if balance.is_even(self.mesh):
            return self
        first, ranks = balance.planned(self.joined())
        kept = self.without_coarsest(first)
        migrations = [balance.Migration(*pair) for pair in zip(kept.meshes, ranks)]
        for migration in migrations:
            markers.hand_on_names(self.mesh, migration.new)
        steps = zip(migrations[1:], kept.sources, migrations)
        return replace(
            kept,
            meshes=[migration.new for migration in migrations],
            sources=[fine.sources(points, coarse) for fine, points, coarse in steps],
            moves=(*self.moves, migrations[-1].moved),
        )

    def _halved(
        self, mesh: fd.MeshGeometry, is_marked: np.ndarray
    ) -> tuple[fd.MeshGeometry, np.ndarray, Parentage]:
        if anywhere(mesh.comm, ~is_marked):
            fine = mesh.refine_marked_elements(markers.cell_function(mesh, is_marked))
            points = internals.source_points(fine)
        else:  # This is quicker, and keeps the cells' shapes.
            pair = fd.MeshHierarchy(mesh, 1)
            fine, points = pair[1], pair.fine_to_coarse_points[Fraction(1)]
        fine = geometry.with_element(fine, mesh.coordinates.ufl_element())
        markers.hand_on_names(mesh, fine)
        parentage = Parentage(_joined([mesh, fine], [points]), 1)
        if self.shape.is_curved or not geometry.is_as_built(mesh):
            self.shape.place_nodes(parentage)
        return fine, points, parentage

    def _is_plain_step(self, parentage: Parentage) -> bool:
        """Whether it halves cells at most once, and leaves the vertices where they were."""
        coarse, fine = parentage.coarse, parentage.fine
        if anywhere(fine.comm, np.bincount(parentage.parents) > 2**fine.topological_dimension):
            return False
        if coarse.coordinates.ufl_element() != fine.coordinates.ufl_element():
            return False
        expected = parentage.values_of(coarse.coordinates)
        offsets = np.abs(fine.coordinates.dat.data_ro.reshape(expected.shape) - expected)
        noise = Rounding.moved_vertex * largest(fine.comm, np.abs(expected))
        has_moved = offsets.max(axis=1) > noise
        return not anywhere(fine.comm, has_moved & ~self.shape.bent_nodes(fine))


def _joined(meshes: list[fd.MeshGeometry], sources: list[np.ndarray]) -> fd.HierarchyBase:
    for level, mesh in enumerate(meshes):
        mesh.topology_dm.setRefineLevel(level)
    points = {Fraction(level): own for level, own in enumerate(sources, 1)}
    return fd.HierarchyBase(meshes, nested=True, fine_to_coarse_points=points)


def _nested_step(hierarchy: fd.HierarchyBase, index: int) -> internals.Refinement | None:
    step = internals.refinement(hierarchy, index)
    return None if step is None or anywhere(hierarchy.comm, step.parent_cells < 0) else step


def _twin(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    made = geometry.with_element(internals.twin(mesh), mesh.coordinates.ufl_element())
    made.coordinates.dat.data[...] = mesh.coordinates.dat.data_ro
    return made
