"""A record of all that decides a run's solution, so that a changed case is not resumed."""

import json
import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from pyadjoint import no_annotations

from ..case.output_times import first_step
from ..case.quantities import components, given, is_infinite, is_number, takes_fields
from ..case.solid_laws import extensions_of, stated_laws
from ..case.unchecked_problem import FORMAT
from ..errors import InputError
from ..fem.cell_values import CellValues
from ..migrations import mesh_as_stored, upgraded_identity
from ..model.model import Model
from ..model.protocol import Protocol
from ..parallel import total
from ..physics.extensions import source_of
from ..physics.fields import Fields
from ..physics.solid_law import DEFAULT_LAW, elastic_moduli
from ..physics.term import choices_in
from . import CASE_FORMAT
from .digests import changed_keys, describe_change, digest
from .folder import require_readable


class Fingerprint:
    """Describes a problem by dotted key, when called. Times, output and solver are left out.

    Of the stages' durations, only the last may change. `stored` is as for `_OfOneStage`.
    """

    def __init__(self, protocol: Protocol, stored: Mapping[str, Any] | None = None) -> None:
        time = protocol.models[0].problem.time
        stored = stored or {"time.step": float(time.step or first_step(time)), CASE_FORMAT: FORMAT}
        self._stages = [(own.problem.stage, _OfOneStage(own, stored)) for own in protocol.models]
        self._stated = protocol.problem.stages

    def __call__(self) -> dict[str, Any]:
        found = dict(self._stages[0][1]())
        for stage, own in self._stages if self._stated else ():
            stated, prefix = self._stated[stage.name], f"stages.{stage.name}"
            found |= {f"{key} in {prefix}": value for key, value in own().items()}
            found[prefix] = json.dumps(
                [stage.index, stage.kind, stated.frequencies, stated.drive, [*(stated.set or ())]]
            )
            found[f"{prefix}.duration"] = stage.takes_time if stage.is_last else stage.duration
        return found


class _OfOneStage:
    """Describes the problem of one model.

    It is taken anew at each call if a script may have changed its Functions or Constants. UFL
    values are sampled at multiples of the step that the run began with. `stored` is the
    fingerprint of a run that is resumed.
    """

    def __init__(self, model: Model, stored: Mapping[str, Any]) -> None:
        self._step, self._mesh = stored["time.step"], stored.get("mesh")
        self._format = {CASE_FORMAT: stored[CASE_FORMAT]} if CASE_FORMAT in stored else {}
        self._model, self._may_change = model, bool(model.user_inputs())
        self._laws = {name: _sampler(model, attrgetter(name)) for name in given(model.problem.laws)}
        self._terms = {
            law: _sampler(model, partial(model.constitutive.in_state, placeholder))
            for placeholder, (_, law) in list(model.coefficients.laws.items())
        }
        self._known: dict[str, Any] = {}

    @no_annotations
    def __call__(self) -> dict[str, Any]:
        if self._may_change or not self._known:
            self._known = self._take()
        return self._known

    def _take(self) -> dict[str, Any]:
        problem, meshed = self._model.problem, self._model.meshed
        values = [(key, value) for key, _, value in problem.quantities()]
        values += [(f"parameters.{name}", value) for name, value in problem.parameters.items()]
        values += [(f"probes.{name}", point) for name, point in problem.probes.items()]
        method = ("strain", "beta", "degree", "drain", "stiffness", "steps", "buckling")
        values += [(f"method.{name}", getattr(problem.method, name)) for name in method]
        groups = {f"regions.{name}": mask for name, mask in meshed.regions.items()}
        groups |= {f"boundary.{name}": mask for name, mask in meshed.boundaries.items()}
        groups |= {f"{name}.region": mask for name, mask in meshed.places.items()}
        groups |= {f"tools.{name}.touches": tool.facets for name, tool in meshed.tools.items()}
        values += [
            (
                f"{table}.{name}.{key}",
                choice if isinstance(choice, str) else json.dumps(choice),
            )
            for table, sections in problem.terms.items()
            for name, section in sections.items()
            for key, choice in choices_in(section).items()
        ]
        groups |= {
            f"tables.{name}": np.array([c.x, c.y]) for name, c in meshed.stated_curves.items()
        }
        values += [
            (f"measures.{name}", repr(given(entry))) for name, entry in problem.measures.items()
        ]
        # These are left out at their defaults, as earlier releases did not write them.
        if problem.species:
            values.append(("the list of species", json.dumps(list(problem.species))))
        for name, law in stated_laws(problem).items():
            if name or law.name != DEFAULT_LAW:
                values.append((f"regions.{name}.law" if name else "material.law", law.name))
        if meshed.geometry.is_axisymmetric:
            values.append(("mesh.axisymmetric", "true"))
        values += [(f"the class of {k}", source_of(c)) for k, c in extensions_of(problem).items()]
        return {
            **self._format,
            "time.step": self._step,
            "mesh": mesh_as_stored(self._mesh, meshed.geometry),
            **{key: self._describe(entry) for pair in values for key, entry in components(*pair)},
            **{key: digest(mask) for key, mask in groups.items()},
            "the order of regions": json.dumps(list(problem.regions)),
            "the order of probes": json.dumps(list(problem.probes)),
            **{f"laws.{name}": source_of(law) for name, law in given(problem.laws).items()},
            **{
                f"the value of laws.{name}": self._sums(sampler)
                for name, sampler in self._laws.items()
            },
        }

    def _describe(self, value: Any) -> Any:
        if is_number(value):
            return "inf" if is_infinite(value) else float(value)  # JSON has no infinity
        if isinstance(value, str):
            return value
        if takes_fields(value):
            return self._sums(self._terms[value])
        return self._sums(lambda t: self._model.sample(value, t))

    def _sums(self, sample: Callable[[float], np.ndarray]) -> list[float]:
        """Describe UFL by weighted sums of its values at a few times, as its text would vary."""
        times = self._step * np.array([1, 3, 10, 100])
        samples = np.nan_to_num([sample(t) for t in times], posinf=0, neginf=0)
        entries, cells = math.prod(samples.shape[2:]), self._model.domain.own_cells
        weights = 1.5 + np.sin(entries * cells[:, None] + np.arange(entries))
        return total(self._model.comm, samples.reshape(len(times), -1) @ weights.ravel()).tolist()


