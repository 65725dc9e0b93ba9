"""An independent check of problems with constraints, steady or over time: dense sequential
quadratic programming, by non-negative least squares. It uses no adjoint."""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import ufl
from form_reference import fill, flat, is_real, listed, sparse
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from time_reference import TimeReference, slope
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type


@dataclass
class Rows:
    """Values, their limits and their derivatives by the controls."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    slopes: np.ndarray
    #: Each takes the rows' prices, and gives a part of the priced second derivative.
    curvatures: list

    def add(self, other):
        self.values, self.slopes = self.values + other.values, self.slopes + other.slopes
        self.curvatures += other.curvatures


def leaves(nested):
    if isinstance(nested, list):
        return [leaf for item in nested for leaf in leaves(item)]
    return [nested]


def numbers(nested):
    return np.hstack([own if np.isscalar(own) else flat(own) for own in leaves(nested)])


def parts_of(function):
    return list(function.subfunctions) if len(function.subfunctions) > 1 else [function]


def taken_apart(formula):
    """With the parts of mixed Functions in their place."""
    entries = {
        whole: fd.as_vector(
            [own[i] if i else own for own in parts_of(whole) for i in np.ndindex(own.ufl_shape)]
        )
        for whole in extract_coefficients(formula)
        if len(whole.subfunctions) > 1
    }
    return expand_derivatives(ufl.replace(formula, entries))


def shaped(space, shape):
    if not shape:
        return space
    return fd.TensorFunctionSpace(space.mesh(), space.ufl_element(), shape=shape)


@cache
def evaluation(source, nodes, is_gradient):
    """From a space's coefficients to values, with the axes component, node and coefficient."""
    if source.ufl_element().family() == "Real":
        return np.repeat(np.eye(source.value_size)[:, None], nodes.dim(), axis=1)
    trial = fd.grad(fd.TrialFunction(source)) if is_gradient else fd.TrialFunction(source)
    matrix = sparse(fd.interpolate(trial, shaped(nodes, trial.ufl_shape))).toarray()
    return matrix.reshape(nodes.dim(), -1, source.dim()).swapaxes(0, 1)


def nodes_for(formula, unknowns):
    """The unknowns' nodes; or those of each cell, if the formula jumps."""
    mesh, inside = unknowns[0].function_space().mesh(), extract_coefficients(formula)
    degree = max([own.ufl_element().embedded_subdegree for own in unknowns] + [1])
    fields = [own for own in inside if not is_real(own)]
    has_gradient = bool(extract_type(formula, ufl.classes.Grad))
    if not has_gradient and all(own.ufl_element() in ufl.H1 for own in fields):
        return fd.FunctionSpace(mesh, "CG", degree)
    if not mesh.ufl_cell().is_simplex:
        return fd.FunctionSpace(mesh, "DQ", degree, variant="equispaced")
    if ufl.algorithms.estimate_total_polynomial_degree(formula) == 0:
        return fd.FunctionSpace(mesh, "DG", 0)
    return fd.FunctionSpace(mesh, "DG", degree, variant="equispaced")


