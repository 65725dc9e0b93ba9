"""Indicators of the state's and the adjoint's errors, from the forms alone.

Each equation is tested with the basis of one degree more. With r its residual and K the state
operator, rᵢ²/Kᵢᵢ is about the energy that basis function i could take out of the error. This needs
no strong form, and it weighs materials and boundary conditions as the equation does.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import KDTree

from madmm_fd.adapt.equations import Fixed, RoundEquations
from madmm_fd.adapt.sources import CellSizes, by_cell
from madmm_fd.adapt.spaces import is_flux, richer_space
from madmm_fd.base import internals
from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Expression
from madmm_fd.results.parts import coefficients_of, components_of
from madmm_fd.statement.form_checks import derivative
from madmm_fd.statement.nodes import is_nodal
from madmm_fd.tuning import Indicators


@dataclass
class Errors:
    """For each owned cell: the error's energy, and its mean square if it had no far cause."""

    energies: np.ndarray
    #: None for a multiplier such as a pressure, whose residual is not its own error.
    squares: np.ndarray | None


class PartResiduals:
    """For the equations that one part of the state is tested with.

    Errors are None if they are below the share `noise` of the part itself.
    """

    def __init__(
        self, equations: RoundEquations, index: int, cells: CellSizes, noise: float
    ) -> None:
        self._equations, self._index, self._cells, self._noise = equations, index, cells, noise
        self._whole = equations.solution.state.function_space()
        self._space = richer_space(self._whole[index], equations.joins_cells(index))
        diagonal = None if is_flux(self._space) else self._operator_diagonal()
        self._diagonal = self._norm_diagonal() if diagonal is None else diagonal
        self._is_multiplier = diagonal is None and not any(map(is_flux, self._whole))
        self._fixed = [own for own in equations.fixed if self._path_within(own) is not None]

    def of_state(self) -> Errors | None:
        state = self._equations.solution.state.subfunctions[self._index]
        mismatch = self._boundary_mismatch(state)
        energies = self._energies(self._equations.F)
        jumps = np.empty((0, self._cells.mesh.geometric_dimension))
        if mismatch is not None:
            misses = np.abs(by_cell(mismatch))
            energies += misses**2 * self._diagonal
            worst, nearby = misses.max(axis=(1, 2)), np.ptp(by_cell(state), axis=1).max(axis=1)
            least = np.maximum(Indicators.jump * nearby, Indicators.small_jump * _spread(state))
            jumps = self._cells.centres[worst > least]
        points = np.concatenate(self._cells.comm.allgather(jumps))
        return self._errors(energies, state, self._damping(points, 2))

    def of_adjoint(self, residual: ufl.Form) -> Errors | None:
        adjoint = self._equations.solution.adjoint.subfunctions[self._index]
        points = np.concatenate([self._equations.sensors, self._point_contacts()])
        damping = self._damping(points, self._cells.mesh.topological_dimension)
        return self._errors(self._energies(residual), adjoint, damping * self._has_free_slope())

    def _energies(self, form: ufl.Form) -> np.ndarray:
        """Indexed [cell, node, component]."""
        residual = fd.Cofunction(self._space.dual())
        if (own := self._in_richer_space(form)) is not None:
            fd.assemble(own, tensor=residual)
        values = fd.Function(self._space, val=residual.dat)
        for fixed in self._fixed:
            fd.DirichletBC(self._part_of(self._space, fixed), 0, fixed.where).apply(values)
        return by_cell(values) ** 2 / self._diagonal

    def _operator_diagonal(self) -> np.ndarray | None:
        """Of K's integrals over cells, or None if it is zero."""
        state = self._equations.solution.state
        jacobian = derivative(self._equations.F, state, for_richer_space=True)
        assert jacobian is not None
        form = self._in_richer_space(ufl.Form(jacobian.integrals_by_type("cell")))
        if form is None:
            return None
        diagonal = np.abs(by_cell(fd.assemble(form, diagonal=True)))
        if not (highest := largest(self._cells.comm, diagonal)) > 0:
            return None
        least = Indicators.least_diagonal * diagonal.mean(axis=1, keepdims=True)
        return np.maximum(diagonal, np.maximum(least, Indicators.diagonal_floor * highest))

    def _norm_diagonal(self) -> np.ndarray:
        """Of the space's own inner product, for a flux or a multiplier."""
        trial, test = fd.TrialFunction(self._space), fd.TestFunction(self._space)
        square = fd.inner(trial, test)
        if is_flux(self._space):
            slope = fd.div if self._space.ufl_element() in ufl.HDiv else fd.curl
            square += fd.Constant(self._cells.extent**2) * fd.inner(slope(trial), slope(test))
        return by_cell(fd.assemble(square * fd.dx(self._cells.mesh), diagonal=True))

    def _in_richer_space(self, form: ufl.Form) -> ufl.Form | None:
        """With arguments that vanish in the other parts."""
        arguments = {own: self._padded(own.number()) for own in form.arguments()}
        made = ufl.algorithms.expand_derivatives(ufl.replace(form, arguments))
        return made if arguments and len(made.arguments()) == len(arguments) else None

    def _padded(self, number: int) -> Expression:
        argument = fd.Argument(self._space, number)
        if len(self._whole) == 1:
            return argument
        pieces = [[0] * part.value_size for part in self._whole]
        pieces[self._index] = components_of(argument)
        return fd.as_vector([component for piece in pieces for component in piece])

    def _path_within(self, fixed: Fixed) -> list[int] | None:
        """To the components of this part that a condition is for; None if it is for another."""
        path = internals.path_to(fixed.space)
        if len(self._whole) == 1:
            return path
        return path[1:] if path[0] == self._index else None

    def _part_of(self, whole: internals.Whole, fixed: Fixed) -> internals.Whole:
        for index in self._path_within(fixed) or []:
            whole = whole.sub(index)
        return whole

    def _boundary_mismatch(self, state: fd.Function) -> fd.Function | None:
        """How far the Dirichlet values are from the state, between its own nodes."""
        if is_flux(self._space) or all(_is_zero(own.value) for own in self._fixed):
            return None
        mismatch = fd.Function(self._space)
        for fixed in self._fixed:
            path, space = self._path_within(fixed), self._part_of(self._space, fixed)
            own = components_of(state)[path[0]] if path else state
            miss = -own if _is_zero(fixed.value) else fixed.value - own
            fd.DirichletBC(space, miss, fixed.where).apply(mismatch)
        return mismatch

    def _point_contacts(self) -> np.ndarray:
        """The places where a limit on the state holds at little more than one node."""
        comm = self._cells.comm
        found = [np.empty((0, self._cells.mesh.geometric_dimension))]
        for part in self._equations.prices:
            space = part.function_space().dual()
            if is_nodal(space) and space.ufl_element().family() != "Real":
                limit = Indicators.point_force * total(comm, np.abs(part.dat.data_ro).sum())
                prices = np.abs(by_cell(fd.Function(space, val=part.dat)))
                found += comm.allgather(self._cells.centres[prices.max(axis=(1, 2)) > limit])
        return np.concatenate(found)

    def _has_free_slope(self) -> np.ndarray | float:
        """For each cell, whether it lies clear of all active limits on the state's derivatives.

        Their prices jump from cell to cell on any mesh, so the energy does not fall there.
        """
        if not (prices := list(map(coefficients_of, self._equations.slope_prices))):
            return 1.0
        hats = fd.TestFunction(fd.FunctionSpace(self._cells.mesh, "CG", 1))
        near = fd.assemble(sum(fd.inner(own, own) for own in prices) * hats * fd.dx)
        return ~by_cell(near).any(axis=(1, 2))

    def _errors(
        self, energies: np.ndarray, function: fd.Function, damping: np.ndarray | float
    ) -> Errors | None:
        cells, values = self._cells, by_cell(function)
        middle = (largest(cells.comm, values) - largest(cells.comm, -values)) / 2
        offset = Indicators.offset_share * middle
        squares = ((values - middle) ** 2).mean(axis=(1, 2)) + offset**2
        scale = cells.sum(self._diagonal.mean(axis=(1, 2)) * squares)
        if cells.sum(energies) <= self._noise**2 * scale:
            return None
        local = None if self._is_multiplier else (energies / self._diagonal).mean(axis=(1, 2))
        return Errors(damping * energies.sum(axis=(1, 2)), local)

    def _damping(self, points: np.ndarray, power: int) -> np.ndarray | float:
        """A point force or a jump has infinite energy on any mesh, but a finite L² error."""
        cells = self._cells
        if not len(points) or cells.mesh.topological_dimension == 1:
            return 1.0
        distances = KDTree(points).query(cells.centres)[0] + cells.widths
        return np.minimum(distances / (Indicators.reach * cells.extent), 1) ** power


def _is_zero(value: Expression) -> bool:
    is_constant = isinstance(value, fd.Constant)
    return not value.values().any() if is_constant else isinstance(value, ufl.classes.Zero)


def _spread(function: fd.Function) -> float:
    comm, values = function.function_space().comm, function.dat.data_ro
    return largest(comm, values) + largest(comm, -values)