def read_identity(path: Path) -> dict[str, Any]:
    """Read the fingerprint of a run's start from its run.json."""
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        version, identity = stored["format"], dict(stored["identity"])
        float(identity["time.step"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"--resume: {path} is missing or damaged.") from None
    require_readable(path, version)
    return identity


def require_same(before: Mapping[str, Any], now: Mapping[str, Any], out: Path, t: float) -> None:
    """Raise InputError unless the fingerprint is as it was `before`, at time t of the run."""
    stages = [{key for key in own if re.fullmatch(r"stages\.[^. ]+", key)} for own in (before, now)]
    for key in sorted(stages[0] ^ stages[1]):
        raise InputError(
            f"--resume: {key} was added or removed since the work in {out} was stored. Only the "
            "last stage can be made longer. Run the new protocol from its start."
        )
    for key in changed_keys(upgraded_identity(before, now), now):
        advice = "Only [time], [output], [units] and the solver's settings may change."
        if stages[0]:
            advice += " So may the duration of the last stage."
        if isinstance(now.get(key), list):
            advice += f" What a script sets between steps must be as it left it after t = {t:g}."
        raise InputError(f"{describe_change(key, before, now, out)} {advice}")


def _sampler(model: Model, law: Callable[[Fields], Any]) -> Callable[[float], np.ndarray]:
    """Return a function of t that gives a law's values in a made-up state.

    Unlike the law's source, those values show a change in a variable that it reads.
    """
    f, length = model.old, model.coefficients.real(model.geometry.extent)
    wave = ufl.sin(1 + sum((2 + axis) * x for axis, x in enumerate(f.x)) / length)
    bend = ufl.as_vector([wave / (50 + 10 * axis) for axis in range(len(f.x))])
    fields = f.replace(
        displacement=length * bend,
        velocity=length * bend,
        strain=ufl.sym(f.replace(displacement=length * bend).deformation_gradient)
        - ufl.Identity(f.dimension),
        species={name: 1 + wave / (2 + index) for index, name in enumerate(f.species)},
        pressure=wave * elastic_moduli(f.solid).mu / 50,
    )
    values = CellValues(model.domain, law(fields) * ufl.Identity(f.dimension))

    def sample(t: float) -> np.ndarray:
        model.coefficients.set_time(t)
        return values()

    return sample
