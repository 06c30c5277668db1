"""Numbers as people and machines write them: with either decimal mark, and thousands separators."""

import re
from collections.abc import Iterable, Mapping

from ..errors import InputError, shortened
from .clock_times import seconds_in

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
_ERRORS = {"#value!", "#ref!", "#div/0!", "#num!", "#name?", "#null!"}  # of a spreadsheet's formula
_MINUS_SIGNS = "\N{MINUS SIGN}\N{EN DASH}"
_SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
_SIGN = f"[-+{_MINUS_SIGNS}]?"
_NUMBER = re.compile(
    rf"""{_SIGN}(?:
        [1-9]\d{{0,2}} (?P<separator>[.,{_SPACERS}]) \d{{3}} (?:(?P=separator)\d{{3}})*
            (?:(?!(?P=separator))[.,]\d*)?
        | (?:\d+(?:[.,]\d*)? | [.,]\d+) (?:[eE]{_SIGN}\d+)?
    ) (?:[{_SPACERS}]?%)?""",
    re.ASCII | re.VERBOSE,
)
_EITHER = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}(?: ?%)?")  # 1.250 may be 1.25 or 1250
_HUNDREDS = re.compile(rf"{_SIGN}[1-9]\d\d")
_OTHER_MARK = {".": ",", ",": "."}

Cells = Mapping[tuple[int, int], str]  # the text at each (line, index of the column)


class Stored(str):
    """The text of a workbook's cell that holds a number, whose decimal mark is never in doubt."""

    value: float
    is_percentage = False

    @classmethod
    def of(cls, value: float, is_percentage: bool = False) -> "Stored":
        cell = cls(value)
        cell.value, cell.is_percentage = float(value), is_percentage
        return cell


def is_number(text: str) -> bool:
    """Whether a cell holds a number, a percentage or the time of a clock."""
    return _NUMBER.fullmatch(text) is not None or seconds_in(text) is not None


def is_percentage(text: str) -> bool:
    return text.is_percentage if isinstance(text, Stored) else text.endswith("%")


def is_error(text: str) -> bool:
    return text.lower() in _ERRORS


def starts_with_a_number(text: str) -> bool:
    return _NUMBER.match(text) is not None


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING or is_error(text)


def to_floats(
    source: str, cells: Cells, neighbours: Iterable[str], delimiter: str
) -> dict[tuple[int, int], float]:
    """Convert numbers that share one decimal mark. Raise InputError if that mark is in doubt.

    `neighbours` are the cells of the table's other columns, which may show the mark.
    """
    known = {
        place: text.value if isinstance(text, Stored) else seconds_in(text)
        for place, text in cells.items()
    }
    written = {place: text for place, text in cells.items() if known[place] is None}
    neighbours = (text for text in neighbours if not isinstance(text, Stored))
    mark = _decimal_mark(source, written, neighbours, delimiter)
    changes = dict.fromkeys(_SPACERS + _OTHER_MARK[mark], "") | dict.fromkeys(_MINUS_SIGNS, "-")
    plain = str.maketrans(changes | {mark: ".", "%": ""})

    def converted(text: str) -> float:
        return float(text.translate(plain)) / (100 if is_percentage(text) else 1)

    return {p: converted(cells[p]) if value is None else value for p, value in known.items()}


def _decimal_mark(source: str, cells: Cells, neighbours: Iterable[str], delimiter: str) -> str:
    examples = {
        _shown_mark(text): (line, text) for (line, _), text in reversed(dict(cells).items())
    }
    examples.pop("", None)
    if len(examples) == 2:
        (line, text), (other_line, other) = examples[","], examples["."]
        raise InputError(
            f"{source}, line {line}: {shortened(text)!r} has a decimal comma, but "
            f"{shortened(other)!r} on line {other_line} has a point. Use one decimal mark."
        )
    doubtful = {place: text for place, text in cells.items() if _EITHER.fullmatch(text)}
    shown = set(examples)
    if doubtful and not shown:
        shown = {_shown_mark(text) for text in neighbours if _NUMBER.fullmatch(text)} - {""}
    mark = min(shown) if len(shown) == 1 else "," if delimiter == ";" else "."

    # A number like 1,250.5 proves that the file separates thousands.
    if any("." in text and "," in text for text in cells.values()):
        return mark
    # Beside 980, 1.020 is likely to be 1020. With decimals, the former would be 980.000.
    with_hundreds = {column for (_, column), text in cells.items() if _HUNDREDS.fullmatch(text)}
    for (line, column), text in doubtful.items():
        is_beside_hundreds = not shown and delimiter not in ("", ",") and column in with_hundreds
        if mark not in text or len(shown) == 2 or is_beside_hundreds:
            raise InputError(
                f"{source}, line {line}: {text!r} could be a decimal or hold a thousands "
                "separator. Use one decimal mark, and remove the separators or add a trailing zero "
                "to the decimal."
            )
    return mark


def _shown_mark(number: str) -> str:
    """Return the decimal mark that a number proves, or "" if it proves none."""
    marks = re.findall("[.,]", number)
    if not marks or _EITHER.fullmatch(number):
        return ""
    return _OTHER_MARK[marks[-1]] if number.count(marks[-1]) > 1 else marks[-1]
