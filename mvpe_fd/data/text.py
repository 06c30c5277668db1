"""The one place where users' text files are decoded."""

import json
from pathlib import Path

from ..errors import InputError


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows text, with any line ending."""
    try:
        raw = path.read_bytes()
        # Not charset_normalizer: it guesses, and takes a UTF-8 "Load (μN)" for Windows text.
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if raw.startswith(b"PK\3\4") or "\0" in text[:1000]:
        kind = "a zip archive" if raw.startswith(b"PK") else "a binary file"
        raise InputError(
            f"{path}: it is {kind}, and not text. Export it as text from the program that wrote it."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")
