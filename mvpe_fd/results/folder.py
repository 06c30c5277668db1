"""The output folder: what each command writes there, and how it avoids losing anything."""

import fcntl
import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .. import __version__
from ..data.text import read_text
from ..errors import InputError, WriteError
from ..parallel import Comm, logger, on_root
from . import CASE_FORMAT, RESUMABLE, SUFFIXES

FORMAT = 1  # of results
RESUME_FORMAT = 2  # of checkpoint.h5 and run.json
_MARK = "Drawn by mvpe_fd"
_STILLS = [
    f"{name}.{suffix}"
    for name in ("tissue", "history", "contact", "oscillation", "modes")
    for suffix in SUFFIXES
]
PICTURES_OF_A_RUN = [*_STILLS, "animation.gif"]
# Deleted in this order, so that an interruption never leaves a checkpoint without its history.
FILES = {
    "run": [
        "final.npz", "checkpoint.h5", "history.csv", "last_good.npz", "resolved.toml", "fields.pvd",
        "fields/step_*.vtu", "moments/step_*.vtu", "regions.npz", *PICTURES_OF_A_RUN, "tools.pvd",
        "tools/step_*.vtu", "oscillation.*.csv", "buckling.json", "modes/onset_*.vtu", "run.json",
    ],
    "sweep": ["sweep.csv", "sweep.png", "sweep.resolved.toml", "sweep.journal"],
    "sensitivity": [
        "sensitivity.png", "maps.png", "maps.vtu", "sensitivity.csv", "sensitivity.json",
        "sensitivity.resolved.toml",
    ],
    "converge": ["converge.json", "converge.png", "converge.resolved.toml"],
    "uncertainty": [
        "uncertainty.json", "uncertainty.png", "runs.csv", "uncertainty.resolved.toml",
        "uncertainty.journal",
    ],
    "fit": ["fit.json", "fit.png", "fit.resolved.toml", "fit.journal"],
    "optimise": ["optimise.json", "optimise.png", "optimise.resolved.toml", "optimise.journal"],
}  # fmt: skip


def earlier_results(folder: Path, command: str) -> list[Path]:
    return [path for pattern in FILES[command] for path in sorted(folder.glob(pattern))]


def make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot make the folder {folder}: {error.strerror}.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"--out: cannot write into {folder}.")


