"""The measured jobs. With the arguments JOB JSON_ARGUMENTS, it prints the job's result as JSON."""

import dataclasses
import json
import logging
import resource
import sys
import tempfile
import time
import timeit
import tracemalloc
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from verification import buckling, protocols

import mvpe_fd as mv
from benchmarks import cartilage_block
from mvpe_fd.cli.common import checked
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.mesh.reading import read_geometry
from mvpe_fd.model.protocol import Protocol
from mvpe_fd.stepping.protocol_driver import ProtocolDriver

STEPS_ALONE = {"time.estimate": False, "method.buckling": "ignore"}
TEN_KEYS = [
    "method.beta",
    *(f"material.{name}" for name in ("rho", "mu", "lambda", "mu1", "mu2", "kappa", "alpha")),
    "load.active_stress",
    "boundary.right.pressure",
]
CONTRAST = {
    "regions.hard.where": "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25",
    "regions.hard.kappa": 1e-9,
} | {
    f"regions.hard.{name}": 1000 * value
    for name, value in {"mu": 0.5, "lambda": 1, "mu1": 1, "mu2": 1}.items()
}
SI = {
    "material.rho": 2500,
    "material.mu": 1e10,
    "material.lambda": 1e10,
    "material.mu1": 0,
    "material.mu2": 0,
    "material.alpha": 0,
    "material.kappa": 1e-10,
    "time.step": 1e6,
}
REGIMES = {
    "the paper's": {},
    "κ = 1e-10": {"material.kappa": 1e-10},
    "κ = 1e2": {"material.kappa": 1e2},
    "Δt = 1e-3": {"time.step": 1e-3},
    "Δt = 10": {"time.step": 10},
    "no viscosity": {"material.mu1": 0, "material.mu2": 0},
    "ρ = 0": {"material.rho": 0},
    "contrast 1000:1": CONTRAST,
    "P1 strain": {"method.strain": "P1"},
    "SI units": SI,
}


def paper_changes(cells: list[int], steps: int) -> dict[str, Any]:
    """What puts the paper's problem in 2D or 3D, with DG0 strain and β = h²/8."""
    changes = {
        "mesh.cells": cells,
        "method.strain": "DG0",
        "method.beta": len(cells) / cells[0] ** 2 / 8,
    }
    if len(cells) == 3:
        changes |= {
            "load.body_force": [0, "exp(-t)*sin(2*pi*t)", 0],
            "boundary.left.velocity": [0, 0, 0],
        }
        changes |= {"boundary.back.pressure": 0, "boundary.front.pressure": 0}
    return changes | {"time.end": steps / 10}


def paper(cells: list[int], steps: int) -> mv.Problem:
    """That problem, without the extras that `estimate` and `stability` measure."""
    return mv.load_case("paper", paper_changes(cells, steps) | STEPS_ALONE)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def forward(cells: list[int], steps: int) -> dict[str, Any]:
    problem, clock, memory = paper(cells, steps), [], []
    simulation = mv.Simulation(problem.replace({"method.solver": "iterative"}))
    for state in simulation:
        tv = state.measures["tv"]
        clock.append(time.perf_counter())
        memory.append(peak_megabytes())
    per_step = (clock[-1] - clock[1]) / max(steps - 1, 1)
    return {
        "tv": tv,
        "per_step": per_step,
        "memory": memory,
        "peaks": simulation.mesh.comm.allgather(memory[-1]),
        "unknowns": simulation._driver.drivers[0].model.spaces.unknown.dim(),
    }


def large_mesh(cells: int) -> tuple[float, list[float]]:
    """The seconds that a box takes to make and distribute, and each rank's peak of memory."""
    make_mesh = mv.make_mesh  # this imports Firedrake, which is not to be timed
    start = time.perf_counter()
    mesh = make_mesh(mv.Box([cells] * 3))
    return time.perf_counter() - start, mesh.comm.allgather(peak_megabytes())


def whole_mesh(cells: int) -> tuple[float, float]:
    """The bytes for each cell of the whole mesh that a rank keeps, and those at the peak."""
    problem = paper([cells] * 3, 1)
    tracemalloc.start()
    meshed = checked(problem)
    kept, peak = tracemalloc.get_traced_memory()
    return kept / len(meshed.geometry.cells), peak / len(meshed.geometry.cells)


