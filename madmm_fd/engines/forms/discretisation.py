"""A statement on every mesh of its hierarchy, kept up to date with the user's live data."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import pairwise

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.cache import Cached
from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.constraints.implied import implied_constraints
from madmm_fd.engines.forms.constraints.limits import limits_in_step, require_boundary_values_within
from madmm_fd.engines.forms.controls.bounds import bounds_of
from madmm_fd.engines.forms.controls.costs import FormControls
from madmm_fd.engines.forms.priors.covariances import mean_of
from madmm_fd.engines.forms.step.rewriting import Rewritten
from madmm_fd.engines.forms.step.step import Step
from madmm_fd.engines.forms.step.structure import Structure, structure_of
from madmm_fd.engines.forms.system import clocks
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.crew import Crew
from madmm_fd.engines.forms.system.observation import Observation
from madmm_fd.engines.forms.transfer import Transfer, nested_meshes
from madmm_fd.statement.clock import Clock
from madmm_fd.statement.fields import PARTIAL_FAMILIES, Field
from madmm_fd.statement.form_checks import terminals_of
from madmm_fd.statement.nodes import Bounds, require_nodal
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.statement.watch import Live, Watch
from madmm_fd.statement.weights import weight
from madmm_fd.tuning import Sizes


class Discretisation:
    """`chains` runs from coarse to fine, and `transfers[i]` joins meshes i and i + 1.

    Each mesh integrates the forms itself, with the data injected. Only the finest decides the
    answer. `operator_version` changes whenever a matrix of the problem may have.
    """

    chains: list[Chain]
    transfers: list[Transfer]
    labels: list[float]
    structure: Structure
    controls: list[FormControls]
    alphas: list[float]
    betas: list[float]
    #: Of the controls that have a value in each step, and else 0.
    rates: list[float]
    #: It sets the user's own time, series and experiments.
    clock: Clock
    operator_version: Hashable
    #: It changes whenever the chains are built anew.
    shape_version: Hashable
    # The version of each datum that the coarser meshes have.
    _followed: dict[Live, int]

    def __init__(self, statement: VariationalStatement) -> None:
        self.statement, self.schedule = statement, statement.schedule
        self._coordinates = Watch(statement.mesh, [statement.mesh.coordinates])
        self._built: Cached[None] = Cached()
        self._has_clocks, self._clock_version = False, 0
        self._bounds: Cached[list[Bounds]] = Cached()
        self._limits: Cached[list[Bounds]] = Cached()
        #: Of the constraints' rows on each mesh, if there are any.
        self.limits: list[Bounds] = []
        self._means: Cached[list[Vector]] = Cached()
        #: On each mesh, if there are priors.
        self.prior_means: list[Vector] = []
        self.refresh()

    @PETSc.Log.EventDecorator("ControlAssemble")
    def refresh(self) -> Hashable:
        """Recomputes and checks what depends on changed data, and returns their version."""
        statement, controls = self.statement, self.statement.controls
        clock = self.schedule.read()
        self.alphas = self._numbers("alpha", clock, "Put the part that changes in J")
        self.betas = self._numbers("beta", clock, "Scale the control in F instead")
        rates = self._numbers("alpha_rate", clock, "Give it a number of its own")
        self.rates = [
            rate * (clock.steps > 1 and not c.is_constant) for rate, c in zip(rates, controls)
        ]
        for control, beta in zip(controls, self.betas):
            if beta:
                require_nodal(f"beta{control.suffix}", control.function.function_space())
        # set_value gives a condition another formula. The list keeps the old ones' ids taken.
        values = [internals.boundary_value(bc) for bc in statement.bcs]
        shape: Hashable = (self._coordinates.version(), *map(id, values), clock.lengths.tobytes())
        self._built.get(shape, partial(self._build, clock))
        self._values, self.shape_version = values, shape

        versions = {datum: watch.version() for datum, watch in self._watches.items()}
        changed = [datum for datum in versions if versions[datum] != self._followed.get(datum)]
        if changed:
            self._follow(changed)
            self._followed = versions
        if not self._has_clocks or anywhere(statement.mesh.comm, not clock.is_like(self.clock)):
            clocks.spread(clock, self.chains, self.injector)
            self.clock, self._has_clocks, self._clock_version = clock, True, self._clock_version + 1
        shape = (shape, self._clock_version)
        fields = [field for c in controls for field in (c.lower, c.upper)]
        version = (shape, *(field.version() for field in fields if field is not None))
        bounds = self._bounds.get(version, partial(self._new_bounds, fields))
        self.controls = [
            FormControls(chain.controls, own, self.alphas, self.betas, self.rates)
            for chain, own in zip(self.chains, bounds)
        ]
        self._require_cost_or_bounds()
        self._refresh_priors(shape)
        self._refresh_limits((shape, *versions.values()))
        operator_data = set(self.structure.operator_data)
        self.operator_version = (shape, *(v for d, v in versions.items() if d in operator_data))
        return (
            shape,
            *versions.values(),
            self._bounds.version,
            self._limits.version,
            self._means.version,
            *self.alphas,
            *self.betas,
            *self.rates,
        )

    def _numbers(self, name: str, clock: Clock, cure: str) -> list[float]:
        """The present value of this argument for each control."""
        numbers = []
        for control in self.statement.controls:
            given = getattr(control, name)
            numbers.append(weight(name + control.suffix, given, self.statement.mesh))
            self.schedule.require_constant(name + control.suffix, given, clock, cure)
        return numbers

    @property
    def finest(self) -> Step:
        return self.chains[-1].step

    @property
    def costless(self) -> list[int]:
        """The controls that are fields with no cost: in α, in their rate, in J or in a prior."""
        blocks = zip(self.finest.forms.blocks, self.structure.has_cost_in_objective)
        return [
            block.owner
            for block, has_cost in blocks
            if not (
                has_cost
                or self.alphas[block.owner]
                or self.rates[block.owner]
                or self.statement.controls[block.owner].prior
                or self._is_real(block.owner)
            )
        ]

    @property
    def has_many_rows(self) -> bool:
        """Whether a constraint holds at nodes."""
        return not all(own.is_number for own in self.finest.constraints)

    @property
    def needs_exact_model(self) -> bool:
        return bool(self.costless) or self.has_many_rows

    def start_control(self, index: int) -> Vector:
        """The user's, on one mesh."""
        values = self.gathered([control.function for control in self.statement.controls])
        values = self.chains[-1].controls.repeated(values)
        for transfer in reversed(self.transfers[index:]):
            values = transfer.coarse_control(values)
        return values

    def gathered(self, functions: list[fd.Function]) -> Vector:
        """A Function for each control, in its own space, as one step's finest vector."""
        is_root, pieces = self.statement.mesh.comm.rank == 0, []
        for index in dict.fromkeys(block.owner for block in self.finest.layout.blocks):
            function = functions[index]
            if self._is_real(index):
                pieces += [np.full(int(is_root), number) for number in function.dat.data_ro.ravel()]
            else:
                pieces.append(arrays.read(function))
        return self.finest.layout.gather(pieces)

    def scattered(self, values: Vector, name: str) -> list[fd.Function]:
        """The inverse of `gathered`, in new Functions."""
        return [
            self.function_of(index, values, name) for index in range(len(self.statement.controls))
        ]

    def function_of(self, index: int, values: Vector, name: str) -> fd.Function:
        """The same for one control."""
        layout, control = self.finest.layout, self.statement.controls[index]
        pieces = zip(layout.blocks, layout.scatter(values))
        own = np.concatenate([piece for block, piece in pieces if block.owner == index])
        label = f"{name}_{index}" if self.statement.has_list else name
        function = fd.Function(control.function.function_space(), name=label)
        return arrays.write_control(function, own)

    def _is_real(self, index: int) -> bool:
        return self.statement.controls[index].is_real

    def _build(self, clock: Clock) -> None:
        statement = self.statement
        meshes = nested_meshes(self.statement.mesh)
        self._has_clocks = False
        finest = Step(statement, Rewritten(statement, statement.mesh, None), clock)
        finest.dirichlet.require_single_values("bcs")
        if finest.initial is not None:
            finest.initial.require_single_values("initial_state")
        constraints = statement.constraints + implied_constraints(statement, finest)
        finest.constrain(constraints)
        on_meshes, self.structure = [finest], structure_of(finest)
        for _, mesh in reversed(meshes[:-1]) if _can_coarsen(statement, finest) else ():
            on_meshes.insert(
                0, Step(statement, Rewritten(statement, mesh, on_meshes[0].forms), clock)
            )
            on_meshes[0].constrain(constraints)
        crew = Crew(statement.ensemble, clock)
        self.chains = chains = [Chain(step, crew) for step in on_meshes]
        self.labels = [label for label, _ in meshes[-len(chains) :]]
        self.transfers = [Transfer(*pair) for pair in pairwise(chains)]
        self.injector = fd.TransferManager()
        if statement.measurements is not None:
            observation = Observation(statement.measurements, finest.space, clock)
            chains[-1].observation = observation
            for chain, transfer in reversed(list(zip(chains, self.transfers))):
                chain.observation = observation = observation.coarser(transfer.state)
        self._watch_data(finest)

    def _watch_data(self, finest: Step) -> None:
        statement = self.statement
        values = [
            condition.value for condition in (*finest.forms.conditions, *finest.forms.initial_parts)
        ]
        forms, weights = finest.forms, [weight for weight, _ in finest.forms.loads]
        terminals = terminals_of(forms.F, forms.J, forms.final, finest.priced, *values, *weights)
        own = set(forms.clocked.values())
        data = [t for t in terminals if isinstance(t, fd.Constant) and t not in own]
        data += forms.data
        if self.structure.is_quadratic:
            # The answer does not depend on the start.
            data = [datum for datum in data if datum is not statement.state]
        else:
            data += [control.function for control in statement.controls]
        self._watches = {datum: Watch(statement.mesh, [datum]) for datum in data}
        self._followed = {}

    def _follow(self, changed: list[Live]) -> None:
        for datum in changed:
            _require_finite(self.statement, datum)
        for chain in reversed(self.chains):
            chain.step.forms.follow_data(self.injector, changed)
            chain.data_changed()

    def _new_bounds(self, fields: list[Field | None]) -> list[Bounds]:
        """A control that several links share keeps the bounds of each."""
        vector, in_links = self.chains[-1].controls, self._in_links(self._bounds_in_step, fields)
        first = next(in_links)
        lower, upper = vector.repeated(first.lower), vector.repeated(first.upper)
        if self.moves(fields):
            lower[vector.layout.varying : vector.first_constant] = -np.inf
            upper[vector.layout.varying : vector.first_constant] = np.inf
            for link, own in enumerate(in_links, 1):
                vector.merge(lower, link, own.lower, np.maximum)
                vector.merge(upper, link, own.upper, np.minimum)
        if anywhere(vector.comm, lower > upper):
            raise ValueError(
                "lower and upper leave no value for a control that steps or experiments share"
            )
        return self._on_all_meshes(Bounds(lower, upper), Transfer.coarse_control)

    def moves(self, fields: list[Field | None]) -> bool:
        """Whether any of them may differ from link to link."""
        return any(self.schedule.changes(field.expression) for field in fields if field is not None)

    def _in_links(
        self, present: Callable[[], Bounds], fields: list[Field | None], moves: bool | None = None
    ) -> Iterator[Bounds]:
        """`present` gives one link's bounds, from these fields."""
        if not (self.moves(fields) if moves is None else moves):
            yield from [present()] * self.clock.links
            return
        with self.clock.borrowed() as clock:
            for link in range(clock.links):
                clock.set(link)
                try:
                    yield present()
                except ValueError as error:
                    raise ValueError(f"{error}{clock.when(link)}") from None

    def _bounds_in_step(self) -> Bounds:
        layout = self.finest.layout
        lower: list[fd.Function] = []
        upper: list[fd.Function] = []
        for control, acts in zip(self.statement.controls, self.scattered(np.ones(layout.size), "")):
            bounds = bounds_of(control, acts)
            for functions, values in ((lower, bounds.lower), (upper, bounds.upper)):
                functions.append(fd.Function(acts.function_space()))
                if control.is_real:
                    functions[-1].dat.data[...] = values.reshape(acts.dat.data_ro.shape)
                else:
                    arrays.write(functions[-1], values)
        return Bounds(self.gathered(lower), self.gathered(upper))

    def _refresh_priors(self, shape: Hashable) -> None:
        if priors := self.statement.priors:
            version = (shape, *(own.mean.version() for own in priors))
            self.prior_means = self._means.get(version, self._new_means)

    def _new_means(self) -> list[Vector]:
        acts = self.scattered(np.ones(self.finest.layout.size), "")
        means = [mean_of(*pair) for pair in zip(self.statement.controls, acts)]
        found = [self.chains[-1].controls.repeated(self.gathered(means))]
        for transfer in reversed(self.transfers):
            found.insert(0, transfer.coarse_control(found[0]))
        return found

    def _refresh_limits(self, version: Hashable) -> None:
        if constraints := self.finest.constraints:
            versions = [field.version() for own in constraints for field in own.given.fields]
            self.limits = self._limits.get((version, *versions), self._new_limits)
        is_large = total(self.finest.comm, self.chains[-1].controls.size) > Sizes.prior_with_rows
        if self.statement.priors and self.has_many_rows and is_large:
            raise ValueError(
                "a prior together with bounds on the state, or a constraint on a formula, works "
                f"for at most {Sizes.prior_with_rows:,} unknowns in the controls. Constrain an "
                "integral instead, or put a cost in J in the prior's place"
            )

    def _new_limits(self) -> list[Bounds]:
        rows = self.chains[-1].constraints
        limits = Bounds(*np.empty((2, rows.size)))
        for block in rows.blocks:
            given, present = block.given, partial(limits_in_step, self.finest, block.constraint)
            # Cofunctions in F are the limits of a null space's balance.
            moves = True if given.null_vector is not None and self.statement.loads else None
            for link, own in enumerate(self._in_links(present, [*given.fields], moves)):
                if block.factors[link]:
                    block.of(limits.lower)[block.copy_of[link]] = own.lower
                    block.of(limits.upper)[block.copy_of[link]] = own.upper
        require_boundary_values_within(self.chains[-1], limits)
        return self._on_all_meshes(limits, Transfer.coarse_limits)

    def _on_all_meshes(
        self, finest: Bounds, coarsen: Callable[[Transfer, Vector], Vector]
    ) -> list[Bounds]:
        found = [finest]
        for transfer in reversed(self.transfers):
            lower, upper = coarsen(transfer, found[0].lower), coarsen(transfer, found[0].upper)
            found.insert(0, Bounds(np.minimum(lower, upper), upper))
        return found

    def _require_cost_or_bounds(self) -> None:
        controls, owners = self.controls[-1], self.chains[-1].controls.owners
        is_unbounded = np.isinf(controls.lower) | np.isinf(controls.upper)
        for index in self.costless:
            suffix = self.statement.controls[index].suffix
            if self.statement.priors:
                raise ValueError(
                    f"control{suffix} has no cost, and needs one beside another control's prior: "
                    "give it a prior, a positive alpha or a cost in J"
                )
            if anywhere(controls.comm, is_unbounded[owners == index]):
                raise ValueError(
                    f"control{suffix} has no cost and is not bounded: give a positive alpha, "
                    "a prior, a cost in J, or a finite lower and upper bound"
                )


