"""The runs of a study of uncertainty, drawn and checked before any is made."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..errors import InputError, unknown_name
from ..inputs.distributions import UncertainKeys
from ..inputs.problem import Problem
from ..inputs.solid_laws import extensions_of
from ..inputs.summaries import require_results
from ..meshed_problem import MeshedProblem
from ..meshes.geometry import Geometry
from ..schema import dotted_keys
from ..schema.quantities import given

# Puts a problem on its mesh and checks it. It may use the geometry that it is given.
Check = Callable[[Problem, Geometry | None], MeshedProblem]
_MOST_RUNS = 4096  # the cost of the surrogate grows with their cube


class Draws:
    """The `points` of the unit cube that a study runs, with the `settings` of its `keys` there.

    `central` is the problem at the medians, on its mesh.
    """

    def __init__(
        self,
        problem: Problem,
        names: Sequence[str],
        runs: int,
        seed: int,
        fit: Mapping[str, Any] | None,
        check: Check,
    ) -> None:
        self.keys = UncertainKeys(problem, fit)
        self.names, self.seed = list(dict.fromkeys(names)), seed
        self._problem, self._check, self._geometry = problem, check, None
        if not (least := 2 * len(self.keys.keys) + 2) <= runs <= _MOST_RUNS:
            raise InputError(f"runs: must be from {least} to {_MOST_RUNS} for these keys.")
        if seed < 0:
            raise InputError("seed: must be zero or positive.")
        self._require_parameters_in_use()
        self.points = self.keys.points(runs, seed)
        self.settings = self.keys.settings(self.points)
        self.medians = self.keys.settings(0 * self.points[:1] + 0.5)[0]
        self.central = self._legal(self.medians)
        require_results(self.names, self.central.columns, "of")
        if not any(key.startswith("mesh.") for key in self.keys.keys):
            self._geometry = self.central.geometry
        for setting in (*self.keys.extremes(), *self.settings):
            self._legal(setting)

    def meshed(self, setting: Mapping[str, float]) -> MeshedProblem:
        return self._check(self._problem.replace(setting), self._geometry)

    def _legal(self, setting: Mapping[str, float]) -> MeshedProblem:
        try:
            return self.meshed(setting)
        except InputError as error:
            values = ", ".join(f"{key} = {value:.4g}" for key, value in setting.items())
            raise InputError(
                f"uncertain: the distributions reach {values}, which is refused. {error} A normal "
                "distribution reaches 3.7 standard deviations; a lognormal one stays positive."
            ) from None

    def _require_parameters_in_use(self) -> None:
        problem = self._problem
        has_code = extensions_of(problem) or given(problem.laws)  # it may read any parameter
        if has_code or any(callable(value) for *_, value in problem.quantities()):
            return
        used = problem.used_parameters()
        for section, *_, name in map(dotted_keys.split, self.keys.keys):
            if section == "parameters" and dotted_keys.as_spelt_in(used, name) not in used:
                where = f"uncertain: parameters.{name} is in no expression"
                raise unknown_name(where, "parameter", name, used)
