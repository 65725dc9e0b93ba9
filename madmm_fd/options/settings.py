"""The `control_` options, checked."""

import math
import os
from dataclasses import dataclass, replace
from difflib import get_close_matches

from madmm_fd.base.types import Parameters
from madmm_fd.defaults import CONTROL
from madmm_fd.options.viewers import Destination, report_destination

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
#: The prefixes of PETSc solvers beside the main one.
AUXILIARY = (
    "control_norm_",
    "control_check_",
    "control_rescue_",
    "control_direct_",
    "control_coarse_",
    "control_cycle_",
    "control_prior_",
)
# Under adaptive refinement, each mesh is solved at least to this share of the tolerance.
_SOLVER_SHARE = 0.01
_REPORTS = ("control_monitor", "control_converged_reason", "control_view", "control_check_gradient")


@dataclass(frozen=True)
class Settings:
    """Each is the option of that name with `control_` before it. docs/options.md explains them."""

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
    adapt_rtol: float | None
    adapt_max_dofs: int | None
    memory_limit: float | None
    checkpoint: str | None
    # Where each report goes, if anywhere.
    monitor: Destination | None
    converged_reason: Destination | None
    view: Destination | None
    check_gradient: Destination | None
    #: Under adaptive refinement this is `control_atol`, and `atol` is a small share of it.
    adapt_atol: float | None = None


def is_for_petsc(name: str) -> bool:
    """Whether PETSc reads this option, and not `read_settings`."""
    return not name.startswith("control_") or (name.startswith(AUXILIARY) and name not in _REPORTS)


def read_settings(chosen: Parameters) -> Settings:
    _refuse_unknown(chosen)
    values = _Values({**CONTROL, **chosen})
    settings = Settings(
        type=values.raw["control_type"],
        stop=values.choice("control_stop", "residual", "mesh", "paper"),
        newton=values.choice("control_newton", "auto", "always", "never"),
        rtol=values.number("control_rtol", below=1, may_be_zero=True),
        atol=values.optional("control_atol", may_be_zero=True),
        max_it=values.count("control_max_it"),
        time_limit=values.optional("control_time_limit"),
        sigma=values.optional("control_sigma"),
        tau=values.optional("control_tau", below=GOLDEN_RATIO),
        relaxation=values.optional("control_relaxation", below=2),
        adapt_rtol=values.optional("control_adapt_rtol", below=1),
        adapt_max_dofs=values.optional_count("control_adapt_max_dofs"),
        memory_limit=values.optional("control_memory_limit"),
        checkpoint=values.path("control_checkpoint"),
        monitor=values.destination("control_monitor"),
        converged_reason=values.destination("control_converged_reason"),
        check_gradient=values.destination("control_check_gradient"),
        view=values.destination("control_view"),
    )
    if min(settings.tau or 1, settings.relaxation or 1) > 1:
        raise ValueError(
            "control_tau and control_relaxation must not both exceed 1, "
            "or the iteration can diverge"
        )
    return _fitted_to_refinement(settings)


def _fitted_to_refinement(settings: Settings) -> Settings:
    if settings.adapt_rtol is None:
        if settings.adapt_max_dofs is not None:
            raise ValueError("control_adapt_max_dofs cannot apply without control_adapt_rtol")
        return settings
    if settings.stop == "paper":
        raise ValueError(
            "control_stop paper cannot apply with control_adapt_rtol, since it promises no accuracy"
        )
    negligible = _SOLVER_SHARE * settings.adapt_rtol
    rtol = negligible if settings.stop == "mesh" else min(settings.rtol, negligible)
    atol = settings.atol and _SOLVER_SHARE * settings.atol
    return replace(settings, rtol=rtol, atol=atol, adapt_atol=settings.atol, stop="residual")


def _refuse_unknown(chosen: Parameters) -> None:
    known = [*CONTROL, *_REPORTS]
    for name in chosen:
        if name.startswith("control_") and name not in known and not name.startswith(AUXILIARY):
            guess = get_close_matches(name, known, 1, 0.8)
            hint = f"did you mean {guess[0]}?" if guess else f"there are {', '.join(known)}"
            raise ValueError(f"unknown option {name}; {hint}")


@dataclass
class _Values:
    """Reads values that may be text from the command line."""

    raw: Parameters

    def choice(self, name: str, *choices: str) -> str:
        if self.raw[name] not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {self.raw[name]!r}")
        return self.raw[name]

    def number(self, name: str, below: float = math.inf, may_be_zero: bool = False) -> float:
        given = self.raw[name]
        try:
            value = math.nan if isinstance(given, bool) else float(given)
        except (TypeError, ValueError):
            value = math.nan
        if not (0 < value < below or (may_be_zero and value == 0)):
            interval = f"{'[' if may_be_zero else '('}0, {below:.7g})"
            raise ValueError(f"{name} must be a number in {interval}, not {given!r}")
        return value

    def optional(
        self, name: str, below: float = math.inf, may_be_zero: bool = False
    ) -> float | None:
        return None if self.raw[name] is None else self.number(name, below, may_be_zero)

    def count(self, name: str) -> int:
        value = self.number(name, may_be_zero=True)
        if value != int(value):
            raise ValueError(f"{name} must be an integer, not {self.raw[name]!r}")
        return int(value)

    def optional_count(self, name: str) -> int | None:
        return None if self.optional(name) is None else self.count(name)

    def path(self, name: str) -> str | None:
        if (given := self.raw[name]) is None:
            return None
        text = os.fspath(given) if isinstance(given, os.PathLike) else given
        if not isinstance(text, str) or not text or "\0" in text:
            raise ValueError(f"{name} must be the path of a file, not {given!r}")
        return text

    def destination(self, name: str) -> Destination | None:
        return report_destination(name, self.raw.get(name, False))
