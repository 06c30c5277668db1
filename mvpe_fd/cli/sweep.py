"""`mvpe sweep`"""

import itertools
import json
import math
import re
from argparse import Namespace
from collections import defaultdict
from typing import Any

from ..case import dotted_keys
from ..case.case_file import parse_value
from ..case.problem import varied
from ..case.summaries import require_results
from ..errors import InputError, SimulationError
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import on_root
from ..results import folder
from ..results.csv_tables import csv_text
from ..results.digests import groups_digest
from ..results.journal import Journal, plain_keys
from ..results.plotting.labels import Labels
from .common import (
    checked,
    claim,
    draw,
    geometry_of,
    occupying,
    read_problem,
    world,
    write_resolved,
)
from .console import progress_bar, say


def main(options: Namespace) -> None:
    grid = _grid(options.over)
    settings = [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]
    problem = read_problem(options, swept=settings[0])
    sweeps_mesh = any(dotted_keys.split(key)[0] == "mesh" for key in grid)
    geometry = None if sweeps_mesh else geometry_of(problem)
    meshed_problems = [checked(varied(problem, setting), geometry) for setting in settings]
    options.of = list(dict.fromkeys(options.of or ["tv"]))
    for meshed in meshed_problems:
        require_results(options.of, meshed, "--of")
    out = claim(options, *(meshed.problem for meshed in meshed_problems))
    from ..studies.sweeps import outcomes, setting_text

    with occupying(options):
        files, comm = _SweepFiles(options, settings, meshed_problems), world()
        files.found = on_root(comm, files.open)
        wanted = {i: setting for i, setting in enumerate(settings) if i not in files.found}
        with progress_bar(len(wanted)) as bar:
            for part in outcomes(wanted, meshed_problems.__getitem__, options.of, comm):
                files.found |= part
                on_root(comm, lambda part=part: files.add(part))  # type: ignore[misc]
                bar.update(len(part))
        for row in files.rows():
            say(" ".join(f"{c:20.10g}" if isinstance(c, float) else f"{c!s:>20}" for c in row))
        on_root(comm, lambda: files.add({}))
        key = next(iter(grid))
        curves: dict[str, Any] = {name: defaultdict(list) for name in options.of}
        for index, (values, slopes, *_) in sorted(files.found.items()):
            others = setting_text({k: value for k, value in settings[index].items() if k != key})
            for name, value, (slope, *_) in zip(options.of, values, slopes, strict=True):
                curves[name][others].append((settings[index][key], value, slope))
        labels = Labels.of(meshed_problems[0])
        draw(options, "sweep.png", lambda charts: charts.sweep_figure(key, curves, labels))
    if failed := [setting_text(settings[i]) for i, own in sorted(files.found.items()) if own[2]]:
        raise SimulationError(f"{'; '.join(failed)} failed. The other results are in {out}")
    say(f"The results are in {out}")


def _grid(over: list[list[str]]) -> dict[str, list[Any]]:
    """Parse --over into the values of each key. A key that is named again gets more values."""
    grid: dict[str, list[Any]] = {}
    for key, *texts in over:
        if not texts:
            raise InputError(f"--over: give the values after the key, as in --over {key} 1 2 3.")
        for text in texts:
            if re.fullmatch(r"[-+.\deE ]*([,;][-+.\deE ]*)+", text):
                raise InputError(
                    f"--over {key} {text}: separate the values by spaces, and write decimals with "
                    "a point."
                )
        same_keys = (k for k in grid if dotted_keys.normal(k) == dotted_keys.normal(key))
        grid.setdefault(next(same_keys, key), []).extend(map(parse_value, texts))
    return grid


class _SweepFiles:
    """The sweep's journal and sweep.csv. `found` maps the index of a setting to its `Outcome`."""

    def __init__(self, options: Namespace, settings: list[dict], problems: list[MeshedProblem]):
        self._options, self._settings, self._problems = options, settings, problems
        self.found: dict[int, Any] = {}

    def open(self) -> dict[int, Any]:
        """Open the journal, and return the outcomes to resume from, without runs that failed."""
        options, swept = self._options, [f"{dotted_keys.normal(key)}." for key in self._settings[0]]
        stated = plain_keys(self._problems[0]) | {"--of": " ".join(options.of)}
        identity = {k: v for k, v in stated.items() if not f"{k}.".startswith(tuple(swept))}
        self._journal = Journal(options.out, "sweep", identity, options.resume)
        digests = {g: groups_digest(g) for g in {meshed.geometry for meshed in self._problems}}
        self._labels = [
            (json.dumps(setting, sort_keys=True), digests[meshed.geometry])
            for setting, meshed in zip(self._settings, self._problems, strict=True)
        ]
        kept = {(e["setting"], e["mesh"]): e["outcome"] for e in self._journal.entries}
        if strays := kept.keys() - set(self._labels):
            setting, _ = strays.pop()
            is_listed = setting in dict(self._labels)
            fault = "whose mesh has changed" if is_listed else "which --over no longer lists"
            raise InputError(f"--resume: {options.out} holds a run for {setting}, {fault}.")
        kept = {label: outcome for label, outcome in kept.items() if not outcome[2]}
        return {index: kept[label] for index, label in enumerate(self._labels) if label in kept}

    def add(self, part: dict[int, Any]) -> None:
        for index, outcome in part.items():
            setting, mesh = self._labels[index]
            self._journal.add({"setting": setting, "mesh": mesh, "outcome": outcome})
        folder.write_text(self._options.out / "sweep.csv", csv_text(self.rows()))
        write_resolved(self._options, self._problems[0].problem)

    def rows(self) -> list[list[Any]]:
        swept, columns = list(self._settings[0]), self._options.of
        by = [f"/d{key}" for key in swept] if len(swept) > 1 else [""]
        slopes = [f"d{name}{key}" for name in columns for key in by]
        has_errors = any(meshed.time.tolerance for meshed in self._problems)
        rows = [[*swept, *columns, *slopes, *(f"{name}.error" for name in slopes if has_errors)]]
        for index, (values, own, _, *errors) in sorted(self.found.items()):
            row = [*self._settings[index].values(), *values, *itertools.chain(*own)]
            # The journal of an earlier release has no errors.
            row += itertools.chain(*errors[0]) if errors else [math.nan] * len(slopes)
            rows.append(row[: len(rows[0])])
        return rows
