"""An independent discrete solution: Firedrake's assembled matrices, SciPy's LU, and active sets.

It shares no code with the package. It returns only a point that satisfies the optimality
conditions, so its start, which may be the answer under test, cannot bias it.
"""

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def _matrix(form):
    starts, columns, values = fd.assemble(form, mat_type="aij").petscmat.getValuesCSR()
    return sp.csr_matrix((values, columns, starts), shape=(len(starts) - 1,) * 2)


class Reference:
    """Takes ControlProblem's arguments, as numbers and UFL on the mesh; bounds may be nodal arrays.

    Serial.
    """

    def __init__(
        self,
        mesh,
        *,
        desired_state,
        alpha,
        lower=None,
        upper=None,
        source=0,
        diffusion=1,
        reaction=0,
        dirichlet=None,
        neumann=None,
        robin=None,
        control_region=None,
        observation_region=None,
        beta=0,
        degree=None,
    ):
        self.space = space = fd.FunctionSpace(mesh, "CG", 1)
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        self.alpha, self.beta = float(alpha), float(beta)

        def ufl(value):
            return fd.Constant(value) if np.isscalar(value) else value

        def cells(marker=None, degree=None):
            return fd.dx(marker or "everywhere", domain=mesh, degree=degree)

        def facets(marker):
            return fd.ds("everywhere" if marker == "on_boundary" else marker, domain=mesh)

        def nodal(value, absent):
            if isinstance(value, np.ndarray):
                return value
            if value is None or np.isscalar(value):
                return np.full(space.dim(), absent if value is None else float(value))
            return fd.Function(space).interpolate(value).dat.data_ro.copy()

        operator = (
            fd.inner(ufl(diffusion) * fd.grad(u), fd.grad(v)) * fd.dx
            + ufl(reaction) * u * v * fd.dx
        )
        load = ufl(source) * v * cells(degree=degree)
        for marker, value in (neumann or {}).items():
            load += ufl(value) * v * facets(marker)
        for marker, (k, value) in (robin or {}).items():
            operator += ufl(k) * u * v * facets(marker)
            load += ufl(value) * v * facets(marker)
        self.stiffness, self.mass = _matrix(operator), _matrix(u * v * cells(control_region))
        self.observed = _matrix(u * v * cells(observation_region))
        self.load = fd.assemble(load).dat.data_ro.copy()
        self.target = fd.assemble(
            ufl(desired_state) * v * cells(observation_region, degree)
        ).dat.data_ro.copy()
        self.target_squared = fd.assemble(
            ufl(desired_state) ** 2 * cells(observation_region, degree)
        )
        self.lift, self.free = np.zeros(space.dim()), np.ones(space.dim(), dtype=bool)
        for marker, value in ({"on_boundary": 0} if dirichlet is None else dirichlet).items():
            nodes = fd.DirichletBC(space, 0, marker).nodes
            self.lift[nodes], self.free[nodes] = nodal(value, 0)[nodes], False
        self.lumped = self.mass @ np.ones(space.dim())
        self.inside = self.lumped > 0
        self.lower, self.upper = (
            np.where(self.inside, nodal(bound, absent), 0)
            for bound, absent in ((lower, -np.inf), (upper, np.inf))
        )
        self._factor = splu(self.stiffness[self.free][:, self.free].tocsc())

    def state_and_adjoint(self, control):
        y, p = self.lift.copy(), np.zeros_like(self.lift)
        y[self.free] = self._factor.solve(
            (self.mass @ control + self.load - self.stiffness @ self.lift)[self.free]
        )
        p[self.free] = self._factor.solve((self.target - self.observed @ y)[self.free])
        return y, p

    def objective(self, control):
        y, _ = self.state_and_adjoint(control)
        return (
            y @ (self.observed @ y / 2 - self.target)
            + self.target_squared / 2
            + self.alpha / 2 * control @ self.mass @ control
            + self.beta * self.lumped @ np.abs(control)
        )

    def norm(self, values):
        return np.sqrt(values @ self.mass @ values)

    def _projected(self, control, p):
        """The control moved along the gradient and projected.

        The optimum is its only fixed point.
        """
        v = control + self.mass @ (p / self.alpha - control) / np.where(self.inside, self.lumped, 1)
        return np.clip(
            np.sign(v) * np.maximum(np.abs(v) - self.beta / self.alpha, 0), self.lower, self.upper
        )

    def _solve_with_pattern(self, pattern):
        moving = (
            (pattern > self.lower) & (pattern < self.upper) & ((pattern != 0) | (self.beta == 0))
        )
        control, free, root = np.where(moving, 0, pattern), self.free, np.sqrt(self.alpha)
        stiffness, mass = self.stiffness[free][:, free], self.mass
        # The unknowns are y, p/√α and √α u, so that the blocks are of one size.
        matrix = sp.bmat(
            [
                [stiffness, None, -mass[free][:, moving] / root],
                [self.observed[free][:, free] / root, stiffness, None],
                [None, -mass[moving][:, free] / root, mass[moving][:, moving] / root],
            ]
        ).tocsc()
        rhs = np.concatenate(
            [
                (mass @ control + self.load - self.stiffness @ self.lift)[free],
                (self.target - self.observed @ self.lift)[free] / root,
                -(mass @ control + self.beta / self.alpha * self.lumped * np.sign(pattern))[moving],
            ]
        )
        factor = splu(matrix)
        solution = factor.solve(rhs)
        solution += factor.solve(rhs - matrix @ solution)
        count, p = free.sum(), np.zeros_like(control)
        control[moving], p[free] = solution[2 * count :] / root, solution[count : 2 * count] * root
        return control, p

    def solve(self, start):
        pattern = np.clip(start, self.lower, self.upper)
        for _ in range(60):
            control, p = self._solve_with_pattern(pattern)
            pattern = self._projected(control, p)
            if self.norm(pattern - control) <= 1e-11 * self.norm(control):
                return control
        raise AssertionError("the reference's active sets did not settle")

    def error(self, result):
        """The relative L² distance of a result's control from the discrete answer."""
        control = result.control.dat.data_ro
        exact = self.solve(control)
        return self.norm(control - exact) / (self.norm(exact) or 1)

    def check(self, result):
        control = result.control.dat.data_ro
        assert result.converged
        assert (control >= self.lower).all() and (control <= self.upper).all()
        assert self.error(result) < 1e-5
        for ours, theirs in zip(
            (result.state, result.adjoint), self.state_and_adjoint(self.solve(control))
        ):
            assert np.abs(ours.dat.data_ro - theirs).max() <= 1e-4 * np.abs(theirs).max()
        np.testing.assert_allclose(result.objective, self.objective(control), rtol=1e-6)

    def solve_by_exchanges(self, start):
        """The answer for any α > 0, where `solve` would drown in the rounding error of p/α.

        Nodes change sets until every free one is feasible and every held one is pushed outward.
        """
        pattern, fewest = np.clip(start, self.lower, self.upper), np.inf
        for _ in range(300):
            control, p = self._solve_with_pattern(pattern)
            free = (
                (pattern > self.lower)
                & (pattern < self.upper)
                & ((pattern != 0) | (self.beta == 0))
            )
            push = self.mass @ (p - self.alpha * control)
            noise = 1e-13 * (self.mass @ (np.abs(p) + self.alpha * np.abs(control)))
            cost = self.beta * self.lumped
            rises = (
                ~free & (control < self.upper) & (push - np.where(control < 0, -cost, cost) > noise)
            )
            falls = (
                ~free
                & (control > self.lower)
                & (push - np.where(control > 0, cost, -cost) < -noise)
            )
            held = np.clip(control, self.lower, self.upper)
            if self.beta:
                held[held * pattern < 0] = 0
            strays = np.abs(held - control) > 1e-10 * np.abs(control).max()
            wrong = np.flatnonzero(rises | falls | strays)
            if not wrong.size:
                return control
            # Changing all at once can cycle, and changing the last one cannot.
            chosen, fewest = (wrong, wrong.size) if wrong.size < fewest else (wrong[-1:], fewest)
            toward = np.where(rises, np.inf, np.where(falls, -np.inf, held))
            pattern[chosen] = np.nextafter(held, toward)[chosen]
        raise AssertionError("the reference's exchanges did not settle")

    def duality_gap(self, control):
        """How far the objective's tangent plane at a control falls within the bounds, if α = 0."""
        slope, cost = -self.mass @ self.state_and_adjoint(control)[1], self.beta * self.lumped
        corners = (self.lower, self.upper, np.clip(0, self.lower, self.upper))
        lowest = np.min([slope * corner + cost * np.abs(corner) for corner in corners], axis=0)
        return (slope * control + cost * np.abs(control) - lowest).sum()
