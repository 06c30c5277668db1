"""What a picture of the tissue can show: one number for each vertex or cell."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..expressions.parser import AXES
from ..inputs import state_fields
from ..meshes.geometry import Geometry
from ..schema.quantities import SCALAR, VECTOR, Unit
from ..storage.paraview import Arrays
from .labels import literal


class View(NamedTuple):
    """It can be drawn from arrays that hold its `source`."""

    label: str
    unit: Unit
    source: str
    values: Callable[[Arrays], np.ndarray]


def views(dimension: int) -> dict[str, View]:
    found = {}
    for field in (
        state_fields.PRESSURE,
        state_fields.DISPLACEMENT,
        state_fields.VELOCITY,
        state_fields.STRAIN,
    ):
        name, unit, symbol = field.name, field.unit, field.symbol.strip("$")
        size = symbol if field.rank == SCALAR else f"|{symbol}|"
        found[name] = View(f"{field.meaning} ${size}$", unit, name, partial(_size, name))
        for axis, letter in enumerate(AXES[: dimension * (field.rank == VECTOR)]):
            label = f"{field.meaning} ${symbol}_{letter}$"
            found[name + letter] = View(label, unit, name, partial(_component, name, axis))
    flux, stress = partial(_size, "darcy_flux"), Unit(stress=1)
    return found | {
        "stress": View("mean total stress", stress, "stress", _mean_total_stress),
        "von_mises": View("von Mises stress", stress, "stress", _von_mises),
        "volume_ratio": View("volume ratio $J$", Unit(), "u", _volume_ratio),
        "darcy_flux": View("Darcy flux $|q|$", Unit(length=1, time=-1), "darcy_flux", flux),
    }


def species_views(arrays: Arrays) -> dict[str, View]:
    """Any other number at each vertex is a species."""
    known = views(arrays["X"].shape[1])
    names = [n for n, v in arrays.items() if n not in known and v.shape == (len(arrays["X"]),)]
    plain = {name.removeprefix("species."): name for name in names}
    return {p: View(literal(p), Unit(), name, partial(_size, name)) for p, name in plain.items()}


def _size(name: str, arrays: Arrays) -> np.ndarray:
    values = arrays[name]
    return values if values.ndim == 1 else np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _component(name: str, axis: int, arrays: Arrays) -> np.ndarray:
    return arrays[name][:, axis]


def _mean_total_stress(arrays: Arrays) -> np.ndarray:
    """tr σ/3 − p"""
    return np.einsum("cii->c", arrays["stress"]) / 3 - arrays["p"][arrays["cells"]].mean(axis=1)


def _von_mises(arrays: Arrays) -> np.ndarray:
    stress = arrays["stress"]
    deviator = stress - np.einsum("cii,jk->cjk", stress, np.eye(3)) / 3
    return np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))


def _volume_ratio(arrays: Arrays) -> np.ndarray:
    if "volume_ratio" in arrays:
        return arrays["volume_ratio"]
    is_ring = arrays["strain"].shape[1] > arrays["X"].shape[1]
    before, after = (
        Geometry(arrays["X"] + u, arrays["cells"], is_axisymmetric=is_ring)
        for u in (0, arrays["u"])
    )
    return after.true_volumes / before.true_volumes
