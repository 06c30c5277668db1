"""Whether, and from where, the run in a folder can go on."""

from pathlib import Path
from typing import Any

from ..errors import InputError
from ..evolution import Evolution, Snapshot
from ..inputs.sections import Time
from ..parallel import on_root, warn
from . import folder, tables
from .checkpoint import Header, load_checkpoint, read_header
from .identity import Identity, read_identity, require_same


def checkpoint_to_resume(out: Path, evolution: Evolution, identity: Identity) -> Snapshot | None:
    """None if the run must start from t = 0. It changes nothing in the folder."""
    comm, now = evolution.model.comm, identity()
    if not on_root(comm, lambda: folder.earlier_results(out, "run")):
        warn(comm, f"There is nothing to resume in {out}; starting from t = 0.")
        return None
    header = on_root(comm, lambda: _checked_header(out, now, evolution.model.problem.time))
    if header is None:
        warn(comm, f"{out} holds no checkpoint yet; starting again from t = 0.")
        return None
    if header.identity is None and identity.may_change:
        warn(
            comm,
            f"{out} has format 1, which does not tell if a script changed a Function or Constant "
            f"between steps. If so, it must now be as the script left it after t = {header.t:g}.",
        )
    return load_checkpoint(out / "checkpoint.h5", header, evolution)


def _checked_header(out: Path, now: dict[str, Any], time: Time) -> Header | None:
    history, checkpoint = out / "history.csv", out / "checkpoint.h5"
    at_start = read_identity(out / "run.json")
    header = read_header(checkpoint) if checkpoint.exists() else None
    require_same(header and header.identity or at_start, now, out, header.t if header else 0.0)
    try:
        times = tables.read_history(history)["t"] if tables.whole_lines(history) else []
    except (ValueError, IndexError, KeyError):
        raise InputError(f"--resume: {history} is damaged.") from None
    reached = max(times, default=0.0)
    if not header and (out / "final.npz").exists() and reached >= time.step:
        raise InputError(f"--resume: {checkpoint} is missing.")
    if reached > time.end * (1 + 1e-12):
        raise InputError(f"time.end: the run in {out} has already reached t = {reached:g}.")
    if header and len(times) <= header.step:
        raise InputError(f"--resume: {history} ends before the checkpoint.")
    return header
