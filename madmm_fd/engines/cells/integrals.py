"""Cell matrices and load vectors on the finest mesh, integrated by Firedrake and checked."""

from itertools import combinations
from math import prod

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Expression, Measure
from madmm_fd.engines.cells.level import Loads
from madmm_fd.engines.cells.matrices import CellMatrices
from madmm_fd.statement.elliptic import EllipticStatement
from madmm_fd.statement.fields import Field
from madmm_fd.statement.markers import inside
from madmm_fd.tuning import Rounding


def _basis(mesh: fd.MeshGeometry) -> list[Expression]:
    """A cell's degree-one basis functions, in the order of its vertices."""
    reference = ufl.classes.CellCoordinate(mesh)
    if mesh.ufl_cell().is_simplex:
        return [1 - sum(reference), *reference]
    return [
        prod(x if corner else 1 - x for x, corner in zip(reference, vertex))
        for vertex in internals.reference_vertices(mesh)
    ]


def _geometry_degree(mesh: fd.MeshGeometry) -> int:
    """What Firedrake adds to a quadrature degree for a Jacobian that varies."""
    if mesh.is_piecewise_linear_simplex_domain():
        return 0
    return mesh.topological_dimension * mesh.ufl_coordinate_element().embedded_superdegree


def _cell_integrals(
    mesh: fd.MeshGeometry, integrands: list[Expression], measure: Measure
) -> np.ndarray:
    """A row of integrals for each owned cell."""
    space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(integrands))
    test = fd.TestFunction(space)
    form = sum(f * test[i] for i, f in enumerate(integrands)) * measure
    values = fd.assemble(form, tensor=internals.unshared_cofunction(space)).dat.data_ro
    order = internals.cell_nodes(space)[:, 0]
    return values if np.array_equal(order, np.arange(order.size)) else values[order]


def _weighted_mass(
    mesh: fd.MeshGeometry, weight: Expression, measure: Measure
) -> tuple[CellMatrices, np.ndarray]:
    """The matrices of ∫ weight φ φ, and for each cell whether the weight is negative in it."""
    basis = _basis(mesh)
    products = [a * b for a, b in combinations(basis, 2)]
    integrands = [weight * f for f in products + basis]
    is_negative = fd.conditional(weight < 0, 1, 0)
    values = _cell_integrals(mesh, [*integrands, is_negative], measure)
    edges, sums = values[:, : len(products)], values[:, len(products) : -1]
    return CellMatrices(edges.copy(), sums.copy()), values[:, -1] != 0


def unit_mass(mesh: fd.MeshGeometry, volumes: np.ndarray) -> CellMatrices | None:
    if mesh.is_piecewise_linear_simplex_domain():
        return None
    measure = fd.dx(mesh, degree=2 + _geometry_degree(mesh))
    return _weighted_mass(mesh, fd.Constant(1.0), measure)[0].scaled(1 / volumes)


def _not_positive_definite(matrix: Expression) -> Expression:
    if not matrix.ufl_shape:
        return fd.conditional(matrix > 0, 0, 1)
    size, scaled = matrix.ufl_shape[0], matrix / fd.max_value(abs(fd.tr(matrix)), Rounding.tiny)
    minors = [
        fd.det(fd.as_matrix([[scaled[i, j] for j in range(n)] for i in range(n)]))
        for n in range(1, size + 1)
    ]
    not_positive = sum(fd.conditional(minor > 0, 0, 1) for minor in minors)
    asymmetries = [abs(scaled[i, j] - scaled[j, i]) for i, j in combinations(range(size), 2)]
    noise = Rounding.asymmetric_diffusion
    return not_positive + sum(fd.conditional(gap > noise, 1, 0) for gap in asymmetries)


def _negative_at_a_node(field: Field) -> bool:
    """Quadrature points can miss a low corner of a piecewise linear Function."""
    function = field.expression
    return (
        isinstance(function, fd.Function)
        and not function.ufl_shape
        and function.ufl_element().family() in ("Lagrange", "Q")
        and bool((function.dat.data_ro < 0).any())
    )


