"""Problems with a prior, and their dense answers."""

import firedrake as fd
import form_problems
import numpy as np
import time_problems
from firedrake import Constant, Function, SpatialCoordinate, dx, exp, grad, inner
from firedrake.adjoint import AutoregressiveCovariance
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase
from form_reference import FormReference, fill, flat, listed
from time_reference import TimeReference

from madmm_fd import ControlSolver, TimeDependentControlProblem, VariationalControlProblem


def matern(u, length=0.3, sigma=0.5, m=4, **others):
    return AutoregressiveCovariance(u.function_space(), length, sigma, m, **others)


class Wrapped(CovarianceOperatorBase):
    """A user's own covariance, of which nothing is known but its methods."""

    def __init__(self, inner):
        self.function_space, self.rng, self.sample = inner.function_space, inner.rng, inner.sample
        self.apply_inverse, self.apply_action = inner.apply_inverse, inner.apply_action


class Independent(CovarianceOperatorBase):
    """Each entry alone. It has only what the objective needs."""

    def __init__(self, space, deviations):
        self.space, self.deviations = space, np.array(deviations)

    def function_space(self):
        return self.space

    def apply_inverse(self, x, *, tensor=None):
        found = fd.Cofunction(self.space.dual())
        found.dat.data[...] = x.dat.data_ro / self.deviations**2
        return found


def wells(mesh, count=12, weight=1e4):
    random = np.random.default_rng(3)
    points = random.uniform(0.05, 0.95, (count, mesh.geometric_dimension))
    heads = points[:, 0] + 0.1 * np.sin(np.pi * points[:, 0]) * np.cos(4 * points[:, -1])
    return points, heads, weight


def aquifer(mesh, control=("CG", 1), covariance=matern, **others):
    V, y, u, v = form_problems.scalar(mesh, control=control)
    return {
        "F": exp(u) * inner(grad(y), grad(v)) * dx(degree=2),
        "J": None,
        "state": y,
        "control": u,
        "bcs": [fd.DirichletBC(V, 0, 1), fd.DirichletBC(V, 1, 2)],
        "measurements": wells(mesh),
        "prior": covariance and (0.2 * SpatialCoordinate(mesh)[0], covariance(u)),
        **others,
    }


def source(mesh, **others):
    """It is linear."""
    arguments = form_problems.poisson(mesh, alpha=0, lower=None, upper=None)
    prior = (1.0, matern(arguments["control"], sigma=10))
    return {**arguments, "J": None, "measurements": wells(mesh), "prior": prior, **others}


def with_cost(arguments, cost):
    own = cost(arguments["control"]) / 2 * dx
    return {**arguments, "J": own if arguments["J"] is None else arguments["J"] + own}


def seminorm(u):
    return Constant(1e-2) * inner(grad(u), grad(u))


def everywhere(mesh):
    """Data in the whole domain, on a mesh whose symmetry repeats eigenvalues."""
    arguments = form_problems.poisson(mesh, alpha=0, lower=None, upper=None)
    prior = (0, matern(arguments["control"], sigma=10))
    return {**arguments, "J": Constant(1e4) * arguments["J"], "prior": prior}


def force(mesh):
    arguments = {**form_problems.elasticity(mesh), "alpha": 0, "lower": None, "upper": None}
    prior = (0, matern(arguments["control"], sigma=1e7))
    return {**arguments, "J": Constant(1e12) * arguments["J"], "prior": prior}


def numbers(mesh, **others):
    arguments = form_problems.heaters(mesh, alpha=0, lower=None, upper=None)
    return {**arguments, "J": None, "measurements": wells(mesh), **others}


def numbers_with_prior(mesh):
    arguments = numbers(mesh, alpha=[0, 2.0])
    space = arguments["control"][0].function_space()
    return {**arguments, "prior": [([1, -1], Independent(space, [0.5, 0.1])), None]}


def several(mesh):
    """A field with a prior, one with alpha on a wall, and a number with no cost."""
    arguments = aquifer(mesh)
    (v,), y, u = arguments["F"].arguments(), arguments["state"], arguments["control"]
    flux, rain = Function(y.function_space()), Function(fd.FunctionSpace(mesh, "R", 0))
    return {
        **arguments,
        "F": arguments["F"] - flux * v * fd.ds(3) - rain * v * dx,
        "control": [flux, u, rain],
        "alpha": [30, 0, 0],
        "control_measure": [fd.ds(3), dx, dx],
        "prior": [None, arguments["prior"], None],
    }


