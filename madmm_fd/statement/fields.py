"""Users' data in all its forms, as UFL on the finest mesh."""

import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from madmm_fd.base import internals
from madmm_fd.base.parallel import anywhere, shared_errors
from madmm_fd.base.types import Expression, Unchecked
from madmm_fd.statement import infinities
from madmm_fd.statement.imported import Imported
from madmm_fd.statement.markers import Markers, cell_function
from madmm_fd.statement.watch import Live, Watch, live_terminals

# Elements with values only at quadrature points, or only on facets.
PARTIAL_FAMILIES = ("Quadrature", "Boundary Quadrature", "HDiv Trace")
_COMPARISONS = (classes.MinValue, classes.MaxValue, classes.Condition)
_POLYNOMIAL = (
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.MultiIndex,
    classes.CompoundTensorOperator,
    classes.Grad,
    classes.Coefficient,
    classes.ConstantValue,
    classes.Conj,
)


class Part(NamedTuple):
    """An expression, and the mask of the cells on which it holds, or None for all."""

    cells: np.ndarray | None
    expression: Expression


class Field:
    """One argument's data, as `parts` and as one `expression` that joins them."""

    def __init__(
        self,
        name: str,
        value: Unchecked,
        mesh: fd.MeshGeometry,
        *,
        shapes: Iterable[tuple[int, ...]] = ((),),
        needed_on: np.ndarray | None = None,
        absent: float | None = None,
    ) -> None:
        self.name, self.mesh = name, mesh
        self._shapes, self._absent, self._needed_on = list(shapes), absent, needed_on
        self._imports: dict[fd.Function, Imported] = {}
        #: As UFL on the meshes that the user gave it on, or a dictionary of that by cell marker.
        self.given = self._as_given(value)
        self.parts = self._split(self.given, None)
        self.expression = self._join()
        self._watched = Watch(
            mesh, [terminal for _, part in self.parts for terminal in live_terminals(part)]
        )

    def version(self) -> int:
        """Brings `expression` up to date, and gives a number that grows when it changes.

        A move of the finest mesh counts only where it changes data from another mesh. Collective.
        """
        for imported in self._imports.values():
            imported.refresh()
        return self._watched.version()

    def degree(self, fallback: int, *, times: int = 1, plus: int = 0) -> int:
        """The quadrature degree for field ** `times` × a polynomial of degree `plus`."""
        degrees = []
        for _, part in self.parts:
            if is_polynomial(part):
                degrees.append(times * estimate_total_polynomial_degree(part) + plus)
            else:
                elements = [
                    estimate_total_polynomial_degree(f) + plus
                    for f in live_terminals(part)
                    if _is_function(f)
                ]
                degrees.append(max([fallback, *elements]))
        return max(degrees)

    def snapshot(self) -> Expression:
        return snapshot(self.expression, self.mesh)

    def present(self) -> Expression:
        """The expression, up to date. Collective."""
        self.version()
        return self.expression

    def require_finite(self, values: np.ndarray, *, infinity_allowed: bool = False) -> None:
        """Raises, naming the cause, unless these values that came from the field are numbers.

        Collective.
        """
        bad = np.isnan(values) if infinity_allowed else ~np.isfinite(values)
        if not anywhere(self.mesh.comm, self._compares_nan() | bad.any()):
            return
        if any(imported.misses_points() for imported in self._imports.values()):
            raise ValueError(f"{self.name} is a Function whose mesh does not cover the domain")
        raise ValueError(f"{self.name} has NaN{'' if infinity_allowed else ' or infinite'} values")

    def _compares_nan(self) -> bool:
        """A comparison would swallow a NaN, which then would not show in any result."""
        found = False
        for cells, part in self.parts:
            comparisons = [
                node for node in unique_pre_traversal(part) if isinstance(node, _COMPARISONS)
            ]
            compared = [terminal for node in comparisons for terminal in live_terminals(node)]
            for terminal in dict.fromkeys(compared):
                for piece in terminal.subfunctions if _is_function(terminal) else [terminal]:
                    found |= bool(np.isnan(self._needed_values(piece, cells)).any())
        return found

    def _needed_values(self, terminal: Expression, cells: np.ndarray | None) -> np.ndarray:
        """A Function's or Constant's values, on those of the cells where the field is needed."""
        if not _is_function(terminal) or terminal.ufl_element().family() == "Real":
            return terminal.dat.data_ro
        nodes = internals.cell_nodes(terminal.function_space())
        masks = [mask for mask in (cells, self._needed_on) if mask is not None]
        if masks:
            nodes = nodes[np.all(masks, axis=0)]
        return terminal.dat.data_ro_with_halos[nodes]

    def _as_given(self, value: Unchecked) -> Unchecked:
        if isinstance(value, Mapping):
            return {marker: self._as_given(inner) for marker, inner in value.items()}
        with shared_errors(self.mesh.comm):
            return self._as_ufl(value)

    def _split(self, value: Unchecked, cells: np.ndarray | None) -> list[Part]:
        if not isinstance(value, Mapping):
            return [Part(cells, self._on_this_mesh(value))]
        markers, parts = Markers(self.mesh, "cell"), []
        remaining = (
            np.ones(internals.owned_cell_count(self.mesh), dtype=bool)
            if cells is None
            else cells.copy()
        )
        taken = np.zeros_like(remaining)
        for marker, inner in value.items():
            marked = markers.cells(markers.resolve(marker, self.name))
            if anywhere(self.mesh.comm, marked & taken):
                raise ValueError(f"{self.name} gives two values to cells with marker {marker!r}")
            parts += self._split(inner, marked & remaining)
            taken |= marked
        remaining &= ~taken if self._needed_on is None else ~taken & self._needed_on
        if anywhere(self.mesh.comm, remaining) or not parts:
            missing = markers.markers_of(remaining)
            which = (
                f"cells with marker {markers.describe(missing)}"
                if missing
                else "cells that have no marker"
            )
            raise ValueError(f"{self.name} leaves {which} without a value")
        return parts

    def _as_ufl(self, value: Unchecked) -> Expression:
        if callable(value) and not isinstance(value, classes.Expr | classes.BaseForm):
            try:
                value = value(fd.SpatialCoordinate(self.mesh))
            except Exception as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(
                    f"{self.name}: calling it with the SpatialCoordinate raised "
                    f"{type(error).__name__}: {error}"
                ) from error
        if value is None and self._absent is not None:
            value = self._absent
        if isinstance(value, list | tuple | np.ndarray):
            value = self._as_tensor(value)
        elif isinstance(value, Real) and not isinstance(value, bool):
            # A Constant, so that another number needs no new kernel.
            value = self._constant(float(value))
        if isinstance(value, fd.Cofunction):
            raise TypeError(
                f"{self.name} is a Cofunction, which holds integrals and not values; "
                "pass its riesz_representation()"
            )
        if not isinstance(value, classes.Expr) or isinstance(value, classes.Condition):
            raise TypeError(
                f"{self.name} must be a real number, Constant, Function, UFL expression, "
                f"callable or dictionary by cell marker, not {type(value).__name__}"
            )
        self._refuse_point_data(value)
        if value.ufl_shape not in self._shapes or value.ufl_free_indices:
            raise ValueError(f"{self.name} must {self._wanted()}, but has shape {value.ufl_shape}")
        for terminal in traverse_unique_terminals(value):
            if isinstance(terminal, classes.Argument | classes.ComplexValue):
                raise TypeError(
                    f"{self.name} must not contain a test or trial function, or a complex number"
                )
            is_symbol = isinstance(terminal, classes.Coefficient | classes.Constant)
            if is_symbol and not isinstance(terminal, Live):
                raise TypeError(
                    f"{self.name} contains a {type(terminal).__name__} that is not "
                    "Firedrake's Function or Constant"
                )
            if isinstance(terminal, classes.RealValue) and not np.isfinite(float(terminal)):
                value = ufl.replace(value, {terminal: self._constant(float(terminal))})
        return value

    def _refuse_point_data(self, expression: classes.Expr) -> None:
        for node in unique_pre_traversal(expression):
            if isinstance(node, fd.Function | fd.Interpolate):
                if node.function_space().mesh().topological_dimension == 0:
                    raise ValueError(
                        f"{self.name} is on a VertexOnlyMesh, so it has values only "
                        "at points; a field needs them on cells"
                    )

    def _constant(self, number: float) -> fd.Constant:
        if np.isnan(number) or (np.isinf(number) and self._absent is None):
            raise ValueError(f"{self.name} has NaN{' or infinite' * (self._absent is None)} values")
        return fd.Constant(number)

    def _wanted(self) -> str:
        return " or ".join(
            f"have shape {shape}" if shape else "be scalar" for shape in self._shapes
        )

    def _as_tensor(self, value: Unchecked) -> Expression:
        if isinstance(value, np.ndarray) and value.shape not in self._shapes:
            raise ValueError(
                f"{self.name} must {self._wanted()}, but is an array of shape {value.shape}; "
                "put nodal values in a Function"
            )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                return fd.Constant(np.array(value, dtype=float))
        except np.exceptions.ComplexWarning as error:
            raise TypeError(f"{self.name} must not contain a complex number") from error
        except (TypeError, ValueError):
            try:
                return ufl.as_tensor(value)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{self.name} is a list that does not form a matrix") from error

    def _on_this_mesh(self, expression: Expression) -> Expression:
        replacements = {}
        for terminal in traverse_unique_terminals(expression):
            if not isinstance(terminal, fd.Function | classes.GeometricQuantity):
                continue
            domain = ufl.domain.extract_unique_domain(terminal)
            if domain is self.mesh and _holds_doubles(terminal):
                continue
            if domain.geometric_dimension != self.mesh.geometric_dimension:
                raise ValueError(
                    f"{self.name} is defined on a mesh in {domain.geometric_dimension} dimensions, "
                    f"but the domain is in {self.mesh.geometric_dimension}"
                )
            if isinstance(terminal, classes.SpatialCoordinate):
                replacements[terminal] = fd.SpatialCoordinate(self.mesh)
            elif _is_function(terminal):
                if domain.comm.size != self.mesh.comm.size:
                    raise ValueError(f"{self.name} is a Function on another MPI communicator")
                if (family := terminal.ufl_element().family()) in PARTIAL_FAMILIES:
                    raise ValueError(
                        f"{self.name} has a {family} element, which cannot be "
                        "interpolated; project it into a DG space"
                    )
                if terminal not in self._imports:
                    self._imports[terminal] = Imported(terminal, self.mesh, is_continuous(terminal))
                replacements[terminal] = self._imports[terminal].copy
            else:
                raise ValueError(
                    f"{self.name} uses the {type(terminal).__name__} of a mesh other than the "
                    "finest"
                )
        return ufl.replace(expression, replacements) if replacements else expression

    def _join(self) -> Expression:
        if self.parts[0].cells is None:
            return self.parts[0].expression
        index = cell_function(
            self.mesh, np.argmax([np.asarray(cells) for cells, _ in self.parts], axis=0)
        )
        shape = max(part.ufl_shape for _, part in self.parts)
        parts = [
            part if part.ufl_shape == shape else part * ufl.Identity(shape[0])
            for _, part in self.parts
        ]

        def choose(first: int, last: int) -> Expression:
            if first == last:
                return parts[first]
            middle = (first + last) // 2
            return fd.conditional(
                index < middle + 0.5, choose(first, middle), choose(middle + 1, last)
            )

        return choose(0, len(parts) - 1)


