"""A state in Firedrake's CheckpointFile, which any number of ranks can read."""

from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError
from ..evolution import Snapshot
from ..model.domain import Domain
from ..model.model import Model
from ..model.workspace import Frame
from ..parallel import on_root
from .folder import FORMAT, commit, partial_path

_GROUP = "/mvpe_fd"


@no_annotations
def save_checkpoint(path: Path, model: Model, snapshot: Snapshot) -> None:
    mesh, frame = model.domain.mesh, snapshot.frame
    with fd.CheckpointFile(str(partial_path(path)), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        for name in model.spaces.names:
            file.save_function(model.spaces.function(name, frame.state))
        file.require_group(_GROUP)
        labels = {"format": FORMAT, "mesh": mesh.name, "step": snapshot.step, "t": frame.t}
        for name, value in labels.items():
            file.set_attr(_GROUP, name, value)
    mesh.comm.barrier()
    on_root(mesh.comm, lambda: commit(path))


@no_annotations
def load_checkpoint(path: Path, model: Model) -> tuple[Frame, int]:
    """The stored frame, and the number of its step."""
    try:
        # First with h5py: PETSc does not recover cleanly from a file that it cannot open.
        on_root(model.comm, lambda: h5py.File(path).close())
        with fd.CheckpointFile(str(path), "r", comm=model.comm) as file:
            step, t = int(file.get_attr(_GROUP, "step")), float(file.get_attr(_GROUP, "t"))
            stored = Domain(file.load_mesh(file.get_attr(_GROUP, "mesh")), model.geometry)
            whole = {
                name: stored.gather(file.load_function(stored.mesh, name))
                for name in model.spaces.names
            }
    except (OSError, KeyError, RuntimeError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"--resume: {path} is damaged ({reason}).") from None
    if stored.geometry is not model.geometry:
        raise InputError(f"mesh: it is not the mesh of {path}.")
    state = np.concatenate([model.spaces.share_of(name, values) for name, values in whole.items()])
    return Frame(state, t), step
