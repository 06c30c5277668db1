"""The finished runs of a study, a line of JSON each, from which it is resumed."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..case.dotted_keys import flattened
from ..case.quantities import components
from ..case.solid_laws import extensions_of
from ..case.unchecked_problem import FORMAT
from ..errors import InputError
from ..mesh.meshed_problem import MeshedProblem
from ..migrations import upgraded_identity
from ..physics.extensions import source_of
from ..physics.solid_law import DEFAULT_LAW
from . import CASE_FORMAT, folder
from .csv_tables import whole_lines
from .digests import changed_keys, describe_change, digest


class Journal:
    """A file with the study's `identity` and then its runs. `entries` are those read to resume."""

    def __init__(self, out: Path, command: str, identity: Mapping[str, Any], resume: bool) -> None:
        self._out, self._command, self._path = out, command, out / f"{command}.journal"
        self._header = {"format": folder.FORMAT, "identity": {CASE_FORMAT: FORMAT, **identity}}
        self.entries: list[Any] = []
        self._is_open = resume and bool(folder.earlier_results(out, command))
        if self._is_open:
            self._read(identity)

    def add(self, entry: Any) -> None:
        """Append an entry. Old results are deleted only when the first new one arrives."""
        if not self._is_open:
            folder.clear(self._out, self._command)
            folder.write_text(self._path, json.dumps(self._header) + "\n")
            self._is_open = True
        with folder.writing(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry) + "\n")
        folder.sync(self._path)

    def _read(self, now: Mapping[str, Any]) -> None:
        lines = whole_lines(self._path)
        try:
            header, *self.entries = map(json.loads, lines)
            version, before = header["format"], dict(header["identity"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"--resume: {self._path} is missing or damaged.") from None
        folder.require_readable(self._path, version, folder.FORMAT)
        before = upgraded_identity(before, now)
        before.pop(CASE_FORMAT, None)
        if key := next(changed_keys(before, now), None):
            raise InputError(describe_change(key, before, now, self._out))
        folder.write_text(self._path, "".join(lines))  # drops an unfinished last line


def plain_keys(meshed: MeshedProblem) -> dict[str, Any]:
    """Return the problem's values by dotted key, with lookup tables hashed and no file names."""
    tables = meshed.problem.tables()
    stated = {name: tables[name] for name in tables if name not in ("tables", "uncertain")}
    entries = (pair for key, value in flattened(stated).items() for pair in components(key, value))
    found = {key: value for key, value in entries if not key.endswith(".file")}
    if found.get("material.law") == DEFAULT_LAW:  # stating it lets a study go on that it stopped
        del found["material.law"]
    found |= {f"tables.{name}": digest(c.x, c.y) for name, c in meshed.stated_curves.items()}
    classes = extensions_of(meshed.problem)
    found |= {f"the class of {key}": source_of(kind) for key, kind in classes.items()}
    if meshed.problem.stages:
        found["the order of stages"] = json.dumps(list(meshed.problem.stages))
    return found | {"the order of regions": json.dumps(list(meshed.problem.regions))}
