"""The KSP of one mesh, with geometric multigrid over the meshes below it, in three strengths."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.contract.limits import Penalty
from madmm_fd.contract.quadratic import Response
from madmm_fd.engines.cells.discretisation import CellDiscretisation
from madmm_fd.engines.cells.level import Level
from madmm_fd.engines.cells.linear import algebraic
from madmm_fd.engines.cells.linear.configuration import Configuration
from madmm_fd.engines.cells.linear.operators import Prolongation, System
from madmm_fd.linear.ksp import Ksp
from madmm_fd.options.chosen import is_report
from madmm_fd.tuning import CoupledSolves, Sizes

PATIENT = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": CoupledSolves.patient_restart,
    "ksp_max_it": CoupledSolves.most_patient_steps,
}
_DIRECT = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Strength(IntEnum):
    #: What the options say: by default, matrix-free smoothing node by node.
    CONFIGURED = 0
    #: Smoothing by incomplete factors, which follow thin cells and anisotropy.
    INCOMPLETE_FACTORS = 1
    #: No coarser mesh, for jumps that none resolves. If that is too large, a long Krylov method.
    RESCUE = 2


@dataclass(frozen=True)
class Coupling:
    """How u follows p: by δp/γ, or by response(δp)/γ; and a penalty on the state."""

    gamma: float
    response: Response | None = None
    penalty: Penalty | None = None


class CoupledMultigrid:
    """`ksp` solves the state-adjoint system of level `index`, once `couple` has been called."""

    def __init__(
        self,
        discretisation: CellDiscretisation,
        index: int,
        configuration: Configuration,
        newton: bool,
        strength: Strength,
    ) -> None:
        self.strength, self._configuration = strength, configuration
        self._level = level = discretisation.levels[index]
        self._defaults = configuration.values(newton)
        self._prefix = ""
        self._has_cycle = configuration.multigrid
        dimension = level.cells.mesh.topological_dimension
        self.is_direct = (
            strength is Strength.RESCUE
            and level.cells.global_size <= Sizes.direct_coupled[dimension]
        )
        if strength is not Strength.CONFIGURED:
            self._defaults = _with_incomplete_factors(self._defaults, dimension, level.comm.size)
        if strength is Strength.RESCUE:
            self._choose_rescue()
        first = self._coarsest(discretisation, index)
        if self._has_cycle:
            self._spare_large_coarsest(discretisation.levels[first])
        self._systems = [System(level) for level in discretisation.levels[first : index + 1]]
        self._transfers = discretisation.transfers[first:index]
        self._prolongations = [
            Prolongation(transfer, coarse.level, fine.level)
            for transfer, coarse, fine in zip(self._transfers, self._systems, self._systems[1:])
        ]
        self._exact = System(level)
        self._matrices: list[PETSc.Mat] = []
        self._operator = self._exact.shell()
        self._assembled_operator: PETSc.Mat | None = None
        self.solver = Ksp(level.comm, configuration.options, self._prefix, self._defaults)
        self.ksp = self.solver.ksp
        #: The relative tolerance that the options gave the KSP.
        self.rtol = 0.0

    def vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._operator.createVecs()

    @PETSc.Log.EventDecorator("ControlCouple")
    def couple(self, coupling: Coupling) -> None:
        response = coupling.response
        weights = None if response is None else self._level.control * self._fractions(response)
        for offset, system in reversed(list(enumerate(self._systems))):
            system.couple(coupling.gamma, system.level.control if weights is None else weights)
            if weights is not None and offset:
                weights = self._transfers[offset - 1].sum_cells(weights)
        self._exact.couple(
            coupling.gamma, self._level.control, response.apply if response else None
        )
        self._hand_down(coupling.penalty)
        first_time = not self._matrices
        self._update_matrices()
        self.ksp.setOperators(self._krylov_operator(coupling), self._matrices[-1])
        if first_time:
            self._configure()

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._matrices:
            self.ksp.view(viewer)

    def _hand_down(self, penalty: Penalty | None) -> None:
        matrices = None if penalty is None else self._level.cells.diagonal_matrices(penalty.weights)
        self._exact.penalty = self._systems[-1].penalty = matrices
        for system, transfer in reversed(list(zip(self._systems, self._transfers))):
            if matrices is not None:
                matrices = transfer.coarse_listed(matrices)
            system.penalty = matrices

    def _fractions(self, response: Response) -> np.ndarray:
        """The preconditioner takes a response for a fraction of each cell's mass."""
        shares = self._level.cells.at_vertices(response.shares)
        if shares.dtype != bool:
            return shares.mean(axis=1)
        # What the projection on k of a simplex's n vertices keeps of a constant.
        k, n = shares.sum(axis=1), shares.shape[1]
        return k * (n + 1) / (n * (k + 1))

    def _choose_rescue(self) -> None:
        self._prefix = "control_rescue_"
        chosen = "control_rescue_pc_type" in self._configuration.options.chosen
        self._has_cycle = not (self.is_direct or chosen)
        cycle = {name: value for name, value in self._defaults.items() if name.startswith("mg_")}
        self._defaults = {**PATIENT, "ksp_rtol": CoupledSolves.rescue}
        self._defaults |= _DIRECT if self.is_direct else {}
        self._defaults |= cycle if self._has_cycle else {}

    def _spare_large_coarsest(self, level: Level) -> None:
        """It gets algebraic multigrid, unless the user has configured its solver."""
        cells, prefix = level.cells, self._prefix + "mg_coarse_"
        is_large = cells.global_size > Sizes.algebraic_coupled[cells.mesh.topological_dimension]
        chosen = [name for name in self._configuration.options.under(prefix) if not is_report(name)]
        if is_large and all(
            name.startswith((prefix + "stiffness_", prefix + "cycle_")) for name in chosen
        ):
            inner = algebraic.INNER_KRYLOV if self._configuration.is_default else {}
            own = {**algebraic.COARSE_SOLVER, **inner}
            self._defaults = self._defaults | {
                "mg_coarse_" + name: value for name, value in own.items()
            }

    def _coarsest(self, discretisation: CellDiscretisation, index: int) -> int:
        if not self._has_cycle:
            return index
        if self._configuration.mesh_count:
            return max(index + 1 - self._configuration.mesh_count, 0)
        sizes = [level.cells.global_size for level in discretisation.levels[:index]]
        return max(
            (i for i, size in enumerate(sizes) if size <= Sizes.coarsest_vertices), default=0
        )

    def _update_matrices(self) -> None:
        if not self._matrices:
            self._matrices = [
                system.assembled() if self._is_assembled(offset) else system.shell()
                for offset, system in enumerate(self._systems)
            ]
            return
        for system, matrix in zip(self._systems, self._matrices):
            if matrix.getType() == PETSc.Mat.Type.PYTHON:
                matrix.assemble()  # Tells PETSc that it has changed.
            else:
                system.assembled(matrix)

    def _is_assembled(self, offset: int) -> bool:
        if self.strength is not Strength.CONFIGURED:
            return True
        if offset == 0 and self._has_cycle:
            return self._configuration.coarse_assembled
        return self._configuration.smoothers_assembled

    def _krylov_operator(self, coupling: Coupling) -> PETSc.Mat:
        """The exact matrix, which is the preconditioner's own if that is of the kind asked for."""
        if coupling.response is not None:
            return self._operator
        finest, wants_entries = self._matrices[-1], self._configuration.operator_assembled
        if wants_entries == (finest.getType() != PETSc.Mat.Type.PYTHON):
            return finest
        if not wants_entries:
            return self._operator
        self._assembled_operator = self._exact.assembled(self._assembled_operator)
        return self._assembled_operator

    def _configure(self) -> None:
        if self._has_cycle:
            self._build_cycle(self.ksp.getPC())
        self.solver.set_up()
        self.rtol = self.ksp.getTolerances()[0]

    def _build_cycle(self, pc: PETSc.PC) -> None:
        options = self._configuration.options
        if self._configuration.mesh_count:
            options.replaced["pc_mg_levels"] = len(self._matrices)
        pc.setType(PETSc.PC.Type.MG)
        with options.lent({}):  # PETSc looks for mg_fine_ options here.
            pc.setMGLevels(len(self._matrices))
        pc.setUseAmat(False)
        for offset, matrix in enumerate(self._matrices):
            pc.getMGSmoother(offset).setOperators(matrix, matrix)
            if offset:
                pc.setMGInterpolation(offset, self._prolongations[offset - 1].shell())
        if len(self._matrices) == 1:
            # PETSc would treat a lone mesh as one to smooth on.
            coarse = pc.getMGCoarseSolve()
            coarse.setOptionsPrefix(f"{options.prefix}{self._prefix}mg_coarse_")
            coarse.setNormType(PETSc.KSP.NormType.DEFAULT)
            coarse.setConvergenceTest(None)
            coarse.setTolerances(max_it=PETSc.DETERMINE)


def _with_incomplete_factors(
    defaults: dict[str, object], dimension: int, ranks: int
) -> dict[str, object]:
    """GMRES tames the factors where they are unstable, as under anisotropy across the cells."""
    factors = {"pc_type": "ilu", "pc_factor_levels": 2 if dimension < 3 else 0}
    factors["pc_factor_zeropivot"] = 0  # PETSc's threshold is absolute.
    if ranks > 1:
        factors = {"pc_type": "asm", **{f"sub_{name}": value for name, value in factors.items()}}
    smoother = {"ksp_type": "gmres", "ksp_max_it": 2, **factors}
    kept = {name: value for name, value in defaults.items() if not name.startswith("mg_levels_")}
    return kept | {f"mg_levels_{name}": value for name, value in smoother.items()}
