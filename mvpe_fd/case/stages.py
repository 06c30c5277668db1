"""Makes a problem of its own for each stage of a protocol."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar

from ..errors import Conflict, InputError
from . import dotted_keys
from .defaults import has_own_stiffness
from .expressions.parser import AXES
from .output_times import CLOSE, requested_times
from .problem import Problem, from_tables
from .quantities import components, given, is_list, is_number, is_zero
from .sections import Stage
from .solid_laws import extensions_of, stated_laws
from .stage_checks import duration_of, parameters_of_durations, removed_by, texts_in
from .stage_info import EQUILIBRIUM, OSCILLATION, STAGE_TIME, TRANSIENT, StageInfo

T = TypeVar("T")
# The run's clock lags by round-off, so that a switch at a stage's end does not fall before it.
_EARLY = 1 - 4e-16
_LOAD = re.compile(r"boundary\.(?P<side>.+)\.(?P<name>traction|normal_traction|inflow)")


def is_a_duration(problem: Problem, key: str) -> bool:
    """Whether a key tells how long some stage lasts."""
    table, *_, name = dotted_keys.split(key)
    in_parameters = table == "parameters" and name in parameters_of_durations(problem)
    return in_parameters or (table == "stages" and name == "duration")


def stages_of(problem: Problem, place: Callable[[Problem], T], durations_vary: bool) -> Iterator[T]:
    """Yield the problem of each stage, as `place` puts it on its mesh.

    If the `durations_vary`, they stand in its clocks as parameters, and not as numbers.
    """
    protocol = _Protocol(problem, durations_vary)

    def placed(index: int) -> T:
        stage = list(problem.stages.values())[index]
        while True:
            try:
                own = protocol.problem_of(index)
                _require_the_same_fields(problem, own)
                if stage.kind == OSCILLATION:
                    _require_a_drive(own, str(stage.drive))
                return place(own)
            except Conflict as conflict:
                protocol.drop_the_older(conflict, index)

    for index, stage in enumerate(problem.stages.values()):
        with protocol.info(index).naming_it_in_errors():
            releases = protocol.zero_loads(stage)
            protocol.apply(index)
            if releases:  # a zero conflicts with nothing, so find what a one would drop
                protocol.set(index, {key: _ones(value) for key, value in releases.items()})
                placed(index)
                protocol.set(index, releases)
            own = placed(index)
        yield own


class _Protocol:
    """Holds the tables of the case as the stages so far have left them."""

    def __init__(self, problem: Problem, durations_vary: bool) -> None:
        self._problem, self._vary = problem, durations_vary
        self._stages = list(problem.stages.items())
        self._durations = [duration_of(problem, name) for name in problem.stages]
        self._sources: dict[str, tuple[int, str]] = {}
        apart = ("stages", "data", "uncertain", "output")
        self._tables = {name: own for name, own in problem.tables().items() if name not in apart}
        if "time.tolerance" in problem.inherited:  # so that a stage's step asks for fixed steps
            dotted_keys.put(self._tables, "time.tolerance", None)
        for index, (name, stage) in enumerate(self._stages if durations_vary else ()):
            dotted_keys.put(self._tables, f"parameters._duration_{index}", stage.duration or 0)
            self._sources[f"parameters._duration_{index}"] = -1, f"stages.{name}.duration"

    def apply(self, index: int) -> None:
        name, stage = self._stages[index]
        for key in removed_by(f"stages.{name}", stage.remove):
            dotted_keys.get(self._tables, key)  # a misspelt key would quietly stay
            self._remove(key, index)
        self.set(index, stage.set or {})

    def set(self, index: int, values: Mapping[str, Any]) -> None:
        name, _ = self._stages[index]
        for key, value in values.items():
            if STAGE_TIME not in self._problem.parameters and any(texts_in(key, value)):
                value = _with_clock(value, f"_time_{index}")
            self._put(key, value, (index, f"stages.{name}.set.{key}"))

    def zero_loads(self, stage: Stage) -> dict[str, Any]:
        """Return the loads that a stage sets to zero on a side that did not bear them.

        They mean to let the side go, or to seal it.
        """
        found = {}
        for key, value in (stage.set or {}).items():
            if (load := _LOAD.fullmatch(key)) and _is_all_zero(value):
                before = self._tables["boundary"].get(load["side"], {}).get(load["name"], 0)
                if _is_all_zero(before):
                    found[key] = value
        return found

    def drop_the_older(self, conflict: Conflict, index: int) -> None:
        """Settle a conflict within one table in favour of what this stage sets, or raise it."""
        info = self.info(index)

        def set_in(key: str) -> int:
            entries = components(key, dotted_keys.get(self._tables, key))
            return max(info.source_of(entry)[0] for entry, _ in entries)

        if not _are_of_one_table(*conflict.keys):
            raise conflict
        old, new = sorted(conflict.keys, key=set_in)
        if not set_in(old) < set_in(new) == index:
            raise conflict
        value, axis = dotted_keys.get(self._tables, old), re.search(r"_([xyz])$", new)
        self._remove(old, index)
        if not (axis and is_list(value)):
            return
        # A condition on one axis leaves the other entries of a vector as they are.
        is_traction = old.endswith(".traction")
        if is_traction:
            self._put(old, [0] * len(value), self._sources[old])
        for place, entry in enumerate(value):
            if AXES[place] != axis[1]:
                key = f"{old}.{place}" if is_traction else f"{old}_{AXES[place]}"
                self._put(key, entry, info.source_of(f"{old}.{place}"))

    def info(self, index: int) -> StageInfo:
        (name, stage), stages = self._stages[index], [own for _, own in self._stages]
        clocks = {f"_time_{own}": self._time_since(own, index) for own in range(index + 1)}
        clocks |= dict.fromkeys({"t", STAGE_TIME} - {*self._problem.parameters}, clocks["_time_0"])
        return StageInfo(
            name=name,
            index=index,
            kind=stage.kind,
            is_last=all(own.kind == OSCILLATION for own in stages[index + 1 :]),
            start=self._start(index),
            duration=self._durations[index],
            clocks=clocks,
            end=f"_duration_{index}" if self._vary and self._durations[index] else "",
            sources=dict(self._sources),
            changed=frozenset(key for own in stages for key in own.set or ()),
            has_equilibria=any(own.kind == EQUILIBRIUM for own in stages),
            highest_frequency=max((f for own in stages for f in own.frequencies or ()), default=0),
        )

    def problem_of(self, index: int) -> Problem:
        tables, info, stage = dict(self._tables), self.info(index), self._stages[index][1]
        changes = self._steps(info, stage)
        regions, beta = tables["regions"], tables["method"]["beta"]
        if stage.kind == EQUILIBRIUM:
            changes["material.rho"] = 0
            changes |= {f"regions.{name}.rho": None for name in regions}
        # The paper's stabilisation would not fade in a long step, as a process in time does.
        if stage.kind != TRANSIENT and not (is_zero(beta) or beta == "auto"):
            changes |= {"method.beta": "auto"} | {f"regions.{name}.beta": None for name in regions}
        for key, value in changes.items():
            dotted_keys.put(tables, key, value)
        own = {key: (index, f"stages.{info.name}.{key}") for key in changes}
        info = dataclasses.replace(info, sources={**info.sources, **own})
        return from_tables(tables, self._problem.laws, stage=info)

    def _steps(self, info: StageInfo, stage: Stage) -> dict[str, Any]:
        """Return the keys of [time] for a stage, in its own time."""
        time, duration = self._tables["time"], info.duration or 0.0
        is_fixed = "step" in time and "tolerance" not in time
        if stage.kind == OSCILLATION:  # it takes one step, to see whether the state is at rest
            period = 1 / min(stage.frequencies or ())
            return {"time.end": period, "time.step": period, "time.stops": None}
        if not duration:
            return {"time.end": 1, "time.step": None, "time.order": None, "time.stops": None}
        whole = self._problem.output, info.start + duration, not is_fixed
        stops = [t - info.start for t in (*time.get("stops", ()), *requested_times(*whole))]
        margin = CLOSE * (info.start + duration)
        stops = [float(f"{t:.15g}") for t in stops if margin < t < duration - margin]
        return {"time.end": duration, "time.stops": stops or None}

    def _start(self, index: int) -> float:
        return float(f"{sum(self._durations[:index]):.15g}")

    def _time_since(self, first: int, index: int) -> str:
        """Return the time since the start of the stage `first`, in that of the stage `index`."""
        passed, takes_time = self._start(index) - self._start(first), bool(self._durations[index])
        parts = ["t"] if takes_time else []
        if self._vary:
            parts += [f"_duration_{own}" for own in range(first, index) if self._durations[own]]
        elif passed:
            parts.append(repr(passed * _EARLY if takes_time else passed))
        return " + ".join(parts) or "0"

    def _remove(self, key: str, index: int) -> None:
        """The default that takes the key's place is this stage's number, and not the case's."""
        self._put(key, None, (index, f"stages.{self._stages[index][0]}.remove.{key}"))

    def _put(self, key: str, value: Any, source: tuple[int, str]) -> None:
        dotted_keys.put(self._tables, key, value)
        kept = (pair for pair in self._sources.items() if not f"{pair[0]}.".startswith(f"{key}."))
        self._sources = dict(kept) | {key: source}


