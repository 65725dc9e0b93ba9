"""Which defaults still make sense beside the user's options."""

import re
import warnings

from madmm_fd.base.types import Parameters
from madmm_fd.defaults import KRYLOV, MULTIGRID, NEWTON_KRYLOV
from madmm_fd.options.chosen import Options, is_report

MATRIX_TYPES = ("matfree", "aij")
# Preconditioners that get by with the action and the diagonal.
_MATRIX_FREE = ("none", "jacobi", "python")
_SMOOTHER = re.compile(r"mg_(?:levels(?:_\d+)?|fine)_(?:up_)?(.*)")
_GALERKIN = ("both", "pmat", "mat", "none", "external", "true")
# Options that GCR does not have.
_GMRES_ONLY = re.compile(r"ksp_(gmres_|orthogonalization|\w*(singular_?value|eigenvalues$))")
# Valid in PETSc, and why not here.
_REFUSED = {
    r"\w*ksp_constant_null_space": "the system has no null space",
    r"\w*pc_factor_in_place": "the matrix is needed again after it is factored",
    r"pc_mg_adapt_\w+": "the transfers between meshes are fixed and matrix-free",
    r"control_check_(pc_\w+|ksp_reuse_preconditioner)": (
        "the check shares the preconditioner of the main solver; set that one"
    ),
}


class Configuration:
    """The defaults for the state-adjoint solver, and which of its matrices are assembled."""

    def __init__(self, options: Options) -> None:
        self.options, chosen = options, options.chosen
        _refuse_or_replace(options)
        self.pc_type = chosen.get("pc_type", KRYLOV["pc_type"])
        self.multigrid = self.pc_type == "mg"
        if self.multigrid and "pc_mg_galerkin" in chosen:
            if str(chosen["pc_mg_galerkin"]).lower() not in _GALERKIN:
                raise ValueError(
                    f"pc_mg_galerkin must be one of {', '.join(_GALERKIN[:-1])}, "
                    f"not {chosen['pc_mg_galerkin']!r}"
                )
            # The coarse operators are Galerkin's already.
            options.replaced["pc_mg_galerkin"] = "none"
        smoother = [
            (match[1], value)
            for name, value in chosen.items()
            if (match := _SMOOTHER.fullmatch(name))
        ]
        self._krylov_type = _krylov_type(chosen)
        self.defaults = {
            **KRYLOV,
            **(self._multigrid_defaults(smoother) if self.multigrid else {}),
            **self._krylov_type,
        }

        types = (
            [value for name, value in smoother if name == "pc_type"]
            if self.multigrid
            else [self.pc_type]
        )
        entries_needed = any(kind not in _MATRIX_FREE for kind in types)
        self.operator_assembled = self._is_assembled("mat_type", entries_needed)
        assembled = self.operator_assembled or entries_needed
        if self.multigrid:
            assembled = self._is_assembled("mg_levels_mat_type", assembled)
        self.smoothers_assembled = self._is_assembled("pmat_type", assembled)
        self.coarse_assembled = self.multigrid and self._is_assembled("mg_coarse_mat_type", True)
        # `state_` options are for the program's problems in forms.
        self.is_default = all(
            name.startswith(("control_", "state_")) or is_report(name) for name in chosen
        )
        #: Whether the user has configured the check, which then runs under any solver.
        self.has_own_check = bool(options.under("control_check_"))
        self.mesh_count = self._mesh_count() if self.multigrid else None

    def values(self, newton: bool) -> Parameters:
        return {**self.defaults, **(NEWTON_KRYLOV if newton else {}), **self._krylov_type}

    def warn_if_short_of_meshes(self, available: int) -> None:
        if self.mesh_count and self.mesh_count > available:
            warnings.warn(
                f"pc_mg_levels is {self.mesh_count}, and multigrid can use only "
                f"{available} of this problem's meshes",
                stacklevel=3,
            )

    def _multigrid_defaults(self, smoother: list[tuple[str, object]]) -> Parameters:
        defaults = dict(MULTIGRID)
        # The fixed bounds belong to BlockJacobi, and would switch off an estimate.
        if any(_changes_spectrum(name, value) for name, value in smoother):
            defaults.pop("mg_levels_ksp_chebyshev_eigenvalues", None)
        # These options give some smoothers another prefix, which needs the same defaults.
        prefixes = ["mg_levels_", "mg_fine_"] if self.options.under("mg_fine_") else ["mg_levels_"]
        if _is_on(self.options.chosen.get("pc_mg_distinct_smoothup", False)):
            prefixes += [prefix + "up_" for prefix in prefixes]
        return defaults | {
            name.replace("mg_levels_", prefix): value
            for prefix in prefixes
            for name, value in defaults.items()
        }

    def _is_assembled(self, name: str, default: bool) -> bool:
        self.options.mark_read(name)
        kind = self.options.chosen.get(name, "aij" if default else "matfree")
        if kind not in MATRIX_TYPES:
            raise ValueError(f"{name} must be one of {', '.join(MATRIX_TYPES)}, not {kind!r}")
        return kind == "aij"

    def _mesh_count(self) -> int | None:
        value = self.options.chosen.get("pc_mg_levels")
        if value is None:
            return None
        if not str(value).isdigit() or int(value) < 1:
            raise ValueError(f"pc_mg_levels must be a positive integer, not {value!r}")
        self.options.mark_read("pc_mg_levels")
        return int(value)


def _refuse_or_replace(options: Options) -> None:
    """Refuses what cannot apply here, and stands in for Firedrake's AssembledPC."""
    for name, value in options.chosen.items():
        for pattern, reason in _REFUSED.items():
            if re.fullmatch(pattern, name) and _is_on(value):
                raise ValueError(f"{name} cannot apply: {reason}")
        if name.endswith("pc_python_type") and str(value).startswith("firedrake."):
            if not str(value).endswith(".AssembledPC"):
                raise ValueError(
                    f"{name}: {value} needs a UFL form, and the state-adjoint system has none; "
                    "of Firedrake's preconditioners only AssembledPC is available"
                )
            options.replaced[name] = "madmm_fd.engines.cells.linear.preconditioners.Assembled"


def _changes_spectrum(name: str, value: object) -> bool:
    """Whether a smoother's option picks another preconditioner, or asks for an estimate."""
    is_type = name.startswith("pc_") and name.endswith("_type")
    return "esteig" in name or (is_type and value != MULTIGRID.get(f"mg_levels_{name}"))


def _is_on(value: object) -> bool:
    return str(value).lower() not in ("false", "0", "no", "off")


def _krylov_type(chosen: Parameters) -> dict[str, str]:
    """Another default method, if the user asks for something that the usual ones lack."""
    if (
        str(chosen.get("ksp_pc_side")).lower() == "left"
        or str(chosen.get("ksp_norm_type")).lower() == "preconditioned"
    ):
        return {"ksp_type": "gmres"}
    return {"ksp_type": "fgmres"} if any(map(_GMRES_ONLY.match, chosen)) else {}
