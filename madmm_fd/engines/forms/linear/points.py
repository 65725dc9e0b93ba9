"""The points about which coarser meshes are linearised, for multigrid and for models."""

from collections.abc import Callable

from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.engines.forms.system.trajectory import Trajectory


class CoarsePoints:
    """A mesh's own last iterate, or else that of a finer mesh, coarsened."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._known: dict[int, Callable[[], Trajectory]] = {}
        # The last point that was coarsened onto each mesh.
        self._coarsened: dict[int, Point] = {}

    def record(self, index: int, present: Callable[[], Trajectory]) -> None:
        if not self._discretisation.structure.is_quadratic:
            self._known[index] = present

    def forget_below(self, index: int) -> None:
        self._known = {own: known for own, known in self._known.items() if own >= index}
        self._coarsened = {}

    def in_link(self, index: int, link: int) -> Point:
        discretisation = self._discretisation
        if discretisation.structure.is_quadratic:
            return discretisation.chains[index].step.rest(link)
        if index in self._known:
            return self._known[index]()[link]
        if index not in self._coarsened or self._coarsened[index].index != link:
            fine, transfer = self.in_link(index + 1, link), discretisation.transfers[index]
            self._coarsened[index] = transfer.coarse_point(fine, discretisation.injector)
        return self._coarsened[index]

    def on(self, index: int) -> Iterate:
        """A new iterate, for a mesh whose states fit in memory."""
        chain = self._discretisation.chains[index]
        iterate = chain.rest()
        for link in range(0 if self._discretisation.structure.is_quadratic else chain.links):
            point = self.in_link(index, link)
            chain.controls.put(iterate.z, link, point.control)
            chain.rows(iterate.y)[link], chain.rows(iterate.p)[link] = point.state, point.adjoint
            chain.constraints.put(iterate.prices, link, point.prices)
        return iterate
