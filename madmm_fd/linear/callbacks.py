"""How PETSc calls our Python objects, so that all of it can be freed."""

import weakref
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts


class MatrixContext:
    """Stands between a matrix-free Mat and the object that does its work, which it does not own.

    On several ranks PETSc destroys a dropped Mat later, in `garbage_cleanup`, and loses for good
    any PETSc object that Python drops during that call. So nothing that PETSc holds may be the
    last to hold a Level or a mesh: whoever uses the Mat must keep its worker alive.
    """

    def __init__(self, worker: object) -> None:
        self.worker = weakref.ref(worker)
        for name in ("mult", "multAdd", "multTranspose", "getDiagonal", "view"):
            if hasattr(worker, name):
                setattr(self, name, _guarded(self.worker, name))


def _guarded(worker: Callable[[], object], name: str) -> Callable[..., None]:
    def call(*arguments: PETSc.Object) -> None:
        with interrupts.caught():
            getattr(worker(), name)(*arguments)
        if name == "mult" and interrupts.is_pending():
            # The KSP's next norm takes this to every rank, and it ends in good order.
            arguments[-1].array_w[:] = np.nan

    return call
