"""Upgrades what earlier releases have stored, as it is read.

Their cases had other defaults. Checkpoints and run.json of format 1, from release 0.1,
held less. Only `checkpoint_of_format_1` needs Firedrake.
"""

import contextlib
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .case.columns import Kind
from .case.defaults import PAPERS_TISSUE
from .case.history_columns import history_columns
from .case.problem import Problem
from .case.quantities import is_zero
from .case.sections import Box, MeshFile, Region, Time
from .case.settings import OVERRULED_OPTIONS
from .case.unchecked_problem import conditions_on
from .errors import InputError
from .mesh.checks.oscillations import may_oscillate_later
from .mesh.geometry import Geometry
from .mesh.meshed_problem import MeshedProblem
from .mesh.reading import read_geometry
from .parallel import anywhere, warn
from .physics.tools.table import sides_of
from .results import CASE_FORMAT
from .results.digests import digest, mesh_digest

if TYPE_CHECKING:
    from .solver.stepper import Stepper

# The method up to release 0.3.
_FIRST_METHOD = {
    "degree": 1,
    "drain": "strong",
    "stiffness": "moduli",
    "steps": "plain",
    "buckling": "ignore",
}
# What `with_first_defaults` adds to an identity without changing the solution.
_RESTATED = {
    r"mesh\.(merge|curved|axisymmetric)": False,
    r"data\..+\.block": "all",
    r"boundary\..+\.species_inflow\..+": 0,
}
# What an identity held that never had an effect.
_DROPPED = {
    r"material\.law": "linear",
    rf"method\.petsc\.({'|'.join(OVERRULED_OPTIONS)})": None,
}


def upgrade_stored_method(tables: dict[str, Any]) -> None:
    """Make a stored case state the method of its run, without the options that it did not use."""
    with contextlib.suppress(KeyError, TypeError, AttributeError):  # the checks will tell
        method = tables["method"]
        method |= _FIRST_METHOD | method
        for name in OVERRULED_OPTIONS:
            method["petsc"].pop(name, None)


def with_first_defaults(problem: Problem) -> Problem:
    """Return the problem with what it leaves unstated set as in format 1 of case files."""
    changes: dict[str, Any] = {f"material.{name}": v for name, v in PAPERS_TISSUE.items()}
    changes = {key: value for key, value in changes.items() if key in problem.inherited}
    if problem.material.energy is None:
        changes["material.law"] = problem.material.law or "linear"
    if isinstance(problem.mesh, MeshFile):
        unstated = [n for n in ("merge", "curved", "axisymmetric") if vars(problem.mesh)[n] is None]
        changes |= {f"mesh.{name}": False for name in unstated}
    changes |= {f"data.{name}.block": "all" for name, own in problem.data.items() if not own.block}
    return problem.replace(changes | _filters(problem))


def _filters(problem: Problem) -> dict[str, int]:
    """Return the keys that keep drifting species from leaving with the fluid."""
    fields = {side: {c.field for c in conditions_on(problem, side)} for side in problem.boundary}
    sides = [side for side in fields if "p" in fields[side]]
    sides += [side for tool in problem.tools.values() if tool.porous for side in sides_of(tool)]
    return {
        f"boundary.{side}.species_inflow.{name}": 0
        for name in problem.species
        for side in sides
        if _drifts(problem, name) and f"species.{name}" not in fields.get(side, ())
    }


def as_stored(problem: Problem, out: Path, command: str) -> Problem:
    """Return the problem with the defaults that the work to be resumed in `out` began with."""
    path = out / ("run.json" if command == "run" else f"{command}.journal")
    try:
        identity = json.JSONDecoder().raw_decode(path.read_text(encoding="utf-8"))[0]["identity"]
        stored = {key.partition(" of data.")[0]: value for key, value in identity.items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):  # resuming will tell
        return problem
    first = {f"method.{name}": value for name, value in _FIRST_METHOD.items()}
    unstated = first.keys() & {*problem.inherited, "method.stiffness", "method.buckling"}
    kept = [key for key in unstated if stored.get(key, first[key]) == first[key]]
    problem = problem.replace({key: first[key] for key in kept})
    return problem if CASE_FORMAT in stored else with_first_defaults(problem)