def stiffness(statement: EllipticStatement) -> tuple[CellMatrices, np.ndarray]:
    """The cell matrices of the differential operator with its Robin terms, and cell volumes."""
    mesh, diffusion = statement.mesh, statement.diffusion.expression
    curved = _geometry_degree(mesh)
    gradients = [fd.grad(phi) for phi in _basis(mesh)]
    integrands = [fd.dot(diffusion * a, b) for a, b in combinations(gradients, 2)]
    degree = (
        statement.diffusion.degree(statement.quadrature_degree, plus=2 if curved else 0) + curved
    )
    values = _cell_integrals(
        mesh, [*integrands, 1, _not_positive_definite(diffusion)], fd.dx(mesh, degree=degree)
    )
    matrices, volumes = CellMatrices(values[:, :-2].copy()), values[:, -2].copy()
    if anywhere(mesh.comm, ~(volumes > 0)):
        raise ValueError(
            "hierarchy: the finest mesh has cells of no volume, or coordinates that are not finite"
        )
    statement.diffusion.require_finite(matrices.edges)
    if anywhere(mesh.comm, values[:, -1].any() or _negative_at_a_node(statement.diffusion)):
        raise ValueError(
            f"diffusion is not {'symmetric ' if diffusion.ufl_shape else ''}positive definite "
            "everywhere"
        )

    terms = [(statement.reaction, lambda degree: fd.dx(mesh, degree=degree))]
    terms += [(condition.coefficient, condition.measure) for condition in statement.flux]
    for field, measure in terms:
        if field is None:
            continue
        degree = max(field.degree(statement.quadrature_degree, plus=2), 2) + curved
        term, negative = _weighted_mass(mesh, field.expression, measure(degree))
        field.require_finite(term.edges)
        at_a_node = field is statement.reaction and _negative_at_a_node(field)
        if anywhere(mesh.comm, negative.any() or at_a_node):
            raise ValueError(f"{field.name} must not be negative")
        matrices.edges += term.edges
        matrices.sums = term.sums if matrices.sums is None else matrices.sums + term.sums
    return matrices, volumes


def loads(statement: EllipticStatement) -> Loads:
    """∫ y_d φ and ∫ y_d² on the observation region, and ∫ f φ with the boundary fluxes."""
    mesh, degree = statement.mesh, statement.quadrature_degree
    curved = _geometry_degree(mesh)
    desired = statement.desired_state or Field("desired_state", 0, mesh)
    target = inside(statement.observation_region.indicator, desired.expression)
    target_degree = desired.degree(degree, plus=1)
    square_degree = max(target_degree, desired.degree(degree, times=2))
    # One kernel for all three, since they often share costly functions.
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=3))
    terms = [
        (target, target_degree),
        (target * target, square_degree),
        (statement.source.expression, statement.source.degree(degree, plus=1)),
    ]
    form = sum(
        f * test[i] * fd.dx(mesh, degree=d + curved)
        for i, (f, d) in enumerate(terms)
        if not isinstance(f, ufl.classes.Zero)
    )
    # It is a form even if all three vanish.
    form += fd.Constant(0.0) * test[0] * fd.dx(mesh, degree=target_degree + curved)
    values = fd.assemble(form).dat.data_ro
    desired.require_finite(values[:, :2])
    statement.source.require_finite(values[:, 2])
    load = values[:, 2].copy()
    for condition in statement.flux:
        if not isinstance(condition.value.expression, ufl.classes.Zero):
            form = condition.value.expression * fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))
            measure = condition.measure(condition.value.degree(degree, plus=1) + curved)
            flux = fd.assemble(form * measure).dat.data_ro
            condition.value.require_finite(flux)
            load += flux
    return Loads(values[:, 0].copy(), total(mesh.comm, values[:, 1].sum()), load)
