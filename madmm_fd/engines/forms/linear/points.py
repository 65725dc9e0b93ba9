"""The points about which coarser meshes are linearised, for multigrid and for models."""

from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms.discretisation import Discretisation


class CoarsePoints:
    """A mesh's own last iterate, or else that of a finer mesh, coarsened."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._known: dict[int, Iterate] = {}

    def record(self, index: int, iterate: Iterate) -> None:
        if not self._discretisation.structure.is_quadratic:
            self._known[index] = iterate

    def forget_below(self, index: int) -> None:
        self._known = {own: point for own, point in self._known.items() if own >= index}

    def on(self, index: int) -> Iterate:
        discretisation = self._discretisation
        if discretisation.structure.is_quadratic:
            return discretisation.chains[index].rest()
        if index not in self._known:
            transfer, fine = discretisation.transfers[index], self.on(index + 1)
            z = transfer.coarse_control(fine.z)
            y, p = (transfer.injected(own, discretisation.injector) for own in (fine.y, fine.p))
            self._known[index] = Iterate(z, 0 * z, y, p)
        return self._known[index]