def shared(kind, factor=1e3):
    """One of `time_problems`, with a prior in the place of its other costs."""

    def build(mesh):
        arguments = {**time_problems.SHARING[kind](mesh), "alpha": 0, "lower": None, "upper": None}
        return {**arguments, "prior": (0, matern(arguments["control"], sigma=factor**0.5))}

    return build


WITH_PRIOR = {
    "aquifer": aquifer,
    "source": source,
    "white": lambda mesh: aquifer(mesh, covariance=lambda u: matern(u, m=0, sigma=0.1)),
    "own form": lambda mesh: aquifer(mesh, covariance=with_robin_term),
    "own class": lambda mesh: aquifer(mesh, covariance=lambda u: Wrapped(matern(u))),
    "discontinuous": lambda mesh: aquifer(mesh, ("DG", 1), lambda u: matern(u, form="IP")),
    "alpha too": lambda mesh: aquifer(mesh, alpha=30),
    "cost too": lambda mesh: with_cost(aquifer(mesh), seminorm),
    "everywhere": everywhere,
    "force": force,
    "numbers with a prior": numbers_with_prior,
    "several": several,
    "initial state": shared("initial state"),
    "constant field": shared("constant field"),
    "experiments": shared("tomography"),
}
WITHOUT_PRIOR = {
    "alpha": lambda mesh: source(mesh, prior=None, alpha=1e-2),
    "H1": lambda mesh: with_cost(aquifer(mesh, covariance=None), lambda u: seminorm(u) + u**2),
    "seminorm": lambda mesh: with_cost(source(mesh, prior=None), seminorm),
    "numbers": numbers,
    "wall": lambda mesh: form_problems.wall(mesh, lower=None, upper=None),
    "Dirichlet": lambda mesh: form_problems.dirichlet(mesh, lower=None, upper=None),
}
ALL = WITH_PRIOR | WITHOUT_PRIOR


def with_robin_term(u):
    """hIPPYlib's bi-Laplacian."""
    trial, test = fd.TrialFunction(u.function_space()), fd.TestFunction(u.function_space())
    form = (0.1 * inner(grad(trial), grad(test)) + trial * test) * dx + 0.2 * trial * test * fd.ds
    return AutoregressiveCovariance(u.function_space(), 1, m=2, form=form, weight=Constant(0.4))


def solver_for(arguments, parameters=None):
    kind = TimeDependentControlProblem if "steps" in arguments else VariationalControlProblem
    return ControlSolver(kind(**arguments), solver_parameters=parameters)


def written_out(covariance):
    unit, columns = Function(covariance.function_space()), []
    for values in np.eye(flat(unit).size):
        fill(unit, values)
        columns.append(flat(covariance.apply_inverse(unit)))
    return (np.array(columns) + np.array(columns).T) / 2


def reference_for(arguments):
    """With `precision`, the priors' own. They are written out from Firedrake's operators."""
    arguments = dict(arguments)
    priors = listed(arguments.pop("prior", None), len(listed(arguments["control"])))
    is_steady = not {"steps", "experiments"} & set(arguments)

    class Reference(FormReference if is_steady else TimeReference):
        def objective(self, u):
            return super().objective(u) + (u - mean) @ self.precision @ (u - mean) / 2

        def linearised(self, u):
            y, S, gradient, hessian = super().linearised(u)
            return y, S, gradient + self.precision @ (u - mean), hessian + self.precision

    reference = Reference(**arguments)
    mean, reference.precision = np.zeros(reference.ends[-1]), 0 * reference.mass
    for own, prior in zip(map(slice, reference.ends, reference.ends[1:]), priors):
        if prior is not None:
            function = Function(prior[1].function_space())
            if isinstance(prior[0], int | float | list):
                function.dat.data[...] = prior[0]
            else:
                function.interpolate(prior[0])
            mean[own], reference.precision[own, own] = flat(function), written_out(prior[1])
    return reference


def values_of(functions):
    return np.concatenate([flat(own) for own in listed(functions)])


def dense_covariance(reference, posterior):
    """With the state's derivative."""
    _, S, _, hessian = reference.linearised(values_of(posterior.mean))
    acts, covariance = np.ix_(reference.acts, reference.acts), 0 * hessian
    covariance[acts] = np.linalg.inv(hessian[acts])
    return covariance, S
