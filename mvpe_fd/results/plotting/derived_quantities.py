"""The scalar quantities that a picture of the tissue can show, per vertex, cell or corner."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...case.expressions.parser import AXES
from ...case.quantities import TENSOR_PARTS, Unit
from ...mesh.geometry import Geometry
from ..paraview import CORNER_PRESSURES, Arrays
from ..smoothing import CELL_LABELS, at_corners
from .labels import literal

_SMOOTHED = ("stress", "strain", "darcy_flux", "osmotic_pressure", "porosity")
_NAMED = {"osmotic_pressure": ("osmotic pressure $π$", Unit(stress=1))}


class Quantity(NamedTuple):
    """A quantity to draw. `values` computes it from stored arrays, which must include `source`."""

    label: str
    unit: Unit
    source: str
    values: Callable[[Arrays], np.ndarray]

    def at_corners(self, arrays: Arrays, labels: np.ndarray) -> np.ndarray:
        """Do as `values`, but smooth a stress, a strain or J within the cells of each label."""
        cells = arrays["cells"]
        if self.source in _SMOOTHED:
            own = {self.source: arrays[self.source], "p.cells": _cell_pressures(arrays)}
        elif self.values is _volume_ratio:
            own = {"volume_ratio": _volume_ratio(arrays)}
        else:
            return self.values(arrays)
        if any(len(values) != len(cells) for values in own.values()):  # as P1 strain is not
            return self.values(arrays)
        flat = {
            name: at_corners(arrays, labels, v).reshape(-1, *v.shape[1:]) for name, v in own.items()
        }
        return self.values(flat).reshape(cells.shape)


def quantities(dimension: int) -> dict[str, Quantity]:
    found = {}
    for name, meaning, symbol, unit in (
        ("p", "pressure", "p", Unit(stress=1)),
        ("u", "displacement", "|u|", Unit(length=1)),
        ("w", "velocity", "|w|", Unit(length=1, time=-1)),
        ("strain", "strain", r"|\varepsilon|", Unit()),
    ):
        found[name] = Quantity(f"{meaning} ${symbol}$", unit, name, partial(_magnitude, name))
        for axis, letter in enumerate(AXES[:dimension] if name in ("u", "w") else ()):
            label = f"{meaning} ${name}_{letter}$"
            found[name + letter] = Quantity(label, unit, name, partial(_component, name, axis))
    found["p"] = found["p"]._replace(
        values=lambda arrays: arrays.get(CORNER_PRESSURES, arrays["p"])
    )
    for name, symbol, unit in (("strain", "ε", Unit()), ("stress", "σ", Unit(stress=1))):
        for part in TENSOR_PARTS:
            label = f"{'effective stress' if name == 'stress' else name} ${symbol}_{{{part}}}$"
            found[f"{name}_{part}"] = Quantity(label, unit, name, partial(_entry, name, part))
    for part in TENSOR_PARTS:
        label, total = f"total stress $(σ - pI)_{{{part}}}$", partial(_total_stress, part)
        found[f"total_stress_{part}"] = Quantity(label, Unit(stress=1), "stress", total)
    flux, stress = partial(_magnitude, "darcy_flux"), Unit(stress=1)
    contact = partial(_magnitude, "contact_pressure")
    return found | {
        "stress": Quantity("mean total stress", stress, "stress", _mean_total_stress),
        "von_mises": Quantity("von Mises stress", stress, "stress", _von_mises),
        "contact_pressure": Quantity("contact pressure", stress, "contact_pressure", contact),
        "volume_ratio": Quantity("volume ratio $J$", Unit(), "u", _volume_ratio),
        "darcy_flux": Quantity("Darcy flux $|q|$", Unit(length=1, time=-1), "darcy_flux", flux),
    }


def further_quantities(arrays: Arrays) -> dict[str, Quantity]:
    """Return a quantity for each other scalar array, such as a species."""
    known = {quantity.source for quantity in quantities(arrays["X"].shape[1]).values()}
    known |= {"volume_ratio", "travels", "p.cells", CELL_LABELS}
    shapes = [(len(arrays["X"]),), (len(arrays["cells"]),)]
    names = [n for n, v in arrays.items() if n not in known and v.shape in shapes]
    plain = {name.removeprefix("species."): name for name in names}
    return {
        p: Quantity(*_NAMED.get(name, (literal(p), Unit())), name, partial(_magnitude, name))
        for p, name in plain.items()
    }


def _magnitude(name: str, arrays: Arrays) -> np.ndarray:
    values = arrays[name]
    return values if values.ndim == 1 else np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _component(name: str, axis: int, arrays: Arrays) -> np.ndarray:
    return arrays[name][:, axis]


def _entry(name: str, part: str, arrays: Arrays) -> np.ndarray:
    return _tensor_part(arrays[name], part)


def _total_stress(part: str, arrays: Arrays) -> np.ndarray:
    pressure = _cell_pressures(arrays)
    return _tensor_part(arrays["stress"] - np.multiply.outer(pressure, np.eye(3)), part)


def _tensor_part(tensors: np.ndarray, part: str) -> np.ndarray:
    """Return an entry such as "xy", or the principal value "1", "2" or "3", the largest first."""
    missing = 3 - tensors.shape[1]
    tensors = np.pad(tensors, [(0, 0), (0, missing), (0, missing)])
    if part.isdecimal():
        return np.linalg.eigvalsh(tensors)[:, -int(part)]
    return tensors[:, AXES.index(part[0]), AXES.index(part[1])]


def _mean_total_stress(arrays: Arrays) -> np.ndarray:
    """Return tr σ/3 − p in each cell."""
    return np.einsum("cii->c", arrays["stress"]) / 3 - _cell_pressures(arrays)


def _cell_pressures(arrays: Arrays) -> np.ndarray:
    return arrays["p.cells"] if "p.cells" in arrays else arrays["p"][arrays["cells"]].mean(axis=1)


def _von_mises(arrays: Arrays) -> np.ndarray:
    stress = arrays["stress"]
    deviator = stress - np.einsum("cii,jk->cjk", stress, np.eye(3)) / 3
    return np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))


def _volume_ratio(arrays: Arrays) -> np.ndarray:
    if "volume_ratio" in arrays:
        return arrays["volume_ratio"]
    is_ring = arrays["strain"].shape[1] > arrays["X"].shape[1]
    before = Geometry(arrays["X"], arrays["cells"], is_axisymmetric=is_ring)
    after = Geometry(arrays["X"] + arrays["u"], arrays["cells"], is_axisymmetric=is_ring)
    return after.true_volumes / before.true_volumes