class Formula:
    """At each node it is a function of a few numbers: the unknowns' values and gradients there.
    Shifting one of those at all nodes at once gives its derivatives by differences."""

    def __init__(self, what, states, controls):
        formula = taken_apart(what)
        states, controls = (
            [own for f in group for own in parts_of(f) if own in extract_coefficients(formula)]
            for group in (states, controls)
        )
        self.nodes = nodes_for(formula, states or controls)
        self.values = fd.Function(shaped(self.nodes, formula.ufl_shape))
        gradients = extract_type(formula, ufl.classes.Grad)
        self.atoms = [(own, False) for own in states + controls]
        self.atoms += [(own, True) for own in states + controls if fd.grad(own) in gradients]
        terms = [fd.grad(own) if is_gradient else own for own, is_gradient in self.atoms]
        self.shifts = [fd.Constant(np.zeros(term.ufl_shape)) for term in terms]
        self.formula = ufl.replace(formula, {t: t + s for t, s in zip(terms, self.shifts)})

    def limit(self, limit, absent):
        if limit is None or np.isscalar(limit) or isinstance(limit, tuple):
            limits = [absent if own is None else own for own in np.ravel(limit)]
            return np.resize(limits, flat(self.values).size).astype(float)
        return flat(self.values.interpolate(limit))

    def at(self, shift):
        ends = np.cumsum([own.values().size for own in self.shifts])
        for constant, own in zip(self.shifts, np.split(shift, ends)):
            constant.assign(own.reshape(constant.ufl_shape))
        return flat(self.values.interpolate(self.formula))

    def linearised(self, moves, u):
        motions, sizes = [], []
        for function, is_gradient in self.atoms:
            matrices = evaluation(function.function_space(), self.nodes, is_gradient)
            motions += [
                np.repeat(own @ moves[function], self.values.function_space().value_size, axis=0)
                for own in matrices
            ]
            sizes += [np.abs(matrices @ flat(function)).max() or 1] * len(matrices)
        units = np.diag(sizes)
        first = [(self.at(1e-5 * e) - self.at(-1e-5 * e)) / (2e-5 * e.sum()) for e in units]
        values, shifted = self.at(0 * units[0]), [self.at(1e-4 * e) for e in units]
        second = {}
        for i, j in zip(*np.triu_indices(len(units))):
            change = self.at(1e-4 * (units[i] + units[j])) - shifted[i] - shifted[j] + values
            if np.abs(change).max() > 1e-13 * np.abs(values).max():
                second[i, j] = change / (1e-8 * sizes[i] * sizes[j] * (1 + (i == j)))

        def curvature(prices):
            on = prices != 0
            half = np.zeros((u.size, u.size))
            for (i, j), own in second.items():
                half += motions[i][on].T * (prices * own)[on] @ motions[j][on]
            return half + half.T

        return values, sum(d[:, None] * m for d, m in zip(first, motions)), curvature


class Integral:
    def __init__(self, form, step, states):
        self.form, self.step, self.states = form, step, states

    def limit(self, limit, absent):
        return np.array([absent if limit is None else float(limit)])

    def linearised(self, moves, u):
        own = np.concatenate([flat(control) for control in self.step.controls])
        by_controls = np.vstack([moves[control] for control in self.step.controls])
        row, second = self.step._by_control(self.form, own) @ by_controls, 0
        fields = [f for f in self.states + self.step.controls if not is_real(f)]
        for function in fields:
            if (first := slope(self.form, function)) is not None and function in self.states:
                row = row + flat(fd.assemble(first)) @ moves[function]
            for other in fields:
                if (form := slope(first, other)) is not None:
                    second = second + moves[function].T @ (sparse(form) @ moves[other])
        return np.array([fd.assemble(self.form)]), row, lambda prices: prices[0] * second


def least(hessian, gradient, rows, floors):
    """The minimiser of a quadratic where rows @ x ≥ floors, and the rows' prices. This is Lawson
    and Hanson's reduction to non-negative least squares."""
    inverse_root = solve_triangular(np.linalg.cholesky(hessian), np.eye(len(hessian)), lower=True).T
    newton = -inverse_root @ (inverse_root.T @ gradient)
    kept, prices = np.isfinite(floors) & rows.any(axis=1), np.zeros(len(rows))
    G, h = rows[kept] @ inverse_root, floors[kept] - rows[kept] @ newton
    if not (h > 0).any():
        return newton, prices
    norms = np.linalg.norm(G, axis=1)
    G, h = G / norms[:, None], h / norms
    # A little room, so that rounding cannot set the two sides of an equation against each other.
    stacked = np.vstack([G.T, np.maximum(h / h.max(), -1e6) - 1e-12])
    unit = np.eye(len(stacked))[-1]
    weights = nnls(stacked, unit, maxiter=100 * len(h))[0]
    residual = stacked @ weights - unit
    assert residual[-1] < -1e-12, "the reference finds that the constraints conflict"
    prices[kept] = -h.max() * weights / residual[-1] / norms
    return newton - h.max() * inverse_root @ residual[:-1] / residual[-1], prices