def gradient(
    cells: list[int],
    steps: int,
    keys: int = 1,
    snapshots: int | None = None,
    end: float | None = None,
) -> dict[str, Any]:
    problem = paper(cells, steps)
    problem = problem.replace({"time.end": end, "time.step": end / steps}) if end else problem
    return {
        "slope": mv.sensitivity(problem, "tv", TEN_KEYS[:keys], snapshots=snapshots).gradient[
            "method.beta"
        ]
    }


def gradient_cost(cells: list[int], steps: int) -> dict[str, float]:
    """Within one process, so that the import, which both share, does not flatter the ratio."""
    jobs = {
        "forward": lambda n: forward(cells, n),
        "1": lambda n: gradient(cells, n),
        "10": lambda n: gradient(cells, n, 10),
    }
    seconds = {}
    for name, job in jobs.items():
        job(2)
        start = time.perf_counter()
        job(steps)
        seconds[name] = time.perf_counter() - start
    return seconds


def checked_gradient_cost(cells: list[int]) -> dict[str, float]:
    """Do as `gradient_cost` with a tolerance, beside a run that estimates its error."""
    changes = {"time.step": None, "time.tolerance": 1e-2, "time.estimate": True, "method.degree": 1}
    problem = paper(cells, 10).replace(changes | {"method.beta": "auto", "probes.corner": [1, 1]})
    jobs = {
        "forward": lambda own: mv.Simulation(own).solve(),
        "10": lambda own: mv.sensitivity(own, "corner.uy", [*TEN_KEYS[1:], "load.fluid_source"]),
    }
    seconds = {}
    for name, job in jobs.items():
        job(problem.replace({"mesh.cells": [2, 2], "time.end": 0.05}))
        start = time.perf_counter()
        job(problem)
        seconds[name] = time.perf_counter() - start
    return seconds


def stage_costs(cells: list[int]) -> dict[str, tuple[float, float, float]]:
    """The seconds of a stage and of the same in time, and the relative difference of their forces.

    The transient ends when it is within 0.1% of the equilibrium. Of the 20 frequencies, two are run
    in time, each for 4 cycles of 40 fixed steps.
    """
    frequencies, force, top = np.logspace(-2, 1, 20), "force.top.y", "boundary.top.displacement_y"
    plug = {
        "mesh": mv.Box(cells, axisymmetric=True),
        "material": mv.Material(law="neo-hookean", mu=1, lambda_=1, kappa=0.1),
        "boundary": {"bottom": mv.Boundary(displacement=[0, 0]), "right": mv.Boundary(pressure=0)},
        "parameters": {"wiggle": 0},
        "method": mv.Method(degree=1),
    }
    squeeze = mv.Stage(kind="equilibrium", set={top: -0.2})

    def timed(**stages: mv.Stage) -> tuple[float, list[mv.State]]:
        problem = mv.Problem(**plug, stages=stages)
        mv.Simulation(problem.replace({"mesh.cells": [2, 2]})).solve()  # compiles its forms
        simulation, start = mv.Simulation(problem), time.perf_counter()
        states = list(simulation)
        return time.perf_counter() - start, states

    at_once, (*_, rest) = timed(squeeze=squeeze)
    ramp = {top: "-0.2 * min(t, 1)"}
    _, states = timed(squeeze=mv.Stage(duration=10, set=ramp))
    end = max(own.t for own in states if abs(own.measures[force] / rest.measures[force] - 1) > 1e-3)
    slowly, (*_, late) = timed(squeeze=mv.Stage(duration=end, set=ramp))
    sweeping, (*_, swept) = timed(
        squeeze=squeeze, shake=mv.Stage(**protocols.shake(frequencies, top, "wiggle"))
    )
    cycling, misses = 0.0, []
    for index in (5, 14):
        f, changes = frequencies[index], {"time.order": 2, "time.estimate": False}
        changes |= {top: f"1e-4 * sin(2 * pi * {f} * t)", "time.step": 1 / (40 * f)}
        seconds, states = timed(squeeze=squeeze, cycles=mv.Stage(duration=4 / f, set=changes))
        rows = {name: np.array([own.measures[name] for own in states]) for name in ("t", force)}
        in_time = 1e4 * protocols.cycles_in_time(rows, force, f)
        misses.append(abs(in_time / protocols.response(swept, force)[index] - 1))
        cycling += 10 * (seconds - at_once)
    return {
        "an equilibrium": (at_once, slowly, abs(late.measures[force] / rest.measures[force] - 1)),
        "20 frequencies": (sweeping - at_once, cycling, max(misses)),
    }


