"""A state in Firedrake's CheckpointFile, which any number of ranks can read."""

from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError
from ..model.domain import Domain
from ..model.fields import symmetric_components
from ..parallel import on_root
from ..simulation import Simulation, State
from ..solver.stepper import Frame
from .folder import FORMAT, commit, partial_path

_GROUP = "/mvpe_fd"


@no_annotations
def save_checkpoint(path: Path, state: State) -> None:
    mesh = state.displacement.function_space().mesh()
    fields = {
        "u": state.displacement,
        "w": state.velocity,
        "strain": state.strain,
        "p": state.pressure,
    }
    with fd.CheckpointFile(str(partial_path(path)), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        for name, function in fields.items():
            # On a space of its own: a part of the mixed space would be saved as such.
            space = fd.FunctionSpace(mesh, function.ufl_element())
            file.save_function(fd.Function(space, val=function.dat.data_ro_with_halos, name=name))
        file.require_group(_GROUP)
        for name, value in {
            "format": FORMAT,
            "mesh": mesh.name,
            "step": state.step,
            "t": state.t,
        }.items():
            file.set_attr(_GROUP, name, value)
    mesh.comm.barrier()
    on_root(mesh.comm, lambda: commit(path))


@no_annotations
def load_checkpoint(path: Path, simulation: Simulation) -> State:
    model = simulation._model
    try:
        # First with h5py: PETSc does not recover cleanly from a file that it cannot open.
        on_root(model.comm, lambda: h5py.File(path).close())
        with fd.CheckpointFile(str(path), "r", comm=model.comm) as file:
            step, t = int(file.get_attr(_GROUP, "step")), float(file.get_attr(_GROUP, "t"))
            stored = Domain(file.load_mesh(file.get_attr(_GROUP, "mesh")), model.geometry)
            whole = {
                name: stored.gather(file.load_function(stored.mesh, name))
                for name in ("u", "w", "strain", "p")
            }
    except (OSError, KeyError, RuntimeError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"--resume: {path} is damaged ({reason}).") from None
    if stored.geometry is not model.geometry:
        raise InputError(f"mesh: it is not the mesh of {path}.")
    rows, columns = np.transpose(symmetric_components(model.geometry.dimension))
    whole["strain"] = whole["strain"][:, rows, columns]
    parts = zip(("w", "strain", "p"), model.known.subfunctions, strict=True)
    solution = np.concatenate([whole[name][model.domain.ids(part)].ravel() for name, part in parts])
    displacement = whole["u"][model.domain.ids(model.displacement)].ravel()
    return simulation._state(Frame(solution, displacement, t), step)
