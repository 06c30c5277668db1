"""A state in an HDF5 file, in the order of the mesh, which any number of ranks can read."""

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

from ..checks.monotonicity import may_oscillate_later
from ..errors import InputError
from ..evolution import Evolution, Snapshot
from ..model.domain import Domain
from ..model.model import Model
from ..model.workspace import Frame
from ..parallel import on_root, warn
from .folder import RESUME_FORMAT, replacing, require_readable

_GROUP = "/mvpe_fd"


class Header(NamedTuple):
    """`identity` is that of the problem at the checkpoint. Format 1 has none."""

    version: int
    step: int
    t: float
    identity: dict[str, Any] | None


@no_annotations
def save_checkpoint(path: Path, model: Model, snapshot: Snapshot, identity: dict[str, Any]) -> None:
    spaces, frame = model.spaces, snapshot.frame
    whole = {name: model.domain.gather(spaces.function(name, frame.state)) for name in spaces.names}

    def write() -> None:
        image = io.BytesIO()  # HDF5 does not survive a write that fails
        with h5py.File(image, "w") as file:
            group = file.create_group(_GROUP)
            group.attrs.update(format=RESUME_FORMAT, step=snapshot.step, t=frame.t)
            group["identity"] = json.dumps(identity)
            for name, values in whole.items():
                group.create_dataset(f"state/{name}", data=values, fletcher32=True)
        with replacing(path) as partial:
            partial.write_bytes(image.getbuffer())

    on_root(model.comm, write)


def read_header(path: Path) -> Header:
    with _reading(path), h5py.File(io.BytesIO(path.read_bytes())) as file:
        group = file[_GROUP]
        version = int(group.attrs["format"])
        require_readable(path, version)
        identity = json.loads(group["identity"][()]) if version > 1 else None
        return Header(version, int(group.attrs["step"]), float(group.attrs["t"]), identity)


@no_annotations
def load_checkpoint(path: Path, header: Header, evolution: Evolution) -> Snapshot:
    model, spaces = evolution.model, evolution.model.spaces
    if header.version == 1:
        whole = _fields_of_format_1(path, model)
    else:
        whole = on_root(model.comm, lambda: _fields(path, spaces.names))
    state = np.zeros(spaces.size)
    for name, values in whole.items():
        state[spaces.slices[name]] = spaces.share_of(name, values)
    if "g" in spaces.names and "g" not in whole:
        memory = spaces.slices["g"]
        state[memory] = evolution.stepper.start.complete(state[spaces.solved])[memory]
        _warn_of_oscillations(path, model, header.t)
    return evolution.measure(Frame(state, header.t), header.step)


def _fields(path: Path, names: list[str]) -> dict[str, np.ndarray]:
    with _reading(path), h5py.File(io.BytesIO(path.read_bytes())) as file:
        return {name: file[_GROUP]["state"][name][()] for name in names}


def _fields_of_format_1(path: Path, model: Model) -> dict[str, np.ndarray]:
    """It is a CheckpointFile of Firedrake, with a mesh of its own."""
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


def _warn_of_oscillations(path: Path, model: Model, reached: float) -> None:
    time = model.problem.time
    materials = map(model.samples.material, (time.at(1), reached))
    if any(may_oscillate_later(model.geometry, m, time.step, time.end) for m in materials):
        warn(
            model.comm,
            f'{path} has format 1, in which beta = "auto" had no memory. The pressure may have '
            f"oscillated up to t = {reached:g}, and may for some steps more. "
            "Run again with --overwrite to correct that.",
        )