def _can_coarsen(statement: VariationalStatement, step: Step) -> bool:
    """Some things have a meaning on their own mesh only."""
    finest = step.forms
    forms = [form for form in (finest.F, finest.J, finest.final, step.priced) if form is not None]
    integrals = [integral for form in forms for integral in form.integrals()]
    measures = [measure for control in statement.controls for measure in control.measures]
    data = [*finest.data, *finest.clocked, *finest.variables]
    spaces = [
        V for datum in data if not isinstance(datum, fd.Constant) for V in datum.function_space()
    ]
    return not (
        any(thing.subdomain_data() is not None for thing in (*integrals, *measures))
        or any(form.base_form_operators() for form in forms)
        or any(c.prior and not (c.prior.diffusion or c.is_real) for c in statement.controls)
        or any(V.ufl_element().family() in PARTIAL_FAMILIES or V.boundary_set for V in spaces)
    )


def _require_finite(statement: VariationalStatement, datum: Live) -> None:
    """A comparison can swallow a NaN. Data that serve only on a part may lack values elsewhere."""
    is_constant = isinstance(datum, fd.Constant)
    parts = [datum] if is_constant else datum.subfunctions
    if not anywhere(statement.mesh.comm, [np.isnan(part.dat.data_ro).any() for part in parts]):
        return
    for name, form in (("F", statement.F), ("J", statement.J)):
        for integral in form.integrals() if form is not None else ():
            is_whole = (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
            if (is_whole or is_constant) and datum in set(terminals_of(integral.integrand())):
                what = "a Constant" if is_constant else f"the Function {datum.name()!r}"
                raise ValueError(f"{name} contains {what}, which has NaN values")
