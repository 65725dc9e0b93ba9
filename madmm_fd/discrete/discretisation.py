"""A model on every mesh of its hierarchy, kept up to date with the user's Constants and Functions."""
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .. import _internals
from ..fields import Field, naming_culprits
from ..model import Model
from ..parallel import anywhere
from ..watch import Watch
from . import forms, nodal
from .cells import Cells
from .kernels import Kernels
from .level import Data, Level
from .transfer import NotNestedError, Transfer


def transfers_of(hierarchy: Any, finest: Cells) -> list[Transfer]:
    """The transfers between successive meshes, coarsest first, as far down as they are regular refinements."""
    meshes = _internals.all_meshes(hierarchy) if isinstance(hierarchy, fd.HierarchyBase) else [hierarchy]
    transfers: list[Transfer] = []
    fine = finest
    for index in range(len(meshes) - 1, 0, -1):
        coarse = Cells(meshes[index - 1], finest.kernels)
        try:
            transfers.insert(0, Transfer(coarse, fine, _internals.refinement(hierarchy, index)))
        except NotNestedError:
            break
        fine = coarse
    return transfers


def _labels(hierarchy: Any, count: int) -> list[float]:
    """Each mesh's index in the user's hierarchy, which is a fraction for one that `refinements_per_level` hides."""
    if not isinstance(hierarchy, fd.HierarchyBase):
        return [0]
    labels = [len(hierarchy) - 1 - below / hierarchy.refinements_per_level for below in reversed(range(count))]
    return [int(label) if label.is_integer() else label for label in labels]


class Discretisation:
    """`levels` runs from coarse to fine, and `transfers[i]` joins levels i and i + 1.

    Only the finest mesh is integrated on; the others are its restrictions. `levels` is a new list
    whenever the operators have changed, and a level's `data` a new object whenever they or it have.
    """

    levels: list[Level]

    def __init__(self, model: Model, hierarchy: Any) -> None:
        self.model = model
        self.cells = Cells(model.mesh, Kernels(model.mesh))
        self.transfers = transfers_of(hierarchy, self.cells)
        self.labels = _labels(hierarchy, len(self.transfers) + 1)
        self._dirichlet_nodes = [self.cells.nodes_on(condition.markers) for condition in model.dirichlet]
        self._coordinates = Watch(model.mesh, [model.mesh.coordinates])
        self._kept: dict[str, tuple[Any, Any]] = {}
        self.refresh()

    @PETSc.Log.EventDecorator("ControlAssemble")
    def refresh(self) -> None:
        """Recomputes what depends on changed data, and checks it. Collective."""
        model = self.model
        self._geometry = self._coordinates.version()
        coefficients = [model.diffusion, model.reaction, *(condition.coefficient for condition in model.flux)]
        levels = self._reuse("levels", coefficients, self._levels)
        finest = levels[-1]
        loads = self._reuse("loads", [model.desired_state, model.source, *(c.value for c in model.flux)],
                            lambda: forms.loads(model))
        values = self._reuse("dirichlet", [condition.value for condition in model.dirichlet],
                             lambda: nodal.dirichlet_values(model, finest, self._dirichlet_nodes))
        bounds = self._reuse("bounds", [model.lower, model.upper], lambda: nodal.bounds(model, finest))
        self.levels = levels
        versions = [self._kept[name][0] for name in ("levels", "loads", "dirichlet", "bounds")]
        if self._kept.get("data", (None,))[0] != versions:
            finest.data = Data(loads[0], loads[1], loads[2], values, bounds[0], bounds[1], versions)
            for transfer, coarse, fine in zip(self.transfers[::-1], levels[-2::-1], levels[::-1]):
                coarse.data = transfer.coarse_data(fine, coarse)
            self._kept["data"] = versions, None

    def _reuse(self, name: str, fields: list[Field | None], compute: Callable[[], Any]) -> Any:
        versions = [self._geometry, *(field.version() for field in fields if field is not None)]
        if name not in self._kept or self._kept[name][0] != versions:
            with naming_culprits(fields):
                self._kept[name] = versions, compute()
        return self._kept[name][1]

    def _levels(self) -> list[Level]:
        model = self.model
        stiffness, volumes = forms.stiffness(model)
        fixed = np.unique(np.concatenate([np.empty(0, dtype=int), *self._dirichlet_nodes]))
        if not anywhere(self.cells.comm, fixed.size or (stiffness.sums is not None and stiffness.sums.any())):
            raise ValueError("the problem is singular: with no dirichlet or robin part and no reaction, "
                             "the state is not determined")
        control, observation = (volumes if region.cells is None else volumes * region.cells
                                for region in (model.control_region, model.observation_region))
        levels = [Level(self.cells, stiffness, volumes, forms.unit_mass(model.mesh, volumes), control, observation,
                        fixed)]
        for transfer in self.transfers[::-1]:
            levels.insert(0, transfer.coarse_level(levels[0]))
        return levels