def upgraded_identity(before: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored identity with the entries that its release did not record, from `now`."""

    def is_among(patterns: Mapping[str, Any], key: str, value: Any) -> bool:
        key = key.partition(" of data.")[0]  # a fit has each key for each experiment
        return any(re.fullmatch(p, key) and v in (None, value) for p, v in patterns.items())

    later = {rf"method\.{name}": value for name, value in _FIRST_METHOD.items()}
    later |= {r"time\.estimate": None, "the class of .+": None}
    before = {**{key: v for key, v in now.items() if is_among(later, key, v)}, **before}
    if CASE_FORMAT in before:
        return dict(before)
    # Release 0.1 did not sample the laws. A side is new if it only filters a species under a tool.
    unrecorded = {**_RESTATED, r"the value of laws\..+": None, r"boundary\.[^.]+": None}
    added = {key: value for key, value in now.items() if is_among(unrecorded, key, value)}
    return added | {key: v for key, v in before.items() if not is_among(_DROPPED, key, v)}


def mesh_as_stored(stored: str | None, geometry: Geometry) -> str:
    """Return a mesh's digest. Up to release 0.3, Medit's version 1 was read in single precision."""
    rounded = digest(geometry.points.astype("f4").astype("<f8"), geometry.cells.astype("<i8"))
    return rounded if stored == rounded else mesh_digest(geometry)


def header_of_format_1(t: float, step: float) -> dict[str, Any]:
    """Return the header that a checkpoint of format 1 lacks. Its steps were fixed."""
    return {"times": [t], "identity": None, "notes": {"step": step, "origin": 0.0}}


def checkpoint_of_format_1(
    path: Path, group: str, stepper: "Stepper", t: float, step: float
) -> np.ndarray:
    """Return the state in a Firedrake CheckpointFile, which has a mesh of its own."""
    from firedrake import CheckpointFile

    from .fem.domain import Domain

    model, spaces = stepper.model, stepper.model.spaces
    state = np.zeros(spaces.size)
    with CheckpointFile(str(path), "r", comm=model.comm) as file:
        stored = Domain(file.load_mesh(file.get_attr(group, "mesh")), model.geometry)
        if stored.geometry is not model.geometry:
            raise InputError(f"mesh: it is not the mesh of {path}.")
        for name in ("u", "w", "p", "strain"):
            whole = stored.gather(file.load_function(stored.mesh, name))
            state[spaces.slices[name]] = spaces.share_of(name, whole)
    if model.user_inputs():
        warn(
            model.comm,
            f"{path} has format 1, which does not tell if a script changed a Function or Constant "
            f"between steps. If so, it must now be as it was left after t = {t:g}.",
        )
    if "g" not in spaces.names:
        return state
    # The stabilisation had no memory, so that starts as it does at t = 0.
    state[spaces.slices["g"]] = stepper.start.complete(state[spaces.solved])[spaces.slices["g"]]
    materials = map(model.samples.material, (step, t))
    own, end = model.domain.own, model.problem.time.end
    if anywhere(model.comm, [may_oscillate_later(own, m, step, end) for m in materials]):
        warn(
            model.comm,
            f'{path} has format 1, in which beta = "auto" had no memory. The pressure may have '
            f"oscillated up to t = {t:g}, and may for some steps more. "
            "Run again with --overwrite to correct that.",
        )
    return state


def has_a_false_stress(stress: np.ndarray, described: Mapping[str, Any]) -> bool:
    """Whether a frame is from release 0.1, and has its zeros for the stress out of the plane."""
    return "kinds" not in described and bool(stress.any()) and not stress[:, 2, 2].any()


def regions_of_format_1(stored_case: Callable[[], Problem], cells: int) -> list[np.ndarray]:
    """Return the masks of a run's regions from its case, or none if its mesh is gone."""
    with contextlib.suppress(InputError):
        problem = stored_case()
        meshed = MeshedProblem(problem, read_geometry(problem.mesh))
        if len(meshed.geometry.cells) == cells:
            return list(meshed.regions.values())
    return []


def kinds_of_format_1(tables: Mapping[str, Any], dimension: int) -> dict[str, Kind]:
    """Return the kind of each column of the history. Then, they followed from names alone."""
    outline = Problem(
        mesh=Box([1] * dimension),
        time=Time(step=1, end=1),
        regions=dict.fromkeys(tables.get("regions", {}), Region()),
        probes=dict.fromkeys(tables.get("probes", {}), [0] * dimension),
    )
    return {name: c.kind for name, c in history_columns(outline, dimension).items() if c.kind}


def _drifts(problem: Problem, species: str) -> bool:
    """Whether a species moves with the fluid, anywhere."""
    return any(
        f".{key}".endswith(f".species.{species}.drift") and not is_zero(value)
        for key, _, value in problem.quantities()
    )
