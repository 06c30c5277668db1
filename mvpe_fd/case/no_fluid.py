"""The limit kappa = inf. Fluid then comes and goes at no cost, so the pressure is zero."""

from ..errors import InputError
from ..physics.term import TERMS
from .quantities import is_infinite, is_zero
from .unchecked_problem import UncheckedProblem

# The keys that act through the fluid alone.
FLUID_KEYS = ("kappa", "pressure", "inflow", "fluid_source", "species.drift")


def has_fluid(problem: UncheckedProblem) -> bool:
    """False if kappa is infinite."""
    return not any(is_infinite(own.kappa) for own in (problem.material, *problem.regions.values()))


def acts_through_the_fluid(key: str) -> bool:
    """Whether a dotted key is one of `FLUID_KEYS`."""
    table, name = key.partition(".")[0], key.rpartition(".")[2]
    if name == "beta":  # which may be stated, and has no effect
        return table in ("method", "regions", "beta")
    if name == "drift":
        return table in ("species", "regions")
    return name in FLUID_KEYS and table not in ("parameters", *TERMS)


def needs_the_fluid(key: str) -> InputError:
    return InputError(
        f"{key}: it needs the fluid, which kappa = inf leaves out. Give a finite one."
    )


def check_without_fluid(problem: UncheckedProblem) -> None:
    """Refuse what would have no effect if kappa is infinite."""
    if has_fluid(problem):
        return
    for key, name, value in problem.quantities():
        if name == "kappa" and not is_infinite(value):
            raise InputError(
                f"{key}: kappa = inf holds in the whole body or nowhere. For a part that drains "
                "freely, give it a thousand times the largest other value."
            )
        if name != "kappa" and name in FLUID_KEYS and not is_zero(value):
            raise needs_the_fluid(key)
    if problem.laws.permeability:
        raise needs_the_fluid("laws.permeability")
