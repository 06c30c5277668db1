"""What makes a resumed run the same run: every key that changes the solution."""

import hashlib
import inspect
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError
from ..inputs.schema import components, given, is_number
from ..model.model import Model
from .folder import require_readable


@no_annotations
def identity(model: Model) -> dict[str, Any]:
    """By dotted key. The end time and the solver's settings are free to change."""
    problem, geometry, layout = model.problem, model.geometry, model.layout
    values = [(key, value) for key, _, value in problem.quantities()]
    values += [(f"parameters.{name}", value) for name, value in problem.parameters.items()]
    values += [(f"probes.{name}", point) for name, point in problem.probes.items()]
    values += [(key, problem[key]) for key in ("time.step", "method.strain", "method.beta")]
    groups = {f"regions.{name}": mask for name, mask in layout.regions.items()}
    groups |= {f"boundary.{name}": mask for name, mask in layout.boundaries.items()}
    return {
        "mesh": _digest(geometry.points.astype("<f8"), geometry.cells.astype("<i8")),
        **{key: _describe(model, entry) for pair in values for key, entry in components(*pair)},
        **{key: _digest(mask) for key, mask in groups.items()},
        "the order of regions": json.dumps(list(problem.regions)),
        "the order of probes": json.dumps(list(problem.probes)),
        **{f"laws.{name}": _source(law) for name, law in given(problem.laws).items()},
    }


def require_same(path: Path, now: Mapping[str, Any]) -> None:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        version, before = stored["format"], stored["identity"]
    except (OSError, ValueError, KeyError):
        raise InputError(f"--resume: {path} is missing or damaged.") from None
    require_readable(path, version)
    for key in {**now, **before}:
        old, new = before.get(key), now.get(key)
        if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
            same = np.allclose(old, new, rtol=1e-10, atol=1e-10 * np.abs(old).max())
        else:
            same = old == new
        if not same:
            detail = f" ({old} then, {new} now)" if is_number(old) and is_number(new) else ""
            raise InputError(
                f"--resume: {key} has changed since the run in {path.parent} began{detail}. "
                "Only time.end and the solver's settings may change."
            )


def _describe(model: Model, value: Any) -> Any:
    if is_number(value):
        return float(value)
    if isinstance(value, str):
        return value
    # UFL has no lasting text, so it is known by weighted sums of its values at a few times.
    times = model.problem.time.step * np.array([1, 3, 10, 100])
    samples = [np.nan_to_num(model.sample(value, t), posinf=0, neginf=0).ravel() for t in times]
    weights = 1.5 + np.sin(np.arange(len(samples[0])))
    return [float(weights @ sample) for sample in samples]


def _source(law: Callable) -> str:
    try:
        return " ".join(inspect.getsource(law).split())
    except (OSError, TypeError):
        return getattr(law, "__qualname__", type(law).__name__)


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
