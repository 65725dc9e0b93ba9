"""What the methods share: their interface, and the three steps of ADMM."""
from abc import ABC, abstractmethod
from typing import Literal, Protocol

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.iterate import Iterate
from ..linear.krylov import StateAdjointSolver
from ..parallel import total
from ..stage import Stage
from ..stopping import Distance, distance


class LinearSolver(Protocol):
    @property
    def iterations(self) -> int: ...

    def view(self, viewer: PETSc.Viewer) -> None: ...


class Method(ABC):
    """An iteration on one mesh."""

    phase = name = "admm"
    #: Whether `distance` needs no check of the linear solves.
    solves_exactly = False
    #: What happens on the coarser meshes: they are solved, given one iteration each, or skipped.
    coarse_meshes: Literal["solve", "step", "skip"] = "skip"
    linear: LinearSolver

    def __init__(self, stage: Stage) -> None:
        self.stage, self.level = stage, stage.level

    @abstractmethod
    def step(self, iterate: Iterate, count: int) -> float:
        """Does iteration `count` (from 1, over all meshes) in place, and estimates its linear solve's error in u."""

    def distance(self, iterate: Iterate, linear: float) -> Distance:
        """How far the iterate is from the answer, given what `step` returned."""
        return distance(self.stage, iterate, linear)

    def adopt(self, iterate: Iterate) -> None:  # noqa: B027
        """Takes up an iterate whose u, y and p were corrected outside a step."""

    def dual(self, iterate: Iterate) -> np.ndarray:
        """The multiplier as a dual vector, M λ."""
        return self.level.mass(iterate.multiplier)

    def parameters(self) -> dict[str, float]:
        return {}


class Splitting(Method):
    """ADMM in the L² inner product, by default with the paper's parameters. Subclasses choose the z-step."""

    default_tau, default_relaxation = 1.618, 1.0

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        settings = stage.settings
        self.sigma = settings.sigma or self.default_sigma()
        # Step length and relaxation replace each other.
        self.tau = settings.tau or (self.default_tau if settings.relaxation in (None, 1) else 1.0)
        self.relaxation = settings.relaxation or (self.default_relaxation if self.tau == 1 else 1.0)
        self.gamma = stage.alpha + self.sigma
        self.linear: StateAdjointSolver = stage.linear(False)
        self.couple()

    def default_sigma(self) -> float:
        return 0.1 * self.stage.alpha

    def couple(self) -> None:
        self.linear.couple(self.gamma)

    def parameters(self) -> dict[str, float]:
        return {"sigma": self.sigma, "tau": self.tau, "relaxation": self.relaxation}

    def step(self, iterate: Iterate, count: int) -> float:
        combine, u, z, multiplier = self.level.kernels.combine, iterate.u, iterate.z, iterate.multiplier
        self.follow_adjoint(iterate)
        correction = self.linear.solve(iterate, below=self.summable_error(iterate, count))
        correction.add_to(iterate)
        unfinished = 0.1 * self.stage.effect_on_control(correction)
        # The correction is spent, so its arrays serve as scratch space.
        relaxed = combine(correction.u, (self.relaxation, u), (1 - self.relaxation, z))
        self.z_step(combine(correction.y, (1, relaxed), (1 / self.sigma, self.push(iterate))), z)
        combine(multiplier, (1, multiplier), (self.tau * self.sigma, relaxed), (-self.tau * self.sigma, z))
        return unfinished

    def follow_adjoint(self, iterate: Iterate) -> None:
        """Sets the u that minimises the augmented Lagrangian, were the adjoint to stay as it is."""
        self.level.kernels.combine(iterate.u, (1 / self.gamma, iterate.p), (-1 / self.gamma, iterate.multiplier),
                                   (self.sigma / self.gamma, iterate.z))
        iterate.u[self.level.uncontrolled] = 0

    def push(self, iterate: Iterate) -> np.ndarray:
        """The multiplier as the z-step's inner product sees it."""
        return iterate.multiplier

    def summable_error(self, iterate: Iterate, count: int) -> float | None:
        """ξ_k, the residual that a u-step may leave: 1/k² times a thousandth of the right-hand side."""
        level, data = self.level, self.level.data
        load = data.load + level.lumped * iterate.u
        return 1e-3 * np.sqrt(total(level.comm, load @ load + data.target @ data.target / self.gamma)) / count**2

    @abstractmethod
    def z_step(self, values: np.ndarray, z: np.ndarray) -> None:
        """Sets z to the projection of values = u + λ/σ."""
