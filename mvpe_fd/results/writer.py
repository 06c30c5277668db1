"""The files of a run, written as it goes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import WriteError
from ..evolution import Evolution, Snapshot
from ..inputs.case import case_text
from ..parallel import on_root, warn
from ..simulation import State
from . import folder, paraview, tables
from .checkpoint import save_checkpoint
from .identity import Identity

_SHORTEST_PAUSE = 2.0  # seconds between checkpoints
_PAUSE_PER_COST = 30  # so that checkpoints take about 3% of a run


class Writer:
    """A step's row and fields are written before its checkpoint. Resuming drops any later ones.

    The run goes on without any file but the history; `close` tells which are missing.
    """

    def __init__(
        self, evolution: Evolution, out: Path, fields: bool, plots: bool, animate: bool
    ) -> None:
        self._evolution, self._model, self._out = evolution, evolution.model, out
        self._fields, self._plots, self._animate = fields, plots, animate
        self._time, self.identity = self._model.problem.time, Identity(self._model)
        self._history, self._checkpoint = out / "history.csv", out / "checkpoint.h5"
        self._frames: list[tuple[int, float]] = []
        self._saved_step, self._due = 0, 0.0
        self._failures: dict[str, str] = {}

    def open(self, resumed: Snapshot | None) -> Snapshot:
        """The snapshot to go on from: the one that is resumed, or else the start."""
        snapshot, out = resumed or self._evolution.start(), self._out
        described = {"identity": self.identity()}
        resolved = case_text(self._model.problem, folder.versions())

        def prepare() -> None:
            if resumed:
                self._rewind(resumed.step + 1)
            else:
                folder.clear(out, "run")
            # Also when resuming: an older release must not go on from what this one writes.
            folder.write_json(out / "run.json", described, folder.RESUME_FORMAT)
            folder.write_text(out / "resolved.toml", resolved)

        self._root(prepare)
        self._saved_step = snapshot.step
        if not resumed:
            self.add(snapshot)
        return snapshot

    def add(self, snapshot: Snapshot) -> None:
        self._root(lambda: tables.append_row(self._history, snapshot.measures))
        if self._fields and "fields" not in self._failures:
            arrays, derived = self._arrays(snapshot), self._evolution.derived(snapshot.frame)
            with self._dispensable("fields"):
                self._root(lambda: self._write_fields(snapshot, arrays, derived))

    def save_if_due(self, snapshot: Snapshot) -> None:
        is_due = self._model.comm.bcast(time.monotonic() > self._due)
        if is_due or snapshot.step == self._time.whole_steps:
            self._save(snapshot)

    def close(self, snapshot: Snapshot, name: str) -> list[str]:
        """Write the last arrays under this name, and the pictures. Returns what has failed."""
        arrays, t = self._arrays(snapshot), snapshot.frame.t
        self._save(snapshot)

        def write_arrays() -> None:
            with folder.replacing(self._out / name) as partial:
                np.savez(partial, **arrays, t=t, format=folder.FORMAT)  # type: ignore[arg-type]

        with self._dispensable(name):
            self._root(write_arrays)
        if self._plots or self._animate:
            derived = self._evolution.derived(snapshot.frame) if self._plots else {}
            with self._dispensable("pictures"):
                self._root(lambda: self._draw(arrays, derived, t))
        return list(self._failures.values())

    @contextmanager
    def _dispensable(self, part: str) -> Iterator[None]:
        try:
            yield
            self._failures.pop(part, None)
        except WriteError as error:
            if part not in self._failures:
                warn(self._model.comm, f"{error} The run goes on without it.")
            self._failures[part] = str(error)

    def _save(self, snapshot: Snapshot) -> None:
        # Never after a shortened last step: a later time.end must find the unbroken run's grid.
        if self._saved_step < snapshot.step <= self._time.whole_steps:
            start, self._saved_step = time.monotonic(), snapshot.step
            with self._dispensable("checkpoint"):
                self._root(lambda: folder.sync(self._history))
                save_checkpoint(self._checkpoint, self._model, snapshot, self.identity())
            now = time.monotonic()
            self._due = now + max(_SHORTEST_PAUSE, _PAUSE_PER_COST * (now - start))

    def _rewind(self, rows: int) -> None:
        """Keep the first rows and their fields, and drop what described the old end."""
        out = self._out
        tables.keep_rows(self._history, rows)
        paths = {paraview.step_path(out, step): step for step in range(rows)}
        kept = {out / "run.json", out / "resolved.toml", self._history, self._checkpoint, *paths}
        if rows > self._time.steps:  # nothing is left to compute, so the last files still hold
            kept |= {out / "final.npz", *out.glob("*.png"), *out.glob("*.gif")}
        for path in set(folder.earlier_results(out, "run")) - kept:
            path.unlink()
        self._frames = [
            (step, self._time.at(step)) for path, step in paths.items() if path.exists()
        ]
        if self._fields and len(self._frames) < rows:
            warn(self._model.comm, "The ParaView series lacks the steps that were run without it.")
        if self._frames:
            paraview.write_series(out, self._frames)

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

    def _draw(self, arrays: paraview.Arrays, derived: paraview.Arrays, t: float) -> None:
        from . import charts, pictures  # Matplotlib takes a while to import

        if self._plots:
            folder.write_figure(
                self._out / "tissue.png", pictures.tissue_figure(arrays, derived, t)
            )
            history, columns = tables.read_history(self._history), self._model.layout.columns
            folder.write_figure(self._out / "history.png", charts.history_figure(history, columns))
        if self._animate and self._frames:
            pictures.animate(self._out, self._frames)

    def _arrays(self, snapshot: Snapshot) -> dict[str, np.ndarray]:
        return State(self._model, snapshot).arrays()

    def _root(self, work: Callable[[], Any]) -> Any:
        return on_root(self._model.comm, work)
