"""The unknowns of an iteration on one mesh, and a correction to them."""

from dataclasses import dataclass, field

from madmm_fd.base.types import Vector


@dataclass(eq=False)
class Iterate:
    """The feasible control z, the multiplier λ, the state y and the adjoint p.

    y and p belong to the control u, which need not keep the bounds. At the answer u = z.
    Methods change these arrays in place.
    """

    z: Vector
    multiplier: Vector
    y: Vector
    p: Vector
    #: The multipliers of the constraints' rows, if there are any.
    prices: Vector | None = None
    u: Vector = field(init=False)

    def __post_init__(self) -> None:
        self.u = self.z.copy()

    @property
    def carried(self) -> list[Vector]:
        """What one step hands to the next, and one mesh to the next."""
        always = [self.z, self.multiplier, self.y, self.p]
        return always if self.prices is None else [*always, self.prices]

    def copy(self) -> "Iterate":
        """A copy with u = z."""
        return Iterate(*(values.copy() for values in self.carried))

    def assign(self, other: "Iterate") -> None:
        """Takes the other's control, state and adjoint."""
        self.z[:], self.y[:], self.p[:] = other.z, other.y, other.p


@dataclass
class Correction:
    """What to add to u, y and p. The solver that made it may overwrite it in its next solve."""

    u: Vector
    y: Vector
    p: Vector
    converged: bool

    def add_to(self, iterate: Iterate, length: float = 1.0) -> None:
        for values, change in ((iterate.u, self.u), (iterate.y, self.y), (iterate.p, self.p)):
            values += change if length == 1 else length * change


class LinearSolveError(Exception):
    """A KSP or its preconditioner failed."""
