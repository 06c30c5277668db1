"""The checks of [stages] themselves. The problem of each stage is then checked like any other."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import InputError, unknown_name
from ..physics.term import TERMS
from . import dotted_keys
from .quantities import components, given, is_list, is_number
from .sections import Stage
from .settings import check_label, check_number
from .stage_info import KINDS, OSCILLATION, STAGE_TIME, TRANSIENT
from .unchecked_problem import UncheckedProblem

_CHANGING = ("material", "load", "regions", "boundary", "parameters", "time", "measures")
_SOLVER = ("method.solver", "method.tolerance", "method.petsc")


def check_stages(problem: UncheckedProblem) -> None:
    tools = set(problem.tools)
    for name, stage in problem.stages.items():
        prefix = f"stages.{name}"
        check_label(prefix, name)
        if not name.replace("-", "_").isidentifier():
            raise InputError(f"{prefix}: a stage's name must be one word, to stand in results.")
        if stage.kind not in KINDS:
            raise unknown_name(f"{prefix}.kind", "kind", str(stage.kind), KINDS)
        _check_keys_of_its_kind(prefix, stage)
        duration_of(problem, name)
        for key in removed_by(prefix, stage.remove):
            _require_changeable(problem, f"{prefix}.remove: {key}", key, tools)
        for key, value in (stage.set or {}).items():
            _require_changeable(problem, f"{prefix}.set.{key}", key, tools)
            for entry_key, text in texts_in(f"{prefix}.set.{key}", value):
                _check_clocks(problem, stage, entry_key, text)
        tools |= {dotted_keys.split(key)[1] for key in stage.set or () if key.startswith("tools.")}


def duration_of(problem: UncheckedProblem, name: str) -> float:
    key, stage = f"stages.{name}.duration", problem.stages[name]
    duration: Any = stage.duration or 0
    if isinstance(duration, str):
        tree = problem.definitions.parse(duration, key)
        numbers = {n: value for n, value in problem.parameters.items() if is_number(value)}
        if others := tree.names - numbers.keys() or tree.tables:
            raise InputError(f"{key}: it may use only numbers of [parameters], not {min(others)}.")
        duration = float(tree.evaluate(numbers))
    check_number(key, duration, positive=stage.kind == TRANSIENT or duration != 0)
    return float(duration)


def parameters_of_durations(problem: UncheckedProblem) -> set[str]:
    durations = (stage.duration for stage in problem.stages.values())
    return problem.definitions.named_in(own for own in durations if isinstance(own, str))


def removed_by(prefix: str, remove: Any) -> list[str]:
    """Return the keys in the entry `remove` of a stage or an experiment."""
    keys = [remove] if isinstance(remove, str) else remove or []
    if not (is_list(keys) and all(isinstance(key, str) and "." in key for key in keys)):
        raise InputError(
            f'{prefix}.remove: must be a list of dotted keys, such as ["boundary.top"].'
        )
    return list(map(dotted_keys.normal, keys))


def texts_in(key: str, value: Any) -> Iterator[tuple[str, str]]:
    """Yield the entries of a set value that are expressions, with their keys."""
    is_setting = key.endswith((".touches", ".region", ".over", ".shape")) or ".method." in key
    for entry_key, entry in () if is_setting else components(key, value):
        if isinstance(entry, str):
            yield entry_key, entry


def changes_in(prefix: str, table: Any) -> dict[str, Any]:
    """Return the table `set` of a stage or an experiment by dotted key, however it was nested."""
    if not isinstance(table or {}, Mapping):
        raise InputError(f'{prefix}.set: must be a table, such as {{"parameters.depth" = 0.04}}.')
    return dotted_keys.flattened(table or {})


def _check_keys_of_its_kind(prefix: str, stage: Stage) -> None:
    is_oscillation, stated = stage.kind == OSCILLATION, given(stage)
    for key in ("duration",) if is_oscillation else ("frequencies", "drive"):
        if key in stated:
            raise InputError(f'{prefix}.{key}: a stage of kind "{stage.kind}" has none.')
    for key in {OSCILLATION: ("frequencies", "drive"), TRANSIENT: ("duration",)}.get(
        stage.kind, ()
    ):
        if key not in stated:
            raise InputError(f'{prefix}.{key}: a stage of kind "{stage.kind}" needs this key.')
    if is_oscillation:
        if not (is_list(stage.frequencies) and len(stage.frequencies or ())):
            raise InputError(f"{prefix}.frequencies: must be a list, such as [0.1, 1].")
        for key, frequency in components(f"{prefix}.frequencies", stage.frequencies):
            check_number(key, frequency, positive=True)
        if not (isinstance(stage.drive, str) and "." in stage.drive):
            raise InputError(f'{prefix}.drive: must be a dotted key, such as "parameters.wiggle".')


def _require_changeable(problem: UncheckedProblem, where: str, key: str, tools: set[str]) -> None:
    table, *path = dotted_keys.split(key)
    is_law = table in ("material", "regions") and path[-1] in ("law", "energy", "where")
    is_of_the_start = key == "time.end" or (path[-1] == "initial" and table != "parameters")
    if table not in (*_CHANGING, *TERMS) and not key.startswith(_SOLVER):
        raise InputError(f"{where}: a stage can change only {', '.join([*_CHANGING, *TERMS])}.")
    if is_law or is_of_the_start:
        raise InputError(f"{where}: a stage cannot change this.")
    if table in ("parameters", "regions") and path[0] not in getattr(problem, table):
        raise unknown_name(where, table.removesuffix("s"), path[0], getattr(problem, table))
    if table == "parameters" and path[0] in parameters_of_durations(problem):
        raise InputError(f"{where}: a duration uses it, so no stage can change it.")
    is_placed = table == "tools" and path[0] in tools and len(path) > 1
    if is_placed and path[1] in ("shape", "tip", "direction", "radius", "angle"):
        raise InputError(f"{where}: a tool is rigid. Remove it, and set one of another name.")


def _check_clocks(problem: UncheckedProblem, stage: Stage, key: str, text: str) -> None:
    """Refuse a `stage_time` that would count from an earlier start than the user may think."""
    names = problem.definitions.named_in([text], key)
    if not stage.duration and STAGE_TIME in problem.definitions.clocks_in(text):
        raise InputError(
            f"{key}: {STAGE_TIME} stays zero in a stage that has no duration. Give the final "
            "value, or give an equilibrium a duration."
        )
    for name in names & problem.definitions.texts.keys():
        is_earlier = f"parameters.{name}" not in (stage.set or {})
        if is_earlier and STAGE_TIME in problem.definitions.clocks_in(problem.parameters[name]):
            raise InputError(
                f"{key}: in parameters.{name}, {STAGE_TIME} counts from the start of the run. "
                "Set that parameter in this stage too, or write it with t."
            )
