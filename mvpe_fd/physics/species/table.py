"""The checks of the species' names: that they are free, and that tables use only known ones."""

import keyword
from collections.abc import Mapping
from typing import Any

from ...case.expressions.parser import RESERVED_NAMES, normal_name
from ...case.quantities import BY_SPECIES, RESERVED_STATE_NAMES, given, is_zero
from ...case.unchecked_problem import UncheckedProblem
from ...errors import InputError, unknown_name

# The names of the other arrays in final.npz, ParaView and pictures, and np.savez's arguments.
_RESULTS = "u w wx wy wz X strain stress von_mises darcy_flux volume_ratio format file allow_pickle"


def array_name(species: str) -> str:
    """Return a species' name in final.npz, in which "cells" is taken by the mesh."""
    return "species.cells" if species == "cells" else species


def drifts(problem: UncheckedProblem, species: str) -> bool:
    """Whether a species moves with the fluid, anywhere."""
    return any(
        f".{key}".endswith(f".species.{species}.drift") and not is_zero(value)
        for key, _, value in problem.quantities()
    )


def check_species(problem: UncheckedProblem) -> None:
    owners = {
        "a function or a coordinate": RESERVED_NAMES,
        "the state": RESERVED_STATE_NAMES,
        "an array of the results": _RESULTS.split(),
        "an entry of [parameters]": problem.parameters,
        "an entry of [tables]": problem.curves,
    }
    for name in problem.species:
        if not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(
                f"species.{name}: use letters, digits and _, and no keyword of Python."
            )
        for owner, names in owners.items():
            if name in names or normal_name(name) in names:
                raise InputError(
                    f"species.{name}: this name clashes with that of {owner}. Rename it."
                )
    if problem.species and (taken := {"total", "min"}.intersection(problem.probes)):
        raise InputError(f"probes.{min(taken)}: this name clashes with the columns of the species.")

    sections: dict[str, Any] = {f"species.{name}": own for name, own in problem.species.items()}
    sections |= {f"boundary.{name}": side for name, side in problem.boundary.items()}
    for name, region in problem.regions.items():
        sections[f"regions.{name}"] = region
        sections |= {
            f"regions.{name}.species.{n}": own for n, own in (region.species or {}).items()
        }
    for prefix, section in sections.items():
        tables = {name: table for name, table in given(section).items() if name in BY_SPECIES}
        for name, table in tables.items():
            if not isinstance(table, Mapping):
                raise InputError(f"{prefix}.{name}: must be a table such as {{oxygen = 1}}.")
            for species in table:
                if species not in problem.species:
                    key = f"{prefix}.{name}.{species}"
                    raise unknown_name(key, "species", species, problem.species)
