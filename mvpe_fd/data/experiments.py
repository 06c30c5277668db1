"""Reading a case's [data] tables, whose files have headings and units of their own."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..case.columns import Columns
from ..case.dotted_keys import flattened
from ..case.history_columns import differentiable_column
from ..case.quantities import is_list
from ..case.settings import check_number
from ..case.unchecked_problem import UncheckedProblem
from ..errors import InputError, unknown_name
from .conversions import Conversion
from .data_files import Part, Sheet, read_columns
from .measurements import Measurements, measurements_of, merged, read_measurements

_FIELDS = {"heading", "factor", "offset", "sd"}


class _Source(NamedTuple):
    """Where a measured value is: factor × cell + offset, with one heading for each replicate."""

    headings: list[str | int]
    conversion: Conversion
    sd: str | float | None = None


def read_experiment(
    key: str, problem: UncheckedProblem, columns: Columns, end: float, against: str, if_late: str
) -> Measurements:
    """Read the file of the table `key`. The column `against` stands in the place of t.

    The advice `if_late` follows any message about rows after the end.
    """
    experiment = problem.data[key.removeprefix("data.")]
    if not isinstance(experiment.file, str | os.PathLike):
        raise InputError(f"{key}.file: must be a path in quotes.")
    part = Part(experiment.sheet, experiment.block)
    if experiment.columns is None:
        return read_measurements(experiment.file, columns, end, part, against, if_late)
    is_table = isinstance(experiment.columns, Mapping)
    stated = flattened(experiment.columns, leaf_keys=_FIELDS) if is_table else {}
    if against not in stated:
        example = 't = "Time, s"' if against == "t" else f'"{against}" = "its heading"'
        raise InputError(
            f"{key}.columns: must be a table that has {against}, such as {{{example}}}."
        )
    sources = {
        name: _source(f"{key}.columns.{name}", entry, problem) for name, entry in stated.items()
    }
    sources["t"] = sources.pop(against)
    for name in sources.keys() - {"t"}:
        differentiable_column(columns, name, f"{key}.columns")
    wanted = [heading for name in ("t", *sources) for heading in sources[name].headings]
    wanted += [source.sd for source in sources.values() if isinstance(source.sd, str)]
    wanted = list(dict.fromkeys(wanted))
    sheet = read_columns(Path(experiment.file), wanted, part)
    cells = dict(zip(wanted, (values for _, values in sheet.columns), strict=True))

    def replicate(index: int) -> Sheet:
        found = []
        for name, (headings, conversion, sd) in sources.items():
            factor, offset = conversion.numbers({})
            if index < len(headings) or name == "t":
                values = cells[headings[min(index, len(headings) - 1)]]
                found.append((name, factor * values + offset))
                if sd is not None:
                    spread = abs(factor) * cells[sd] if isinstance(sd, str) else sd
                    found.append((f"{name}.sd", spread + np.zeros(len(values))))
        # A replicate may be shorter than the others.
        is_empty = np.isnan([values for n, values in found if n in sources]).all(axis=0)
        kept = np.flatnonzero(~is_empty)
        places = [sheet.places[row] for row in kept]
        return sheet._replace(columns=[(n, values[kept]) for n, values in found], places=places)

    count = max(len(source.headings) for source in sources.values())
    if len(sources["t"].headings) not in (1, count):
        raise InputError(
            f"{key}.columns.t: needs one heading, or one for each of {count} replicates."
        )
    conversions = {name: own.conversion for name, own in sources.items() if own.conversion.keys}
    # If the start of the test is unknown, the rows before it may turn out to belong to it.
    start = -np.inf if "t" in conversions else 0.0
    parts = [
        measurements_of(replicate(i), key, columns, end, start, against, if_late)
        for i in range(count)
    ]
    return dataclasses.replace(merged(parts), conversions=conversions)


def _source(key: str, entry: Any, problem: UncheckedProblem) -> _Source:
    table = dict(entry) if isinstance(entry, Mapping) else {"heading": entry}
    if unknown := [name for name in table if name not in _FIELDS]:
        raise unknown_name(f"{key}.{unknown[0]}", "key", unknown[0], sorted(_FIELDS))
    heading = table.pop("heading", None)
    headings: Any = list(heading) if is_list(heading) else [heading]
    if not (headings and all(type(heading) in (str, int) for heading in headings)):
        raise InputError(
            f"{key}: needs a heading in quotes or a column's number, or a list for replicates."
        )
    if not isinstance(sd := table.pop("sd", None), str | None):
        check_number(f"{key}.sd", sd, positive=True)
    return _Source(headings, Conversion.of(key, table, problem), sd)
