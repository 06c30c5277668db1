"""Checkpoints in HDF5. Fields are in the mesh's order, so any number of ranks can resume."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import h5py
import numpy as np
from pyadjoint import no_annotations

from ..checks.oscillations import may_oscillate_later
from ..errors import InputError
from ..fem.domain import Domain
from ..inputs.state_fields import FINE_VELOCITY
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..parallel import anywhere, on_root, warn
from ..stepping.integrator import RestartState
from ..stepping.time_loop import Snapshot, TimeLoop
from ..storage.folder import RESUME_FORMAT, replacing, require_readable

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
            return Header(1, step, [float(labels["t"])], None, {"step": fixed_step, "origin": 0.0})
        return Header(version, step, **json.loads(file[_GROUP]["header"][()]))


@no_annotations
def load_checkpoint(path: Path, header: Header, time_loop: TimeLoop) -> Snapshot:
    model, spaces = time_loop.model, time_loop.model.spaces
    if header.version == 1:
        whole = {name: values[None] for name, values in _fields_of_format_1(path, model).items()}
    else:
        whole = on_root(model.comm, lambda: _fields(path, spaces.names))
    states = np.zeros((len(header.times), spaces.size))
    for name, arrays in whole.items():
        states[:, spaces.slices[name]] = [spaces.share_of(name, values) for values in arrays]
    if "g" in spaces.names and "g" not in whole:  # format 1 lacks the stabilisation's memory
        memory = spaces.slices["g"]
        states[0, memory] = time_loop.stepper.start.complete(states[0, spaces.solved])[memory]
        _warn_of_oscillations(path, model, header.notes["step"], header.times[0])
    levels = tuple(map(TimeLevel, states, header.times))
    return time_loop.resume(RestartState(levels, header.notes), header.step)


def _fields(path: Path, names: list[str]) -> dict[str, np.ndarray]:
    with _reading(path), h5py.File(io.BytesIO(path.read_bytes())) as file:
        stored = file[_GROUP]["trail"]
        # A run whose stabilisation had no inertia lacks this field, which then starts at zero.
        needed = [name for name in names if name in stored or name != FINE_VELOCITY.name]
        return {name: stored[name][()] for name in needed}


def _fields_of_format_1(path: Path, model: Model) -> dict[str, np.ndarray]:
    """Read the fields of format 1, which is a Firedrake CheckpointFile with its own mesh."""
    with _reading(path), fd.CheckpointFile(str(path), "r", comm=model.comm) as file:
        stored = Domain(file.load_mesh(file.get_attr(_GROUP, "mesh")), model.geometry)
        if stored.geometry is not model.geometry:
            raise InputError(f"mesh: it is not the mesh of {path}.")
        names = ("u", "w", "p", "strain")
        return {name: stored.gather(file.load_function(stored.mesh, name)) for name in names}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"--resume: {path} is damaged ({reason}).") from None


def _warn_of_oscillations(path: Path, model: Model, step: float, reached: float) -> None:
    materials = map(model.samples.material, (step, reached))
    own, end = model.domain.own, model.problem.time.end
    if anywhere(model.comm, [may_oscillate_later(own, m, step, end) for m in materials]):
        warn(
            model.comm,
            f'{path} has format 1, in which beta = "auto" had no memory. The pressure may have '
            f"oscillated up to t = {reached:g}, and may for some steps more. "
            "Run again with --overwrite to correct that.",
        )
