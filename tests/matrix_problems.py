"""Problems of ten rows that fulfil the contract with dense matrices, and a solver to check by.

They minimise ½ ‖S u − target‖² + α/2 ‖u‖² + β Σ wᵢ |uᵢ| in the norm of a mass matrix M, where
S = K⁻¹ M. No mesh and no PDE is involved.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg, optimize

from madmm_fd.contract.constraints import Standing
from madmm_fd.contract.iterate import Correction, Iterate, LinearSolveError
from madmm_fd.contract.limits import Sensitivity
from madmm_fd.contract.quadratic import Equations
from madmm_fd.contract.reduced import Gradient
from madmm_fd.methods.quadratic.few_rows import FewRows
from madmm_fd.options.settings import read_settings
from madmm_fd.statement.nodes import Bounds

SIZE = 10
EYE = np.eye(SIZE)


@dataclass
class Data:
    K: np.ndarray
    M: np.ndarray
    target: np.ndarray
    alpha: float
    beta: float
    lower: np.ndarray
    upper: np.ndarray
    ceiling: float | None = None

    @classmethod
    def random(cls, seed, cost_ratio=1e-2, has_ceiling=False):
        random, beside = np.random.default_rng(seed), np.eye(SIZE, k=1) + np.eye(SIZE, k=-1)
        K, M = np.diag(random.uniform(2, 2.5, SIZE)) - beside, (4 * EYE + beside) / 6
        alpha = cost_ratio * np.linalg.norm(np.linalg.solve(K, M), 2) ** 2
        lower, upper = -random.uniform(0.2, 2, SIZE), random.uniform(0.2, 2, SIZE)
        target, beta = random.normal(1, 2, SIZE), 0.1 * (seed % 2)
        return cls(K, M, target, alpha, beta, lower, upper, 0.5 if has_ceiling else None)

    def in_units(self, control, state):
        """The same problem, with the control and the state this many times larger."""
        return Data(
            self.K * control / state,
            self.M,
            self.target * state,
            self.alpha * (state / control) ** 2,
            self.beta * state**2 / control,
            self.lower * control,
            self.upper * control,
            self.ceiling and self.ceiling * state,
        )

    @property
    def S(self):
        return np.linalg.solve(self.K, self.M)

    @property
    def hessian(self):
        return self.S.T @ self.M @ self.S + self.alpha * self.M

    def gradient(self, u):
        return self.hessian @ u - self.S.T @ self.M @ self.target

    def minimiser(self):
        """By SciPy, with u split into a positive and a negative part."""
        split, costs = np.hstack([EYE, -EYE]), np.tile(self.beta * self.M.sum(axis=1), 2)
        hessian, slope = split.T @ self.hessian @ split, split.T @ self.gradient(np.zeros(SIZE))
        ceilings = optimize.LinearConstraint(self.S @ split, ub=self.ceiling or 1e9)
        found = optimize.minimize(
            lambda x: (x @ (hessian @ x / 2 + slope + costs), hessian @ x + slope + costs),
            np.zeros(2 * SIZE),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0, np.append(self.upper, -self.lower)),
            constraints=ceilings,
            options={"ftol": 1e-16, "maxiter": 1000},
        )
        return split @ found.x


class MatrixControls:
    comm, lowest_mass_eigenvalue = MPI.COMM_SELF, 1 / 3

    def __init__(self, data):
        self.M, self.alpha, self.lower, self.upper = data.M, data.alpha, data.lower, data.upper
        self.lumped = data.M.sum(axis=1)
        self.inverse_lumped, self.costs = 1 / self.lumped, data.beta * self.lumped

    def mass(self, values):
        return self.M @ values

    def norm(self, values):
        return float(np.sqrt(values @ self.M @ values))

    least_size = norm

    def largest_change(self, change, z):
        return self.norm(change)

    def lumped_square(self, values, minus=0.0):
        return self.lumped @ (values - minus) ** 2

    def shrink_and_clip(self, values, threshold):
        values -= np.clip(values, -threshold, threshold)
        return np.clip(values, self.lower, self.upper, out=values)

    def project(self, values, step, z, reduction):
        for _ in range(int(np.log(reduction) / np.log(0.5)) + 1):
            z += self.inverse_lumped * (self.M @ (values - z))
            self.shrink_and_clip(z, step * self.costs * self.inverse_lumped)
        return z

    def descend(self, values, gradient, z):
        self.project(values - self.riesz(gradient) / self.alpha, 1 / self.alpha, z, 0.01)

    def riesz(self, force, start=None, reduction=0):
        return np.linalg.solve(self.M, force)

    def unbalanced(self, force, z):
        least = np.where(z <= self.lower, -np.inf, np.where(z > 0, self.costs, -self.costs))
        most = np.where(z >= self.upper, np.inf, np.where(z < 0, -self.costs, self.costs))
        return self.inverse_lumped @ (force - np.clip(force, least, most)) ** 2

    def distance_to_balance(self, force, z):
        return np.sqrt(3 * self.unbalanced(force, z))


def restricted_inverse(matrix, diagonal):
    free, inverse = np.flatnonzero(np.isfinite(diagonal)), np.zeros_like(matrix)
    block = matrix[np.ix_(free, free)] + np.diag(diagonal[free])
    inverse[np.ix_(free, free)] = np.linalg.inv(block)
    return inverse


class MatrixPde:
    """A PdeProblem, which is also its own linear solvers and the limits of its state."""

    is_healthy, iterations, factorisation_cost, is_pinned = True, 0, 20.0, False

    def __init__(self, data, **options):
        self.data, self.controls, self.alpha = data, MatrixControls(data), data.alpha
        self.settings, self.operator_norm = read_settings(options), np.linalg.norm(data.S, 2)
        self.state_weights = self.volumes = self.controls.lumped
        self.target_norm = self.controls.norm(data.target)
        self.limits = None if data.ceiling is None else self
        self.bounds = Bounds(np.full(SIZE, -np.inf), np.full(SIZE, data.ceiling or np.inf))
        self.stiffness = data.alpha * np.diag(data.K) ** 2 / self.volumes + self.volumes
        self.state_norm, self._penalty = self.controls.norm, None

    def start(self):
        return Iterate(*np.zeros((4 if self.limits is None else 5, SIZE)))

    def gradient(self, iterate):
        return self.data.M @ (self.alpha * iterate.u - iterate.p)

    def data_size(self, iterate):
        return self.target_norm + self.state_norm(iterate.y)

    def objective(self, iterate):
        z, norm = iterate.z, self.controls.norm
        tracking = norm(self.data.S @ z - self.data.target) ** 2
        return (tracking + self.alpha * norm(z) ** 2) / 2 + self.controls.costs @ np.abs(z)

    def residuals(self, iterate):
        K, M, target = self.data.K, self.data.M, self.data.target
        return Equations(M @ iterate.u - K @ iterate.y, M @ (target - iterate.y) - K @ iterate.p)

    def reset(self, iterate):
        iterate.z[:] = iterate.u[:] = iterate.y[:] = iterate.p[:] = iterate.multiplier[:] = 0

    def coupled_solver(self, for_newton=False):
        return self

    direct_solver = coupled_solver

    def couple(self, gamma, response=None):
        follow = EYE if response is None else np.column_stack([response.apply(e) for e in EYE])
        self._by_adjoint, self._by_force, self._of_state = follow / gamma, 0 * EYE, np.zeros(SIZE)

    def set_diagonal(self, diagonal, of_state=None):
        self._by_force = restricted_inverse(self.alpha * self.data.M, diagonal + 1e-30)
        self._by_adjoint = self._by_force @ self.data.M
        self._of_state = np.zeros(SIZE) if of_state is None else of_state

    def solve(self, iterate, force=np.zeros(SIZE), on_state=None, share_of_data=None):  # noqa: B008
        K, M, residuals = self.data.K, self.data.M, self.residuals(iterate)
        of_state, on_state = self._of_state, 0 if on_state is None else on_state
        if self._penalty is not None:
            of_state, on_state = self._penalty.weights, -self._penalty.force(iterate.y)
        pushed = self._by_force @ force
        matrix = np.block([[K, -M @ self._by_adjoint], [M + np.diag(of_state), K]])
        rhs = np.append(residuals.state + M @ pushed, residuals.adjoint + on_state)
        y, p = np.split(np.linalg.solve(matrix, rhs), 2)
        return Correction(pushed + self._by_adjoint @ p, y, p, True)

    check = solve

    def follow(self, iterate, on_state=None):
        self.set_diagonal(np.full(SIZE, np.inf))
        self.solve(iterate, on_state=on_state).add_to(iterate)

    def size(self, state):
        return max(np.abs(state).max(), abs(self.data.ceiling))

    def impose(self, penalty):
        self._penalty = penalty

    def sensitivity(self, iterate, weights):
        unsolved = weights @ (self.data.S @ iterate.u - iterate.y)
        return Sensitivity(self.data.S.T @ weights, unsolved, np.inf)

    def conflict_error(self, conflict, is_proven=True):
        return LinearSolveError("the state bounds conflict")


class MatrixHessian:
    """α M, and `share` of what the state adds."""

    suits_admm, is_by_sweeps = True, False

    def __init__(self, data, share):
        through_state = share * (data.hessian - data.alpha * data.M)
        self.data, self.matrix, self.modulus = data, data.alpha * data.M + through_state, data.alpha
        self.highest = linalg.eigvalsh(through_state, data.M)[-1]
        self.is_exact = self.is_factorised = share == 1
        self.suits_newton, self.apply = share in (0, 1), self.matrix.__matmul__
        self.through_state = through_state.__matmul__

    def shifted(self, diagonal, reduction):
        return restricted_inverse(self.matrix, diagonal).__matmul__

    def preconditioner(self, diagonal):
        return lambda force: force / (self.data.alpha * self.data.M.sum(axis=1) + diagonal)

    def penalised(self, sigma):
        return np.linalg.solve(self.matrix + sigma * self.data.M, self.data.M).__matmul__

    def on_face(self, is_free):
        return None


class MatrixReduced:
    """A ConstrainedProblem, which is also its own constraints. It may hide that it is quadratic."""

    is_affine = has_cost = are_affine = are_few = True
    needs_exact_states, shares, owners = False, np.full(SIZE, 1 / SIZE), np.zeros(SIZE)
    linear_iterations, has_other_start, wants_secants, has_prior = 0, False, False, False

    def __init__(self, data, share=1.0, is_quadratic=True, **options):
        pde = MatrixPde(data, **options)
        self.data, self.is_quadratic, self._hessian = data, is_quadratic, MatrixHessian(data, share)
        self.controls, self.settings, self.bounds = pde.controls, pde.settings, pde.bounds
        self.objective, self.data_size, self.size = pde.objective, pde.data_size, pde.size
        self.constraints = self
        self.conflict_error = pde.conflict_error

    def start(self):
        return Iterate(*np.zeros((4 if self.data.ceiling is None else 5, SIZE)))

    def evaluate(self, iterate, reduction):
        iterate.y[:] = self.data.S @ iterate.z
        values = self.data.gradient(iterate.z)
        if iterate.prices is not None:
            values += self.data.S.T @ iterate.prices
        return Gradient(values, np.zeros(SIZE))

    evaluate_start = evaluate

    def model(self, iterate, gradient=None):
        return self._hessian

    def standing(self, iterate):
        sizes = np.full(SIZE, self.size(iterate.y))
        return Standing(MPI.COMM_SELF, iterate.y.copy(), self.bounds, sizes)

    def linearised(self, iterate, hessian):
        return FewRows(hessian, self.controls, self.data.S)

    def rough_curvature(self, iterate):
        return None

    def improve_model(self, spent):
        return False

    def way_down(self, iterate, is_free, at_any_cost):
        return None


def iterated(next_method, iterate):
    """Until the method's own measure of its error is small. Returns the names of all steps."""
    names, residual = [], np.inf
    for count in range(1, 5000):
        method = next_method(residual)
        found = method.step(iterate, count)
        names.append(method.name)
        if (residual := found.relative(found.bound)) <= 1e-7:
            return names
    pytest.fail(f"the residual stays at {residual:.1e}")
