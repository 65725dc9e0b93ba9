"""The default options. `solver_parameters` is laid over them, and the command line over both.

CONTROL
    The optimisation. None means that the value follows from the problem or from `control_type`.

    control_type        the method: madmm, madmm_plain, ihadmm or admm
    control_stop        the stopping rule: residual, mesh or paper
    control_newton      whether Newton's method finishes `madmm`: auto, always or never
    control_rtol        the relative tolerance
    control_atol        the absolute tolerance in L², for an answer at or near zero
    control_max_it      the most iterations on one mesh
    control_time_limit  the seconds allowed for one solve
    control_sigma       ADMM's penalty σ
    control_tau         ADMM's step length τ
    control_relaxation  ADMM's over-relaxation ρ
    control_adapt_rtol  the relative error against the continuous problem, to refine the mesh for
    control_adapt_max_dofs
                        the most unknowns of the state that such refinement may reach
    control_memory_limit
                        the bytes for each rank, beyond which time steps are kept on disk
    control_checkpoint  the file in which the iterate is saved, and from which a solve goes on
    control_monitor     prints a line for each iteration
    control_converged_reason
                        prints a line for each solve
    control_view        prints the parameters in force, and the finest mesh's linear solver
    control_check_gradient
                        prints a Taylor test before the solve of a problem in forms
KRYLOV
    PETSc's options for the state-adjoint solve of an ADMM step.
NEWTON_KRYLOV
    Laid over KRYLOV for Newton steps.
MULTIGRID
    The smoothers and the coarse solver, used while `pc_type` is `mg`.
STATE_MULTIGRID
    For a problem in forms, the default solver of an elliptic state equation.
STATE_ALGEBRAIC
    The same on a large mesh that has no coarser ones.
OPTIMALITY_MULTIGRID
    The cycle for a large problem in forms with a constraint at every node.
DIRECT
    An assembled direct solve, to pass as `solver_parameters`.
"""

from madmm_fd.base.plain_types import Parameters

CONTROL: Parameters = {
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
    "control_adapt_rtol": None,
    "control_adapt_max_dofs": None,
    "control_memory_limit": None,
    "control_checkpoint": None,
}

#: Each solve starts from the last answer, so a loose tolerance is enough.
#: GCR takes the same steps as FGMRES, and with a short restart half the memory.
KRYLOV: Parameters = {
    "mat_type": "matfree",
    "ksp_type": "gcr",
    "ksp_rtol": 0.25,
    "ksp_max_it": 30,
    "ksp_gcr_restart": 3,
    "pc_type": "mg",
}

NEWTON_KRYLOV: Parameters = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-3,
    "ksp_max_it": 100,
}

#: BlockJacobi bounds the spectrum by 1, so it need not be estimated.
MULTIGRID: Parameters = {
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

DIRECT: Parameters = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}

#: For a problem in forms, under the prefix `state_`: the solver for an elliptic state equation and
#: its transpose. Each solve is for a correction, to a tolerance that the iteration chooses.
STATE_MULTIGRID: Parameters = {
    "ksp_type": "gmres",
    "pc_type": "mg",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_esteig": "0,0.25,0,1.15",
    "mg_levels_esteig_ksp_max_it": 5,
    # From the left, the rows of Dirichlet nodes would swamp the estimate in some units.
    "mg_levels_esteig_ksp_pc_side": "right",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
}

STATE_ALGEBRAIC: Parameters = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    # Aggregates stop at weak links, such as those between two materials.
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_max_it": 1,
}

#: Under the prefix `control_cycle_`: the cycle for the state and the adjoint together, where a
#: constraint holds at every node.
OPTIMALITY_MULTIGRID: Parameters = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    "mg_coarse_mat_mumps_icntl_14": 200,
}
