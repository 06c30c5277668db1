"""A simulation that writes its results as it goes, and can be resumed after a kill."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, SimulationError
from ..evolution import Evolution, Snapshot
from ..inputs.case import case_text
from ..inputs.problem import Problem
from ..model.domain import lay_out
from ..model.model import Model
from ..parallel import on_root, warn
from ..simulation import State
from . import folder, paraview, tables
from .checkpoint import load_checkpoint, save_checkpoint
from .identity import identity, require_same

_SHORTEST_PAUSE = 2.0  # seconds between checkpoints
_PAUSE_PER_COST = 30  # so that checkpoints take about 3% of a run


def run(
    problem: Problem,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    plots: bool = True,
    fields: bool = True,
    animate: bool = False,
    comm: Any = None,
    progress: Callable[[State], Any] | None = None,
) -> State:
    """Simulate, write the results into the folder `out`, and return the final state.

    If the simulation fails, the results so far are written before SimulationError is raised.
    """
    folder.check_flags(resume, overwrite, fields, animate)
    model = Model(lay_out(problem), comm)
    return run_model(model, Path(out), resume, overwrite, plots, fields, animate, progress)


def run_model(
    model: Model,
    out: Path,
    resume: bool,
    overwrite: bool,
    plots: bool,
    fields: bool,
    animate: bool,
    progress: Callable[[State], Any] | None,
) -> State:
    evolution = Evolution(model)
    writer = _Writer(evolution, out, fields)
    last = writer.open(resume, overwrite)
    try:
        for last in evolution.after(last):  # noqa: B020 (the last good state is needed below)
            writer.add(last)
            if progress:
                progress(State(model, last))
    except SimulationError as error:
        writer.close(last, "last_good.npz", plots, animate)
        reached = f"The results up to t = {last.frame.t:g} are in {out}."
        raise SimulationError(f"{error}\n{reached}") from None
    writer.close(last, "final.npz", plots, animate)
    return State(model, last)


class _Writer:
    """A step's row and fields are written before its checkpoint. Resuming drops any later ones."""

    def __init__(self, evolution: Evolution, out: Path, fields: bool) -> None:
        self._evolution, self._out, self._fields = evolution, out, fields
        self._model = model = evolution.model
        self._comm, self._time = model.comm, model.problem.time
        self._history, self._checkpoint = out / "history.csv", out / "checkpoint.h5"
        self._frames: list[tuple[int, float]] = []
        self._saved_step = 0
        cells = len(model.geometry.cells)
        self._schedule(cost=1e-5 * cells)

    def open(self, resume: bool, overwrite: bool) -> Snapshot:
        """The state to go on from."""
        out, model = self._out, self._model
        self._root(lambda: folder.claim(out, "run", resume or overwrite))
        now, snapshot = identity(model), None
        if resume and self._root(lambda: folder.earlier_results(out, "run")):
            self._root(lambda: self._check_resumable(now))
            if self._root(self._checkpoint.exists):
                snapshot = load_checkpoint(self._checkpoint, self._evolution)
            else:
                warn(self._comm, f"{out} holds no checkpoint yet; starting again from t = 0.")
        elif resume:
            warn(self._comm, f"There is nothing to resume in {out}; starting from t = 0.")
        if snapshot is None:
            snapshot = self._evolution.start()
            if not resume:
                self._root(lambda: folder.clear(out, "run"))
            self._describe(now)
            self._root(lambda: self._rewind(0))
            self.add(snapshot)
        else:
            self._saved_step = snapshot.step
            self._root(lambda: self._rewind(self._saved_step + 1))
            self._describe(now)  # an older release must not resume what this one writes
        resolved = case_text(model.problem, folder.versions())
        self._root(lambda: folder.write_text(out / "resolved.toml", resolved))
        return snapshot

    def add(self, snapshot: Snapshot) -> None:
        self._root(lambda: tables.append_row(self._history, snapshot.measures))
        if self._fields:
            arrays, derived = (
                State(self._model, snapshot).arrays(),
                self._evolution.derived(snapshot.frame),
            )
            self._root(lambda: self._write_fields(snapshot, arrays, derived))
        if snapshot.step == self._time.whole_steps or self._comm.bcast(
            time.monotonic() > self._due
        ):
            self._save(snapshot)

    def close(self, snapshot: Snapshot, name: str, plots: bool, animate: bool) -> None:
        self._save(snapshot)
        arrays = State(self._model, snapshot).arrays()
        derived = self._evolution.derived(snapshot.frame) if plots else {}

        def write() -> None:
            with folder.replacing(self._out / name) as partial:
                np.savez(partial, **arrays, t=snapshot.frame.t, format=folder.FORMAT)  # type: ignore[arg-type]
            if plots or animate:
                from . import charts, pictures  # Matplotlib takes a while to import
            if plots:
                pictures.tissue_figure(arrays, derived, snapshot.frame.t).savefig(
                    self._out / "tissue.png"
                )
                history = tables.read_history(self._history)
                charts.history_figure(history, self._model.layout.columns).savefig(
                    self._out / "history.png"
                )
            if animate and self._frames:
                pictures.animate(self._out, self._frames)

        self._root(write)

    def _describe(self, now: dict[str, Any]) -> None:
        path = self._out / "run.json"
        self._root(lambda: folder.write_json(path, {"identity": now}, folder.RESUME_FORMAT))

    def _save(self, snapshot: Snapshot) -> None:
        # Never after a shortened last step: a later time.end must find the unbroken run's grid.
        if self._saved_step < snapshot.step <= self._time.whole_steps:
            start = time.monotonic()
            self._root(lambda: folder.sync(self._history))
            save_checkpoint(self._checkpoint, self._model, snapshot)
            self._saved_step = snapshot.step
            self._schedule(cost=time.monotonic() - start)

    def _schedule(self, cost: float) -> None:
        self._due = time.monotonic() + max(_SHORTEST_PAUSE, _PAUSE_PER_COST * cost)

    def _check_resumable(self, now: dict[str, Any]) -> None:
        require_same(self._out / "run.json", now)
        if len(tables.whole_lines(self._history)) > 1:
            try:
                reached = tables.read_history(self._history)["t"][-1]
            except (ValueError, IndexError, KeyError):
                raise InputError(f"--resume: {self._history} is damaged.") from None
            finished = (self._out / "final.npz").exists() and reached >= self._time.step
            if finished and not self._checkpoint.exists():
                raise InputError(f"--resume: {self._checkpoint} is missing.")
            if reached > self._time.end * (1 + 1e-12):
                raise InputError(
                    f"time.end: the run in {self._out} has already reached t = {reached:g}."
                )

    def _rewind(self, rows: int) -> None:
        """Keep the first rows and their fields, and drop what described the old end."""
        if rows and len(tables.whole_lines(self._history)) <= rows:
            raise InputError(f"--resume: {self._history} ends before the checkpoint.")
        tables.keep_rows(self._history, rows or -1)
        paths = {paraview.step_path(self._out, step): step for step in range(rows)}
        kept = {self._out / "run.json", self._history, self._checkpoint, *paths}
        if rows > self._time.steps:  # nothing is left to compute, so the pictures still hold
            kept |= {*self._out.glob("*.png"), *self._out.glob("*.gif")}
        for path in set(folder.earlier_results(self._out, "run")) - kept:
            path.unlink()
        self._frames = [
            (step, self._time.at(step)) for path, step in paths.items() if path.exists()
        ]
        if self._fields and len(self._frames) < rows:
            warn(self._comm, "The ParaView series lacks the steps that were run with --no-fields.")
        if self._frames:
            paraview.write_series(self._out, self._frames)

    def _write_fields(
        self, snapshot: Snapshot, arrays: paraview.Arrays, derived: paraview.Arrays
    ) -> None:
        at_vertices: dict[str, np.ndarray] = {}
        in_cells = dict(derived)
        for name, field in self._model.spaces.fields.items():
            if field.is_result:
                (at_vertices if field.is_continuous else in_cells)[name] = arrays[name]
        path = paraview.step_path(self._out, snapshot.step)
        paraview.write_vtu(path, arrays["X"], arrays["cells"], at_vertices, in_cells)
        self._frames.append((snapshot.step, snapshot.frame.t))
        paraview.write_series(self._out, self._frames)

    def _root(self, work: Callable[[], Any]) -> Any:
        return on_root(self._comm, work)
