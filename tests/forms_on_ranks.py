"""Problems in forms on any number of ranks. As a script, it prints what test_forms_mpi checks."""

import json
import sys

import constrained_problems as constrained
import firedrake as fd
import form_problems as steady
import time_problems as in_time
from constrained_problems import at_least, at_most, case, equal

import madmm_fd
from madmm_fd.tuning import Sizes


def solve(arguments):
    return (in_time.solve_in_time if "steps" in arguments else steady.solve_forms)(arguments)


def cases(mesh, everything):
    points = ([[0.2, 0.3], [0.8, 0.9], [0.5, 0.5]], [0.1, 0.4, -0.2])
    few = {
        "poisson": steady.poisson(mesh, beta=1e-4),
        "measured": steady.poisson(mesh, measurements=points),
        "ceiling": steady.poisson(mesh, state_upper=0.1),
        "bang-bang": steady.poisson(mesh, alpha=0),
        "heat": in_time.heat(mesh),
        "heaters": in_time.heaters(mesh, state_upper=0.45),
        "powers": in_time.heaters(mesh),
        "reaction": in_time.front(mesh),
    }
    if not everything:
        return few
    names = "wall convection discontinuous elasticity stokes".split()
    more = {name: getattr(steady, name)(mesh) for name in names}
    names = "measured turning_wind wall_value wave flow".split()
    return {**few, **more, **{f"{name} in time": getattr(in_time, name)(mesh) for name in names}}


def summary(result):
    states = result.state if isinstance(result.state, list) else [result.state]
    return [result.objective, fd.norm(states[-1].subfunctions[0])]


def survey(everything):
    mesh = steady.mesh_of()
    return {name: solve(arguments) for name, arguments in cases(mesh, everything).items()}


def errors():
    mesh, found = steady.mesh_of(), []
    spoilt = steady.poisson(mesh)
    for datum in set(spoilt["J"].coefficients()) - {spoilt["state"]}:
        datum.dat.data[: mesh.comm.rank] = float("nan")
    for arguments in (
        spoilt,
        steady.poisson(mesh, measurements=([[2, 2]], [0])),
        steady.poisson(mesh, upper=1, state_lower=fd.SpatialCoordinate(mesh)[0] * 0 + 0.5),
        {**in_time.heat(mesh), "state_upper": 0.16},
    ):
        try:
            solve(arguments)
        except ValueError as error:
            found.append(str(error))
    return mesh.comm.allgather(found)


def constrained_survey(everything):
    every = {**constrained.STEADY, **constrained.BALANCED, **constrained.OVER_TIME}
    names = ["flux", "integrals and state bounds"]
    if everything:
        names += ["total budget"]
        names += ["three kinds", "power as an equation", "wall, budget", "wall, formula"]
        names += ["numbers, sum", "semilinear, integrals", "Neumann", "limits that follow time"]
    mesh = constrained.small()
    return {name: constrained_summary(constrained.solved(every[name](mesh))) for name in names}


def constrained_summary(result):
    def size(item):
        if isinstance(item, list):
            return sum(map(size, item))
        if isinstance(item, float):
            return item
        with item.dat.vec_ro as vector:
            return vector.sum()

    assert result.converged
    items = result.constraint_values + result.constraint_multipliers
    return summary(result) + [size(item) for item in items]


def conflicts():
    mesh, found = constrained.small(), []
    for constraints in (
        lambda y, u: [equal(y * fd.dx, 0.1), equal(y * fd.dx, 0.2)],
        lambda y, u: [equal(y * fd.dx, 0.2), at_most(y, 0.1)],
        # Only one corner is at fault, so most ranks see nothing wrong.
        lambda y, u: at_least(u, 21 * constrained.place(y)[0] * constrained.place(y)[1]),
        lambda y, u: at_least(y * fd.ds(2), 0.1),
    ):
        try:
            constrained.solved(case(steady.poisson, constraints)(mesh))
        except ValueError as error:
            found.append(str(error))
    return mesh.comm.allgather(found)


def plain_report(everything):
    results = survey(everything)
    for name in ("ceiling", "heaters"):
        results[name].save(f"{name}.h5")
        results[f"loaded {name}"] = madmm_fd.load(f"{name}.h5")
    return {**{name: summary(result) for name, result in results.items()}, "errors": errors()}


def constrained_report(everything):
    """Each rank's own, since all must have the same numbers."""
    return {"ranks": fd.COMM_WORLD.allgather(constrained_survey(everything)), "errors": conflicts()}


if __name__ == "__main__":
    # As on large meshes: multigrid, and models from coarser meshes.
    is_constrained = "constrained" in sys.argv
    Sizes.first_model = Sizes.first_model_over_time = 60 if is_constrained else 100
    Sizes.small = dict.fromkeys((1, 2, 3), 30)
    report = (constrained_report if is_constrained else plain_report)(sys.argv[1] == "all")
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(report))
