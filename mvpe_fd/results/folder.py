"""The output folder: what each command writes there, and how it avoids losing anything."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError

FORMAT = 1  # of results
RESUME_FORMAT = 2  # of checkpoint.h5 and run.json
# The first file that a run writes comes first, so that a half-cleared folder cannot be resumed.
FILES = {
    "run": [
        "run.json", "checkpoint.h5", "history.csv", "final.npz", "last_good.npz", "resolved.toml",
        "fields.pvd", "fields/step_*.vtu", "tissue.png", "history.png", "animation.gif",
    ],
    "sweep": ["sweep.csv", "sweep.png", "sweep.resolved.toml"],
    "sensitivity": [
        "sensitivity.json", "sensitivity.png", "sensitivity.resolved.toml", "maps.png", "maps.vtu",
    ],
    "fit": ["fit.json", "fit.png", "fit.resolved.toml"],
}  # fmt: skip


def earlier_results(folder: Path, command: str) -> list[Path]:
    return [path for pattern in FILES[command] for path in sorted(folder.glob(pattern))]


def claim(folder: Path, command: str, overwrite: bool) -> None:
    """Make the folder. Refuse it if the command's files are there and may not be overwritten."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot make the folder {folder}: {error.strerror}.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"--out: cannot write into {folder}.")
    if not overwrite and (found := earlier_results(folder, command)):
        ways = "--resume or --overwrite" if command == "run" else "--overwrite"
        raise InputError(
            f"--out: {folder} holds earlier results ({found[0].name}). "
            f"Choose another folder, or pass {ways}."
        )


def clear(folder: Path, command: str) -> None:
    for path in earlier_results(folder, command):
        path.unlink()


def partial_path(path: Path) -> Path:
    return path.with_name(f".partial-{path.name}")


def commit(path: Path) -> None:
    """Move a finished partial file into place: a kill leaves the old file or the new one."""
    sync(partial_path(path))
    partial_path(path).replace(path)


def sync(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    yield partial_path(path)
    commit(path)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, content: dict[str, Any], version: int = FORMAT) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [strict(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    write_text(path, json.dumps(strict({**content, "format": version}), indent=2) + "\n")


def versions() -> dict[str, str]:
    from importlib import metadata  # slow to import, and errors in the input must be quick

    found = {"mvpe_fd": __version__}
    for package in ("firedrake", "petsc4py", "pyadjoint-ad", "numpy"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def check_flags(resume: bool, overwrite: bool, fields: bool = True, animate: bool = False) -> None:
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other.")
    if animate and not fields:
        raise InputError("--animate draws from the ParaView series, which --no-fields leaves out.")


def require_readable(path: Path, version: Any) -> None:
    if version not in range(1, RESUME_FORMAT + 1):
        raise InputError(
            f"--resume: {path} has format {version}; this release reads 1 to {RESUME_FORMAT}."
        )
