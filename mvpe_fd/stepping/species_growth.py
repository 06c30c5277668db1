"""Tells the species that only decay from those that may multiply again."""

import numpy as np

from ..meshed_problem import MeshedProblem
from ..schema.quantities import is_number

_SAMPLES = 2000


def may_multiply(meshed: MeshedProblem, species: str) -> bool:
    """Whether some species may add to this one's reaction, in any region and at any time.

    The reaction is sampled with and without the species. One that cannot be sampled may multiply.
    """
    problem, random = meshed.problem, np.random.default_rng(0)
    centres = meshed.geometry.centres
    variables = meshed.variables_at(centres[random.integers(len(centres), size=_SAMPLES)])
    variables["t"] = random.uniform(0, problem.time.end, _SAMPLES)
    absent = dict.fromkeys(problem.species, 0.0)
    present = {name: 10 ** random.uniform(-20, 20, _SAMPLES) for name in problem.species}
    for key, _, reaction in problem.quantities():
        if not key.endswith(f"species.{species}.reaction") or is_number(reaction):
            continue
        if not isinstance(reaction, str):
            return True
        tree = problem.definitions.parse(reaction)
        if not tree.names <= {*variables, *absent}:
            return True
        if not np.all(tree.evaluate(variables | present) <= tree.evaluate(variables | absent)):
            return True
    return False
