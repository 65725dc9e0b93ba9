"""An independent check of problems over time and of experiments: all steps at once, with dense
sensitivities that are carried forward. It uses no adjoint."""

import firedrake as fd
import numpy as np
import ufl
from form_reference import FormReference, fill, flat, is_real, listed, sparse
from scipy.linalg import block_diag


def slope(form, function):
    if form is None or function not in form.coefficients():
        return None
    derived = ufl.algorithms.expand_derivatives(fd.derivative(form, function))
    return None if derived.empty() else derived


class TimeReference(FormReference):
    """Takes the arguments of either class of problem in forms, and reuses the steady optimiser.

    Its vector has one control after another, each with all of its steps.
    """

    def __init__(
        self,
        *,
        previous=None,
        time=None,
        time_step=1,
        steps=1,
        final=None,
        series=None,
        experiments=None,
        initial_state=None,
        constant=(),
        alpha_rate=0,
        measurements=None,
        **steady,
    ):
        self.state, self.J, self.F = steady["state"], steady["J"], steady["F"]
        self.keys, self.previous, self.final = listed(steady["control"]), previous, final
        self.time, self.series, self.experiments = time or fd.Constant(0), series or {}, experiments
        self.start = float(self.time)
        self.lengths = np.array(self.series.get(time_step, [float(time_step)] * steps))
        self.count = len(next(iter(experiments.values()))) if experiments else 1
        self.held = None if previous is None else previous.copy(deepcopy=True)
        controls = [self.held if u is previous else u for u in self.keys]
        if any(u is previous for u in self.keys):
            initial_state, self.final = (
                self.held,
                final and ufl.replace(final, {previous: self.held}),
            )
        self.initial = initial_state and listed(initial_state)
        inside = [f for own in self.initial or [] for f in ufl.algorithms.extract_coefficients(own)]
        self.is_constant = [u in {*constant, *inside} for u in controls]

        alpha = steady.pop("alpha", 0)
        steady["control"], in_steps = controls, []
        for n in range(steps):
            self.move_to(0, n)
            in_steps.append(FormReference(**steady))
        self.time.assign(self.start)
        self.step = in_steps[0]
        self._lay_out(in_steps, listed(alpha, len(controls)), listed(alpha_rate, len(controls)))
        self._read(measurements, steps)

    def _lay_out(self, in_steps, alphas, rates):
        step, parts, places, self.ends = self.step, [], [], [0]
        for own, is_constant, alpha, rate in zip(
            map(slice, step.ends, step.ends[1:]), self.is_constant, alphas, rates
        ):
            lengths, mass = [1] if is_constant else self.lengths, step.mass[own, own]
            changes = np.diff(np.eye(len(lengths)), axis=0)
            in_time = float(alpha) * np.diag(lengths) + rate * changes.T / lengths[1:] @ changes
            values = {
                name: np.array([getattr(each, name)[own] for each in in_steps])
                for name in ("acts", "costs", "lower", "upper")
            }
            values["costs"] = np.outer(lengths, values["costs"][0])
            if is_constant:
                values["lower"], values["upper"] = values["lower"].max(0), values["upper"].min(0)
                values["acts"] = values["acts"][0]
            parts.append((np.kron(np.diag(lengths), mass), np.kron(in_time, mass), values))
            self.ends.append(self.ends[-1] + len(lengths) * len(mass))
            entries = np.arange(*self.ends[-2:]).reshape(len(lengths), -1)
            places.append(np.broadcast_to(entries, (len(in_steps), len(mass))))
        masses, costs, values = zip(*parts)
        self.mass, self.cost, self.places = (
            block_diag(*masses),
            block_diag(*costs),
            np.hstack(places),
        )
        for name in values[0]:
            setattr(self, name, np.concatenate([own[name].ravel() for own in values]))
        for name in ("state_lower", "state_upper"):
            setattr(self, name, np.hstack([getattr(own, name) for own in in_steps] * self.count))

    def _read(self, measurements, steps):
        points, values, weights = [*(measurements or ([], [])), 1][:3]
        self.sensors = self.step._sensors(measurements and (points, []))[0]
        weights = np.ones(np.shape(values)) * weights
        shape = (self.count, steps, len(self.sensors))
        self.weights, self.measured = weights.reshape(shape), np.nan_to_num(values).reshape(shape)

    def move_to(self, experiment, n):
        self.time.assign(self.start + self.lengths[: n + 1].sum())
        for key, values in (self.experiments or {}).items():
            (self.held if key is self.previous else key).assign(values[experiment])
        for key, values in self.series.items():
            key.assign(values[n])

    def initial_values(self):
        state = self.held.copy(deepcopy=True)
        for part, formula in zip(state.subfunctions, self.initial or []):
            part.interpolate(formula)
        return flat(state)

    def march(self, u):
        """Yields each link, with the state solved, and for a first step the initial state's
        derivative."""
        for experiment in range(self.count):
            self.move_to(experiment, 0)
            self.time.assign(self.start)
            by_controls, own = np.zeros((self.step.space.dim(), u.size)), u[self.places[0]]
            self.step._set(own)
            if self.initial:
                differences = self.step._differences(self.initial_values, own, range(own.size))
                by_controls[:, self.places[0]] = differences
            if self.previous is not None:
                fill(self.previous, self.initial_values())
                self.state.assign(self.previous)
            for n, places in enumerate(self.places):
                self.move_to(experiment, n)
                y = self.step.solve_state(u[places])
                yield experiment, n, y, by_controls
                if self.previous is not None:
                    fill(self.previous, y)
        self.time.assign(self.start)

    def terms(self, n):
        terms = [(self.lengths[n], self.J)] + [(1, self.final)] * (n == len(self.lengths) - 1)
        return [(weight, form) for weight, form in terms if form is not None]

    def objective(self, u):
        value = u @ self.cost @ u / 2 + self.costs @ np.abs(u)
        for e, n, y, _ in self.march(u):
            value += sum(weight * fd.assemble(form) for weight, form in self.terms(n))
            misfit = self.sensors @ y - self.measured[e, n]
            value += self.lengths[n] * self.weights[e, n] @ misfit**2 / 2
        return value

    def linearised(self, u):
        step, hessian = self.step, self.cost.copy()
        gradient, states, sensitivities = hessian @ u, [], []
        for e, n, y, of_initial in self.march(u):
            places = self.places[n]
            before, S = sensitivities[-1] if n else of_initial, 0 * of_initial
            S[:, places] = step.sensitivity(u[places])
            if self.previous is not None:
                S -= step._solver()[1](sparse(slope(self.F, self.previous)) @ before)
            observed, weights = self.sensors @ S, self.lengths[n] * self.weights[e, n]
            gradient += observed.T @ (weights * (self.sensors @ y - self.measured[e, n]))
            hessian += observed.T @ (weights[:, None] * observed)
            moves = [(self.state, S), (self.previous, before)]
            for control, start, end in zip(step.controls, step.ends, step.ends[1:]):
                if not is_real(control):
                    moves.append((control, np.eye(u.size)[places[start:end]]))
            for weight, form in self.terms(n):
                gradient[places] += weight * step._by_control(form, u[places])[0]
                for function, rows in moves[:2]:
                    if (first := slope(form, function)) is not None:
                        gradient += weight * rows.T @ flat(fd.assemble(first))
                for function, rows in moves:
                    for other, across in moves:
                        if (second := slope(slope(form, function), other)) is not None:
                            hessian += weight * rows.T @ (sparse(second) @ across)
            states.append(y)
            sensitivities.append(S)
        return np.concatenate(states), np.vstack(sensitivities), gradient, hessian

    def check(self, result, tolerance=1e-5):
        users = [self.state, *self.keys, *[self.previous] * (self.previous is not None)]
        kept = [(function, flat(function)) for function in users]
        ours = np.concatenate([flat(own) for u in self.keys for own in listed(result[u])])
        assert result.converged
        assert (ours >= self.lower).all() and (ours <= self.upper).all()
        exact = self.solve(ours)
        assert self.norm(ours - exact) <= tolerance * self.norm(exact)
        np.testing.assert_allclose(result.objective, self.objective(ours), rtol=1e-6)
        states = np.array([y for _, _, y, _ in self.march(ours)])
        found = result.state if self.experiments else [result.state]
        found = [flat(y) for own in found for y in ([own] if result.times is None else own)]
        assert np.abs(found - states).max() <= 1e-5 * np.abs(states).max()
        for function, values in kept:
            fill(function, values)