def iterations(meshes: list[list[int]]) -> dict[str, list[float]]:
    """Inner Krylov iterations per Newton iteration, over two steps of a steady load."""
    table: dict[str, list[float]] = {}
    for name, regime in REGIMES.items():
        for cells in meshes:
            changes = {
                "method.beta": "auto",
                "method.degree": 1,
                "method.solver": "iterative",
                "load.body_force.1": 0.01,
                **regime,
            }
            changes |= {
                "time.end": 2 * changes.get("time.step", 0.1),
                "mesh.size": [1e4 if regime is SI else 1] * len(cells),
            }
            simulation = mv.Simulation(paper(cells, 2).replace(changes))
            solver = simulation._driver.drivers[0].stepper.newton.linear
            newton = sum(state.measures["newton"] for state in simulation)
            table.setdefault(name, []).append(solver.iterations / newton)
    return table


def hard_cases(cells: list[int]) -> dict[str, tuple[float, float]]:
    """The inner iterations and the seconds for five steps of a block that is bent, at degree 2."""
    zero, load = [0] * len(cells), [0, "1e-3 * t", 0][: len(cells)]
    problem = mv.Problem(
        mesh=mv.Box(cells),
        material=mv.Material(young=1, poisson=0.3, kappa=1, rho=0, mu1=0, mu2=0, alpha=0),
        boundary={
            "left": mv.Boundary(velocity=zero),
            "right": mv.Boundary(pressure=0, traction=load),
        },
        time=mv.Time(step=1, end=5, estimate=False),
        method=mv.Method(degree=2, solver="iterative", buckling="ignore"),
    )
    mv.Simulation(problem.replace({"time.end": 1})).solve()  # to fill the caches
    found = {}
    for name, changes in {
        "ν = 0.3": {},
        "ν = 0.499": {"material.poisson": 0.499},
        "graded by 400": {"mesh.grading": [400, 1 / 400, 400][: len(cells)]},
    }.items():
        simulation = mv.Simulation(problem.replace(changes))
        clock = [time.perf_counter() for _ in simulation]
        found[name] = (
            simulation._driver.drivers[0].stepper.newton.linear.iterations,
            clock[-1] - clock[0],
        )
    return found


def burn_problem(cells: int, with_species: bool) -> mv.Problem:
    """Ten days of the burn at degree 1. Without species, the tissue has those of a fixed wound."""
    case = mv.load_case("burn")
    sides = dict(zip(["bottom", "left", "right"], case.boundary.values(), strict=True))
    problem = dataclasses.replace(
        case,
        mesh=mv.Box([cells] * 2, [5, 5]),
        regions={},
        boundary=sides | {"top": sides["right"]},
        method=mv.Method(solver="iterative", buckling="ignore"),
        time=mv.Time(step=1, end=10, estimate=False),
    )
    if not with_species:
        fixed = {"N": "N0", "M": "700 * t * burnt", "c": "c0 * burnt", "r": "r0 * (1 - burnt/2)"}
        changes = {f"parameters.{name}": text for name, text in fixed.items()}
        changes |= {f"species.{name}": None for name in fixed}
        problem = problem.replace(
            changes | {f"boundary.{s}.species": None for s in ("right", "top")}
        )
    return problem


def burn(cells: int, with_species: bool) -> dict[str, float]:
    simulation, clock, newton, outer = mv.Simulation(burn_problem(cells, with_species)), [], 0, 0
    solver = simulation._driver.drivers[0].stepper.newton
    for state in simulation:
        clock.append(time.perf_counter())
        newton += state.measures["newton"]
        outer += solver._snes.getLinearSolveIterations()
    own = solver.linear.block.iterations if with_species else 0
    per_step = (clock[-1] - clock[1]) / (len(clock) - 2)
    return {
        "per_step": per_step,
        "newton": newton / 10,
        "outer": outer / newton,
        "own": own / outer,
    }


def species(counts: list[int]) -> list[list[dict[str, float]]]:
    return [[burn(cells, with_species) for with_species in (False, True)] for cells in counts]


def laws(cells: list[int], steps: int = 10) -> dict[str, float]:
    """The seconds for a step of the paper's problem, by law, without and with remodelling."""
    seconds = {}
    for label, changes in {
        "elastic": {"material.alpha": 0},
        "growing": {"load.growth": "0.1 * x"},
    }.items():
        for law in ("linear", "neo-hookean"):
            own = changes | {"material.law": law, "method.beta": "auto", "method.degree": 1}
            own |= {"method.steps": "plain"}  # or the linear law would take its steps in parts
            clock = [time.perf_counter() for _ in mv.Simulation(paper(cells, steps).replace(own))]
            seconds[f"{law}, {label}"] = (clock[-1] - clock[1]) / (steps - 1)
    return seconds


