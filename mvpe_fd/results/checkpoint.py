"""A state in Firedrake's CheckpointFile, which any number of ranks can read."""

from pathlib import Path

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
from .folder import RESUME_FORMAT, commit, partial_path, require_readable

_GROUP = "/mvpe_fd"
_FIELDS_OF_FORMAT_1 = ("u", "w", "p", "strain")


@no_annotations
def save_checkpoint(path: Path, model: Model, snapshot: Snapshot) -> None:
    mesh, frame = model.domain.mesh, snapshot.frame
    with fd.CheckpointFile(str(partial_path(path)), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        for name in model.spaces.names:
            file.save_function(model.spaces.function(name, frame.state))
        file.require_group(_GROUP)
        labels = {"format": RESUME_FORMAT, "mesh": mesh.name, "step": snapshot.step, "t": frame.t}
        for name, value in labels.items():
            file.set_attr(_GROUP, name, value)
    mesh.comm.barrier()
    on_root(mesh.comm, lambda: commit(path))


@no_annotations
def load_checkpoint(path: Path, evolution: Evolution) -> Snapshot:
    model, spaces = evolution.model, evolution.model.spaces
    try:
        # First with h5py: PETSc does not recover cleanly from a file that it cannot open.
        on_root(model.comm, lambda: h5py.File(path).close())
        with fd.CheckpointFile(str(path), "r", comm=model.comm) as file:
            version = int(file.get_attr(_GROUP, "format"))
            require_readable(path, version)
            step, t = int(file.get_attr(_GROUP, "step")), float(file.get_attr(_GROUP, "t"))
            stored = Domain(file.load_mesh(file.get_attr(_GROUP, "mesh")), model.geometry)
            names = _FIELDS_OF_FORMAT_1 if version == 1 else spaces.names
            whole = {name: stored.gather(file.load_function(stored.mesh, name)) for name in names}
    except (OSError, KeyError, RuntimeError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"--resume: {path} is damaged ({reason}).") from None
    if stored.geometry is not model.geometry:
        raise InputError(f"mesh: it is not the mesh of {path}.")
    state = np.zeros(spaces.size)
    for name, values in whole.items():
        state[spaces.slices[name]] = spaces.share_of(name, values)
    if "g" in spaces.names and "g" not in whole:
        memory = spaces.slices["g"]
        state[memory] = evolution.stepper.start.complete(state[spaces.solved])[memory]
        _warn_of_oscillations(path, model, t)
    return evolution.measure(Frame(state, t), step)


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
