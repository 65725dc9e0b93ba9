"""What fits in memory, by an estimate that is made before anything large is allocated."""

import firedrake as fd

from madmm_fd.base.parallel import largest
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.meshes.memory import available, free_on_each_rank
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.tuning import Bytes


def least_bytes(statement: VariationalStatement) -> float:
    """On the fullest rank, for all that cannot be kept on disk. Collective."""
    schedule, states = statement.schedule, arrays.size_of(statement.state.function_space())
    links = schedule.steps * (schedule.experiment_count or 1)
    needed = Bytes.state * states
    for control in statement.controls:
        fills_cells = any(measure.integral_type() == "cell" for measure in control.measures)
        each = Bytes.control if fills_cells else Bytes.control_on_facets
        own = each * arrays.size_of(control.function.function_space())
        needed += own if control.is_constant else schedule.steps * (own + Bytes.step)
    for table in (schedule.series, schedule.experiments):
        for key, items in table.items():
            if not isinstance(key, fd.Constant):
                needed += Bytes.datum * len(items) * arrays.size_of(key.function_space())
    if any(own.element is not None for own in statement.constraints):
        needed += Bytes.bounded_state * links * states
    return largest(statement.mesh.comm, needed)


def require_room(statement: VariationalStatement) -> None:
    comm = statement.mesh.comm
    needed, limit = comm.size * least_bytes(statement), available(comm)
    if needed > limit:
        steps, states = statement.schedule.steps, statement.state.function_space().dim()
        raise ValueError(
            f"steps: {steps} steps of {states} unknowns need an estimated {needed / 1e9:.3g} GB of "
            f"memory; there are {limit / 1e9:.3g} GB. Take fewer steps, or a coarser mesh"
        )


class Budget:
    """For one solve, with `limit` bytes on each rank, or by default what is free.

    With `needs_exact_model`, the finest mesh supplies the model, so all links must be in memory.
    """

    def __init__(
        self,
        statement: VariationalStatement,
        limit: float | None,
        finest: Chain,
        needs_exact_model: bool,
    ) -> None:
        self._finest, self._is_unlimited = finest, needs_exact_model or finest.links == 1
        needed = least_bytes(statement)
        if needs_exact_model and finest.links > 1:
            needed += self._bytes(finest, Bytes.state + Bytes.model)
        if limit is not None and needed > limit:
            what = "one step" if finest.is_over_time else "one state"
            if needs_exact_model and finest.links > 1:
                what = "bounds on the state or at nodes, or a control without a cost, which keep "
                what += "all steps,"
            raise ValueError(
                f"control_memory_limit is {limit:.3g} bytes, but the controls, the data and {what} "
                f"need {1.005 * needed:.3g} on each rank"
            )
        self._spare = (limit or free_on_each_rank(statement.all_ranks)) - needed

    def holds_states(self, chain: Chain) -> bool:
        return self._is_unlimited or self._bytes(chain, Bytes.state) <= self._spare

    def holds_model(self, chain: Chain) -> bool:
        if self._is_unlimited:
            return True
        states = self._bytes(self._finest, Bytes.state) * self.holds_states(self._finest)
        return self.holds_states(chain) and self._bytes(chain, Bytes.model) + states <= self._spare

    def most_coarse(self, chain: Chain, is_affine: bool) -> int:
        """The unknowns that a coarse space may have. Unless the equation is affine, each link has
        matrices of its own there, and one with a column for each control."""
        room = self._spare - self._bytes(chain, Bytes.state) * self.holds_states(chain)
        room /= chain.links
        if not is_affine:
            room -= Bytes.coarse_load * largest(chain.comm, chain.step.layout.size)
        return int(max(room, 0) / (Bytes.datum if is_affine else Bytes.model)) * chain.comm.size

    def _bytes(self, chain: Chain, for_each_unknown: float) -> float:
        return chain.links * (for_each_unknown * largest(chain.comm, chain.step.size) + Bytes.step)
