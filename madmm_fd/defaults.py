"""The default options. `solver_parameters` is laid over them, and the command line over both."""

from typing import Any

#: The iteration. None means that the value follows from the problem or from `control_type`.
CONTROL: dict[str, Any] = {
    "control_type": "madmm",
    "control_stop": "residual",
    "control_newton": "auto",
    "control_rtol": 1e-6,
    "control_atol": None,
    "control_max_it": 500,
    "control_time_limit": None,
    "control_sigma": None,
    "control_tau": None,
    "control_relaxation": None,
}

#: The state-adjoint solve of an ADMM step.
#: It starts from the last answer, so a loose tolerance is enough.
#: GCR takes the same steps as FGMRES, and with a short restart half the memory.
KRYLOV: dict[str, Any] = {
    "mat_type": "matfree",
    "ksp_type": "gcr",
    "ksp_rtol": 0.25,
    "ksp_max_it": 30,
    "ksp_gcr_restart": 3,
    "pc_type": "mg",
}

#: Laid over KRYLOV for Newton steps.
NEWTON_KRYLOV: dict[str, Any] = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-3,
    "ksp_max_it": 100,
}

#: Used while `pc_type` is `mg`. BlockJacobi bounds the spectrum by 1, so it need not be estimated.
MULTIGRID: dict[str, Any] = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_ksp_chebyshev_eigenvalues": "0.15,1.05",
    "mg_levels_pc_type": "python",
    "mg_levels_pc_python_type": "madmm_fd.BlockJacobi",
    "mg_coarse_mat_type": "aij",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
}

#: An assembled direct solve, to pass as `solver_parameters`.
DIRECT: dict[str, Any] = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
