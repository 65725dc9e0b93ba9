"""An independent check of problems over time: all steps at once, with dense sensitivities."""

import firedrake as fd
import numpy as np
import ufl
from form_reference import FormReference, fill, flat, listed, sparse
from scipy.linalg import block_diag


def slope(form, function):
    if form is None or function not in form.coefficients():
        return None
    return ufl.algorithms.expand_derivatives(fd.derivative(form, function))


class TimeReference(FormReference):
    """Takes TimeDependentControlProblem's arguments, and reuses the steady optimiser."""

    def __init__(self, *, previous, time, time_step, steps, final=None, series=None, **steady):
        self.previous, self.time, self.dt, self.final = previous, time, float(time_step), final
        self.series, self.start, self.initial = series or {}, float(time), flat(previous)
        measurements, self.steps = steady.pop("measurements", None), []
        for n in range(steps):
            self.move_to(n)
            own = measurements and (measurements[0], measurements[1][n], *measurements[2:])
            self.steps.append(FormReference(**steady, measurements=own))
        time.assign(self.start)
        self.mass = self.dt * block_diag(*(step.mass for step in self.steps))
        for name in ("acts", "alpha", "costs", "lower", "upper", "state_lower", "state_upper"):
            setattr(self, name, np.concatenate([getattr(step, name) for step in self.steps]))
        self.costs = self.dt * self.costs
        self.state, self.J, self.F = steady["state"], steady["J"], steady["F"]

    def move_to(self, n):
        self.time.assign(self.start + (n + 1) * self.dt)
        for key, values in self.series.items():
            key.assign(values[n])

    def march(self, u):
        """Yields each step, with the state solved."""
        fill(self.previous, self.initial)
        fill(self.state, self.initial)
        for n, (step, own) in enumerate(zip(self.steps, np.split(u, len(self.steps)))):
            self.move_to(n)
            y = step.solve_state(own)
            yield n, step, own, y
            fill(self.previous, y)
        fill(self.previous, self.initial)
        self.time.assign(self.start)

    def objective(self, u):
        value = 0
        for n, step, own, _ in self.march(u):
            value += self.dt * step.objective(own)
            if self.final is not None and n == len(self.steps) - 1:
                value += fd.assemble(self.final)
        return value

    def linearised(self, u):
        hessian = self.alpha[:, None] * self.mass
        gradient, states, sensitivities = hessian @ u, [], []
        before = np.zeros((self.initial.size, u.size))
        for n, step, own, y in self.march(u):
            columns = slice(n * own.size, (n + 1) * own.size)
            S = -step._solver()[1](sparse(slope(self.F, self.previous)) @ before)
            S[:, columns] += step.sensitivity(own)
            observed, weights = step.sensors @ S, self.dt * step.weights
            gradient += observed.T @ (weights * (step.sensors @ y - step.measured))
            hessian += observed.T @ (weights[:, None] * observed)
            if self.J is not None:
                gradient[columns] += self.dt * step._by_control(self.J, own)[0]
            terms = [(self.dt, self.J)] + [(1, self.final)] * (n == len(self.steps) - 1)
            moves = [(self.state, S), (self.previous, before)]
            for weight, form in terms:
                for function, rows in moves:
                    if (first := slope(form, function)) is not None:
                        gradient += weight * rows.T @ flat(fd.assemble(first))
                    for other, across in moves:
                        if (second := slope(first, other)) is not None:
                            hessian += weight * rows.T @ (sparse(second) @ across)
            states.append(y)
            sensitivities.append(before := S)
        return np.concatenate(states), np.vstack(sensitivities), gradient, hessian

    def check(self, result, tolerance=1e-5):
        controls = self.steps[0].controls
        kept = [(function, flat(function)) for function in (self.state, *controls)]
        ours = np.concatenate([flat(u) for step in result.control for u in listed(step)])
        assert result.converged
        assert (ours >= self.lower).all() and (ours <= self.upper).all()
        exact = self.solve(ours)
        assert self.norm(ours - exact) <= tolerance * self.norm(exact)
        np.testing.assert_allclose(result.objective, self.objective(ours), rtol=1e-6)
        states = np.array([y for *_, y in self.march(ours)])
        found = np.array([flat(y) for y in result.state])
        assert np.abs(found - states).max() <= 1e-5 * np.abs(states).max()
        for function, values in kept:
            fill(function, values)
