"""An Abaqus input file and those that it includes, as a list of keywords with their data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files.text import read_text

# A keyword line that ends in a comma goes on in the next, if that starts with a letter.
_KEYWORD = re.compile(r"^[ \t]*\*(?!\*)((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*[=,]))*.*)", re.M)
_COMMENT = re.compile(r"^[ \t]*\*\*.*", re.M)
_MAY_READ_A_FILE = ("INCLUDE", "NODE", "ELEMENT")
_MOST_FILES = 10_000


@dataclass
class Card:
    """A keyword line and its data. The keyword and option names are capitals without spaces."""

    keyword: str
    options: dict[str, str]
    data: str
    place: str

    def error(self, reason: str) -> InputError:
        return InputError(f"{self.place}: *{self.keyword.capitalize()} {reason}.")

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


def read_cards(path: Path) -> list[Card]:
    """Return the cards before the first *Step, which are those that define the model."""
    cards: list[Card] = []
    for item in _items(path, (), []):
        if isinstance(item, Card):
            if item.keyword == "STEP":
                break
            cards.append(item)
        elif cards:
            cards[-1].data += item
    return cards


def _items(path: Path, including: tuple[Path, ...], seen: list[Path]) -> Iterator[Card | str]:
    """Yield cards and data text separately, since an *Include may stand amid a card's data."""
    seen.append(path)
    if path.resolve() in map(Path.resolve, including) or len(seen) > _MOST_FILES:
        raise InputError(f"{path.name} includes itself, or too many files.")
    text, line = _COMMENT.sub("", read_text(path, fallback="latin-1")), 1
    for index, part in enumerate(_KEYWORD.split(text)):
        if index % 2 == 0:
            yield f"\n{part}"
        else:
            card = _card(part, f"{path.name}, line {line}" if including else f"line {line}")
            if card.keyword != "INCLUDE":
                yield card
            if card.keyword in _MAY_READ_A_FILE and "INPUT" in card.options:
                yield from _items(_find(card, [*including, path]), (*including, path), seen)
        line += part.count("\n")


def _entries(line: str) -> list[str]:
    return re.findall(r'(?:"[^"]*"|[^,])+', line)


def _card(text: str, place: str) -> Card:
    def squeezed(name: str) -> str:
        return "".join(name.split()).upper()

    entries = _entries(text) or [""]
    pairs = (entry.partition("=") for entry in entries[1:])
    options = {squeezed(name): value.strip().replace('"', "") for name, _, value in pairs}
    return Card(squeezed(entries[0]), options, "", place)


def _find(card: Card, readers: list[Path]) -> Path:
    """Find an included file beside the job or the including file. Windows ignores capitals."""
    name = Path(card.option("INPUT").replace("\\", "/"))
    folders = [readers[0].parent, readers[-1].parent]
    places = [folder / name for folder in folders]
    places += [p for f in folders for p in f.iterdir() if p.name.lower() == name.name.lower()]
    if found := next(filter(Path.is_file, places), None):
        return found
    raise card.error(f"needs the file {name}, which is missing")
