"""An Abaqus input file and those that it includes, as a list of keywords with their data."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from ...data.limits import Includes
from ...data.text import read_text
from ...errors import InputError, shortened

# A keyword line that ends in a comma goes on in the next, if that starts with an option.
_OPTION = r"[ \t]*(?:[A-Za-z][\w ]*[=,]|(?i:generate|internal|unsorted)[ \t]*$)"
_KEYWORD = re.compile(rf"^[ \t]*\*(?!\*)((?:.*,[ \t]*\n(?={_OPTION}))*.*)", re.M)
_COMMENT = re.compile(r"^[ \t]*\*\*.*", re.M)
_MAY_READ_A_FILE = ("INCLUDE", "NODE", "ELEMENT")
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
# Abaqus lets any name be cut short, if it stays unique. These are the keywords that make the mesh,
# with their options, and the words that some options take.
_OPTIONS = {
    "NODE": ["INPUT", "NSET", "SYSTEM"],
    "ELEMENT": ["TYPE", "ELSET", "INPUT"],
    "NSET": ["NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL"],
    "ELSET": ["ELSET", "GENERATE", "INSTANCE", "INTERNAL"],
    "SURFACE": ["NAME", "TYPE", "COMBINE", "CROP"],
    "PART": ["NAME"],
    "INSTANCE": ["NAME", "PART"],
    "INCLUDE": ["INPUT"],
    **{name: [] for name in ("SYSTEM", "ASSEMBLY", "STEP", *GENERATORS)},
    **{f"END{name}": [] for name in ("PART", "INSTANCE", "ASSEMBLY")},
}
_WORDS = {
    ("SURFACE", "TYPE"): ["ELEMENT", "NODE"],
    ("SURFACE", "COMBINE"): ["UNION"],
}


@dataclass
class Card:
    """A keyword line and its data. The keyword and option names are capitals without spaces."""

    keyword: str
    options: dict[str, str]
    data: str
    place: str

    def error(self, reason: str) -> InputError:
        return InputError(f"{self.place}: *{self.keyword.capitalize()} {shortened(reason, 250)}.")

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.error(f"lacks its {name.lower()}")
        return self.options[name]

    def rows(self) -> list[list[str]]:
        rows = ([entry.strip() for entry in _entries(line)] for line in self.data.split("\n"))
        return [row for row in rows if any(row)]

    def integers(self) -> np.ndarray:
        try:
            return np.array(self.data.replace(",", " ").split(), dtype=np.int64)
        except (ValueError, OverflowError) as error:
            raise self.error(f"holds more than whole numbers ({error})") from None

    def table(self, width: int) -> np.ndarray:
        """Return the first `width` numbers of each data line, with zero for any left out."""
        lines = self.data.lower().replace("d", "e").split("\n")
        rows = [(line.split(",") + [""] * width)[:width] for line in lines if line.strip()]
        try:
            numbers = [float(entry.strip() or 0) for row in rows for entry in row]
        except ValueError as error:
            raise self.error(f"holds more than numbers ({error})") from None
        return np.reshape(numbers, (-1, width))


def read_cards(path: Path, remarks: list[str]) -> list[Card]:
    """Return the cards of the model, up to the first *Step. Warnings go in `remarks`."""
    cards: list[Card] = []
    for item in _items(path, (), Includes(), remarks):
        if isinstance(item, Card):
            if item.keyword == "STEP":
                break
            cards.append(item)
        elif cards:
            cards[-1].data += item
    return cards


def _items(
    path: Path, including: tuple[Path, ...], seen: Includes, remarks: list[str]
) -> Iterator[Card | str]:
    """Yield cards and data text separately, since an *Include may stand amid a card's data."""
    seen.add(path, len(including))
    text, line = _COMMENT.sub("", read_text(path)), 1
    for index, part in enumerate(_KEYWORD.split(text)):
        if index % 2 == 0:
            yield f"\n{part}"
        else:
            card = _card(part, f"{path.name}, line {line}" if including else f"line {line}")
            if card.keyword != "INCLUDE":
                yield card
            if card.keyword in _MAY_READ_A_FILE and "INPUT" in card.options:
                included = _find(card, [*including, path], remarks)
                yield from _items(included, (*including, path), seen, remarks)
        line += part.count("\n")


def _entries(line: str) -> list[str]:
    return re.findall(r'(?:"[^"]*"|[^,])+', line)


def _card(text: str, place: str) -> Card:
    def in_full(written: str, known: Iterable[str]) -> str:
        name = "".join(written.split()).upper()
        matches = [full for full in known if name and full.startswith(name)]
        if len(matches) > 1:
            raise InputError(f"{place}: {written.strip()} could be {' or '.join(matches)}.")
        return matches[0] if matches else name

    first, *entries = _entries(text) or [""]
    keyword, options = in_full(first, _OPTIONS), {}
    for written, _, value in (entry.partition("=") for entry in entries):
        name, value = in_full(written, _OPTIONS.get(keyword, [])), value.strip().replace('"', "")
        words = _WORDS.get((keyword, name))
        options[name] = in_full(value, words) if words else value
    return Card(keyword, options, "", place)


def _find(card: Card, readers: list[Path], remarks: list[str]) -> Path:
    """Find an included file, from the folder of the job or of the including file."""
    name = PureWindowsPath(card.option("INPUT"))
    folders = [readers[0].parent, readers[-1].parent]
    for folder in folders:
        if found := _in_any_case(folder, Path(name.as_posix())):
            return found
    for folder in folders if name.root else []:  # a full path on the machine that wrote the job
        if found := _in_any_case(folder, Path(name.name)):
            remarks.append(
                f"mesh.file: {card.option('INPUT')} is missing; {found} stands in for it."
            )
            return found
    raise card.error(f"needs the file {name.as_posix()}, which is missing")


def _in_any_case(folder: Path, name: Path) -> Path | None:
    """Return the file at a path from a folder, ignoring capitals as Windows does."""
    for part in name.parts:
        if (folder / part).exists():
            folder /= part
        else:
            entries = sorted(folder.iterdir()) if folder.is_dir() else []
            folder = next((p for p in entries if p.name.lower() == part.lower()), folder / part)
    return folder if folder.is_file() else None
