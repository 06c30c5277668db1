"""Decides how far the steps must follow a species that falls, in case it multiplies again."""

import numpy as np

from ..inputs.problem import Problem
from ..meshed_problem import MeshedProblem
from ..schema.quantities import is_number
from ..schema.sections import Value

_SAMPLES = 2000
# Each power of ten costs steps. A treatment can kill nearly all cells, and then stop.
_UNDER_TREATMENT, _OTHERWISE = 1e-30, 1e-8


def deepest_falls(meshed: MeshedProblem) -> dict[str, float]:
    """Return, for each species that may multiply, the share of its peak to follow it down to.

    A species is under treatment if its reaction uses t, or a species that cannot multiply.
    """
    problem = meshed.problem
    multiplying = [name for name in problem.species if _may_multiply(meshed, name)]
    treatments = {"t", *problem.species}.difference(multiplying)
    falls = {}
    for name in multiplying:
        is_treated = any(
            not isinstance(reaction, str) or problem.definitions.parse(reaction).names & treatments
            for reaction in _reactions(problem, name)
        )
        falls[f"species.{name}"] = _UNDER_TREATMENT if is_treated else _OTHERWISE
    return falls


def _reactions(problem: Problem, species: str) -> list[Value]:
    """Return a species' reactions in all regions, but for those that are numbers."""
    values = (
        v for key, _, v in problem.quantities() if key.endswith(f"species.{species}.reaction")
    )
    return [value for value in values if not is_number(value)]


def _may_multiply(meshed: MeshedProblem, species: str) -> bool:
    """Whether some species may add to this one's reaction, in any region and at any time.

    The reaction is sampled with and without the species. One that cannot be sampled may multiply.
    """
    problem, random = meshed.problem, np.random.default_rng(0)
    centres = meshed.geometry.centres
    variables = meshed.variables_at(centres[random.integers(len(centres), size=_SAMPLES)])
    variables["t"] = random.uniform(0, problem.time.end, _SAMPLES)
    absent = dict.fromkeys(problem.species, 0.0)
    present = {name: 10 ** random.uniform(-20, 20, _SAMPLES) for name in problem.species}
    for reaction in _reactions(problem, species):
        if not isinstance(reaction, str):
            return True
        tree = problem.definitions.parse(reaction)
        if not tree.names <= {*variables, *absent}:
            return True
        if not np.all(tree.evaluate(variables | present) <= tree.evaluate(variables | absent)):
            return True
    return False