def _is_all_zero(value: Any) -> bool:
    return all(is_zero(entry) for _, entry in components("", value))


def _ones(value: Any) -> Any:
    return [1] * len(value) if is_list(value) else 1


def _are_of_one_table(key: str, other_key: str) -> bool:
    one, other = map(dotted_keys.split, (key, other_key))
    return one[0] == other[0] == "material" or one[:2] == other[:2]


def _with_clock(value: Any, name: str) -> Any:
    if is_list(value):
        return [_with_clock(entry, name) for entry in value]
    return re.sub(rf"\b{STAGE_TIME}\b", name, value) if isinstance(value, str) else value


def _require_the_same_fields(problem: Problem, stage: Problem) -> None:
    """The state must have a place for all that it holds, and a value for all that is needed."""

    def lists(own: Problem) -> dict[str, Collection]:
        terms = (term for term in own.stated_terms() if term.table != "tools")
        fields = [(term.table, field.name) for term in terms for field in term.fields()]
        found = {table: {n for t, n in fields if t == table} for table, _ in fields}
        return {"regions": list(own.regions), "laws": stated_laws(own).items(), **found}

    before, after = lists(problem), lists(stage)
    for table in (name for name in before | after if before.get(name) != after.get(name)):
        raise InputError(f"it may change values in {table}, but not their list.")
    if has_own_stiffness(problem) and not has_own_stiffness(stage):
        raise InputError("it removes the moduli. Set others in their place.")


def _require_a_drive(problem: Problem, key: str) -> None:
    table, *_, name = dotted_keys.split(key)
    values = {
        entry for own, _, value in problem.quantities() for entry, _ in components(own, value)
    }
    if table == "stages":
        raise InputError('drive: name the key as the case has it, such as "boundary.top.pressure".')
    if not is_number(problem[key]):
        raise InputError(f"drive: {key} must hold one number, and not {problem[key]!r}.")
    has_code = bool(given(problem.laws) or extensions_of(problem))  # it may read any parameter
    has_code |= any(callable(value) for *_, value in problem.quantities())
    is_used = dotted_keys.normal(key) in values and table != "initial"
    if table == "parameters":
        texts = (text for own, text in problem.expressions() if not own.startswith("initial."))
        is_used = has_code or name in problem.definitions.named_in(texts)
    if not is_used:
        raise InputError(
            f"drive: no load or value of this stage uses {key}, so nothing would move."
        )