def swelling(cells: list[int], degree: int, steps: int = 8) -> dict[str, float]:
    """The seconds for a step of the paper's problem with a neo-Hookean solid, by what is added."""
    plain = {"material.law": "neo-hookean", "material.alpha": 0, "method.degree": degree}
    plain |= {"method.beta": "auto", "material.solid_fraction": 0.2}
    fibres = {"direction": [1, 1, 0], "modulus": 3}
    added = {
        "plain": {"material.solid_fraction": None},
        "swelling": {"swelling.own": {"law": "donnan", "charge": 150, "bath": 300, "RT": 2.5e-3}},
        "fibres": {"fibres.own": fibres},
        "dispersed": {"fibres.own": fibres | {"dispersion": 0.2}},
    }
    runs = {
        n: iter(mv.Simulation(paper(cells, steps).replace(plain | own))) for n, own in added.items()
    }
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(steps + 1):  # in turns, as the machine's speed drifts
        for name, states in runs.items():
            start = time.perf_counter()
            next(states)
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.mean(own[3:])) for name, own in seconds.items()}


def drains(cells: list[int], degree: int, solver: str, steps: int = 8) -> dict[str, list[float]]:
    """The seconds and the iterations of a step of the paper's problem, by drain and materials."""
    method = {"method.beta": "auto", "method.degree": degree, "method.solver": solver}
    core = {"regions.core": {"where": "(x - 0.5)^2 + (y - 0.5)^2 < 0.1", "mu": 5, "lambda": 10}}
    runs = {}
    for materials, changes in (("one", {}), ("two", core)):
        for drain in ("strong", "weak"):
            problem = paper(cells, steps).replace(method | changes | {"method.drain": drain})
            driver = ProtocolDriver(Protocol(mesh_problem(problem))).drivers[0]
            runs[f"{drain}, {materials}"] = driver, driver.run(), []
    for _ in range(steps + 1):  # in turns, as the machine's speed drifts
        for _, states, seconds in runs.values():
            start = time.perf_counter()
            next(states)
            seconds.append(time.perf_counter() - start)
    return {
        name: [
            np.median(seconds[2:]),
            getattr(driver.stepper.newton.linear, "iterations", 0) / steps,
        ]
        for name, (driver, _, seconds) in runs.items()
    }


def tools(cells: list[int], steps: int = 10) -> dict[str, list[float]]:
    """The seconds for a step of a ramp and of a hold, under a sphere and under a like pressure."""
    axes, dimension = "xyz"[: len(cells)], len(cells)
    squared = " + ".join(f"{axis}^2" for axis in axes if axis != "y")
    problem = mv.Problem(
        mesh=mv.Box(cells),
        material=mv.Material(mu=1, lambda_=1, kappa=0.05, rho=0, mu1=0, mu2=0, alpha=0),
        boundary={
            "bottom": mv.Boundary(velocity=[0] * dimension),
            "left": mv.Boundary(velocity_x=0),
            "top": mv.Boundary(pressure=0),
            **({"back": mv.Boundary(velocity_z=0)} if dimension == 3 else {}),
        },
        time=mv.Time(step=1 / steps, end=2, estimate=False),
        parameters={"ramp": "min(t, 1)"},
        method=mv.Method(degree=1, buckling="ignore"),
    )
    up = np.eye(dimension)[1]
    sphere = {"shape": "sphere", "radius": 5, "tip": up, "direction": -up, "touches": "top"}
    loads = {
        "pressure": {"boundary.top.normal_traction": f"-0.1 * ramp * max(0, 1 - 6 * ({squared}))"},
        "displacement": {"tools.probe": sphere | {"displacement": "0.03 * ramp"}},
        "force": {"tools.probe": sphere | {"force": f"{0.03 / 3 ** (dimension - 2)} * ramp"}},
    }
    seconds = {}
    for name, changes in loads.items():
        clock = [time.perf_counter() for _ in mv.Simulation(problem.replace(changes))]
        seconds[name] = [np.diff(part).mean() for part in (clock[1 : steps + 1], clock[steps:])]
    return seconds


