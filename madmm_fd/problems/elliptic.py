"""ControlProblem: one scalar elliptic equation, stated by keywords."""

from numbers import Integral, Real
from time import perf_counter

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.annotation import unannotated
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.engines.cells.discretisation import CellDiscretisation
from madmm_fd.engines.cells.engine import CellBackend
from madmm_fd.meshes.geometry import warn_if_coordinates_were_dropped
from madmm_fd.problems.problem import Problem, require_real_doubles
from madmm_fd.statement.boundary import conditions
from madmm_fd.statement.elliptic import EllipticStatement
from madmm_fd.statement.fields import Field
from madmm_fd.statement.markers import Region
from madmm_fd.statement.measurements import Measurements
from madmm_fd.statement.weights import weight

QUADRATURE_DEGREE = 4


class ControlProblem(Problem):
    """The control u, within bounds, that brings the solution y of an elliptic PDE near a target.

        minimise  ½‖y − y_d‖² + α/2 ‖u‖² + β ‖u‖₁ + ½ Σ wᵢ (y(xᵢ) − dᵢ)²
        where     −div(A ∇y) + c y = u + f,   lower ≤ u ≤ upper,   state_lower ≤ y ≤ state_upper

    A *field* is a number, a Constant, a UFL expression, a Function on any mesh that covers the
    domain, a callable from SpatialCoordinate to UFL, or a dictionary from cell markers to fields.
    A *marker* is a number, the name of a Gmsh group, "on_boundary", or a tuple of them.
    Constants and Functions are live: each solve reads their present values.

    Parameters
    ----------
    hierarchy
        A MeshHierarchy, or one mesh. The answer is on the finest.
    desired_state
        The field y_d. With measurements it may be left out, and its term with it.
    alpha
        The control's quadratic cost α, as a number or Constant. It may be 0 if both bounds are
        finite.
    lower, upper
        Fields that bound the control at the nodes; None or ±inf for no bound.
    state_lower, state_upper
        Fields that bound the state at the nodes, in the same way.
    source
        The field f, a source that is not controlled.
    diffusion
        The field A: a positive scalar, or a symmetric positive definite matrix.
    reaction
        The field c ≥ 0.
    dirichlet
        {marker: g} for y = g; by default {"on_boundary": 0}. Facets with no condition are
        insulated.
    neumann
        {marker: g} for A∇y·n = g.
    robin
        {marker: (k, g)} for A∇y·n + k y = g, with k ≥ 0.
    control_region
        The cell marker of where the control acts; by default everywhere.
    observation_region
        The cell marker of where y is compared with y_d; by default everywhere.
    beta
        The control's L¹ cost β, as a number or Constant. It makes the control vanish in places.
    measurements
        (points, values) or (points, values, weights): the arrays xᵢ, dᵢ and wᵢ, whole on every
        rank. The weights are 1 by default.
    quadrature_degree
        For data that are not finite element functions; by default 4.
    exact_control
        A field, used only to report errors.
    """

    _statement: EllipticStatement

    @PETSc.Log.EventDecorator("ControlProblem")
    @unannotated
    def __init__(
        self,
        hierarchy: fd.HierarchyBase | fd.MeshGeometry,
        *,
        desired_state: Unchecked = None,
        alpha: Unchecked,
        lower: Unchecked = None,
        upper: Unchecked = None,
        state_lower: Unchecked = None,
        state_upper: Unchecked = None,
        source: Unchecked = 0,
        diffusion: Unchecked = 1,
        reaction: Unchecked = 0,
        dirichlet: Unchecked = None,
        neumann: Unchecked = None,
        robin: Unchecked = None,
        control_region: Unchecked = None,
        observation_region: Unchecked = None,
        beta: Unchecked = 0,
        measurements: Unchecked = None,
        quadrature_degree: int | None = None,
        exact_control: Unchecked = None,
    ) -> None:
        start, mesh = perf_counter(), _finest_mesh(hierarchy)
        warn_if_coordinates_were_dropped(hierarchy)
        self._hierarchy, self._mesh = hierarchy, mesh
        weight("alpha", alpha, mesh)
        weight("beta", beta, mesh)
        degree = _quadrature_degree(quadrature_degree)
        controlled = Region(mesh, control_region, "control_region")
        observed = Region(mesh, observation_region, "observation_region")

        target = measured = None
        if desired_state is not None:
            target = Field("desired_state", desired_state, mesh, needed_on=observed.cells)
        elif measurements is None:
            raise TypeError(
                "desired_state must be a real number or field, unless there are measurements"
            )
        elif observation_region is not None:
            raise ValueError("observation_region cannot apply without a desired_state")
        if measurements is not None:
            measured = Measurements(measurements, mesh, (), {})

        def of_control(name: str, value: Unchecked, absent: float | None = None) -> Field | None:
            if value is None:
                return None
            return Field(name, value, mesh, needed_on=controlled.cells, absent=absent)

        def of_state(name: str, value: Unchecked, absent: float) -> Field | None:
            return None if value is None else Field(name, value, mesh, absent=absent)

        fixed, flux = conditions(mesh, dirichlet, neumann, robin)
        has_reaction = anywhere(mesh.comm, not (isinstance(reaction, Real) and reaction == 0))
        matrix_shape = (mesh.geometric_dimension,) * 2
        self._statement = EllipticStatement(
            mesh=mesh,
            alpha=alpha,
            beta=beta,
            desired_state=target,
            measurements=measured,
            source=Field("source", source, mesh),
            diffusion=Field("diffusion", diffusion, mesh, shapes=[(), matrix_shape]),
            reaction=Field("reaction", reaction, mesh) if has_reaction else None,
            lower=of_control("lower", lower, -np.inf),
            upper=of_control("upper", upper, np.inf),
            state_lower=of_state("state_lower", state_lower, -np.inf),
            state_upper=of_state("state_upper", state_upper, np.inf),
            exact_control=of_control("exact_control", exact_control),
            dirichlet=fixed,
            flux=flux,
            control_region=controlled,
            observation_region=observed,
            quadrature_degree=degree,
        )
        self._discretisation = CellDiscretisation(self._statement, hierarchy)
        self._backend = CellBackend(self._discretisation)
        self._seconds = perf_counter() - start

    # These serve a method of one's own, in a table.

    @property
    def hierarchy(self) -> fd.HierarchyBase | fd.MeshGeometry:
        """The hierarchy or mesh, as it was given."""
        return self._hierarchy

    @property
    def alpha(self) -> float | fd.Constant:
        """α, as it was given."""
        return self._statement.alpha

    @property
    def beta(self) -> float | fd.Constant:
        """β, as it was given."""
        return self._statement.beta

    @property
    def desired_state(self) -> Expression | None:
        """y_d, as UFL on the finest mesh, or None."""
        return _present(self._statement.desired_state)

    @property
    def source(self) -> Expression:
        """f, as UFL on the finest mesh."""
        return _present(self._statement.source)

    @property
    def diffusion(self) -> Expression:
        """A, as UFL on the finest mesh."""
        return _present(self._statement.diffusion)

    @property
    def reaction(self) -> Expression | None:
        """c, as UFL on the finest mesh, or None."""
        return _present(self._statement.reaction)

    @property
    def lower(self) -> Expression | None:
        """The lower bound, as UFL on the finest mesh, or None."""
        return _present(self._statement.lower)

    @property
    def upper(self) -> Expression | None:
        """The upper bound, as UFL on the finest mesh, or None."""
        return _present(self._statement.upper)

    @property
    def state_lower(self) -> Expression | None:
        """The state's lower bound, as UFL on the finest mesh, or None."""
        return _present(self._statement.state_lower)

    @property
    def state_upper(self) -> Expression | None:
        """The state's upper bound, as UFL on the finest mesh, or None."""
        return _present(self._statement.state_upper)

    @property
    def exact_control(self) -> Expression | None:
        """The exact control, as UFL on the finest mesh, or None."""
        return _present(self._statement.exact_control)


@unannotated
def _present(field: Field | None) -> Expression | None:
    if field is None:
        return None
    field.version()
    return field.expression


def _quadrature_degree(degree: Unchecked) -> int:
    if degree is None:
        return QUADRATURE_DEGREE
    if isinstance(degree, bool) or not isinstance(degree, Integral):
        raise TypeError(f"quadrature_degree must be an integer, not {type(degree).__name__}")
    if degree < 0:
        raise ValueError(f"quadrature_degree must not be negative, not {degree}")
    return int(degree)


def _finest_mesh(hierarchy: Unchecked) -> fd.MeshGeometry:
    mesh = hierarchy[-1] if isinstance(hierarchy, fd.HierarchyBase) else hierarchy
    if not internals.is_mesh(mesh):
        kind = type(hierarchy).__name__
        raise TypeError(f"hierarchy must be a MeshHierarchy or a mesh, not {kind}")
    if mesh.extruded:
        raise ValueError(
            "hierarchy: extruded meshes are not supported; use tetrahedra or hexahedra"
        )
    if mesh.topological_dimension == 0:
        raise ValueError("hierarchy: a vertex-only mesh has no cells to solve on")
    require_real_doubles()
    return mesh
