"""ControlProblem: the user's statement of a problem."""
from numbers import Integral, Real
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from . import _internals, interrupts
from .annotation import unannotated
from .boundary import conditions
from .discrete.discretisation import Discretisation
from .fields import Field
from .geometry import warn_if_coordinates_were_dropped
from .markers import Region
from .model import Model, weight
from .parallel import anywhere

QUADRATURE_DEGREE = 4


def _expression(name: str) -> Any:
    @unannotated
    def read(problem: "ControlProblem") -> Any:
        field = getattr(problem._model, name)
        if field is not None:
            field.version()
        return None if field is None else field.expression

    return property(read)


class ControlProblem:
    """Minimise ½‖y − y_d‖² + α/2 ‖u‖² + β ‖u‖₁ over lower ≤ u ≤ upper, where −div(A ∇y) + c y = u + f.

    A *field* is a number, Constant, UFL expression, Function (on any mesh that covers the domain),
    callable from SpatialCoordinate to UFL, or dictionary from cell markers to fields. A *marker* is a
    number, a Gmsh group's name, "on_boundary", or a tuple of them. docs/problems.md has the details.

    Parameters
    ----------
    hierarchy : a MeshHierarchy, or one mesh.
    desired_state : field y_d.
    alpha, beta : numbers or Constants, not negative. α = 0 needs both bounds.
    lower, upper : fields; None or ±inf for no bound.
    source, diffusion, reaction : fields f, A (scalar or symmetric matrix) and c ≥ 0.
    dirichlet : {marker: g} for y = g; by default {"on_boundary": 0}. Other facets are insulated.
    neumann : {marker: g} for A∇y·n = g.
    robin : {marker: (k, g)} for A∇y·n + k y = g.
    control_region, observation_region : cell markers; by default everywhere.
    quadrature_degree : for data that are not finite element functions; by default 4.
    exact_control : field, used only to report errors.
    """

    @PETSc.Log.EventDecorator("ControlProblem")
    @unannotated
    def __init__(self, hierarchy: Any, *, desired_state: Any, alpha: Any, lower: Any = None, upper: Any = None,
                 source: Any = 0, diffusion: Any = 1, reaction: Any = 0, dirichlet: Any = None, neumann: Any = None,
                 robin: Any = None, control_region: Any = None, observation_region: Any = None, beta: Any = 0,
                 quadrature_degree: int | None = None, exact_control: Any = None) -> None:
        start, mesh = perf_counter(), _finest_mesh(hierarchy)
        warn_if_coordinates_were_dropped(hierarchy)
        self._hierarchy, self._mesh, self._alpha, self._beta = hierarchy, mesh, alpha, beta
        self._weights()
        degree = QUADRATURE_DEGREE if quadrature_degree is None else quadrature_degree
        if isinstance(degree, bool) or not isinstance(degree, Integral):
            raise TypeError(f"quadrature_degree must be an integer, not {type(degree).__name__}")
        if degree < 0:
            raise ValueError(f"quadrature_degree must not be negative, not {degree}")
        controlled = Region(mesh, control_region, "control_region")
        observed = Region(mesh, observation_region, "observation_region")

        def on_control_region(name: str, value: Any, absent: float | None = None) -> Field | None:
            return None if value is None else Field(name, value, mesh, needed_on=controlled.cells, absent=absent)

        fixed, flux = conditions(mesh, dirichlet, neumann, robin)
        has_reaction = anywhere(mesh.comm, not (isinstance(reaction, Real) and reaction == 0))
        self._model: Model = Model(
            mesh=mesh,
            desired_state=Field("desired_state", desired_state, mesh, needed_on=observed.cells),
            source=Field("source", source, mesh),
            diffusion=Field("diffusion", diffusion, mesh, shapes=[(), (mesh.geometric_dimension,) * 2]),
            reaction=Field("reaction", reaction, mesh) if has_reaction else None,
            lower=on_control_region("lower", lower, -np.inf),
            upper=on_control_region("upper", upper, np.inf),
            exact_control=on_control_region("exact_control", exact_control),
            dirichlet=fixed, flux=flux, control_region=controlled, observation_region=observed,
            quadrature_degree=int(degree))
        PETSc.garbage_cleanup(mesh.comm)  # On several ranks, this frees dropped problems.
        with interrupts.held(mesh.comm):
            self._discretisation: Discretisation = Discretisation(self._model, hierarchy)
        self._require_cost_or_bounds(self._weights()[0])
        self._seconds: float = perf_counter() - start

    # For a method of one's own: the fields as UFL on the finest mesh, or None.
    desired_state = _expression("desired_state")
    source = _expression("source")
    diffusion = _expression("diffusion")
    reaction = _expression("reaction")
    lower = _expression("lower")
    upper = _expression("upper")
    exact_control = _expression("exact_control")

    @property
    def alpha(self) -> Any:
        return self._alpha

    @property
    def beta(self) -> Any:
        return self._beta

    @property
    def hierarchy(self) -> Any:
        """The hierarchy or mesh, as it was given."""
        return self._hierarchy

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The finest mesh."""
        return self._mesh

    def _require_cost_or_bounds(self, alpha: float) -> None:
        data = self._discretisation.levels[-1].data
        if alpha == 0 and anywhere(self._mesh.comm, np.isinf([data.lower, data.upper])):
            raise ValueError("alpha must be finite and positive unless lower and upper are both finite "
                             "everywhere: nothing else limits the control")

    def _weights(self) -> tuple[float, float]:
        return (weight("alpha", self._alpha, self._mesh, zero_allowed=True),
                weight("beta", self._beta, self._mesh, zero_allowed=True))


def _finest_mesh(hierarchy: Any) -> fd.MeshGeometry:
    mesh = hierarchy[-1] if isinstance(hierarchy, fd.HierarchyBase) else hierarchy
    if not _internals.is_mesh(mesh):
        raise TypeError(f"hierarchy must be a MeshHierarchy or a mesh, not {type(hierarchy).__name__}")
    if mesh.extruded:
        raise ValueError("hierarchy: extruded meshes are not supported; use tetrahedra or hexahedra")
    if mesh.topological_dimension == 0:
        raise ValueError("hierarchy: a vertex-only mesh has no cells to solve on")
    if np.issubdtype(PETSc.ScalarType, np.complexfloating) or np.dtype(PETSc.ScalarType).itemsize != 8:
        raise ValueError("madmm-fd needs a Firedrake built for real numbers in double precision")
    return mesh
