"""Deciding whether the run in a folder can be resumed, and from which step."""

from pathlib import Path

from ..errors import InputError
from ..parallel import on_root, warn
from ..stepping.driver import Accepted
from ..stepping.protocol_driver import ProtocolDriver
from . import csv_tables, folder
from .checkpoint import Header, load_checkpoint, read_header
from .fingerprint import Fingerprint, read_identity, require_same


def starting_point(
    out: Path, driver: ProtocolDriver, resume: bool
) -> tuple[Accepted | None, Fingerprint]:
    """Return the state to resume from, or None, and the run's fingerprint. Write nothing."""
    protocol, comm, time = driver.protocol, driver.protocol.comm, driver.protocol.meshed.time
    if not (resume and on_root(comm, lambda: folder.earlier_results(out, "run"))):
        if resume:
            warn(comm, f"There is nothing to resume in {out}; starting from t = 0.")
        return None, Fingerprint(protocol)
    at_start = on_root(comm, lambda: read_identity(out / "run.json"))
    identity = Fingerprint(protocol, at_start)
    now = identity()
    header = on_root(comm, lambda: _checked_header(out, at_start, now, time.end))
    if header is None:
        warn(comm, f"{out} holds no checkpoint yet; starting again from t = 0.")
        return None, identity
    return load_checkpoint(out / "checkpoint.h5", header, driver.drivers), identity


def _checked_header(out: Path, at_start: dict, now: dict, end: float) -> Header | None:
    """Return the checkpoint's header, if any, after checking that the run can be resumed."""
    history, checkpoint, step = out / "history.csv", out / "checkpoint.h5", at_start["time.step"]
    header = read_header(checkpoint, step) if checkpoint.exists() else None
    identity = header.identity if header else None
    require_same(identity or at_start, now, out, header.times[-1] if header else 0)
    try:
        times = csv_tables.read_history(history)["t"] if csv_tables.whole_lines(history) else []
    except (ValueError, IndexError, KeyError):
        raise InputError(f"--resume: {history} is damaged.") from None
    reached = max(times, default=0.0)
    if not header and (out / "final.npz").exists() and reached >= step:
        raise InputError(f"--resume: {checkpoint} is missing.")
    if reached > end * (1 + 1e-12):
        raise InputError(f"time.end: the run in {out} has already reached t = {reached:g}.")
    if header and len(times) <= header.step:
        raise InputError(f"--resume: {history} ends before the checkpoint.")
    return header
