"""Figures that every rank can use, while only rank 0 draws."""

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from mpi4py import MPI


class OtherRanksFigure(Figure):
    """Lets every rank call savefig while only rank 0 writes."""

    def savefig(self, *args: object, **kwargs: object) -> None:
        """Rank 0 has the picture."""


def new_figure(comm: MPI.Comm, width: float, height: float) -> Figure:
    if comm.rank:
        return OtherRanksFigure()
    return plt.figure(figsize=(width, height), layout="constrained", dpi=120)
