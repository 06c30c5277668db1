"""The values that a problem takes where it states none, and those that it must state."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..physics.solid_law import DEFAULT_LAW
from .quantities import LOAD, MATERIAL, MODULI, given, is_list
from .sections import Box
from .solid_laws import stated_laws
from .unchecked_problem import UncheckedProblem

PAPERS_TISSUE = {name: key.default for name, key in MATERIAL.items() if key.default is not None}
# No inertia, viscosity or remodelling.
PLAIN_SOLID = dict.fromkeys(("rho", "mu1", "mu2", "alpha"), 0)
TIME_TOLERANCE = 1e-3
_PARTNERS = {"mu": "lambda", "lambda": "mu", "young": "poisson", "poisson": "young"}


def has_own_stiffness(problem: UncheckedProblem) -> bool:
    """Whether the material or a region states a modulus, or a law that has no use for one."""
    keys = {f"material.{name}" for name in given(problem.material)}.difference(problem.inherited)
    keys |= {f"material.{name}" for own in problem.regions.values() for name in given(own)}
    has_a_modulus = any(f"material.{name}" in keys for name in MODULI)
    return has_a_modulus or not all(law.uses_moduli for law in stated_laws(problem).values())


def defaults_of(problem: UncheckedProblem) -> dict[str, Any]:
    """Return, by dotted key, the default of each value that a problem leaves out.

    The paper's numbers mean nothing beside a stiffness in other units, so they go together.
    """
    material = PLAIN_SOLID if has_own_stiffness(problem) else PAPERS_TISSUE | {"law": DEFAULT_LAW}
    of_the_law = {name: key.default for name, key in stated_laws(problem)[""].keys.items()}
    defaults: dict[str, Mapping[str, Any]] = {
        "material": {**material, **of_the_law},
        "load": {name: key.default for name, key in LOAD.items() if name != "body_force"},
        "time": {"tolerance": TIME_TOLERANCE} if problem.time.step is None else {},
        "method": _method(problem),
    }
    return {
        f"{table}.{name}": value
        for table, values in defaults.items()
        for name, value in values.items()
        if value is not None and name not in given(getattr(problem, table))
    }


def _method(problem: UncheckedProblem) -> dict[str, Any]:
    """The paper's scheme keeps its linear cells, strong drain and plain steps. 1D does not lock."""
    mesh, method = problem.mesh, problem.method
    is_auto = isinstance(method.beta, str) and method.beta == "auto"
    if isinstance(mesh, Box):
        is_1d = is_list(mesh.cells) and len(mesh.cells) == 1
    else:  # for a file, `MeshedProblem` finds that out
        is_1d = getattr(mesh, "geometric_dimension", None) == 1
    return {
        "degree": 2 if is_auto and method.strain != "P1" and not is_1d else 1,
        "drain": "weak" if is_auto else "strong",
        "steps": "corrected" if is_auto else "plain",
    }


def require_a_whole_material(
    problem: UncheckedProblem, regions: Mapping[str, np.ndarray], count: int
) -> None:
    """Raise InputError unless each of `count` cells has all values that have no default.

    `regions` has the mask of each region's cells.
    """
    if not has_own_stiffness(problem):
        return
    layers = list(_layers(problem, regions, count))

    def lacking(name: str) -> np.ndarray:
        return ~np.any([cells & (name in keys) for cells, keys in layers], axis=0)

    def place(cells: np.ndarray) -> str:
        inside = [name for name, own in regions.items() if own[cells.argmax()]]
        if len(layers) == 1 or cells.all():
            return ""
        return f" in regions.{inside[-1]}" if inside else " outside the regions"

    lost = [name for name in PLAIN_SOLID if lacking(name).any()] if problem.format == 1 else []
    if lost:
        values = ", ".join(f"{name} = {PAPERS_TISSUE[name]}" for name in lost)
        raise InputError(
            f"material: with format = 1, it inherited {values} from the paper's tissue. State "
            "these keys. Or write format = 2, in which they are zero beside your own stiffness."
        )
    if (cells := _without_a_pair(problem, layers)).any():
        raise InputError(
            f"material: a modulus is missing{place(cells)}. Give mu and lambda, or young and "
            "poisson. A case that states a stiffness takes nothing from the paper's tissue."
        )
    if (cells := lacking("kappa")).any():
        raise InputError(
            f"material.kappa: this key is missing{place(cells)}. Give the permeability, or "
            "kappa = inf if the fluid plays no part."
        )


Layer = tuple[np.ndarray, set[str]]  # some cells, and the keys that are stated for them


def _layers(
    problem: UncheckedProblem, regions: Mapping[str, np.ndarray], count: int
) -> Iterator[Layer]:
    stated = {n for n in given(problem.material) if f"material.{n}" not in problem.inherited}
    yield np.ones(count, dtype=bool), stated
    yield from ((regions[name], set(given(own))) for name, own in problem.regions.items())


def _without_a_pair(problem: UncheckedProblem, layers: list[Layer]) -> np.ndarray:
    """Return the mask of the cells whose law needs two moduli, and that have fewer."""
    laws, count = stated_laws(problem), len(layers[0][0])
    needs_pair, has_pair = np.zeros((2, count), dtype=bool)
    latest = np.full(count, "", dtype=object)  # the modulus that was stated last
    for name, (cells, keys) in zip(["", *problem.regions], layers, strict=True):
        if name in laws:
            needs_pair[cells] = laws[name].uses_moduli
        has_pair |= cells & ("energy" in keys)
        for modulus in keys.intersection(MODULI):
            has_pair |= cells & (latest == _PARTNERS[modulus])
            latest[cells] = modulus
    return needs_pair & ~has_pair
