"""The user's Dirichlet conditions, read as Firedrake would apply them now."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.statement import form_checks
from madmm_fd.statement.unknowns import Unknowns


@dataclass
class BoundaryValue:
    bc: fd.DirichletBC
    #: What the condition holds at present, with each unknown under its own name.
    formula: Expression
    #: If it was given a plain number, which is assigned to every unknown.
    number: float | None = None

    def on(self, space: fd.FunctionSpace, formula: Expression) -> fd.DirichletBC:
        """The same condition on another state's space, for the formula as it reads there."""
        part = internals.part_like(space, self.bc.function_space())
        if self.number is not None:
            formula = self.number
        elif isinstance(formula, fd.Function) and formula.function_space() != part:
            formula = fd.Constant(1.0) * formula  # DirichletBC interpolates only formulas.
        return fd.DirichletBC(part, formula, self.bc.sub_domain)


def checked_bcs(bcs: Unchecked, state: fd.Function, mesh: fd.MeshGeometry) -> list[fd.DirichletBC]:
    """With those that a restricted space implies."""
    listed = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for bc in listed:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}")
        if internals.whole_space(bc.function_space()) != state.function_space():
            raise ValueError("bcs has a condition on another space or mesh than the state's")
        form_checks.require_markers("bcs", mesh, False, bc.sub_domain)
        if _has_own_nodes(bc):
            raise ValueError(
                "bcs has a condition whose nodes were chosen by hand, which other meshes lack; "
                "use a marker, or pass a nullspace in place of a pinned value"
            )
    return [*_of_restricted_parts(state), *listed]


def boundary_value_of(
    bc: fd.DirichletBC, unknowns: Unknowns, states: dict[str, fd.Function]
) -> BoundaryValue:
    """`states` are those that no value may contain, by their names."""
    formula = unknowns.resolved("bcs", internals.boundary_value(bc))
    form_checks.require_on_mesh("bcs", formula, bc.function_space().mesh().unique())
    for name, state in states.items():
        if form_checks.depends_on(formula, [state]):
            raise ValueError(f"bcs has a value that depends on {name}; put that condition in F")
    if internals.is_assigned_a_number(bc):
        number = 0.0 if isinstance(formula, ufl.classes.Zero) else float(formula)
        numbers = np.full(bc.function_space().value_shape, number)
        formula = ufl.as_tensor(numbers.tolist()) if numbers.shape else ufl.as_ufl(number)
        return BoundaryValue(bc, formula, number)
    return BoundaryValue(bc, formula)


def _has_own_nodes(bc: fd.DirichletBC) -> bool:
    space = bc.function_space()
    marked = fd.DirichletBC(space, 0, bc.sub_domain).nodes
    return anywhere(space.comm, not np.array_equal(np.unique(bc.nodes), np.unique(marked)))


def _of_restricted_parts(state: fd.Function) -> list[fd.DirichletBC]:
    """Firedrake's solvers leave these nodes as they are, unless a later condition sets them."""
    space, implied = state.function_space(), []
    for index, part in enumerate(state.subfunctions):
        own = space.sub(index) if len(space) > 1 else space
        if own.boundary_set:
            markers = tuple(sorted(own.boundary_set, key=str))
            implied.append(fd.DirichletBC(own, part.copy(deepcopy=True), markers))
    return implied
