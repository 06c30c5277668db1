"""One table of the physical quantities: their shapes, defaults and legal ranges."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .sections import Region, Value

SCALAR, VECTOR, TENSOR = 0, 1, 2


class Quantity(NamedTuple):
    rank: int = SCALAR
    default: float | None = None
    is_legal: Callable[[Any], Any] = np.isfinite
    rule: str = "finite"


class Unit(NamedTuple):
    """The powers in a unit. A volume is a length to the power of the dimension."""

    stress: int = 0
    length: int = 0
    time: int = 0
    volume: int = 0


def _non_negative(default: float) -> Quantity:
    return Quantity(SCALAR, default, lambda value: value >= 0, "zero or positive")


MATERIAL = {
    "rho": _non_negative(1),
    "mu": _non_negative(0.5),
    "lambda": Quantity(SCALAR, 1),
    "young": Quantity(SCALAR, None, lambda value: value > 0, "positive"),
    "poisson": Quantity(
        SCALAR, None, lambda value: (value > -1) & (value < 0.5), "above -1 and below 0.5"
    ),
    "mu1": _non_negative(1),
    "mu2": _non_negative(1),
    "kappa": _non_negative(1e-6),
    "alpha": Quantity(SCALAR, 1),
}
LOAD = {
    "body_force": Quantity(VECTOR, 0),
    "fluid_source": Quantity(SCALAR, 0),
    "active_stress": Quantity(SCALAR, 0),
    "growth": Quantity(TENSOR, 0),
}
MOTIONS = ("velocity", "displacement")
SURFACE_LOADS = ("traction", "normal_traction", "inflow", "species_inflow")
SPECIES_TERMS = ("diffusion", "reaction", "taxis", "drift")
BY_SPECIES = ("species", "species_inflow", "taxis")  # tables with a value for each
# What expressions for the material, the fibres' moduli and the loads may use of the state.
STATE_NAMES = ("p", "J", "ux", "uy", "uz", "dilatation", "mean_stress")
IN_THE_STRESS = ("mu", "lambda", "young", "poisson", "mu1", "mu2", "active_stress", "modulus")
QUANTITIES = {
    **MATERIAL,
    **LOAD,
    **dict.fromkeys(["velocity", "displacement", "traction", "direction"], Quantity(VECTOR)),
    **{f"{motion}_{axis}": Quantity() for motion in MOTIONS for axis in "xyz"},
    "modulus": Quantity(SCALAR, None, lambda value: value >= 0, "zero or positive"),
    **dict.fromkeys(["normal_traction", "pressure", "inflow"], Quantity()),
    "strain": Quantity(TENSOR),
    **dict.fromkeys(["initial", "reaction", "drift", *BY_SPECIES], Quantity()),
    "diffusion": _non_negative(0),
}


def key_names(section: Any) -> dict[str, str]:
    """Case-file key -> attribute. They differ for `lambda`, which Python reserves."""
    return {field.name.rstrip("_"): field.name for field in dataclasses.fields(section)}


def given(section: Any) -> dict[str, Value]:
    """The entries of a section that are set, by case-file key."""
    values = {key: getattr(section, name) for key, name in key_names(section).items()}
    return {key: value for key, value in values.items() if value is not None}


def entries(section: Any) -> Iterator[tuple[str, str, Value]]:
    """(dotted key within it, name, value) of each quantity that a section sets."""
    for name, value in given(section).items():
        if name == "species" and isinstance(section, Region):
            for species, own in value.items():
                yield from ((f"species.{species}.{key}", n, v) for key, n, v in entries(own))
        elif name in BY_SPECIES:
            yield from ((f"{name}.{species}", name, entry) for species, entry in value.items())
        elif name in QUANTITIES:
            yield name, name, value


def is_number(value: Value) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_zero(value: Value) -> bool:
    return is_number(value) and value == 0


def is_list(value: Value) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def is_symbolic(value: Value) -> bool:
    """A UFL value or a function that returns one: only Firedrake can evaluate it."""
    return hasattr(value, "ufl_shape") or callable(value)


def takes_fields(value: Value) -> bool:
    """A function of the `Fields`, as a law is, and not of x and t."""
    if not callable(value) or hasattr(value, "ufl_shape"):
        return False
    try:
        inspect.signature(value).bind("x", "t")
    except TypeError:
        return True
    except ValueError:  # it has no signature
        return False
    return False


def is_initial(key: str) -> bool:
    return key.startswith("initial.") or (key.endswith(".initial") and "species." in key)


def components(key: str, value: Value) -> Iterator[tuple[str, Value]]:
    """The entries of a scalar, vector or matrix, with keys such as "load.body_force.1"."""
    if is_list(value):
        for index, entry in enumerate(value):
            yield from components(f"{key}.{index}", entry)
    else:
        yield key, value


def held_axes(name: str, dimension: int) -> list[int]:
    """Those along which a boundary key prescribes the motion."""
    motion, _, axis = name.partition("_")
    if motion not in MOTIONS:
        return []
    return ["xyz".index(axis)] if axis else list(range(dimension))
