"""The table [species.NAME], and the check that other tables name only known species."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...case.quantities import BY_SPECIES, given
from ...case.sections import Section
from ...errors import InputError, unknown_name

if TYPE_CHECKING:
    from ...case.sections import Value
    from ...case.unchecked_problem import UncheckedProblem


@dataclass(frozen=True, kw_only=True, repr=False)
class Species(Section):
    """Cells or a chemical z, with Dz/Dt + z div w = div(D ∇z − z Σ χ ∇c − a z q) + R.

    Parameters
    ----------
    initial : value
        The amount per current volume at t = 0.
    diffusion, reaction, drift : value or function of `Fields`
        D, R, and the factor a of the Darcy flux q. All are zero by default.
    taxis : dict
        χ for each species c that attracts this one.

    Examples
    --------
    >>> cells = mv.Species(initial=0.1, diffusion=1e-3, reaction="cells * (1 - cells)")
    """

    initial: Value = None
    diffusion: Value = None
    reaction: Value = None
    taxis: Mapping[str, Value] | None = None
    drift: Value = None


def check_species(problem: UncheckedProblem) -> None:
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
