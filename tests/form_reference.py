"""An independent check of problems in forms: dense matrices, NumPy's solvers and active sets.

It shares no code with the package, and uses no adjoint. Serial, for small meshes.
"""

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from scipy.optimize import nnls
from scipy.sparse.linalg import splu


def flat(function):
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])


def fill(function, values):
    start = 0
    for part in function.subfunctions:
        size = part.dat.data_ro.size
        part.dat.data[...] = values[start : start + size].reshape(part.dat.data_ro.shape)
        start += size


def listed(value, count=1):
    return list(value) if isinstance(value, list) else [value] * count


def is_real(function):
    return function.ufl_element().family() == "Real"


def sparse(form):
    matrix = fd.assemble(form, mat_type="aij").petscmat
    return sp.csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


class FormReference:
    """Takes VariationalControlProblem's arguments. Bounds are numbers or UFL."""

    def __init__(
        self,
        F,
        J,
        state,
        control,
        *,
        bcs=(),
        alpha=0,
        beta=0,
        lower=None,
        upper=None,
        control_measure=fd.dx,
        measurements=None,
        nullspace=None,
        state_lower=None,
        state_upper=None,
    ):
        self.F, self.J, self.state, self.controls = F, J, state, listed(control)
        self.bcs, self.space = listed(bcs or []), state.function_space()
        count = len(self.controls)
        masses = [self._mass(*pair) for pair in zip(self.controls, listed(control_measure, count))]
        sizes = [mass.shape[0] for mass in masses]
        self.ends = np.cumsum([0, *sizes])
        self.mass = sp.block_diag(masses).toarray()
        self.acts = self.mass.diagonal() > 1e-20
        self.alpha, self.costs = (
            np.repeat([float(x) for x in listed(weight, count)], sizes) for weight in (alpha, beta)
        )
        self.costs = self.costs * self.mass.sum(axis=1)
        self.lower, self.upper = (
            self.acts_only(
                np.concatenate(list(map(nodal, self.controls, listed(b, count), [no] * count)))
            )
            for b, no in ((lower, -np.inf), (upper, np.inf))
        )
        self.state_lower, self.state_upper = (
            np.concatenate(
                [nodal(*own, no) for own in zip(state.subfunctions, listed(b, len(self.space)))]
            )
            for b, no in ((state_lower, -np.inf), (state_upper, np.inf))
        )
        marks = fd.Function(self.space)
        for bc in self.bcs:
            bc.set(marks, 1)
        self.free = flat(marks) == 0
        self.null = np.zeros((self.free.sum(), 0))
        if nullspace is not None:  # Constants in the last part.
            marks.zero().subfunctions[-1].assign(1)
            self.null = flat(marks)[self.free, None]
        self.sensors, self.measured, self.weights = self._sensors(measurements)

    def acts_only(self, values):
        return np.where(self.acts, values, 0.0)

    def _mass(self, control, measure):
        space = control.function_space()
        if is_real(control):
            return sp.identity(control.dat.data_ro.size)
        product = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
        return sparse((fd.avg(product) if measure == fd.dS else product) * measure)

    def _sensors(self, measurements):
        if measurements is None:
            return np.zeros((0, self.space.dim())), np.zeros(0), np.zeros(0)
        points, values, *weights = measurements
        evaluator = fd.PointEvaluator(self.space.mesh().unique(), np.asarray(points))
        basis, rows = fd.Function(self.space), []
        for unit in np.eye(self.space.dim())[: self.state.subfunctions[0].dat.data_ro.size]:
            fill(basis, unit)
            rows.append(evaluator.evaluate(basis.subfunctions[0]).ravel())
        matrix = np.zeros((len(rows[0]), self.space.dim()))
        matrix[:, : len(rows)] = np.array(rows).T
        each = np.ones(len(points)) * (weights[0] if weights else 1)
        return matrix, np.ravel(values), np.repeat(each, len(matrix) // len(points))

    def _set(self, u):
        for control, start, end in zip(self.controls, self.ends, self.ends[1:]):
            fill(control, u[start:end])

    def _boundary(self):
        values = fd.Function(self.space)
        for bc in self.bcs:
            bc.apply(values)
        return flat(values)

    def _solver(self):
        matrix = sparse(fd.derivative(self.F, self.state))
        inner = matrix[self.free][:, self.free]
        size = abs(inner).max()
        whole = sp.bmat([[inner, size * self.null], [size * self.null.T, None]]).tocsc()
        factors = splu(whole if self.null.size else inner.tocsc())

        def solve(rhs):
            padded = np.concatenate(
                [rhs[self.free], np.zeros((self.null.shape[1], *rhs.shape[1:]))]
            )
            change = np.zeros(rhs.shape)
            change[self.free] = factors.solve(padded)[: self.free.sum()]
            return change

        return matrix, solve

    def solve_state(self, u):
        """By Newton's method, from the state's present values."""
        self._set(u)
        y = np.where(self.free, flat(self.state), self._boundary())
        for _ in range(30):
            fill(self.state, y)
            change = self._solver()[1](flat(fd.assemble(self.F)))
            y = y - change
            if np.abs(change).max() <= 1e-10 * np.abs(y).max():
                fill(self.state, y)
                return y
        raise AssertionError("the reference's state did not converge")

    def _by_control(self, form, u):
        """The derivative of a form of rank 0 or 1, as a row or a matrix."""
        rows, columns = max(self.space.dim() * len(form.arguments()), 1), []
        for control, start, end in zip(self.controls, self.ends, self.ends[1:]):
            if control not in form.coefficients():
                columns.append(np.zeros((rows, end - start)))
            elif is_real(control):
                columns.append(
                    self._differences(lambda: self._assembled(form), u, range(start, end))
                )
            elif form.arguments():
                columns.append(sparse(fd.derivative(form, control)).toarray())
            else:
                columns.append(flat(fd.assemble(fd.derivative(form, control)))[None])
        return np.hstack(columns)

    def _assembled(self, form):
        return flat(fd.assemble(form)) if form.arguments() else np.array([fd.assemble(form)])

    def _differences(self, compute, u, indices):
        """Central, of fourth order."""
        columns = []
        for index in indices:
            step, values = 1e-3 * (np.abs(u).max() or 1), []
            for multiple in (-2, -1, 1, 2):
                self._set(u + multiple * step * (np.arange(u.size) == index))
                values.append(compute())
            columns.append((values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step))
        self._set(u)
        return np.array(columns).T

    def sensitivity(self, u):
        """dy/du, column by column."""
        lifting = np.zeros((self.space.dim(), u.size))
        before = self._boundary()
        self._set(u + 1 + np.abs(u))
        if not np.array_equal(before, self._boundary()):
            lifting[:, self.acts] = self._differences(self._boundary, u, np.flatnonzero(self.acts))
        self._set(u)
        matrix, solve = self._solver()
        return lifting - solve(self._by_control(self.F, u) + matrix @ lifting)

    def objective(self, u):
        y = self.solve_state(u)
        value = 0 if self.J is None else fd.assemble(self.J)
        value += self.weights @ (self.sensors @ y - self.measured) ** 2 / 2
        return value + (self.alpha * u) @ self.mass @ u / 2 + self.costs @ np.abs(u)

    def linearised(self, u):
        """The state, its sensitivity, the gradient, and the Hessian of Gauss and Newton."""
        y = self.solve_state(u)
        S = self.sensitivity(u)
        observed, hessian = self.sensors @ S, self.alpha[:, None] * self.mass
        gradient = hessian @ u + observed.T @ (self.weights * (self.sensors @ y - self.measured))
        hessian = hessian + observed.T @ (self.weights[:, None] * observed)
        if self.J is None:
            return y, S, gradient, hessian
        gradient += self._by_control(self.J, u)[0]
        if self.state in self.J.coefficients():
            slope = ufl.algorithms.expand_derivatives(fd.derivative(self.J, self.state))
            gradient += S.T @ flat(fd.assemble(slope))
            mixed = S.T @ self._by_control(slope, u)
            hessian += mixed + mixed.T
            if self.state in slope.coefficients():
                hessian += S.T @ (sparse(fd.derivative(slope, self.state)) @ S)
        for control, start, end in zip(self.controls, self.ends, self.ends[1:]):
            own = slice(start, end)
            if control in self.J.coefficients() and not is_real(control):
                second = fd.derivative(fd.derivative(self.J, control), control)
                if not ufl.algorithms.expand_derivatives(second).empty():
                    hessian[own, own] += sparse(second).toarray()
        return y, S, gradient, hessian

    def solve(self, start, most=60):
        """The minimiser near a start. Only a point that is optimal is returned."""
        u, last, relaxation = np.clip(start, self.lower, self.upper), None, 1.0
        for _ in range(most):
            step = self._minimise(u, *self.linearised(u)) - u
            if self.norm(step) <= 2e-8 * self.norm(u + step):
                return u + step
            if last is not None:  # Aitken's relaxation, since a large misfit slows Gauss-Newton.
                change = step - last
                relaxation *= -(last @ self.mass @ change) / self.norm(change) ** 2
            u, last = np.clip(u + relaxation * step, self.lower, self.upper), step
        raise AssertionError("the reference did not converge")

    def _minimise(self, u, y, S, gradient, hessian):
        if np.isfinite(self.state_lower).any() or np.isfinite(self.state_upper).any():
            return self._with_state_bounds(u, y, S, gradient, hessian)
        z, signs = u.copy(), np.sign(u)
        free = (z > self.lower) & (z < self.upper) & ((z != 0) | (self.costs == 0))
        for _ in range(2000):  # A primal active set method, one change at a time.
            force = gradient + hessian @ (z - u)
            step = np.zeros(z.size)
            step[free] = -np.linalg.solve(
                hessian[np.ix_(free, free)], (force + self.costs * signs)[free]
            )
            low = np.where((signs > 0) & (self.costs > 0), np.maximum(self.lower, 0), self.lower)
            high = np.where((signs < 0) & (self.costs > 0), np.minimum(self.upper, 0), self.upper)
            limit = np.where(step > 0, high, low)
            room = np.where(step != 0, (limit - z) / np.where(step != 0, step, 1), np.inf)
            if room.min() < 1:
                blocked = room.argmin()
                z += room.min() * step
                z[blocked], free[blocked] = limit[blocked], False
                continue
            z += step
            force = gradient + hessian @ (z - u)
            rise = np.where(z < self.upper, -force - np.where(z < 0, -self.costs, self.costs), 0)
            fall = np.where(z > self.lower, force + np.where(z > 0, self.costs, -self.costs), 0)
            gain = (
                np.maximum(rise, fall)
                * ~free
                / np.sqrt(np.where(self.acts, abs(hessian.diagonal()), 1))
            )
            if gain.max() <= 1e-11 * np.sqrt(abs(z @ hessian @ z)):
                return z
            chosen = gain.argmax()
            free[chosen] = True
            signs[chosen] = np.sign(z[chosen]) or np.sign(rise[chosen] - fall[chosen])
        raise AssertionError("the reference's active sets did not settle")

    def _with_state_bounds(self, u, y, S, gradient, hessian):
        """Lawson and Hanson's reduction of a quadratic program to non-negative least squares."""
        assert not self.costs.any()
        acts, identity = self.acts, np.eye(u.size)
        rows = np.vstack([identity, -identity, S, -S])[:, acts]
        floors = np.concatenate(
            [self.lower - u, u - self.upper, self.state_lower - y, y - self.state_upper]
        )
        inverse_root = np.linalg.inv(np.linalg.cholesky(hessian[np.ix_(acts, acts)])).T
        newton = -inverse_root @ (inverse_root.T @ gradient[acts])
        kept = np.isfinite(floors) & rows.any(axis=1)
        G, h = rows[kept] @ inverse_root, floors[kept] - rows[kept] @ newton
        norms = np.linalg.norm(G, axis=1)
        G, h = G / norms[:, None], h / norms
        size = max(h.max(), 1e-300)
        stacked = np.vstack([G.T, np.maximum(h / size, -1e6)])
        unit = np.eye(len(stacked))[-1]
        residual = stacked @ nnls(stacked, unit, maxiter=100 * len(h))[0] - unit
        better = u.copy()
        better[acts] += newton - size * inverse_root @ residual[:-1] / residual[-1]
        return better

    def norm(self, values, own=slice(None)):
        return np.sqrt(values[own] @ self.mass[own, own] @ values[own])

    def check(self, result, tolerance=1e-5):
        """Leaves the state and the controls as they were."""
        kept = [(f, flat(f)) for f in (self.state, *self.controls)]
        try:
            fill(self.state, flat(result.state))
            self._check(result, tolerance)
        finally:
            for function, values in kept:
                fill(function, values)

    def _check(self, result, tolerance):
        ours = np.concatenate([flat(control) for control in listed(result.control)])
        assert result.converged
        assert (ours >= self.lower).all() and (ours <= self.upper).all()
        exact = self.solve(ours)
        for own in map(slice, self.ends, self.ends[1:]):
            assert self.norm(ours - exact, own) <= tolerance * self.norm(exact, own)
        np.testing.assert_allclose(result.objective, self.objective(ours), rtol=1e-6)
        state = flat(self.state)
        assert np.abs(flat(result.state) - state).max() <= 1e-5 * np.abs(state).max()


def nodal(function, bound, absent):
    size = function.dat.data_ro.size
    if bound is None or np.isscalar(bound) or isinstance(bound, tuple):
        return np.resize(absent if bound is None else bound, size).astype(float)
    if is_real(function):
        return np.resize(bound.values(), size)
    if bound.ufl_shape != function.ufl_shape:
        bound = fd.as_vector([bound] * len(function))
    return flat(
        fd.Function(
            fd.FunctionSpace(function.function_space().mesh(), function.ufl_element())
        ).interpolate(bound)
    )