def snapshot(expression: Expression, mesh: fd.MeshGeometry) -> Expression:
    """The expression with today's values, which assignments and a moved mesh leave alone.

    It has a huge number for infinity. Collective.
    """
    huge, copies = infinities.HUGE, {}
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, classes.SpatialCoordinate):
            copies[terminal] = infinities.copy_of(mesh.coordinates)
        elif _is_function(terminal):
            copies[terminal] = infinities.copy_of(terminal)
        elif isinstance(terminal, fd.Constant):
            values = np.clip(terminal.values(), -huge, huge)
            copies[terminal] = fd.Constant(values.reshape(terminal.ufl_shape))
    return infinities.guarded(ufl.replace(expression, copies), huge)


@contextmanager
def naming_culprits(fields: Iterable[Field | None]) -> Iterator[None]:
    """Names the argument if Firedrake fails on a field that has values only in some places."""
    try:
        yield
    except Exception as error:
        *_, (origin, _) = traceback.walk_tb(error.__traceback__)
        if origin.f_globals.get("__name__", "").startswith("madmm_fd"):
            raise
        for field in filter(None, fields):
            for node in unique_pre_traversal(field.expression):
                if what := _partial_thing(node, field.mesh):
                    raise ValueError(
                        f"{field.name} contains {what}, which has no value at some "
                        f"points where one is needed: {error!r}"
                    ) from error
        raise


