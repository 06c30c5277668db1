"""The keys that hold physical quantities: their shapes, defaults and legal ranges.

Terms, solid laws and boundary conditions declare further keys, in `physics`.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .sections import Region, Section, Value

SCALAR, VECTOR, TENSOR = 0, 1, 2


@dataclass(frozen=True, kw_only=True)
class Key:
    """What a key of the case file may hold. Terms, laws and conditions declare these.

    Parameters
    ----------
    rank : int
        0 for a scalar, or 1 for a vector.
    default : float or str
        The value of a key that is left out. Without a default it must be given.
    is_legal, rule : function, str
        A test for a NumPy array of values, and the same in words, to follow "must be".
    may_use_state, may_use_stress : bool
        Whether its expression may use the pressure, the displacement and the like; and the stress.
    choices : tuple
        For a term's key that selects one of these, and holds no quantity.

    Examples
    --------
    >>> stiffness = mv.Key(is_legal=lambda k: k > 0, rule="positive")
    """

    rank: int = SCALAR
    default: Value = None
    is_legal: Callable[[Any], Any] = np.isfinite
    rule: str = "finite"
    may_use_state: bool = True
    may_use_stress: bool = True
    choices: tuple[str | bool, ...] = ()


class Unit(NamedTuple):
    """The powers in a unit. A volume is a length to the power of the dimension."""

    stress: int = 0
    length: int = 0
    time: int = 0
    volume: int = 0


def non_negative(default: float | None, **more: bool) -> Key:
    key = Key(default=default, is_legal=lambda value: value >= 0, rule="zero or positive")
    return dataclasses.replace(key, **more)  # type: ignore[arg-type]


MATERIAL = {
    "rho": non_negative(1),
    "mu": non_negative(0.5, may_use_stress=False),
    "lambda": Key(default=1, may_use_stress=False),
    "young": Key(is_legal=lambda value: value > 0, rule="positive", may_use_stress=False),
    "poisson": Key(
        is_legal=lambda nu: (nu > -1) & (nu < 0.5),
        rule="above -1 and below 0.5",
        may_use_stress=False,
    ),
    "mu1": non_negative(1, may_use_stress=False),
    "mu2": non_negative(1, may_use_stress=False),
    "kappa": dataclasses.replace(non_negative(1e-6), rank=TENSOR),
    "alpha": Key(default=1),
    "solid_fraction": Key(
        is_legal=lambda phi: (phi >= 0) & (phi < 1), rule="from 0 to below 1", may_use_state=False
    ),
}
LOAD = {
    "body_force": Key(rank=VECTOR, default=0),
    "fluid_source": Key(default=0),
    "active_stress": Key(default=0, may_use_stress=False),
    "growth": Key(rank=TENSOR, default=0),
}
QUANTITIES = {
    **MATERIAL,
    **LOAD,
    "beta": non_negative(None, may_use_state=False),
    "pressure": Key(may_use_state=False),
    "velocity": Key(rank=VECTOR, may_use_state=False),
    "strain": Key(rank=TENSOR, may_use_state=False),
}
DIRECTION = Key(rank=VECTOR, may_use_state=False)  # it may have three entries in any dimension
MODULI = ("mu", "lambda", "young", "poisson")
LAW_KEYS = ("stiffening", "exponent", "energy")  # of [material], which only some laws take
BY_SPECIES = ("species", "species_inflow", "taxis")  # tables with a value for each species
# The names by which expressions use the state. A species or a table may take any but the reserved.
RESERVED_STATE_NAMES = ("p", "J", "ux", "uy", "uz", "dilatation", "mean_stress")
TENSOR_PARTS = ("xx", "yy", "zz", "xy", "yx", "xz", "zx", "yz", "zy", "1", "2", "3")
INVARIANTS = {"I1": 3.0, "I2": 3.0, "Je": 1.0}  # with their values at rest
STRAIN_NAMES = ("dilatation", *INVARIANTS, *(f"strain_{part}" for part in TENSOR_PARTS))
STRESS_NAMES = ("mean_stress", "von_mises", *(f"stress_{part}" for part in TENSOR_PARTS))
# The entries of the velocity, of Darcy's flux, and of a side's present outward normal.
VELOCITY_NAMES, FLUX_NAMES, NORMAL_NAMES = (tuple(v + axis for axis in "xyz") for v in "wqn")
VECTOR_NAMES = (*VELOCITY_NAMES, *FLUX_NAMES, *NORMAL_NAMES)
STATE_NAMES = tuple(
    dict.fromkeys([*RESERVED_STATE_NAMES, *VECTOR_NAMES, *STRAIN_NAMES, *STRESS_NAMES, "porosity"])
)
BETA_CHOICES = ("auto", "paper")


def key_names(section: Any) -> dict[str, str]:
    """Map a section's keys to its attributes. They differ for `lambda`, which Python reserves."""
    names = (field.name for field in dataclasses.fields(section))
    return {name.rstrip("_"): name for name in names if name != "extra"}


def given(section: Any) -> dict[str, Value]:
    """Return the entries of a section that are set, by case-file key."""
    values = {key: getattr(section, name) for key, name in key_names(section).items()}
    values |= getattr(section, "extra", None) or {}
    return {key: value for key, value in values.items() if value is not None}


def entries(section: Section) -> Iterator[tuple[str, str, Value]]:
    """Yield (dotted key within the section, name of the key, value) for each quantity.

    The name of a term's key starts with its table, as in "fibres.modulus".
    """
    for key, value in given(section).items():
        name = f"{section.table}.{key}" if section.table else key
        if key == "species" and isinstance(section, Region):
            for species, own in value.items():
                yield from ((f"species.{species}.{k}", n, v) for k, n, v in entries(own))
        elif key in BY_SPECIES:
            yield from ((f"{key}.{species}", name, entry) for species, entry in value.items())
        elif key not in section.settings:
            yield key, name, value


def is_number(value: Value) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_choice_of_beta(beta: Value) -> bool:
    return isinstance(beta, str) and beta in BETA_CHOICES


def is_zero(value: Value) -> bool:
    return is_number(value) and value == 0


def is_infinite(value: Value) -> bool:
    return is_number(value) and value == np.inf


def is_list(value: Value) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def of_entries(key: Key, value: Value) -> Key:
    """Return what each entry of a value may hold. A matrix meets its rule by its eigenvalues."""
    is_matrix = key.rank == TENSOR and (is_list(value) or is_symbolic(value))
    return Key(may_use_state=key.may_use_state) if is_matrix else key


def is_symbolic(value: Value) -> bool:
    """Whether it is UFL, or a function that returns UFL, which only Firedrake can evaluate."""
    return hasattr(value, "ufl_shape") or callable(value)


def takes_fields(value: Value) -> bool:
    """Whether it is a function of the `Fields`, as a law is, and not one of x and t."""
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
    """Yield the entries of a scalar, vector or matrix, with keys such as "load.body_force.1"."""
    if is_list(value):
        for index, entry in enumerate(value):
            yield from components(f"{key}.{index}", entry)
    else:
        yield key, value
