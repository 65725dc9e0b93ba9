"""Options from a dictionary and from the command line, checked, and lent to PETSc for the length of a solve."""
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from . import database
from .defaults import CONTROL
from .viewers import Destination, petsc_files, report_destination

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_CHOICES = {"control_type": ("madmm", "madmm_plain", "ihadmm", "admm"), "control_stop": ("residual", "mesh", "paper"),
            "control_newton": ("auto", "always", "never")}
_FLAGS = ("control_monitor", "control_converged_reason", "control_view")
_AUXILIARY = ("control_norm_", "control_check_", "control_rescue_", "control_direct_")
# The command line is shared with the rest of the program. These options in it are ours.
_FAMILIES = ("control_", "ksp_", "pc_", "mg_", "mat_type", "pmat_type", "fieldsplit_", "assembled_",
             "sub_", "redundant_", "telescope_", "deflation_", "esteig_", "mat_mumps_",
             "mat_superlu_", "mat_umfpack_", "mat_cholmod_", "mat_klu_", "mat_mkl_")


@dataclass(frozen=True)
class Settings:
    """The `control_` options."""
    type: str
    stop: str
    newton: str
    rtol: float
    atol: float | None
    max_it: int
    time_limit: float | None
    sigma: float | None
    tau: float | None
    relaxation: float | None
    # Where each report goes, if anywhere.
    monitor: Destination | None
    converged_reason: Destination | None
    view: Destination | None


class Options:
    """What the user chose, by name without the prefix. The command line is read once, here."""

    def __init__(self, parameters: Any, prefix: Any) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"solver_parameters must be a dictionary, not {type(parameters).__name__}")
        if prefix is None:
            prefix = "madmm_fd_private_"  # As in Firedrake, None keeps the command line out.
        if not isinstance(prefix, str):
            raise TypeError(f"options_prefix must be a string, not {type(prefix).__name__}")
        if any(character.isspace() for character in prefix) or prefix.startswith("-"):
            raise ValueError(f"options_prefix must not contain spaces or start with a hyphen: {prefix!r}")
        self.prefix = prefix + "_" if prefix and not prefix.endswith("_") else prefix
        self.chosen = {str(name).lstrip("-").lower(): value
                       for name, value in flatten_parameters(dict(parameters or {})).items()}
        self._listed = self._in_database()
        for name, value in database.peek([self._full(name) for name in self._listed]).items():
            self.chosen[name[len(self.prefix):]] = value
        #: The files of PETSc's own viewers, which the KSPs of all meshes share.
        self.petsc_files = petsc_files(self.chosen)
        #: Values that PETSc gets in place of chosen ones.
        self.replaced: dict[str, Any] = {name: destination.appending()
                                         for name, destination in self.petsc_files.items()}
        self.settings = _settings(self.chosen)
        self._unread = {name for name in self.chosen if not name.startswith("control_") or name.startswith(_AUXILIARY)}
        for name in self.chosen.keys() - self._unread:
            self.mark_read(name)

    def _full(self, name: str) -> str:
        return (self.prefix + name).lower()

    def _in_database(self) -> database.Entries:
        entries = {name[len(self.prefix):]: value for name, value in database.listing().items()
                   if name.startswith(self.prefix.lower())}
        return {name: value for name, value in entries.items()
                if name.startswith(_FAMILIES) or name in self.chosen}

    def under(self, prefix: str) -> list[str]:
        """The names of the chosen options that start with this."""
        return sorted(name for name in self.chosen if name.startswith(prefix))

    def is_chosen_for(self, ksp: PETSc.KSP, name: str) -> bool:
        """Whether the user set this option of this KSP."""
        return (ksp.getOptionsPrefix() or "")[len(self.prefix):] + name in self.chosen

    def mark_read(self, name: str) -> None:
        """Keeps an option that this package reads itself out of the reports of unused ones."""
        self._unread.discard(name)
        PETSc.Options(self.prefix).getString(name, "")

    @contextmanager
    def lent(self, defaults: Mapping[str, Any]) -> Iterator[None]:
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
                    self._unread = {name for name in self._unread
                                    if self._full(name) in left and not used(name)}

    def report_unused(self) -> None:
        if self._unread:
            names = ", ".join(sorted(self.prefix + name for name in self._unread))
            warnings.warn(f"options not used (misspelt, or not for this solver): {names}", stacklevel=5)
            self._unread = set()


def is_report(name: str) -> bool:
    """Whether an option only shows what a solver does."""
    return bool(re.search("monitor|view|converged_reason|converged_rate", name))


def _giving_way(defaults: Mapping[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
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


def _settings(chosen: dict[str, Any]) -> Settings:
    known = [*CONTROL, *_FLAGS]
    for name in chosen:
        if name.startswith("control_") and name not in known and not name.startswith(_AUXILIARY):
            guess = get_close_matches(name, known, 1, 0.8)
            raise ValueError(f"unknown option {name}; "
                             + (f"did you mean {guess[0]}?" if guess else f"there are {', '.join(known)}"))
    values = {**CONTROL, **chosen}
    for name, choices in _CHOICES.items():
        if values[name] not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {values[name]!r}")

    def number(name: str, low: float, high: float = math.inf, *, or_low: bool = False) -> Any:
        value = values[name]
        if value is None and CONTROL[name] is None:
            return None
        try:
            value = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            value = math.nan
        if not (low < value < high or (or_low and value == low)):
            raise ValueError(f"{name} must be a number in {'[' if or_low else '('}{low:g}, {high:.7g}), "
                             f"not {values[name]!r}")
        return value

    max_it = number("control_max_it", 0, or_low=True)
    if max_it != int(max_it):
        raise ValueError(f"control_max_it must be an integer, not {values['control_max_it']!r}")
    settings = Settings(
        values["control_type"], values["control_stop"], values["control_newton"],
        number("control_rtol", 0, 1, or_low=True), number("control_atol", 0, or_low=True), int(max_it),
        number("control_time_limit", 0), number("control_sigma", 0), number("control_tau", 0, GOLDEN_RATIO),
        number("control_relaxation", 0, 2),
        *(report_destination(name, chosen.get(name, False)) for name in _FLAGS))
    if min(settings.tau or 1, settings.relaxation or 1) > 1:
        raise ValueError("control_tau and control_relaxation must not both exceed 1, or the iteration can diverge")
    if settings.type != "madmm" and settings.newton == "always":
        warnings.warn(f"control_newton applies to control_type madmm, and not to {settings.type}", stacklevel=4)
    if settings.type != "madmm" and settings.stop == "mesh":
        raise ValueError(f"control_stop mesh needs converged coarser meshes, and control_type {settings.type} "
                         "makes none; use madmm")
    return settings
