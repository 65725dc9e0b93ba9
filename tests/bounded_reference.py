"""An independent answer with bounds on the state: dense matrices, and SciPy's NNLS.

The problem is one of least distance, which Lawson and Hanson solve by non-negative least squares.
"""

import firedrake as fd
import numpy as np
from observed_reference import MeasuredReference
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.sparse.linalg import splu


def least_quadratic(hessian, force, rows, limits):
    """Minimises ½ uᵀ hessian u − forceᵀ u where rows u ≤ limits."""
    factor = cholesky(hessian, lower=True)
    centre = solve_triangular(factor, force, lower=True)
    rows = solve_triangular(factor, rows.T, lower=True).T
    lengths = np.linalg.norm(rows, axis=1)
    rows, limits = rows[lengths > 0] / lengths[lengths > 0, None], (limits / lengths)[lengths > 0]
    excess = rows @ centre - limits
    point = centre
    if excess.max(initial=0) > 0:
        matrix = np.vstack([-rows.T, excess / excess.max()])
        weights = nnls(matrix, np.eye(len(matrix))[-1], maxiter=100 * len(rows))[0]
        # The shortest step onto the active constraints, which is more accurate than NNLS's own.
        point = centre - np.linalg.lstsq(rows[weights > 0], excess[weights > 0], rcond=1e-14)[0]
    return solve_triangular(factor.T, point)


class BoundedReference(MeasuredReference):
    def __init__(self, mesh, *, state_lower=None, state_upper=None, **arguments):
        super().__init__(mesh, **arguments)
        self.state_lower, self.state_upper = (
            self._nodal(absent if bound is None else bound)
            for bound, absent in ((state_lower, -np.inf), (state_upper, np.inf))
        )
        self._solve = splu(self.stiffness[self.free][:, self.free].tocsc()).solve

    def _nodal(self, bound):
        if isinstance(bound, fd.Function):
            return bound.dat.data_ro.copy()
        return np.full(self.free.size, float(bound))

    def answer(self, start):
        """With an L¹ cost it goes from orthant to orthant, starting from that of `start`."""
        inside, free = self.inside, self.free
        response = np.zeros((free.size, inside.sum()))
        response[free] = self._solve(self.mass[free][:, inside].toarray())
        offset = self.state_and_adjoint(0 * self.lumped)[0]
        hessian = response.T @ (self.observed @ response)
        hessian += self.alpha * self.mass[inside][:, inside].toarray()
        force = response.T @ (self.target - self.observed @ offset)
        identity, costs = np.eye(inside.sum()), self.beta * self.lumped[inside]
        rows = np.vstack([response[free], -response[free], identity, -identity])
        room = [(self.state_upper - offset)[free], (offset - self.state_lower)[free]]
        lower, upper = self.lower[inside], self.upper[inside]

        def solved(force, lower, upper):
            limits = np.concatenate([*room, upper, -lower])
            kept, control = np.isfinite(limits), 0 * self.lumped
            control[inside] = least_quadratic(hessian, force, rows[kept], limits[kept])
            return control

        if not self.beta:
            return solved(force, lower, upper)
        control, signs = start, np.where(start[inside] < 0, -1, 1)
        random = np.random.default_rng(0)
        for flips in (0, 1, 0.5, 1, 0.5, 1):
            is_zero = np.abs(control[inside]) <= 1e-9 * np.abs(control).max()
            signs = np.where(is_zero & (random.random(signs.size) < flips), -signs, signs)
            signs = np.where(lower >= 0, 1, np.where(upper <= 0, -1, signs))
            low = np.where(signs > 0, np.maximum(lower, 0), lower)
            high = np.where(signs < 0, np.minimum(upper, 0), upper)
            control = solved(force - costs * signs, low, high)
        return control

    def solved(self, load):
        """K⁻¹ load."""
        solution = np.zeros_like(load)
        solution[self.free] = self._solve(load[self.free])
        return solution

    def adjoint(self, state, multiplier):
        return self.solved(self.target - self.observed @ state - multiplier)

    def check_feasible(self, result):
        """Returns the control's own state."""
        control, multiplier = result.control.dat.data_ro, result.state_multiplier.dat.data_ro
        assert result.converged
        assert (control >= self.lower).all() and (control <= self.upper).all()
        state = self.state_and_adjoint(control)[0]
        allowed = 1e-5 * np.abs(state).max() + 1e-14
        assert np.abs(result.state.dat.data_ro - state).max() <= 10 * allowed
        outside = np.maximum(self.state_lower - state, state - self.state_upper).max()
        assert outside <= allowed, f"the state is outside by {outside / allowed:.1e} tolerances"
        # The multiplier lives where a bound is active, and has that bound's sign.
        slack = np.where(multiplier > 0, self.state_upper - state, state - self.state_lower)
        on = multiplier != 0
        assert np.abs(multiplier[on]) @ slack[on] <= 10 * allowed * np.abs(multiplier).sum()
        return state

    def check(self, result):
        """Returns the control's relative error."""
        state, control = self.check_feasible(result), result.control.dat.data_ro
        exact = self.answer(control)
        error = self.norm(control - exact) / (self.norm(exact) or 1)
        assert error < 1e-4, f"the error is {error:.1e}"
        objective = self.objective(control)
        assert abs(result.objective - objective) <= 1e-5 * objective + 1e-10 * self.target_squared
        adjoint = self.adjoint(result.state.dat.data_ro, result.state_multiplier.dat.data_ro)
        scale = np.abs([adjoint, self.adjoint(state, 0)]).max()
        assert np.abs(result.adjoint.dat.data_ro - adjoint).max() <= 1e-4 * scale
        return error

    def gap(self, result):
        """For α = 0: how far the objective is above a minimum of the Lagrangian's tangent plane."""
        self.check_feasible(result)
        control, multiplier = result.control.dat.data_ro, result.state_multiplier.dat.data_ro
        state = result.state.dat.data_ro
        slope, cost = -self.mass @ self.adjoint(state, multiplier), self.beta * self.lumped
        corners = (self.lower, self.upper, np.clip(0, self.lower, self.upper))
        lowest = np.min([slope * corner + cost * np.abs(corner) for corner in corners], axis=0)
        on = multiplier != 0
        bound = np.where(multiplier > 0, self.state_upper, self.state_lower)
        slackness = multiplier[on] @ (bound - state)[on]
        return (slope * control + cost * np.abs(control) - lowest).sum() + slackness
