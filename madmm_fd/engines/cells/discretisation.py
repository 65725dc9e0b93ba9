"""A statement on every mesh of its hierarchy, kept up to date with the user's live data."""

from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.cache import Cached
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Vector
from madmm_fd.engines.cells import integrals, nodal
from madmm_fd.engines.cells.kernels import Kernels
from madmm_fd.engines.cells.level import Data, Level, Loads
from madmm_fd.engines.cells.loops import Cells
from madmm_fd.engines.cells.points import MeasuredPoints
from madmm_fd.engines.cells.transfer import CellTransfer, NotNestedError
from madmm_fd.statement.elliptic import EllipticStatement
from madmm_fd.statement.fields import Field, naming_culprits
from madmm_fd.statement.nodes import Bounds
from madmm_fd.statement.watch import Watch
from madmm_fd.statement.weights import weight

Value = TypeVar("Value")
Meshes: TypeAlias = fd.HierarchyBase | fd.MeshGeometry


def _transfers(hierarchy: Meshes, finest: Cells) -> list[CellTransfer]:
    """Between successive meshes, coarsest first, as far down as they are nested."""
    meshes = internals.all_meshes(hierarchy) if isinstance(hierarchy, fd.HierarchyBase) else []
    transfers: list[CellTransfer] = []
    fine = finest
    for index in range(len(meshes) - 1, 0, -1):
        coarse = Cells(meshes[index - 1], finest.kernels)
        try:
            transfers.insert(0, CellTransfer(coarse, fine, internals.refinement(hierarchy, index)))
        except NotNestedError:
            break
        fine = coarse
    return transfers


def _labels(hierarchy: Meshes, count: int) -> list[float]:
    """Each mesh's index in the hierarchy: a fraction if `refinements_per_level` hides it."""
    if not isinstance(hierarchy, fd.HierarchyBase):
        return [0]
    finest, step = len(hierarchy) - 1, hierarchy.refinements_per_level
    labels = [finest - below / step for below in reversed(range(count))]
    return [int(label) if label.is_integer() else label for label in labels]


class CellDiscretisation:
    """`levels` runs from coarse to fine, and `transfers[i]` joins levels i and i + 1.

    Only the finest mesh is integrated on; the others are its restrictions. `levels` is a new list
    whenever the operators have changed.
    """

    levels: list[Level]
    alpha: float
    beta: float

    def __init__(self, statement: EllipticStatement, hierarchy: Meshes) -> None:
        self.statement, mesh = statement, statement.mesh
        self.cells = Cells(mesh, Kernels(mesh))
        self.transfers = _transfers(hierarchy, self.cells)
        self.labels = _labels(hierarchy, len(self.transfers) + 1)
        self._dirichlet_nodes = [self.cells.nodes_on(c.markers) for c in statement.dirichlet]
        self._coordinates = Watch(mesh, [mesh.coordinates])
        self._points: Cached[MeasuredPoints | None] = Cached()
        self._operators: Cached[list[Level]] = Cached()
        self._loads: Cached[Loads] = Cached()
        self._boundary_values: Cached[Vector] = Cached()
        self._bounds: Cached[Bounds] = Cached()
        self._state_bounds: Cached[Bounds] = Cached()
        self._data: Cached[None] = Cached()
        self.refresh()

    @PETSc.Log.EventDecorator("ControlAssemble")
    def refresh(self) -> Hashable:
        """Recomputes and checks what depends on changed data, and returns their version."""
        statement, geometry = self.statement, self._coordinates.version()
        self.alpha = weight("alpha", statement.alpha, statement.mesh)
        self.beta = weight("beta", statement.beta, statement.mesh)

        def fresh(
            cache: Cached[Value], fields: list[Field | None], compute: Callable[[], Value]
        ) -> Value:
            version = (geometry, *(field.version() for field in fields if field is not None))
            with naming_culprits(fields):
                return cache.get(version, compute)

        points = fresh(self._points, [], self._located)
        robin = [condition.coefficient for condition in statement.flux]
        levels = fresh(
            self._operators,
            [statement.diffusion, statement.reaction, *robin],
            lambda: self._new_levels(points),
        )
        loads = fresh(
            self._loads,
            [statement.desired_state, statement.source, *(c.value for c in statement.flux)],
            lambda: self._new_loads(points),
        )
        dirichlet = [condition.value for condition in statement.dirichlet]
        boundary_values = fresh(
            self._boundary_values,
            [*dirichlet],
            lambda: nodal.dirichlet_values(statement, levels[-1], self._dirichlet_nodes),
        )
        bounds = fresh(
            self._bounds,
            [statement.lower, statement.upper],
            lambda: nodal.bounds(statement, levels[-1]),
        )
        state_bounds = None
        if statement.has_state_bounds:
            state_bounds = fresh(
                self._state_bounds,
                [statement.state_lower, statement.state_upper, *dirichlet],
                lambda: nodal.state_bounds(statement, levels[-1], boundary_values),
            )
        self.levels = levels
        caches = (
            self._operators,
            self._loads,
            self._boundary_values,
            self._bounds,
            self._state_bounds,
        )
        version = tuple(cache.version for cache in caches)
        data = Data(loads, boundary_values, bounds.lower, bounds.upper, state_bounds)
        self._data.get(version, lambda: self._hand_down(data))
        if self.alpha == 0 and anywhere(self.cells.comm, np.isinf([data.lower, data.upper])):
            raise ValueError(
                "alpha must be finite and positive unless lower and upper are both finite "
                "everywhere: nothing else limits the control"
            )
        return version, self.alpha, self.beta

    def _hand_down(self, data: Data) -> None:
        self.levels[-1].data = data
        for index in reversed(range(len(self.transfers))):
            coarse, fine = self.levels[index : index + 2]
            coarse.data = self.transfers[index].coarse_data(fine, coarse)

    def _located(self) -> MeasuredPoints | None:
        measurements = self.statement.measurements
        return None if measurements is None else MeasuredPoints(measurements, self.cells)

    def _new_loads(self, points: MeasuredPoints | None) -> Loads:
        loads = integrals.loads(self.statement)
        return loads if points is None else points.added_to(loads)

    def _new_levels(self, points: MeasuredPoints | None) -> list[Level]:
        statement = self.statement
        stiffness, volumes = integrals.stiffness(statement)
        fixed = np.unique(np.concatenate([np.empty(0, dtype=int), *self._dirichlet_nodes]))
        has_reaction = stiffness.sums is not None and stiffness.sums.any()
        if not anywhere(self.cells.comm, fixed.size or has_reaction):
            raise ValueError(
                "the problem is singular: with no dirichlet or robin part and no reaction, "
                "the state is not determined"
            )
        control, observation = (
            volumes if region.cells is None else volumes * region.cells
            for region in (statement.control_region, statement.observation_region)
        )
        if statement.desired_state is None:
            observation = np.zeros_like(volumes)
        measured = None if points is None else points.matrices
        unit_mass = integrals.unit_mass(statement.mesh, volumes)
        levels = [
            Level(self.cells, stiffness, volumes, unit_mass, control, observation, fixed, measured)
        ]
        for transfer in reversed(self.transfers):
            levels.insert(0, transfer.coarse_level(levels[0]))
        return levels
