"""Limits on what a small file may unfold into. They lie far above what real files need."""

import contextlib
import gzip
import zipfile
import zlib
from pathlib import Path

from ..errors import InputError

# A file may unpack to so many bytes, or to so many times its own size.
_ANY_FILE, _RATIO = 50_000_000, 100
_MOST_INCLUDES, _DEEPEST_INCLUDE = 2000, 50


def require_modest_size(path: Path, unpacked: float | None = None) -> None:
    """Refuse a file that unpacks to far too much. The size of gzip and zip is found here."""
    limit = max(_ANY_FILE, _RATIO * path.stat().st_size)
    if (_unpacked_size(path, limit) if unpacked is None else unpacked) > limit:
        raise InputError(
            f"it unpacks to more than the limit of {limit / 1e6:,.0f} MB for a file of its size. "
            "If it is sound, save it without compression."
        )


def _unpacked_size(path: Path, limit: int) -> int:
    """Return it, or some size over the limit. A file that is not packed, or damaged, gives 0."""
    size = 0
    with contextlib.suppress(OSError, EOFError, zlib.error, zipfile.BadZipFile):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return sum(member.file_size for member in archive.infolist())
        with gzip.open(path) as file:
            while size <= limit and (part := file.read(2**22)):
                size += len(part)
    return size


class Includes:
    """Counts the files that a mesh file includes."""

    def __init__(self) -> None:
        self._seen: set[Path] = set()
        self._count = self._repeated_bytes = 0

    def add(self, path: Path, depth: int) -> None:
        """Note a file that is about to be read, so many levels down. Refuse one too many."""
        path, self._count = path.resolve(), self._count + 1
        self._repeated_bytes += path.stat().st_size * (path in self._seen)
        self._seen.add(path)
        if depth > _DEEPEST_INCLUDE:
            raise InputError(
                f"{path.name} includes itself, or lies over the limit of {_DEEPEST_INCLUDE} "
                "includes deep."
            )
        if self._count > _MOST_INCLUDES or self._repeated_bytes > _ANY_FILE / 10:
            raise InputError(
                f"it includes more than the limit of {_MOST_INCLUDES:,} files, or repeats more "
                f"than {_ANY_FILE / 1e7:.0f} MB of them. Save it as one file."
            )
