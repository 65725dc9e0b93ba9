"""Which defaults still make sense beside the user's options."""
import re
from typing import Any

from ..defaults import KRYLOV, MULTIGRID, NEWTON_KRYLOV
from ..options import Options

MATRIX_TYPES = ("matfree", "aij")
# Preconditioners that get by with the action and the diagonal.
_MATRIX_FREE = ("none", "jacobi", "python")
_SMOOTHER = re.compile(r"mg_(levels(_\d+)?|fine)_(.*)")


class Configuration:
    """The defaults for the state-adjoint solver, and which of its matrices are assembled."""

    def __init__(self, options: Options) -> None:
        self.options, chosen = options, options.chosen
        for name, value in chosen.items():
            if name.endswith("pc_python_type") and str(value).startswith("firedrake."):
                if not str(value).endswith(".AssembledPC"):
                    raise ValueError(f"{name}: {value} needs a UFL form, and the state-adjoint system has none; "
                                     "of Firedrake's preconditioners only AssembledPC is available")
                options.replaced[name] = "madmm_fd.linear.preconditioners.Assembled"
        if "pc_mg_galerkin" in chosen:
            options.replaced["pc_mg_galerkin"] = "none"  # The coarse operators are Galerkin's already.
        self.pc_type = chosen.get("pc_type", KRYLOV["pc_type"])
        self.multigrid = self.pc_type == "mg"
        self.defaults = {**KRYLOV, **(MULTIGRID if self.multigrid else {})}
        smoother = [(match[3], value) for name, value in chosen.items() if (match := _SMOOTHER.fullmatch(name))]
        if any(name == "ksp_chebyshev_esteig" or (name.startswith("pc_") and name.endswith("_type")
                                                  and value != MULTIGRID.get(f"mg_levels_{name}"))
               for name, value in smoother):
            self.defaults.pop("mg_levels_ksp_chebyshev_eigenvalues", None)
        for name, value in chosen.items():
            # As in Firedrake, since PETSc's own factorisations are serial.
            if name.endswith("pc_type") and value in ("lu", "cholesky"):
                self.defaults[name.removesuffix("type") + "factor_mat_solver_type"] = "mumps"
        if chosen.get("mg_coarse_pc_type", "lu") != "lu":
            self.defaults.pop("mg_coarse_pc_factor_mat_solver_type", None)

        types = [value for name, value in smoother if name == "pc_type"] if self.multigrid else [self.pc_type]
        entries_needed = any(kind not in _MATRIX_FREE for kind in types)
        self.operator_assembled = self._is_assembled("mat_type", entries_needed)
        self.smoothers_assembled = self._is_assembled(
            "pmat_type", self._is_assembled("mg_levels_mat_type", self.operator_assembled or entries_needed))
        self.coarse_assembled = self._is_assembled("mg_coarse_mat_type", True)
        self.is_default = all(name.startswith("control_") or re.search("monitor|view|converged_reason", name)
                              for name in chosen)
        self.mesh_count = self._mesh_count()

    def values(self, newton: bool) -> dict[str, Any]:
        return {**self.defaults, **(NEWTON_KRYLOV if newton else {})}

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