class ConstrainedReference(TimeReference):
    """Takes the arguments of either class of problem in forms. With `is_balanced`, F tested with
    the null vector must be 0 too."""

    def __init__(self, *, constraints=(), is_balanced=False, **arguments):
        super().__init__(**arguments)
        self.given, self.reported = list(constraints), len(constraints)
        if is_balanced:
            null = fd.Function(self.step.space)
            null.subfunctions[-1].assign(1)
            what = fd.action(self.F, null)
            self.given.append(SimpleNamespace(what=what, lower=0, upper=0, when="each"))
        self.states = [own for own in (self.state, self.previous) if own is not None]
        self.quantities = [self._quantity(own) for own in self.given]
        self.is_strictly_convex = True

    def _quantity(self, given):
        what, controls = given.what, self.step.controls
        if self.held in controls and self.state not in extract_coefficients(what):
            what = ufl.replace(what, {self.previous: self.held})
        inside = set(extract_coefficients(what))
        if isinstance(what, ufl.Form):
            quantity = Integral(what, self.step, self.states)
        elif all(map(is_real, inside)):
            mesh = self.step.space.mesh().unique()
            mean = what / fd.Constant(fd.assemble(1 * fd.dx(mesh))) * fd.dx(mesh)
            quantity = Integral(mean, self.step, self.states)
        else:
            quantity = Formula(what, self.states, controls)
        varying = {own for own, is_constant in zip(controls, self.is_constant) if not is_constant}
        quantity.is_on_state = bool(inside & set(self.states))
        quantity.is_in_steps = quantity.is_on_state or bool(inside & varying)
        return quantity

    def march(self, u):
        self.links = []
        for e, n, y, of_initial in super().march(u):
            self.links.append((e, n, y, of_initial, self.previous and flat(self.previous)))
            yield e, n, y, of_initial

    def _moves(self, u, n, S, before):
        """The derivative of each unknown, and of each of its parts, by the controls."""
        ends, moves = self.step.ends, {}
        for control, start, end in zip(self.step.controls, ends, ends[1:]):
            moves[control] = np.eye(u.size)[self.places[n][start:end]]
        for state, rows in zip(self.states, (S, before)):
            sizes = [flat(part).size for part in parts_of(state)]
            moves.update(zip(parts_of(state), np.split(rows, np.cumsum(sizes))))
            moves[state] = rows
        return moves

    def rows(self, u, S):
        """For each constraint a list of its copies, at the point of the last march."""
        found, S = [{} for _ in self.given], np.split(S, len(self.links))
        for link, (e, n, y, of_initial, previous) in enumerate(self.links):
            self.move_to(e, n)
            self.step._set(u[self.places[n]])
            for state, values in zip(self.states, (y, previous)):
                fill(state, values)
            moves = self._moves(u, n, S[link], S[link - 1] if n else of_initial)
            for given, quantity, copies in zip(self.given, self.quantities, found):
                assert given.when in ("each", "final", "total")
                is_last = given.when == "final" or not quantity.is_in_steps
                if is_last and given.when != "total" and n < len(self.lengths) - 1:
                    continue
                if e and not quantity.is_on_state:
                    continue
                weight = self.lengths[n] if given.when == "total" else 1
                values, slopes, curvature = quantity.linearised(moves, u)
                rows = Rows(
                    weight * values,
                    quantity.limit(given.lower, -np.inf),
                    quantity.limit(given.upper, np.inf),
                    weight * slopes,
                    [lambda prices, w=weight, curvature=curvature: curvature(w * prices)],
                )
                if given.when == "total" and n:
                    copies[e, 0].add(rows)
                else:
                    copies[e, n] = rows
        self.time.assign(self.start)
        return [list(copies.values()) for copies in found]

    def _minimise(self, u, y, S, gradient, hessian):
        bounds = Rows(y, self.state_lower, self.state_upper, S, [])
        blocks = self.rows(u, S)
        self.first = self.first or (blocks, bounds, gradient, hessian)
        every = [*leaves(blocks), bounds]
        better, prices = self._quadratic(u, gradient, hessian, every)
        curved = self._curved(hessian, every, prices)
        if not np.array_equal(curved, hessian):
            better, prices = self._quadratic(u, gradient, curved, every)
        return better

    def _curved(self, hessian, every, prices):
        """With as much of the constraints' curvature as leaves it convex."""
        added = sum(part(own) for rows, own in zip(every, prices) for part in rows.curvatures)
        acts = np.ix_(self.acts, self.acts)
        for share in (1, 0.7, 0.3):
            if np.linalg.eigvalsh((hessian + share * added)[acts])[0] > 0:
                return hessian + share * added
        return hessian

    def _quadratic(self, u, gradient, hessian, every):
        """In one orthant after another, since the L¹ term is linear in each."""
        acts, signs, sparse_nodes = self.acts, np.where(u < 0, -1, 1), self.costs > 0
        if not self.is_strictly_convex:
            hessian = hessian + 1e-6 * np.trace(hessian) / np.trace(self.mass) * self.mass
        slopes = np.vstack([own.slopes for own in every])
        values, lower, upper = (
            np.concatenate([getattr(own, name) for own in every])
            for name in ("values", "lower", "upper")
        )
        rows = np.vstack([np.eye(u.size), -np.eye(u.size), slopes, -slopes])[:, acts]
        for _ in range(50):
            low = np.where(sparse_nodes & (signs > 0), np.maximum(self.lower, 0), self.lower)
            high = np.where(sparse_nodes & (signs < 0), np.minimum(self.upper, 0), self.upper)
            floors = np.concatenate([low - u, u - high, lower - values, values - upper])
            force = (gradient + signs * self.costs)[acts]
            step, prices = least(hessian[np.ix_(acts, acts)], force, rows, floors)
            down, up, below, above = np.split(prices, np.cumsum([u.size, u.size, len(values)]))
            at_zero = np.where(signs > 0, down * (self.lower < 0), up * (self.upper > 0))
            crosses = sparse_nodes & (at_zero > 2 * self.costs * (1 + 1e-9))
            if not crosses.any():
                better = u.copy()
                better[acts] += step
                ends = np.cumsum([own.values.size for own in every])
                return better, np.split(above - below, ends[:-1])
            signs = np.where(crosses, -signs, signs)
        raise AssertionError("the reference's signs did not settle")

    def solve(self, start):
        self.first = None
        if self.is_strictly_convex:
            return super().solve(start)
        u = start
        for _ in range(3):  # Proximal steps, which are very long.
            u = self._minimise(u, *self.linearised(u))
        return u

    def check(self, result, tolerance=1e-5, is_unique=True):
        """If the minimiser may not be unique, the objective is compared in place of the control."""
        kept = [(function, flat(function)) for function in (*self.states, *self.keys)]
        self.is_strictly_convex = is_unique
        try:
            self._check(result, tolerance)
        finally:
            for function, values in kept:
                fill(function, values)

    def _check(self, result, tolerance):
        assert result.converged, result.converged_reason
        ours = np.concatenate([flat(own) for u in self.keys for own in listed(result[u])])
        assert (ours >= self.lower).all() and (ours <= self.upper).all()
        exact = self.solve(ours)
        blocks, bounds, gradient, hessian = self.first
        if self.is_strictly_convex:
            for own in map(slice, self.ends, self.ends[1:]):
                error = self.norm(ours - exact, own) / self.norm(exact, own)
                assert error <= tolerance, f"the control is wrong by {error:.2g}"
        else:
            np.testing.assert_allclose(result.objective, self.objective(exact), rtol=2e-6)
        np.testing.assert_allclose(result.objective, self.objective(ours), rtol=1e-6)
        assert (
            np.abs(numbers(result.state) - bounds.values).max() <= 1e-5 * abs(bounds.values).max()
        )
        assert len(result.constraint_values) == len(result.constraint_multipliers) == self.reported
        prices = []
        for index, copies in enumerate([*blocks, [bounds]]):
            values, lower, upper, slopes = (
                np.concatenate([getattr(own, name) for own in copies])
                for name in ("values", "lower", "upper", "slopes")
            )
            # A value of zero takes its scale from the terms that cancel in it.
            scale = max(np.abs(values).max(), 0.1 * (np.abs(slopes) @ np.abs(ours)).max())
            excess = np.maximum(lower - values, values - upper).max() / scale
            assert excess <= 1e-6, f"constraint {index} is violated by {excess:.2g}"
            if index < self.reported:
                reported = numbers(result.constraint_values[index])
                np.testing.assert_allclose(reported, values, rtol=0, atol=2e-6 * scale)
                price = numbers(result.constraint_multipliers[index])
                room = np.where(price > 0, upper - values, values - lower)[price != 0]
                assert np.abs(price[price != 0]) @ room <= 1e-5 * scale * np.abs(price).sum()
                prices += np.split(price, len(copies))
        if self.is_strictly_convex:
            self._check_prices(ours, prices, [*leaves(blocks), bounds], gradient, hessian)

    def _check_prices(self, u, prices, every, gradient, hessian):
        """They need not be unique, but with them in place of the limits the answer is the same."""
        priced = gradient + sum(own @ rows.slopes for rows, own in zip(every, prices))
        curved = self._curved(hessian, every, prices)
        error = self.norm(self._quadratic(u, priced, curved, every[len(prices) :])[0] - u)
        assert error <= 1e-4 * self.norm(u), f"the prices move it by {error / self.norm(u):.2g}"
