"""The runs of a study of uncertainty, drawn and checked before any is made."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..case import dotted_keys
from ..case.problem import Problem, varied
from ..case.quantities import given
from ..case.solid_laws import extensions_of
from ..case.summaries import require_results
from ..errors import InputError, unknown_name
from ..mesh.geometry import Geometry
from ..mesh.meshed_problem import MeshedProblem
from .distributions import UncertainKeys

# Puts a problem on its mesh and checks it. It may use the geometry that it is given.
Check = Callable[[Problem, Geometry | None], MeshedProblem]
_MOST_RUNS = 4096  # the cost of the surrogate grows with their cube
_FEWEST_SHAPES = 8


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
        medians = {key: own.median for key, own in self.keys.distributions.items()}
        try:
            self.central = self.meshed(medians)
        except InputError as error:
            source = "uncertain and --from-fit" if fit else "uncertain"
            raise InputError(f"{source}: with these keys at their medians, {error}") from None
        require_results(self.names, self.central, "of")
        if not any(key.startswith("mesh.") for key in self.keys.keys):
            self._geometry = self.central.geometry
        for setting in self.keys.extremes():
            self._legal(setting)
        self._selections = {_selected(self._legal(setting)) for setting in self.settings}

    def cautions(self) -> list[str]:
        """Warn of an uncertain edge of a region or side that crosses only a few cells."""
        problem, count = self._problem, len(self._selections)
        uncertain = {key.removeprefix("parameters.") for key in self.keys.keys}
        return [
            f"{key}: it selects whole cells or facets, so the runs have only {count} different "
            "shape(s). The effect of moving its edge is missed or rough. Refine the mesh there."
            for key, text in problem.selections()
            if uncertain & problem.definitions.parse(text).names
            and count < _FEWEST_SHAPES
            and not (key.startswith("regions.") and self.central.geometry.moved_from)
        ]

    def meshed(self, setting: Mapping[str, float]) -> MeshedProblem:
        return self._check(varied(self._problem, setting), self._geometry)

    def _legal(self, setting: Mapping[str, float]) -> MeshedProblem:
        try:
            return self.meshed(setting)
        except InputError as error:
            values = ", ".join(f"{key} = {value:.4g}" for key, value in setting.items())
            message = f"uncertain: the distributions reach {values}, which is refused. {error}"
            if any(own.kind == "normal" for own in self.keys.distributions.values()):
                message += " A normal distribution reaches 3.7 sd; a lognormal one stays positive."
            raise InputError(message) from None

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


def _selected(meshed: MeshedProblem) -> int:
    """Return a hash of the cells and facets in all regions and sides."""
    masks = (*meshed.regions.values(), *meshed.boundaries.values())
    return hash(tuple(mask.tobytes() for mask in masks))
