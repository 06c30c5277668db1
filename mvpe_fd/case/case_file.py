"""Reading and writing case files. No other module of the inputs knows TOML."""

import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..data.text import read_text
from ..errors import InputError, unknown_name
from ..migrations import upgrade_stored_method, with_first_defaults
from ..physics.term import choices_in
from . import dotted_keys
from .problem import Problem, from_tables, require_a_section
from .quantities import is_list, is_number, is_symbolic
from .sections import order_of
from .unchecked_problem import FORMAT

BUNDLED = Path(__file__).parent.parent / "cases"
# Unicode's spaces, invisible marks, dashes, minus sign and quotes, which come with pasted text.
_LOOKALIKES = ("Zs", "Cf", "Pd", "Sm", "Pi", "Pf")


def bundled_cases() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def load_case(case: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Problem:
    """Read a `Problem` from a case file.

    Parameters
    ----------
    case : path or str
        A file, or the name of a bundled case, such as "paper" or "wound".
    changes : dict
        Other values, by dotted key.

    Examples
    --------
    >>> mv.load_case("paper", {"material.kappa": 0.01})["material.kappa"]
    0.01
    """
    path = locate(str(case))
    tables = _parse(path)
    version = tables.pop("format", FORMAT)
    if not is_number(version):
        raise InputError(f"format: must be a number without quotes, not {version!r}.")
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"format: {path} has format {version!r}; this release reads up to {FORMAT}."
        )
    was_stored = tables.pop("versions", None) is not None
    was_stored_earlier = was_stored and version == 1
    if was_stored:
        upgrade_stored_method(tables)
    # A path in the file starts at the file; one among the changes at the working directory.
    tables = _with_absolute_paths(tables, path.absolute().parent)
    for key, value in (changes or {}).items():
        require_a_section(tables, key)
        dotted_keys.put(tables, key, value)
    tables = _with_absolute_paths(tables, Path.cwd())
    if was_stored_earlier:
        return with_first_defaults(from_tables(tables))
    return from_tables(tables, version=version)


def stated_names(case: str, table: str) -> list[str]:
    """Return the keys that the file itself has in one of its tables."""
    return list(_parse(locate(case)).get(table, {}))


def parse_value(text: str) -> Any:
    """Read a value from the command line: as TOML, or else as a word or an expression."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)
    except ValueError:
        pass
    if text.strip().startswith("[") and text.strip().endswith("]") and text.count("[") == 1:
        # The shell has eaten the quotes of [0, "sin(t)"]. Commas within brackets do not split.
        return [parse_value(part) for part in re.split(r",(?![^(]*\))", text.strip()[1:-1])]
    return text.strip()


def case_text(problem: Problem, versions: Mapping[str, str]) -> str:
    """Return the problem as a case file. That runs again, unless the problem has Python objects."""
    tables = _with_absolute_paths(problem.tables(), Path.cwd())
    if not problem.stages:  # each of these has its own default
        tables["time"]["order"] = order_of(problem.time)
    elif "time.tolerance" in problem.inherited and _a_stage_sets(problem, "time.step"):
        del tables["time"]["tolerance"]
    for table, sections in problem.terms.items():
        for name, section in sections.items():
            tables[table][name] |= choices_in(section)
    tables["laws"] = {name: law for name, law in vars(problem.laws).items() if law}
    return tomli_w.dumps(_plain({"format": FORMAT, **tables, "versions": versions}, prune=True))


def _a_stage_sets(problem: Problem, key: str) -> bool:
    return any(key in (stage.set or {}) for stage in problem.stages.values())


def files_read_by(problem: Problem) -> list[Path]:
    """Return the files of the problem's mesh, tables and data."""
    tables = problem.tables()
    return [Path(table[name]) for table, name in _file_keys(tables)]


def _with_absolute_paths(tables: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return a copy of the tables with each file's path made absolute."""

    def copied(table: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: copied(own) if isinstance(own, Mapping) else own for name, own in table.items()
        }

    found = copied(tables)
    for table, name in _file_keys(found):
        table[name] = str(folder / str(table[name]).replace("\\", "/"))
    return found


def _file_keys(tables: Any) -> Iterator[tuple[Any, str]]:
    """Yield each table that has a key `file`, with that key as it is spelt there."""
    for name, entry in tables.items():
        if isinstance(entry, Mapping) and name not in ("parameters", "columns", "petsc"):
            yield from _file_keys(entry)
        elif str(name).rpartition(".")[2] == "file" and isinstance(entry, str | os.PathLike):
            yield tables, name


def locate(case: str) -> Path:
    """Return the file of a case: the one of that name, or else the bundled one."""
    path, is_folder = Path(case), os.path.isdir(case)  # noqa: PTH112 (these never raise)
    if os.path.exists(case) and not is_folder:  # noqa: PTH110
        return path
    if case in bundled_cases():
        bundled = BUNDLED / f"{case}.toml"
        if Path(bundled.name).is_file() and not bundled.samefile(bundled.name):
            raise InputError(
                f"{case}: this names a bundled case, but there is also a file here. Write "
                f"{bundled.name} for that file, or {bundled} for the bundled case."
            )
        return bundled
    has_folder = os.path.isdir(path.parent)  # noqa: PTH112
    nearby = {own.stem.lower(): own for own in (path.parent.glob("*.toml") if has_folder else ())}
    if close := difflib.get_close_matches(path.name.lower().removesuffix(".toml"), nearby, n=1):
        fault = "it is a folder" if is_folder else "no such file"
        raise InputError(f"{case}: {fault}. Did you mean {nearby[close[0]]}?")
    if is_folder or path.suffix or len(path.parts) > 1:
        hint = f" For the bundled case, write {path.stem}." if path.stem in bundled_cases() else ""
        raise InputError(f"{case}: {'it is a folder' if is_folder else 'no such file'}.{hint}")
    raise unknown_name(f"{case}: no such file", "bundled case", case, bundled_cases())


def _plain(value: Any, prune: bool = False) -> Any:
    """Convert to what TOML can hold. `prune` leaves out the empty tables at the top."""
    if isinstance(value, Mapping):
        plain = {name: _plain(entry) for name, entry in value.items()}
        return {name: entry for name, entry in plain.items() if entry != {} or not prune}
    if is_list(value):
        return [_plain(entry) for entry in value]
    if is_symbolic(value) or hasattr(value, "topology"):
        return f"<Python object: {getattr(value, '__name__', type(value).__name__)}>"
    return value.item() if isinstance(value, np.generic) else value


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = "\n    " + text.split("\n")[int(place[1]) - 1][:200] if place else ""
        if odd := [c for c in line if not c.isascii() and unicodedata.category(c) in _LOOKALIKES]:
            name = unicodedata.name(odd[0], "invisible character").lower()
            line += f"\nIt has a {name} (U+{ord(odd[0]):04X}). Type that character again."
        raise InputError(f"{path}: not valid TOML: {error}{line}") from None
