"""Options from a dictionary and from the command line, checked, and lent to PETSc for the length of a solve."""
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from .defaults import CONTROL

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_CHOICES = {"control_type": ("madmm", "madmm_plain", "ihadmm", "admm"), "control_stop": ("residual", "mesh", "paper"),
            "control_newton": ("auto", "always", "never")}
_FLAGS = ("control_monitor", "control_converged_reason", "control_view")
_AUXILIARY = ("control_norm_", "control_check_", "control_rescue_")
_FAMILIES = ("control_", "ksp_", "pc_", "mg_", "mat_type", "pmat_type", "fieldsplit_", "assembled_", "sub_")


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
    # Where each report goes: None for nowhere, "" for standard output, or a file.
    monitor: str | None
    converged_reason: str | None
    view: str | None


class Options:
    """What the user chose, by name without the prefix."""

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
        for name, value in PETSc.Options().getAll().items():
            short = name[len(self.prefix):].lower()
            if name.startswith(self.prefix) and (short.startswith(_FAMILIES) or short in self.chosen):
                self.chosen[short] = value or None
        #: Values that PETSc gets in place of chosen ones.
        self.replaced: dict[str, Any] = {}
        self.settings = _settings(self.chosen)
        self._unread = {name for name in self.chosen if not name.startswith("control_") or name.startswith(_AUXILIARY)}
        for name in self.chosen.keys() - self._unread:
            self.mark_read(name)

    def mark_read(self, name: str) -> None:
        """Keeps an option that this package reads itself out of the reports of unused ones."""
        self._unread.discard(name)
        PETSc.Options(self.prefix).getString(name, "")

    @contextmanager
    def lent(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Puts the chosen options, over these defaults, in PETSc's database."""
        database = PETSc.Options(self.prefix)
        present = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
        added = {name: value for name, value in {**defaults, **self.chosen, **self.replaced}.items()
                 if name in self.replaced or (self.prefix + name).lower() not in present}
        for name, value in added.items():
            database[name] = value
        try:
            yield
        finally:
            self._unread -= {name for name in self._unread if database.used(name)}
            for name in added:
                del database[name]
                if (key := (self.prefix + name).lower()) in present:
                    database[name] = present[key]
                    self.mark_read(name)

    def report_unused(self) -> None:
        if self._unread:
            names = ", ".join(sorted(self.prefix + name for name in self._unread))
            warnings.warn(f"options not used (misspelt, or not for this solver): {names}", stacklevel=4)
            self._unread = set()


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
        number("control_relaxation", 0, 2), *(_destination(chosen, name) for name in _FLAGS))
    if min(settings.tau or 1, settings.relaxation or 1) > 1:
        raise ValueError("control_tau and control_relaxation must not both exceed 1, or the iteration can diverge")
    if settings.type != "madmm" and settings.newton == "always":
        warnings.warn(f"control_newton applies to control_type madmm, and not to {settings.type}", stacklevel=4)
    if settings.type != "madmm" and settings.stop == "mesh":
        raise ValueError(f"control_stop mesh needs converged coarser meshes, and control_type {settings.type} "
                         "makes none; use madmm")
    return settings


def _destination(chosen: dict[str, Any], name: str) -> str | None:
    """Reads a flag, or a PETSc viewer such as :log.txt."""
    value = str(chosen.get(name, False))
    if value.lower() in ("false", "0", "no", "off"):
        return None
    if value.lower() in ("none", "", "true", "1", "yes", "on", "ascii", "stdout"):
        return ""
    if not value.startswith((":", "ascii:")):
        raise ValueError(f"{name} takes no value, or a file as :NAME, not {value!r}")
    path = value.split(":")[1]
    return "" if path == "stdout" else path
