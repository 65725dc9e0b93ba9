"""The state and adjoint equations of either class of problem, as forms at a discrete answer."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from madmm_fd.base import internals
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.problems.problem import Statement
from madmm_fd.results.constraints import Reported
from madmm_fd.results.parts import as_constant, coefficients_of, is_real
from madmm_fd.results.solution import Solution
from madmm_fd.statement.constraints import ConstraintStatement
from madmm_fd.statement.elliptic import EllipticStatement
from madmm_fd.statement.fields import Field
from madmm_fd.statement.form_checks import depends_on, derivative
from madmm_fd.statement.markers import inside
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.tuning import Indicators


@dataclass
class Fixed:
    """A Dirichlet condition, on a space such as W.sub(0).sub(1)."""

    space: fd.FunctionSpace
    where: Unchecked
    value: Expression


@dataclass
class RoundEquations:
    solution: Solution
    F: ufl.Form
    #: With the constraints, each times its multiplier.
    J: ufl.Form | None
    fixed: list[Fixed]
    #: The points at which the state is measured.
    sensors: np.ndarray
    #: The formulas of all bounds.
    bounds: list[Expression]
    #: The multipliers of all that limits the state node by node.
    prices: list[fd.Cofunction]
    #: Those of them that limit its derivatives.
    slope_prices: list[fd.Cofunction]

    def joins_cells(self, index: int) -> bool:
        """Whether this part of the state is discontinuous, with terms on interior facets."""
        family = self.solution.state.subfunctions[index].ufl_element().family()
        has_facets = bool(self.F.integrals_by_type("interior_facet"))
        return has_facets and family == "Discontinuous Lagrange"

    @property
    def adjoint_residual(self) -> ufl.Form:
        """J_y + F_yᵀ p, without the point forces of measurements and of bounds on the state."""
        tested = ufl.replace(self.F, {self.F.arguments()[0]: self.solution.adjoint})
        lagrangian = tested if self.J is None else self.J + tested
        residual = derivative(lagrangian, self.solution.state, for_richer_space=True)
        assert residual is not None
        return residual


def own_constraints(statement: VariationalStatement) -> list[ConstraintStatement]:
    """Those of the argument `constraints`."""
    return [own for own in statement.constraints if own.part is None]


def equations_of(
    statement: Statement, solution: Solution, constraints: list[Reported]
) -> RoundEquations:
    multiplier = solution.state_multiplier
    prices = [] if multiplier is None else list(multiplier.subfunctions)
    slope_prices = []
    if isinstance(statement, EllipticStatement):
        F, J, fixed = _elliptic(statement, solution)
        fields = [statement.lower, statement.upper, statement.state_lower, statement.state_upper]
    else:
        F, J, fixed = _variational(statement, solution, constraints)
        fields = [field for own in statement.controls for field in (own.lower, own.upper)]
        fields += [field for own in statement.constraints for field in own.fields]
        for given, own in zip(own_constraints(statement), constraints, strict=True):
            if given.is_on_state and not own.is_number:
                prices.append(own.multipliers)
                slopes = extract_type(given.what, ufl.classes.Derivative)
                if any(depends_on(slope, [statement.state]) for slope in slopes):
                    slope_prices.append(own.multipliers)
    nowhere = np.empty((0, statement.mesh.geometric_dimension))
    sensors = nowhere if statement.measurements is None else statement.measurements.points
    bounds = [field.expression for field in fields if isinstance(field, Field)]
    return RoundEquations(solution, F, J, fixed, sensors, bounds, prices, slope_prices)


def _elliptic(
    statement: EllipticStatement, solution: Solution
) -> tuple[ufl.Form, ufl.Form | None, list[Fixed]]:
    y, (u,), space = solution.state, solution.controls, solution.state.function_space()
    v, degree = fd.TestFunction(space), max(statement.quadrature_degree, Indicators.least_degree)
    dx = fd.dx(statement.mesh, degree=degree)

    F = fd.inner(statement.diffusion.expression * fd.grad(y), fd.grad(v)) * dx
    F -= (inside(statement.control_region.indicator, u) + statement.source.expression) * v * dx
    if statement.reaction is not None:
        F += statement.reaction.expression * y * v * dx
    for own in statement.flux:
        exchange = 0 if own.coefficient is None else own.coefficient.expression * y
        F += (exchange - own.value.expression) * v * own.measure(degree)

    J = None
    if statement.desired_state is not None:
        misfit = y - statement.desired_state.expression
        J = inside(statement.observation_region.indicator, misfit**2 / 2) * dx
    fixed = [
        Fixed(space, marker, own.value.expression)
        for own in statement.dirichlet
        for marker in own.markers
    ]
    return F, J, fixed


def _variational(
    statement: VariationalStatement, solution: Solution, constraints: list[Reported]
) -> tuple[ufl.Form, ufl.Form | None, list[Fixed]]:
    answer = {statement.state: solution.state}
    for control, function in zip(statement.controls, solution.controls):
        answer[control.function] = as_constant(function) if is_real(function) else function

    def at_answer(form: ufl.Form) -> ufl.Form:
        return ufl.replace(ufl.Form([_more_exact(own) for own in form.integrals()]), answer)

    fixed = [
        Fixed(own.bc.function_space(), own.bc.sub_domain, ufl.replace(own.formula, answer))
        for own in statement.boundary_values()
    ]
    costs = [statement.J, *map(_priced, own_constraints(statement), constraints)]
    integrals = [own for form in costs if form is not None for own in form.integrals()]
    return at_answer(statement.F), at_answer(ufl.Form(integrals)) if integrals else None, fixed


def _priced(given: ConstraintStatement, found: Reported) -> ufl.Form | None:
    """A formula's multiplier is spread over the cells: at the nodes alone, its force on a gradient
    would leave a residual that no refinement lessens."""
    if isinstance(given.what, ufl.Form):
        return fd.Constant(found.multipliers) * given.what
    if found.is_number or not given.is_on_state:
        return None  # It exerts no force on a field of the state.
    density = coefficients_of(found.multipliers)
    space, ones = density.function_space(), fd.Constant(np.ones(density.ufl_shape))
    at_nodes = fd.dx(domain=space.mesh(), scheme=internals.nodal_rule(space))
    density.dat.data[...] /= fd.assemble(
        fd.inner(ones, fd.TestFunction(space)) * at_nodes
    ).dat.data_ro
    return fd.inner(given.what, density) * fd.dx(domain=space.mesh())


def _more_exact(integral: ufl.Integral) -> ufl.Integral:
    """A rule that the user chose is for test functions of one degree less than ours."""
    degree = integral.metadata().get("quadrature_degree")
    return integral.reconstruct(
        metadata={} if degree is None else {"quadrature_degree": degree + 2}
    )
