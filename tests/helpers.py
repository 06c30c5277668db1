"""Problems that several test files share, so that they also share compiled forms."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mvpe_fd as mv
from mvpe_fd.cli import main
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.model.protocol import Protocol
from mvpe_fd.stepping.protocol_driver import ProtocolDriver

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests/stored"
# Without the variables of this process's own MPI, so that children can start theirs.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("OMPI_", "PMIX_", "ORTE_"))
    or name.startswith(("OMPI_ALLOW", "OMPI_CC", "OMPI_CXX"))
}
# More ranks than cores, and none bound to a core. Open MPI 4 and 5 have their own names for this.
ENVIRONMENT |= {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # a rank that waits leaves its core to the other worker
}
# Most tests take linear cells, whose forms compile in half the time.
SMALL = {
    "mesh.cells": [6, 6],
    "method.strain": "DG0",
    "method.beta": "auto",
    "method.degree": 1,
    "time.end": 0.3,
}
# For tests that count the solver's work, or need the very steps that they state.
PLAIN_STEPS = {"method.steps": "plain", "time.estimate": False}
SMALL_FLAGS = [f"--set={key}={value}" for key, value in SMALL.items()]


def small(changes=None):
    return mv.load_case("paper", SMALL | (changes or {}))


def final(problem):
    return mv.Simulation(problem).solve()


def history(problem):
    rows = [state.measures for state in mv.Simulation(problem)]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def mvpe(*arguments):
    return main([str(argument) for argument in arguments])


def command(*arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, cwd=None):
    return subprocess.run(
        command(*arguments, ranks=ranks),
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=1500,
        cwd=cwd,
    )


def assert_same_fields(one, other, tolerance):
    assert np.array_equal(one["cells"], other["cells"])
    for name in ("X", "u", "w", "p", "strain"):
        assert abs(one[name] - other[name]).max() <= tolerance * abs(other[name]).max(), name


def central_difference(problem, key, evaluate, step=1e-4):
    value = problem[key]
    h = step * (abs(value) or 1)
    up, down = (evaluate(problem.replace({key: value + sign * h})) for sign in (1, -1))
    return (up - down) / (2 * h)


def layered(length=1.0, stress=1.0, time=1.0, changes=None):
    """Every kind of input at once, in units in which the reference sizes are these."""
    speed, viscosity, flow = length / time, stress * time, length**2 / (stress * time)
    problem = mv.Problem(
        mesh=mv.Box([6, 6], [length, length]),
        parameters={"L": length, "T": time, "shake": 0.5 * stress / length, "lift": 0.1 * speed},
        material=mv.Material(
            rho=0.7 * stress / speed**2,
            young=2 * stress,
            poisson=0.3,
            mu1=0.3 * viscosity,
            mu2=0.2 * viscosity,
            kappa=0.02 * flow,
            alpha=0.5 / time,
        ),
        load=mv.Load(
            body_force=[0.1 * stress / length, "shake * sin(3*t/T)"], fluid_source=0.05 / time
        ),
        regions={
            "core": mv.Region(
                where="x > L/2 and y < L/2".replace("L", str(length)),
                young=5 * stress,
                kappa=0.005 * flow,
                active_stress=0.1 * stress,
                growth=0.1 / time,
            )
        },
        boundary={
            "left": mv.Boundary(velocity=[0.02 * speed, "lift * t/T"], inflow=0.01 * speed),
            "bottom": mv.Boundary(velocity_y=0.03 * speed, pressure=0.05 * stress),
            "right": mv.Boundary(traction=[0.1 * stress, -0.05 * stress], pressure=0.02 * stress),
            "top": mv.Boundary(normal_traction=-0.1 * stress),
        },
        initial=mv.Initial(velocity=[0.01 * speed, 0], strain=0.01, pressure=0.03 * stress),
        time=mv.Time(step=0.1 * time, end=0.25 * time),
        probes={"a": [0.77 * length, 0.61 * length], "corner": [length, length]},
        method=mv.Method(degree=1),
    )
    return problem.replace(changes or {})


def carrying(changes=None):
    """`layered`, with cells a of size 1e4 and a signal b of size 1e-8, both zero in places.

    Its forms are the costliest to compile, so tests keep its order of 2 and its expressions.
    """
    tables = {
        "species.a": {
            "initial": "1e4 * (x < 0.5)",
            "diffusion": "D * (1 + share) * 10^(rise * (t - 1))",
            "taxis": {"b": "chi"},
            "reaction": "k * 1e12 * b * (1 - share^power)",
        },
        "species.b": {"diffusion": "D", "drift": 1.2, "reaction": "-k * b * sqrt(share)"},
        "regions.core.species.b.initial": 1e-8,
        "load.active_stress": "0.1 * share",
        "boundary.left.species.b": 2e-8,
        "boundary.top.species_inflow.a": "k * (1e4 - a)",
    }
    numbers = {"D": 0.05, "chi": 1e6, "k": 0.5, "power": 0.6, "rise": 0, "share": "a / 1e4"}
    tables |= {f"parameters.{name}": value for name, value in numbers.items()}
    problem = layered(changes=tables | {"probes.a": None, "time.order": 2})
    return problem.replace(changes or {})


def assert_right_gradients(problem, of, keys):
    """By a Taylor test, and against central differences."""
    result = mv.sensitivity(problem, of, keys, verify=True)
    assert min(result.taylor.values()) > 1.9
    for key in keys:
        wanted = central_difference(problem, key, lambda p: final(p).measures[of])
        assert result.gradient[key] == pytest.approx(wanted, rel=1e-5), key


def driver_of(problem):
    """The loop under a `Simulation`, for tests that count the solver's iterations."""
    return ProtocolDriver(Protocol(mesh_problem(problem))).drivers[0]
