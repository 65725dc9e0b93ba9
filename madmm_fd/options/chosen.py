"""Options from a dictionary and the command line, checked, and lent to PETSc during a solve."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from madmm_fd.base.types import Parameters, Unchecked
from madmm_fd.defaults import CONTROL
from madmm_fd.options import database
from madmm_fd.options.settings import is_for_petsc, read_settings
from madmm_fd.options.viewers import petsc_files

# The command line is shared with the rest of the program. These options in it are ours.
_FAMILIES = (
    "control_",
    "state_",
    "ksp_",
    "pc_",
    "mg_",
    "mat_type",
    "pmat_type",
    "fieldsplit_",
    "assembled_",
    "sub_",
    "redundant_",
    "telescope_",
    "deflation_",
    "esteig_",
    "mat_mumps_",
    "mat_superlu_",
    "mat_umfpack_",
    "mat_cholmod_",
    "mat_klu_",
    "mat_mkl_",
)


class Options:
    """What the user chose, by name without the prefix. The command line is read once, here."""

    def __init__(self, parameters: Unchecked, prefix: Unchecked) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(
                f"solver_parameters must be a dictionary, not {type(parameters).__name__}"
            )
        if prefix is None:
            prefix = "madmm_fd_private_"  # As in Firedrake, None keeps the command line out.
        if not isinstance(prefix, str):
            raise TypeError(f"options_prefix must be a string, not {type(prefix).__name__}")
        if any(character.isspace() for character in prefix) or prefix.startswith("-"):
            raise ValueError(
                f"options_prefix must not contain spaces or start with a hyphen: {prefix!r}"
            )
        self.prefix = prefix + "_" if prefix and not prefix.endswith("_") else prefix
        self.chosen = {
            str(name).lstrip("-").lower(): value
            for name, value in flatten_parameters(dict(parameters or {})).items()
            if not (isinstance(value, Mapping) and not value)
        }
        self._listed = self._in_database()
        for name, value in database.peek([self._full(name) for name in self._listed]).items():
            self.chosen[name[len(self.prefix) :]] = value
        if "control_checkpoint" in self._listed and self.chosen["control_checkpoint"] is None:
            raise ValueError("control_checkpoint must be followed by the path of a file")
        #: The files of PETSc's own viewers, which the KSPs of all meshes share.
        self.petsc_files = petsc_files(self.chosen)
        #: Values that PETSc gets in place of chosen ones.
        self.replaced: Parameters = {
            name: destination.appending() for name, destination in self.petsc_files.items()
        }
        self.settings = read_settings(self.chosen)
        self._unread = {name for name in self.chosen if is_for_petsc(name)}
        for name in self.chosen.keys() - self._unread:
            self.mark_read(name)

    def _full(self, name: str) -> str:
        return (self.prefix + name).lower()

    def _in_database(self) -> database.Entries:
        entries = {
            name[len(self.prefix) :]: value
            for name, value in database.listing().items()
            if name.startswith(self.prefix.lower())
        }
        return {
            name: value
            for name, value in entries.items()
            if name.startswith(_FAMILIES) or name in self.chosen
        }

    def under(self, prefix: str) -> list[str]:
        """The names of the chosen options that start with this."""
        return sorted(name for name in self.chosen if name.startswith(prefix))

    def is_chosen_for(self, ksp: PETSc.KSP, name: str) -> bool:
        """Whether the user set this option of this KSP."""
        return (ksp.getOptionsPrefix() or "")[len(self.prefix) :] + name in self.chosen

    def mark_read(self, name: str) -> None:
        """Keeps an option that this package reads itself out of the reports of unused ones."""
        self._unread.discard(name)
        PETSc.Options(self.prefix).getString(name, "")

    @contextmanager
    def lent(self, defaults: Parameters) -> Iterator[None]:
        """Puts the chosen options, over these defaults, in PETSc's database."""
        present = self._in_database()
        # What the program has put in the database since is meant for other solvers.
        standing = {name for name, _ in present.items() & self._listed.items()}
        standing -= self.replaced.keys()
        wanted = {**_giving_way(defaults, self.chosen), **self.chosen, **self.replaced}
        added = {self._full(name): value for name, value in wanted.items() if name not in standing}
        with database.changed(added, [self._full(name) for name in present.keys() - standing]):
            try:
                yield
            finally:
                if self._unread:
                    # PETSc removes a deprecated option when it reads it.
                    left, used = database.listing(), PETSc.Options(self.prefix).used
                    self._unread = {
                        name for name in self._unread if self._full(name) in left and not used(name)
                    }

    def in_force(self, defaults: Parameters) -> Parameters:
        """For a result: plain values, flat and without the prefix."""
        settings = {name: getattr(self.settings, name.removeprefix("control_")) for name in CONTROL}
        return {
            name: value if isinstance(value, int | float | str | None) else str(value)
            for name, value in {**defaults, **self.chosen, **settings}.items()
        }

    def report_unused(self) -> None:
        if self._unread:
            names = ", ".join(sorted(self.prefix + name for name in self._unread))
            warnings.warn(
                f"options not used (misspelt, or not for this solver): {names}", stacklevel=5
            )
            self._unread = set()


def is_report(name: str) -> bool:
    """Whether an option only shows what a solver does."""
    return bool(re.search("monitor|view|converged_reason|converged_rate", name))


def _giving_way(defaults: Parameters, chosen: Parameters) -> Parameters:
    """The defaults, changed where they would contradict a choice, under whatever prefix."""
    fitted = dict(defaults)
    for name, value in chosen.items():
        if name.endswith("pc_type"):
            package = name.removesuffix("type") + "factor_mat_solver_type"
            if re.sub(r"_\d+_", "_", package) in chosen:
                continue  # PETSc falls back on the option without a level's number.
            if value in ("lu", "cholesky"):
                fitted[package] = "mumps"  # As in Firedrake, since PETSc's own are serial.
            elif value in ("ilu", "icc"):
                fitted[package] = "petsc"
            else:
                fitted.pop(package, None)
        elif name.endswith("ksp_min_it") and str(value).isdigit():
            most = name.removesuffix("min_it") + "max_it"
            if most in fitted:
                fitted[most] = max(fitted[most], int(value))
    return fitted
