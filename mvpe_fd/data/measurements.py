"""Measured histories, from files or from Python, by the names of the history's columns."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..case.columns import Columns
from ..errors import InputError, shortened, unknown_name
from .conversions import Conversion
from .data_files import WHOLE, Part, Sheet, read_sheet

Data = str | os.PathLike[str] | Mapping[str, Sequence[float]]

_TEMPERATURE = re.compile(r"t(?:emp\w*)? ?[(\[] ?(?:[°º]|deg\.?)? ?[CFK℃] ?[)\]]", re.IGNORECASE)
_UNIT = re.compile(r" ?[(\[][^()\[\]]*[)\]]$")
_DEVIATION = re.compile(r"(.+?)[ ._](?:sd|std|sigma)", re.IGNORECASE)


@dataclass(frozen=True)
class Measurements:
    """Measured values by history column, with NaN where missing. `notes` say what was left out.

    `conversions` are those of t and of the columns that depend on parameters.
    """

    t: np.ndarray
    values: dict[str, np.ndarray]
    deviations: dict[str, np.ndarray]
    notes: list[str]
    conversions: Mapping[str, Conversion] = field(default_factory=dict)


def read_measurements(
    data: Data,
    columns: Columns,
    end: float,
    part: Part = WHOLE,
    against: str = "t",
    if_late: str = "",
) -> Measurements:
    """Read a file or mapping, for a problem with these history columns and this end time.

    The column `against` may take the place of t, and then has no bounds. The advice `if_late`
    follows any message about rows after the end.
    """

    def is_the_abscissa(heading: str) -> bool:
        bare = _UNIT.sub("", heading.strip()).strip().lower()
        return _is_time(heading) if against == "t" else bare == against.lower()

    if isinstance(data, str | os.PathLike):
        source = str(data)
        sheet = read_sheet(
            Path(data), is_the_abscissa, lambda text: bool(_readings(text, columns)), part, against
        )
    else:
        source, sheet = "data", _sheet(data)
    if against != "t":
        kept = [("t" if is_the_abscissa(n) else n, v) for n, v in sheet.columns if not _is_time(n)]
        sheet = sheet._replace(columns=kept)
    return measurements_of(sheet, source, columns, end, against=against, if_late=if_late)


def measurements_of(
    sheet: Sheet,
    source: str,
    columns: Columns,
    end: float,
    start: float | None = None,
    against: str = "t",
    if_late: str = "",
) -> Measurements:
    """Check a sheet's columns. Rows before t = 0 are left out, and those after the end are refused.

    With a `start`, all outside these two times are left out. Its column "t" stands for the one that
    it is `against`. The advice `if_late` follows any message about rows after the end.
    """

    def refuse(rows: np.ndarray, message: str, advice: str = "") -> None:
        if rows.any():
            raise InputError(f"{sheet.places[rows.argmax()]}: {message}.{advice}")

    values: dict[str, np.ndarray] = {}
    deviations: dict[str, np.ndarray] = {}
    remarks = list(sheet.remarks)
    for heading, entries in sheet.columns:
        if _TEMPERATURE.fullmatch(heading) and not _readings(heading, columns):
            remarks.append(heading)
            continue
        name, is_deviation = _column(heading, columns, source)
        target = deviations if is_deviation else values
        if name in target:
            raise InputError(f"{source}: the column {heading!r} appears twice.")
        refuse(np.isinf(entries), f"{heading} is infinite")
        target[name] = entries
    if "t" not in values:
        raise InputError(f"{source}: there is no column {against!r}.")
    t = values.pop("t")
    refuse(np.isnan(t), f"{against} is missing")
    drop_late = start is not None
    start, end = (start or 0.0, end) if against == "t" else (-np.inf, np.inf)
    is_late = t > end * (1 + 1e-9)
    late = f"after the end at t = {end:g}"
    if not drop_late:
        refuse(is_late, f"it lies {late}", if_late)
    kept = (t >= start) & ~is_late
    unusable = [
        n for n, v in values.items() if columns[n].why_no_derivative or np.isnan(v[kept]).all()
    ]
    ignored = ", ".join(remarks + unusable)
    if lone := [name for name in deviations if name not in values]:
        raise InputError(f"{source}: there are standard deviations for {lone[0]}, but no values.")
    values = {name: entries for name, entries in values.items() if name not in unusable}
    if not values:
        reason = f" {ignored} cannot be differentiated, or has no numbers from t = 0 to time.end."
        raise InputError(f"{source}: it holds no measurements to fit.{reason if ignored else ''}")
    if deviations:
        for name, entries in values.items():
            if name not in deviations:
                raise InputError(
                    f"{source}: {name}.sd is missing. Give it for all columns or none."
                )
            lacking = kept & ~np.isnan(entries) & ~(deviations[name] > 0)
            refuse(lacking, f"{name}.sd must be positive")

    notes = [f"Left out, as text, empty or without a derivative: {ignored}."] if ignored else []
    for rows, when, advice in ((t < start, "before t = 0", ""), (is_late, late, if_late)):
        if rows.any():
            place = sheet.places[rows.argmax()]
            notes.append(f"{place}: {rows.sum()} row(s) {when} are left out.{advice}")
    return Measurements(
        np.minimum(t[kept], end),
        {name: entries[kept] for name, entries in values.items()},
        {name: deviations[name][kept] for name in values if deviations},
        notes + sheet.doubts,
    )


def merged(parts: Sequence[Measurements]) -> Measurements:
    """Concatenate the rows of several files, with NaN where a file lacks a column."""
    if len({bool(part.deviations) for part in parts}) > 1:
        raise InputError("--data: give standard deviations in all files or in none.")

    def stacked(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        names = dict.fromkeys(name for table in tables for name in table)
        pairs = list(zip(tables, parts, strict=True))
        return {n: np.concatenate([t.get(n, np.nan * p.t) for t, p in pairs]) for n in names}

    return Measurements(
        np.concatenate([part.t for part in parts]),
        stacked([part.values for part in parts]),
        stacked([part.deviations for part in parts]),
        list(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _sheet(data: Mapping[str, Sequence[float]]) -> Sheet:
    columns = [(name, np.ma.filled(np.ma.asarray(data[name], float), np.nan)) for name in data]
    if len({values.shape for _, values in columns}) != 1 or columns[0][1].ndim != 1:
        raise InputError("data: the columns must be lists of equal length.")
    return Sheet(columns, [f"data, row {index}" for index in range(len(columns[0][1]))], [], [])


def _column(heading: str, columns: Columns, source: str) -> tuple[str, bool]:
    """Return the history column that a heading names, and whether it is a standard deviation."""
    readings = _readings(heading, columns)
    if len(readings) > 1:
        names = " or ".join(name for name, _ in readings)
        raise InputError(f"{source}: {heading!r} could be {names}: match the case.")
    if not readings:
        error = unknown_name(source, "column", shortened(heading), columns)
        raise InputError(
            f"{error} For a machine's own headings, give the case a table [data.NAME]."
        )
    return readings[0]


def _readings(heading: str, columns: Columns) -> list[tuple[str, bool]]:
    """Return what `_column` may return for a heading."""
    if _is_time(heading) and heading not in columns:
        return [("t", False)]
    bare = _UNIT.sub("", heading).strip()
    deviation = _DEVIATION.fullmatch(bare)
    texts = [(heading, False), (bare, False), *([(deviation[1], True)] if deviation else [])]
    for text, is_deviation in texts:
        alike = [name for name in columns if name.lower() == text.lower() and name != "t"]
        if matches := [text] if text in columns else alike:
            return [(name, is_deviation) for name in matches]
    return []


def _is_time(heading: str) -> bool:
    is_named = _UNIT.sub("", heading.strip()).strip().lower() in ("t", "time")
    return is_named and not _TEMPERATURE.fullmatch(heading.strip())
