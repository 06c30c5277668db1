"""Hashes and comparisons that tell whether stored work belongs to the present problem."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..case.quantities import is_number
from ..mesh.geometry import Geometry


def digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def mesh_digest(geometry: Geometry) -> str:
    return digest(geometry.points.astype("<f8"), geometry.cells.astype("<i8"))


def groups_digest(geometry: Geometry) -> str:
    """Return a hash of the mesh and its groups."""
    groups = [*geometry.cell_groups, *geometry.facet_groups]
    labels = np.array([mesh_digest(geometry), *map(str, groups)])
    return digest(labels, *(group.members.astype("<i8") for group in groups))


def changed_keys(before: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    """Yield the keys whose values differ. Lists hold computed sums, so round-off is allowed."""
    for key in {**now, **before}:
        old, new = before.get(key), now.get(key)
        if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
            if not np.allclose(old, new, rtol=1e-10, atol=1e-10 * np.abs(old).max()):
                yield key
        elif old != new:
            yield key


def describe_change(key: str, before: Mapping[str, Any], now: Mapping[str, Any], out: Path) -> str:
    old, new = before.get(key), now.get(key)
    detail = f" ({old} then, {new} now)" if is_number(old) and is_number(new) else ""
    return f"--resume: {key} has changed since the work in {out} was stored{detail}."
