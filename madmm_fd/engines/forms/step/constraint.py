"""One constraint in one step, as a form of rank 1 with an entry for each of its *rows*.

An integral has one row, and a formula one at each node. A quadrature rule with its points at those
nodes makes the formula a form too, so that it is assembled and derived as F is.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.rewriting import Rewritten
from madmm_fd.statement.constraints import ConstraintStatement
from madmm_fd.statement.form_checks import depends_on, derivative, has_jumps


class StepConstraint:
    def __init__(self, given: ConstraintStatement, forms: Rewritten) -> None:
        self.given, mesh = given, forms.mesh
        self.is_number = given.element is None
        self.space = fd.FunctionSpace(mesh, *(("R", 0) if self.is_number else (given.element,)))
        self.size = arrays.size_of(self.space)
        what = (forms.moved if given.is_on_state else forms.moved_to_ends)(given.what)
        self._measure: fd.Measure | None = None
        if not isinstance(what, ufl.Form):
            rule = {"degree": 0} if self.is_number else {"scheme": internals.nodal_rule(self.space)}
            self._measure = fd.dx(domain=mesh, **rule)
        #: Its entries are the rows' values times their `weights`.
        self.form = self.tested(what, fd.TestFunction(self.space))
        #: It holds the multiplier over the weights, so that `priced` is Σ multiplier × value.
        self.price = fd.Function(self.space)
        self.priced = self.tested(what, self.price)
        slopes = [derivative(self.priced, unknown) for unknown in forms.unknowns]
        self.is_affine = not has_jumps(self.priced, forms.unknowns) and not any(
            depends_on(slope, forms.unknowns) for slope in slopes
        )

    def tested(self, what: ufl.Form | Expression, factor: Expression) -> ufl.Form:
        if self._measure is not None:
            return fd.inner(what, factor) * self._measure
        integrals = []
        for own in what.integrals():
            on_side = factor("+") if "interior_facet" in own.integral_type() else factor
            integrals.append(own.reconstruct(integrand=own.integrand() * on_side))
        return ufl.Form(integrals)

    @cached_property
    def weights(self) -> Vector:
        """Each row's share of the domain, and 1 for an integral."""
        if self._measure is None:
            return np.ones(self.size)
        return self.integrated(fd.Constant(1))

    def integrated(self, scalar: Expression) -> Vector:
        """The same, each times the value of a formula there."""
        test = fd.TestFunction(self.space)
        summed = sum(test[index] if index else test for index in np.ndindex(test.ufl_shape))
        return arrays.read(fd.assemble(scalar * summed * self._measure))
