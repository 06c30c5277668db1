"""The tables of results. Numbers are written in full, so they read back exactly."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .folder import write_text, writing


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        return f"({value})" if isinstance(value, str) and value.startswith(tuple("=+-@")) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def append_row(path: Path, row: Mapping[str, float | None]) -> None:
    with writing(path), path.open("ab", buffering=0) as file:
        size = file.tell()
        line = csv_text([row.values()] if size else [row.keys(), row.values()]).encode()
        if (written := file.write(line)) < len(line):
            try:
                file.write(line[written:])  # a short write gives no error, but the next one does
            except OSError:
                file.truncate(size)  # half a number would read as another
                raise


def whole_lines(path: Path) -> list[str]:
    """Return a file's lines, without a last one that a killed process left unfinished."""
    text = path.read_text(encoding="utf-8-sig", errors="replace") if path.exists() else ""
    return [line + "\n" for line in text.split("\n")[:-1]]


def keep_rows(path: Path, count: int, names: Sequence[str]) -> None:
    """Rewrite a table with its first `count` rows and these columns. A new column gets NaN."""
    header, *rows = csv.reader(whole_lines(path)[: count + 1])
    cells = [dict(zip(header, row, strict=True)) for row in rows]
    lines = [",".join(row.get(name, "nan") for name in names) + "\n" for row in cells]
    write_text(path, csv_text([names]) + "".join(lines))


def read_history(path: Path) -> dict[str, list[float]]:
    header, *rows = csv.reader(whole_lines(path))
    return {name: [float(row[index] or "nan") for row in rows] for index, name in enumerate(header)}


def write_oscillation(folder: Path, stage: str, table: Mapping[str, np.ndarray]) -> None:
    rows = np.transpose(list(table.values())).tolist()
    write_text(folder / f"oscillation.{stage}.csv", csv_text([list(table), *rows]))


def read_oscillations(folder: Path) -> dict[str, dict[str, np.ndarray]]:
    """Return the table of each oscillation of a run, by the name of its stage."""
    return {
        path.stem.removeprefix("oscillation."): {
            n: np.array(v) for n, v in read_history(path).items()
        }
        for path in sorted(folder.glob("oscillation.*.csv"))
    }
