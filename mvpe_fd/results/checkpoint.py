"""Checkpoints in HDF5. Fields are in the mesh's order, so any number of ranks can resume."""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError
from ..fem.spaces import Spaces
from ..migrations import checkpoint_of_format_1, header_of_format_1
from ..model.model import Model
from ..model.stability import Stability
from ..model.workspace import TimeLevel
from ..parallel import on_root
from ..physics.stabilisation import FINE_VELOCITY
from ..solver.stepper import RecentLevels
from ..stepping.driver import Accepted, Driver
from ..stepping.integrator import RestartState
from .folder import RESUME_FORMAT, replacing, require_readable

_GROUP = "/mvpe_fd"
_COARSE_TIMES = "coarse times"  # of the run that estimates the error; older checkpoints have none
_STABILITY = "stability"  # of the last level; older checkpoints have none
_STAGE = "stage"  # its index. All times are that stage's own.


class Header(NamedTuple):
    """What a checkpoint holds besides its fields.

    `times` are those of the recent time levels. `identity` is the problem's fingerprint when the
    checkpoint was written, which format 1 lacks.
    """

    version: int
    step: int
    times: list[float]
    identity: dict[str, Any] | None
    notes: dict[str, Any]


@no_annotations
def save_checkpoint(
    path: Path, model: Model, step: int, restart: RestartState, identity: dict[str, Any]
) -> None:
    spaces, times = model.spaces, [level.t for level in restart.recent]
    whole = {
        f"{run}/{name}": [spaces.rows(name, own.state).on_first_rank(model.comm) for own in levels]
        for run, levels in (("trail", restart.recent), ("coarse", restart.coarse))
        for name in spaces.names
        if levels
    }
    notes = restart.notes | {_COARSE_TIMES: [level.t for level in restart.coarse]}
    notes[_STABILITY] = restart.recent[-1].stability.notes()
    if model.problem.stage.name:
        notes[_STAGE] = model.problem.stage.index

    def write() -> None:
        image = io.BytesIO()  # built in memory, since HDF5 does not survive a failed write
        with h5py.File(image, "w") as file:
            group = file.create_group(_GROUP)
            group.attrs.update(format=RESUME_FORMAT, step=step, t=times[-1])
            header = {"times": times, "identity": identity, "notes": notes}
            group["header"] = json.dumps(header)
            for name, levels in whole.items():
                group.create_dataset(name, data=levels, fletcher32=True)
        with replacing(path) as partial:
            partial.write_bytes(image.getbuffer())

    on_root(model.comm, write)


def read_header(path: Path, fixed_step: float) -> Header:
    """Read a checkpoint's header. Format 1 does not store its time step, which is `fixed_step`."""
    with _reading(path), path.open("rb") as stream, h5py.File(stream) as file:
        labels = file[_GROUP].attrs
        version, step = int(labels["format"]), int(labels["step"])
        require_readable(path, version)
        if version == 1:
            return Header(1, step, **header_of_format_1(float(labels["t"]), fixed_step))
        return Header(version, step, **json.loads(file[_GROUP]["header"][()]))


@no_annotations
def load_checkpoint(path: Path, header: Header, drivers: Sequence[Driver]) -> Accepted:
    driver = drivers[header.notes.get(_STAGE, 0)]
    with _reading(path):
        if header.version == 1:
            t, step = header.times[0], header.notes["step"]
            level = TimeLevel(checkpoint_of_format_1(path, _GROUP, driver.stepper, t, step), t)
            return driver.resumed(RestartState((level,), header.notes), header.step)
        # Each rank reads for itself, as MPI cannot send over 2 GiB. A stream takes no lock.
        with path.open("rb") as stream, h5py.File(stream) as file:
            recent, coarse = (
                _levels(file[_GROUP].get(run), times, driver.model.spaces)
                for run, times in (
                    ("trail", header.times),
                    ("coarse", header.notes.get(_COARSE_TIMES, [])),
                )
            )
    if notes := header.notes.get(_STABILITY):
        recent = (*recent[:-1], recent[-1]._replace(stability=Stability.from_notes(notes)))
    return driver.resumed(RestartState(recent, header.notes, coarse), header.step)


def _levels(stored: h5py.Group | None, times: list[float], spaces: Spaces) -> RecentLevels:
    levels = tuple(TimeLevel(np.zeros(spaces.size), t) for t in times)
    for index, level in enumerate(levels):
        if stored is None:
            raise KeyError("its fields are missing")
        # A run whose stabilisation had no inertia lacks that field, which then starts at zero.
        for name in (name for name in spaces.names if name in stored or name != FINE_VELOCITY):
            level.state[spaces.slices[name]] = spaces.share_of(name, stored[name][index])
    return levels


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"--resume: {path} is damaged ({reason}).") from None