def cost_of_a_key(problem: mv.Problem, key: str, on: Any, off: Any) -> tuple[float, float]:
    """The seconds and the solved steps of a run with a key's value `on`, over those with `off`."""

    def run(value: Any) -> tuple[float, int]:
        start = time.perf_counter()
        driver = ProtocolDriver(Protocol(mesh_problem(problem.replace({key: value}))))
        steps = sum(len(accepted.plan) for accepted in driver.run())
        return time.perf_counter() - start, steps

    rounds = [(run(on), run(off)) for _ in range(2)]  # the first may have compiled
    more, less = (min(runs) for runs in zip(*rounds, strict=True))
    return more[0] / less[0], more[1] / less[1]


def estimate() -> dict[str, tuple[float, float]]:
    problems = {
        "the paper's on 96² cells, fixed steps": paper([96, 96], 20),
        "`wound`, fixed steps": mv.load_case("wound"),
        "`cartilage`, adaptive": mv.load_case("cartilage"),
        "`spheroid`, adaptive": mv.load_case("spheroid"),
    }
    return {n: cost_of_a_key(own, "time.estimate", True, False) for n, own in problems.items()}


def stability() -> dict[str, tuple[float, float]]:
    film = buckling.film(changes={"mesh.cells": [40, 8], "time.step": 0.25})
    problems = {
        "`wound`, stable": mv.load_case("wound"),
        "`nanoindentation`, stable": mv.load_case("nanoindentation"),
        "the block on 12³ cells, stable": cartilage_block.block(12, 1, 60),
        "the paper's on 96² cells, stable": paper([96, 96], 20),
        "a film that wrinkles": film,
        "the film, with the direct solver": film.replace({"method.solver": "direct"}),
    }
    key = "method.buckling"
    return {n: cost_of_a_key(own, key, "follow", "ignore") for n, own in problems.items()}


def uncertain_runs(runs: int, steps: int) -> dict[str, Any]:
    """The seconds for the study of a column and for its runs' steps alone, and its percentiles."""
    sys.path.append(str(Path(__file__).parent.parent))
    from verification.error_bars import END, uncertain_column

    problem = uncertain_column({"time.step": END / steps, "time.estimate": False})
    uncertainty = mv.uncertainty  # this imports it, which is not to be timed
    clock = [time.perf_counter() for _ in mv.Simulation(problem)]
    start = time.perf_counter()
    found = uncertainty(problem, "top.ux", runs=runs).results["top.ux"]
    seconds = time.perf_counter() - start
    per_step = (clock[-1] - clock[2]) / (steps - 2)
    return {
        "study": seconds,
        "steps": runs * steps * per_step,
        "median": found["percentiles"]["50"],
    }


def reading(cells: int) -> dict[str, float]:
    """The seconds that a box of tetrahedra takes to read, by format."""
    box, seconds = read_geometry(mv.Box([cells] * 3)), {}
    tags = [np.ones(len(box.cells), dtype=np.int32)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    with tempfile.TemporaryDirectory() as folder:
        for suffix, kind in (("inp", "abaqus"), ("vtu", "vtu"), ("msh", "gmsh22")):
            path = f"{folder}/box.{suffix}"
            meshio.Mesh(box.points, [("tetra", box.cells)], cell_data=data).write(path, kind)
            start = time.process_time()
            read_geometry(mv.MeshFile(path))
            seconds[suffix] = time.process_time() - start
    return seconds


def assembly(cells: int) -> tuple[float, float, float]:
    """The seconds for a column's residual, by Firedrake and by us, and how the two differ."""
    import firedrake as fd

    from mvpe_fd.fem.assembly import get_values

    sides = {"left": mv.Boundary(velocity=[0]), "right": mv.Boundary(pressure=0, traction=[-0.1])}
    problem = mv.Problem(mesh=mv.Box([cells]), boundary=sides, time=mv.Time(step=1, end=1))
    simulation = mv.Simulation(problem)
    simulation.solve()
    system = simulation._driver.drivers[0].stepper.equations
    form = system.scheme.residual[0] + system.scheme.residual[1]
    tensor = fd.assemble(form)
    ways = (lambda: fd.assemble(form, tensor=tensor), system.residual)
    plain, ours = (min(timeit.repeat(way, number=1, repeat=20)) for way in ways)
    return plain, ours, float(abs(get_values(tensor) - system.residual()).max())


if __name__ == "__main__":
    job, arguments = globals()[sys.argv[1]], json.loads(sys.argv[2])
    del sys.argv[1:]
    logging.disable(logging.WARNING)
    result = job(**arguments)
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
