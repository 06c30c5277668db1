"""Times that are written as hh:mm:ss or as ISO timestamps."""

import re
from datetime import UTC, datetime

import numpy as np

_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d{1,12})?)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_HOUR, _DAY = 3600, 86400


def seconds_in(text: str) -> float | None:
    """Return the seconds since midnight, or since 1970 for a timestamp; or None for other text."""
    if clock := _CLOCK.fullmatch(text):
        return _HOUR * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if not _DATE.match(text):
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def elapsed(seconds: np.ndarray) -> tuple[np.ndarray, str]:
    """Return a column of such times as seconds of the test, and words for how they count.

    A stopwatch starts within its first hour, or passes 24:00:00. Any other start is taken for a
    time of day.
    """
    first = seconds[~np.isnan(seconds)][0]
    if first < _HOUR or first < _DAY < np.nanmax(seconds):
        return seconds, "seconds"
    since = np.round(seconds - first, 6)
    if np.nanmax(seconds) < _DAY:  # it may pass midnight
        since += _DAY * np.cumsum(np.diff(seconds, prepend=first) < -_DAY / 2)
    return since, "seconds from the first row"
