"""The files of a run, written as it goes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import WriteError
from ..inputs.case_file import case_text
from ..inputs.output_times import CLOSE
from ..parallel import on_root, warn
from ..plotting.labels import Labels
from ..simulation import State
from ..stepping.time_loop import Snapshot, TimeLoop
from ..storage import csv_tables, folder, paraview
from .checkpoint import save_checkpoint
from .field_output import FieldOutput
from .fingerprint import Fingerprint

_SHORTEST_PAUSE = 2.0  # seconds between checkpoints
_PAUSE_PER_COST = 30  # so that checkpoints take about 3% of a run


class Writer:
    """A step's row and fields are written before its checkpoint. Resuming drops any later ones.

    The run goes on without any file but the history; `close` tells which are missing.
    """

    def __init__(
        self,
        time_loop: TimeLoop,
        identity: Fingerprint,
        out: Path,
        fields: bool,
        plots: bool,
        animate: bool,
    ) -> None:
        self._time_loop, self._model, self._out = time_loop, time_loop.model, out
        self._identity, self._plots, self._animate = identity, plots, animate
        self._frames = FieldOutput(time_loop, out, series=fields) if fields or plots else None
        self._history, self._checkpoint = out / "history.csv", out / "checkpoint.h5"
        self._unsaved: Snapshot | None = None
        self._due = 0.0
        self._failures: dict[str, str] = {}

    def open(self, resumed: Snapshot | None) -> Snapshot:
        """The snapshot to go on from: the one that is resumed, or else the start."""
        snapshot, out, meshed = resumed or self._time_loop.start(), self._out, self._model.meshed
        described = {
            "identity": self._identity(),
            "kinds": Labels.of(meshed).kind_names(),
            "axisymmetric": meshed.geometry.is_axisymmetric,
        }
        resolved = case_text(self._model.problem, folder.versions())

        def prepare() -> None:
            if not resumed:
                folder.clear(out, "run")
            # Also when resuming: an older release must not go on from what this one writes.
            folder.write_json(out / "run.json", described, folder.RESUME_FORMAT)
            folder.write_text(out / "resolved.toml", resolved)
            with folder.replacing(out / "regions.npz") as partial:
                np.savez_compressed(partial, *meshed.regions.values())
            if resumed:
                self._rewind(resumed)

        self._root(prepare)
        if not resumed:
            self.add(snapshot)
        elif self._frames:
            self._frames.resume(resumed)
        return snapshot

    def add(self, snapshot: Snapshot) -> None:
        if not snapshot.restart and self._is_last(snapshot):
            self._save()  # while the script's inputs are still those that followed it
        self._root(lambda: csv_tables.append_row(self._history, snapshot.measures))
        with self._writing_frames() as frames:
            if frames:
                frames.add(snapshot)

    def save_if_due(self, snapshot: Snapshot) -> None:
        # An older one may have had other inputs than the present ones.
        self._unsaved = snapshot if snapshot.restart else None
        if self._model.comm.bcast(time.monotonic() > self._due):
            self._save()

    def close(self, snapshot: Snapshot, name: str) -> list[str]:
        """Write the last arrays under this name, and the pictures. Returns what has failed."""
        arrays, t = State(self._model, snapshot).arrays(), snapshot.level.t
        self._save()

        def write_arrays() -> None:
            with folder.replacing(self._out / name) as partial:
                np.savez(partial, **arrays, t=t, format=folder.FORMAT)  # type: ignore[arg-type]

        with self._dispensable(name):
            self._root(write_arrays)
        with self._writing_frames() as frames:
            if frames:
                frames.close(snapshot)
        if (self._plots or self._animate) and name not in self._failures:
            with self._dispensable("pictures"):
                self._root(self._draw)
        return list(self._failures.values())

    @contextmanager
    def _dispensable(self, part: str) -> Iterator[None]:
        try:
            yield
        except WriteError as error:
            if part not in self._failures:
                warn(self._model.comm, f"{error} The run goes on without it.")
            self._failures[part] = str(error)

    @contextmanager
    def _writing_frames(self) -> Iterator[FieldOutput | None]:
        """After one failure no more are tried, to leave room for the results."""
        with self._dispensable("frames"):
            yield None if "frames" in self._failures else self._frames

    def _save(self) -> None:
        start, snapshot, self._unsaved = time.monotonic(), self._unsaved, None
        if not (snapshot and snapshot.restart):
            return
        with self._writing_frames() as frames:
            if frames:
                frames.keep_peak(snapshot)
        with self._dispensable("checkpoint"):
            self._root(lambda: folder.sync(self._history))
            identity = self._identity()
            save_checkpoint(
                self._checkpoint, self._model, snapshot.step, snapshot.restart, identity
            )
            self._failures.pop("checkpoint", None)
        now = time.monotonic()
        self._due = now + max(_SHORTEST_PAUSE, _PAUSE_PER_COST * (now - start))

    def _rewind(self, resumed: Snapshot) -> None:
        """Drop what came after the snapshot, and what described the old end."""
        out, rows = self._out, resumed.step + 1
        stale = [out / "last_good.npz"]
        if not self._is_last(resumed):
            stale += [out / n for n in ("final.npz", "tissue.png", "history.png", "animation.gif")]
        for kind in ("fields", "moments"):
            stale += [p for step, p in paraview.stored_steps(out, kind).items() if step >= rows]
        for path in stale:
            path.unlink(missing_ok=True)
        csv_tables.keep_rows(self._history, rows, list(resumed.measures))
        times = csv_tables.read_history(self._history)["t"]
        paraview.write_series(out, [(n, times[n]) for n in paraview.stored_steps(out, "fields")])

    def _is_last(self, snapshot: Snapshot) -> bool:
        return snapshot.level.t >= self._model.problem.time.end * (1 - CLOSE)

    def _draw(self) -> None:
        from ..plotting import run_figures
        from ..plotting.stored_run import StoredRun

        run = StoredRun(self._out)
        if self._plots:
            run_figures.draw_run(run, self._out)
        if self._animate and run.series:
            run_figures.animate(run, self._out)

    def _root(self, work: Callable[[], Any]) -> Any:
        return on_root(self._model.comm, work)
