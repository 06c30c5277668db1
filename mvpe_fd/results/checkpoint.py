"""Checkpoints in HDF5. Fields are in the mesh's order, so any number of ranks can resume."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError
from ..migrations import checkpoint_of_format_1, header_of_format_1
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..parallel import on_root
from ..physics.stabilisation import FINE_VELOCITY
from ..stepping.driver import Accepted, Driver
from ..stepping.integrator import RestartState
from .folder import RESUME_FORMAT, replacing, require_readable

_GROUP = "/mvpe_fd"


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
        name: [spaces.rows(name, level.state).on_first_rank(model.comm) for level in restart.recent]
        for name in spaces.names
    }

    def write() -> None:
        image = io.BytesIO()  # built in memory, since HDF5 does not survive a failed write
        with h5py.File(image, "w") as file:
            group = file.create_group(_GROUP)
            group.attrs.update(format=RESUME_FORMAT, step=step, t=times[-1])
            header = {"times": times, "identity": identity, "notes": restart.notes}
            group["header"] = json.dumps(header)
            for name, levels in whole.items():
                group.create_dataset(f"trail/{name}", data=levels, fletcher32=True)
        with replacing(path) as partial:
            partial.write_bytes(image.getbuffer())

    on_root(model.comm, write)


def read_header(path: Path, fixed_step: float) -> Header:
    """Read a checkpoint's header. Format 1 does not store its time step, which is `fixed_step`."""
    with _reading(path), h5py.File(io.BytesIO(path.read_bytes())) as file:
        labels = file[_GROUP].attrs
        version, step = int(labels["format"]), int(labels["step"])
        require_readable(path, version)
        if version == 1:
            return Header(1, step, **header_of_format_1(float(labels["t"]), fixed_step))
        return Header(version, step, **json.loads(file[_GROUP]["header"][()]))


@no_annotations
def load_checkpoint(path: Path, header: Header, driver: Driver) -> Accepted:
    model, spaces = driver.model, driver.model.spaces
    states = np.zeros((len(header.times), spaces.size))
    if header.version == 1:
        t, step = header.times[0], header.notes["step"]
        with _reading(path):
            states[0] = checkpoint_of_format_1(path, _GROUP, driver.stepper, t, step)
    else:
        for name, arrays in on_root(model.comm, lambda: _fields(path, spaces.names)).items():
            states[:, spaces.slices[name]] = [spaces.share_of(name, values) for values in arrays]
    levels = tuple(map(TimeLevel, states, header.times))
    return driver.resumed(RestartState(levels, header.notes), header.step)


def _fields(path: Path, names: list[str]) -> dict[str, np.ndarray]:
    with _reading(path), h5py.File(io.BytesIO(path.read_bytes())) as file:
        stored = file[_GROUP]["trail"]
        # A run whose stabilisation had no inertia lacks this field, which then starts at zero.
        needed = [name for name in names if name in stored or name != FINE_VELOCITY]
        return {name: stored[name][()] for name in needed}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"--resume: {path} is damaged ({reason}).") from None