def claim(folder: Path, command: str, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Make the folder, unless the command would replace a file that it may not.

    It may replace its own earlier results with `overwrite`, but never one of its `inputs`.
    """
    make(folder)
    found = earlier_results(folder, command)
    for path in inputs:
        if path.exists() and any(own.exists() and own.samefile(path) for own in found):
            raise InputError(
                f"--out: the results would replace the input {path}. Choose another folder."
            )
    if foreign := _foreign(found, folder, command):
        raise InputError(
            f"--out: {foreign[0]} has the name of a result, but `mvpe {command}` has left no "
            "record of writing it. Move it, or choose another folder."
        )
    if found and not overwrite:
        ways = "--resume or --overwrite" if command in RESUMABLE else "--overwrite"
        raise InputError(
            f"--out: {folder} holds earlier results ({found[0].name}). "
            f"Choose another folder, or pass {ways}."
        )


def _foreign(found: list[Path], folder: Path, command: str) -> list[Path]:
    """Return those of the files `found` that the command has not written.

    It writes its record first, and deletes it last. A run's pictures are optional, so each has a
    mark of its own.
    """
    if command != "run":
        records = (folder / f"{command}.{kind}" for kind in ("journal", "resolved.toml"))
        return [] if any(path.exists() for path in records) else found
    if not _holds(folder / "run.json", '"identity"'):
        return found
    pictures = [path for path in found if path.name in PICTURES_OF_A_RUN]
    return [path for path in pictures if not _is_picture_of(path, folder)]


def _holds(path: Path, text: str) -> bool:
    return path.is_file() and text.encode() in path.read_bytes()


def clear(folder: Path, command: str) -> None:
    for path in earlier_results(folder, command):
        path.unlink()


@contextmanager
def occupying(
    folder: Path, command: str, overwrite: bool, inputs: Sequence[Path]
) -> Iterator[None]:
    """Claim the folder and lock it. The system releases the lock if the process is killed."""
    make(folder)  # earlier results are looked for once it is locked
    path = folder / f".{command}.lock"
    with writing(path):
        file = path.open("a")
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last owner may have deleted the lock file since we opened it.
            is_ours = path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))
        except BlockingIOError:
            is_ours = False
        except OSError as error:
            reason = error.strerror
            logger.warning(f"{folder} cannot be locked ({reason}): start no other run in it.")
            is_ours = True
        if not is_ours:
            raise InputError(
                f"--out: another {command} is writing into {folder}. Choose another folder."
            )
        try:
            claim(folder, command, overwrite, inputs)
            for pattern in map(Path, FILES[command]):
                for leftover in folder.glob(str(_partial(pattern))):
                    leftover.unlink()
            yield
        finally:
            path.unlink(missing_ok=True)


@contextmanager
def occupying_together(
    comm: Comm, folder: Path, command: str, overwrite: bool, inputs: Sequence[Path]
) -> Iterator[None]:
    """Let rank 0 claim and lock the folder on behalf of all ranks."""
    with ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(occupying(folder, command, overwrite, inputs)))
        yield


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError into a WriteError that names the file."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path and then move it to `path`, so that no failure leaves half a file."""
    partial = _partial(path)
    try:
        with writing(path):
            yield partial
            sync(partial)
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _partial(path: Path) -> Path:
    return path.with_name(f".partial-{path.name}")


def sync(path: Path) -> None:
    with writing(path), path.open("rb") as file:
        os.fsync(file.fileno())


def write_figure(path: Path, figure: Any, title: str | None = None) -> None:
    from matplotlib import rc_context  # slow to import

    dpi, metadata = 150 if path.suffix == ".png" else 300, {"Title": title} if title else None
    # Many journals refuse Matplotlib's default, Type 3 fonts.
    with replacing(path) as partial, rc_context({"pdf.fonttype": 42}):
        figure.savefig(partial, bbox_inches="tight", dpi=dpi, metadata=metadata)


def mark_of(source: Path) -> str:
    """Return the text in a picture's metadata that tells which case or run it shows."""
    return f"{_MARK} {hashlib.sha256(bytes(source.resolve())).hexdigest()[:16]}"


def _is_picture_of(path: Path, source: Path) -> bool:
    if path.parent.resolve() != source.resolve():
        return _holds(path, mark_of(source))
    # A run's folder may have been moved. Runs from before format 2 of case files left no marks.
    return _holds(path, _MARK) or not _holds(source / "run.json", CASE_FORMAT)


def write_figures(figures: Mapping[Path, Any], source: Path, overwrite: bool) -> None:
    """Write pictures of a case or a run. Without `overwrite`, replace only earlier ones of it."""
    for path in figures:
        make(path.parent)
        if path.is_file() and not overwrite and not _is_picture_of(path, source):
            raise InputError(
                f"--out: {path} is there already, and is not known as a picture of {source}. "
                "Choose another folder, or pass --overwrite."
            )
    for path, figure in figures.items():
        write_figure(path, figure, mark_of(source))


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, content: dict[str, Any], version: int = FORMAT) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""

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
        installed = metadata.distributions(name=package)
        found[package] = next((distribution.version for distribution in installed), "unknown")
    return found


def check_flags(resume: bool, overwrite: bool, fields: bool = True, animate: bool = False) -> None:
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other.")
    if animate and not fields:
        raise InputError("--animate draws from the ParaView series, which --no-fields leaves out.")


def require_readable(path: Path, version: Any, newest: int = RESUME_FORMAT) -> None:
    if version not in range(1, newest + 1):
        raise InputError(
            f"--resume: {path} has format {version}; this release reads up to {newest}."
        )


def read_onsets(out: Path) -> list[dict[str, Any]]:
    """Return the entries of buckling.json. A run that has not checked its stability has none."""
    path = out / "buckling.json"
    return json.loads(read_text(path))["onsets"] if path.exists() else []
