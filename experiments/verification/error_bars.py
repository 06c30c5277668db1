"""The estimates of `converge` and the statistics of `uncertainty`, against closed forms."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import mvpe_fd as mv

from . import contact, species, uniform
from .consolidation import LOAD, MODULUS, biot

END = 0.1
_K = np.pi * (np.arange(200) + 0.5)  # the wave numbers of Terzaghi's series
UNCERTAIN = {
    "material.kappa": {"loguniform": [0.2, 5]},
    "material.mu": {"uniform": [0.3, 1]},
    "material.lambda": {"lognormal": [0.5, 0.4]},
    "boundary.right.normal_traction": {"normal": [-LOAD, 0.1 * LOAD]},
}


class ClosedForm(NamedTuple):
    """A problem on a coarse mesh with long steps, and the `exact` value of one `result`."""

    problem: mv.Problem
    result: str
    exact: float


def column(changes: dict | None = None) -> mv.Problem:
    """Terzaghi's column, with a consolidation coefficient of 1."""
    problem = mv.Problem(
        mesh=mv.Box([10]),
        material=biot(),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(normal_traction=-LOAD, pressure=0),
        },
        time=mv.Time(step=END / 8, end=END),
        probes={"base": [0], "top": [1]},
    )
    return problem.replace(changes or {})


def settlement(kappa: Any, modulus: Any, traction: Any) -> Any:
    """The displacement of the column's top at the end time."""
    decay = np.exp(-np.multiply.outer(kappa * modulus * END, _K**2))
    return traction / modulus * (1 - decay @ (2 / _K**2))


def columns() -> Iterator[tuple[str, ClosedForm]]:
    top = settlement(1 / MODULUS, MODULUS, -LOAD)
    base = LOAD * (2 / _K * np.sin(_K)) @ np.exp(-(_K**2) * END)
    yield "Terzaghi: settlement", ClosedForm(column(), "top.ux", top)
    yield "Terzaghi: pressure", ClosedForm(column(), "base.p", base)
    for name, changes in {
        "graded": {"mesh.grading": [0.2]},
        "order 2": {"time.order": 2},
        "adaptive": {"time.step": None, "time.tolerance": 0.01},
    }.items():
        yield f"Terzaghi, {name}", ClosedForm(column(changes), "top.ux", top)


def others() -> Iterator[tuple[str, ClosedForm]]:
    coarse = {"mesh.cells": [8, 2], "mesh.grading": None, "time.end": END}
    coarse |= {"time.tolerance": None, "time.step": END / 8}
    slab, plug = (contact.between_platens(is_plug, coarse) for is_plug in (False, True))
    travel, pressure = contact.mandels_solution(np.array([END]))
    yield "Mandel: travel", ClosedForm(slab, "displacement.platen", travel[0])
    yield "Mandel: pressure", ClosedForm(slab, "centre.p", pressure[0])
    travel = contact.travel_in_creep(np.array([END]))
    yield "Creep of a plug", ClosedForm(plug, "displacement.platen", travel[0])
    bar = uniform.bar(1e-7, 10, end=1)
    yield "Kelvin–Voigt creep", ClosedForm(bar, "tip.ux", 1e-7 / 2 * (1 - np.exp(-1)))
    oxygen = mv.Species(initial=0, diffusion=1, reaction="-9 * c")
    held = {"boundary.right.species.c": 1, "time.step": 1e6, "time.end": 4e6}
    yield (
        "Oxygen in a slab",
        ClosedForm(species.slab(10, 1, oxygen, held), "total.c", np.tanh(3) / 3),
    )


def estimated_and_true(case: ClosedForm) -> dict[str, tuple[float, float]]:
    """Return the estimate and the true error of each kind, as shares of the exact value.

    A run with very short steps has only the error of the mesh. The rest is that of the steps.
    """
    problem, name, exact = case
    found = mv.converge(problem, name)[name]
    short = {"time.tolerance": None, "time.step": problem.time.end / 500, "time.order": 2}
    without_steps = mv.Simulation(problem.replace(short)).solve().measures[name]
    true = {"mesh": without_steps - exact, "time": found["value"] - without_steps}
    return {kind: (found[kind]["error"] / abs(exact), abs(true[kind] / exact)) for kind in true}


def uncertain_column(changes: dict | None = None) -> mv.Problem:
    own = {f"uncertain.{key}": distribution for key, distribution in UNCERTAIN.items()}
    own |= {"mesh.cells": [40], "time.step": END / 40, "time.order": 2}
    return column(own | (changes or {}))


def exact_statistics() -> dict[str, np.ndarray]:
    """Those of the closed form of `uncertain_column`, from a few hundred thousand values."""
    distributions = [
        stats.loguniform(0.2, 5),
        stats.uniform(0.3, 0.7),
        stats.lognorm(0.4, scale=0.5),
        stats.norm(-LOAD, 0.1 * LOAD),
    ]

    def result(keys: np.ndarray) -> np.ndarray:
        kappa, mu, lambda_, traction = keys
        return settlement(kappa, 2 * mu + lambda_, traction)[None]

    indices = stats.sobol_indices(func=result, n=2**14, dists=distributions, rng=1)
    sample = result(
        np.array([own.rvs(10**5, random_state=n) for n, own in enumerate(distributions)])
    )
    return {
        "first_order": indices.first_order,
        "total": indices.total_order,
        "percentiles": np.percentile(sample, [5, 50, 95]),
    }


def errors_of_statistics(found: dict[str, Any]) -> tuple[float, float]:
    """The largest error of an index, and the largest relative error of a percentile."""
    exact = exact_statistics()
    own = {name: np.array(list(found[name].values())) for name in exact}
    indices = max(abs(own[name] - exact[name]).max() for name in ("first_order", "total"))
    return indices, abs(own["percentiles"] / exact["percentiles"] - 1).max()
