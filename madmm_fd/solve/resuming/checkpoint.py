"""A solver's checkpoint: whether a solve may go on from it, replace it, or must leave it alone."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from madmm_fd.base.parallel import on_root
from madmm_fd.base.types import Record
from madmm_fd.methods.registry import method_named
from madmm_fd.options.settings import Settings
from madmm_fd.problems.problem import Problem, all_ranks_of, statement_of
from madmm_fd.results.paths import all_arrive, writable
from madmm_fd.solve.resuming import file
from madmm_fd.solve.resuming.fingerprint import differences, fingerprint
from madmm_fd.solve.resuming.journal import Journal
from madmm_fd.statement.variational import VariationalStatement

# How long a rank with an error waits for the others, before it gives up the last write.
_PATIENCE_SECONDS = 10


class Checkpoint:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._statement, self._comm = statement_of(problem), all_ranks_of(problem)
        given = writable(settings.checkpoint, None, file.OPTION, self._comm)
        #: A later change of the working directory does not move it.
        self.path: Path = on_root(self._comm, given.resolve)
        # Methods differ in what their multiplier means.
        is_dual = method_named(settings.type).has_dual_multiplier
        self._multiplier_name = "dual_multiplier" if is_dual else "multiplier"
        statement = self._statement
        ensemble = statement.ensemble if isinstance(statement, VariationalStatement) else None
        self._is_spare = ensemble is not None and ensemble.ensemble_comm.rank > 0
        # The fingerprint in the file when this solver last used it, and the version of its data.
        self._own: Record | None = None
        self._version: Hashable = None

    @contextmanager
    def in_use(self, version: Hashable, *, has_guess: bool) -> Iterator[Journal]:
        """For one solve, whose progress is written however the block ends. Collective."""
        comm = self._comm
        writable(self.path, None, file.OPTION, comm)
        present = comm.bcast(fingerprint(self._statement))

        def write(snapshots: list[Record], tables: dict[str, file.PointTable]) -> None:
            record = {"problem": present, "snapshots": snapshots}
            file.write(self.path, record, tables, comm, is_spare=self._is_spare)
            self._own, self._version = present, version

        with ExitStack() as stack:
            reader = stack.enter_context(closing(file.Reader(self.path, comm)))
            goes_on = self._goes_on(reader.record.get("problem"), present, version, has_guess)
            on_root(comm, lambda: file.remove_drafts(self.path))
            cells = {self._statement.mesh: present["mesh"]["data"]}
            journal = Journal(
                reader if goes_on else None, write, comm, self._multiplier_name, cells
            )
            private = comm.Dup()
            stack.callback(private.Free)
            try:
                yield journal
            except BaseException:
                # An error on some ranks only must not leave those waiting for the others.
                if all_arrive(private, _PATIENCE_SECONDS):
                    journal.flush()
                raise
            journal.flush()

    def _goes_on(
        self, saved: Record | None, present: Record, version: Hashable, has_guess: bool
    ) -> bool:
        if saved is None:
            return False
        if saved == self._own and (has_guess or version != self._version):
            return False  # The program has moved on, to other data or another start.
        if names := differences(saved, present):
            if saved == self._own:
                return False
            cause = f"is the checkpoint of another problem, which differs in {', '.join(names)}"
            raise file.refusal(self.path, cause)
        self._own, self._version = saved, version
        return True