def _partial_thing(node: classes.Expr, mesh: fd.MeshGeometry) -> str | None:
    if isinstance(node, classes.GeometricFacetQuantity):
        return f"a {type(node).__name__}"
    if isinstance(node, fd.Function) and node.ufl_element().family() in PARTIAL_FAMILIES:
        return f"a Function with a {node.ufl_element().family()} element"
    if isinstance(node, fd.Interpolate) and node.function_space().mesh() is not mesh:
        return "an unassembled interpolation to another mesh"
    return None


def is_continuous(expression: Expression) -> bool:
    """Whether the expression has one value at a vertex, from whichever cell it is seen."""
    for node in unique_pre_traversal(expression):
        if _is_function(node):
            element = node.ufl_element()
            if element not in ufl.H1 and element.family() != "Real":
                return False
        depends_on_cell = isinstance(node, classes.Derivative | classes.GeometricQuantity)
        if depends_on_cell and not isinstance(node, classes.SpatialCoordinate):
            return False
    return True


def _is_function(terminal: Expression) -> bool:
    return isinstance(terminal, fd.Function)


def _holds_doubles(terminal: Expression) -> bool:
    return not _is_function(terminal) or terminal.dat.dtype == np.float64


def _is_uniform(expression: Expression) -> bool:
    return all(
        isinstance(t, classes.ConstantValue | classes.MultiIndex)
        for t in traverse_unique_terminals(expression)
    )


def is_polynomial(expression: Expression) -> bool:
    """Whether it is a polynomial in finite element functions, for which quadrature is exact."""
    if _is_uniform(expression):
        return True
    if isinstance(expression, classes.Division):
        numerator, denominator = expression.ufl_operands
        return is_polynomial(numerator) and _is_uniform(denominator)
    if isinstance(expression, classes.Power):
        base, exponent = expression.ufl_operands
        return is_polynomial(base) and isinstance(exponent, classes.IntValue) and int(exponent) >= 0
    return (
        isinstance(expression, _POLYNOMIAL)
        and not isinstance(expression, classes.Inverse)
        and all(map(is_polynomial, expression.ufl_operands))
    )
