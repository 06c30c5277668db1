"""The files of a run, written as it goes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from ..case.case_file import case_text
from ..errors import WriteError
from ..mesh.geometry import labels_of
from ..model.protocol import Protocol
from ..parallel import on_root, warn
from ..simulation import State, Tables
from ..stepping.driver import Accepted
from . import csv_tables, folder, paraview
from .checkpoint import save_checkpoint
from .field_output import FieldOutput
from .fingerprint import Fingerprint
from .onsets import OnsetOutput
from .round_off import scales_of
from .tool_surfaces import ToolSurfaces

_SHORTEST_PAUSE = 2.0  # seconds between checkpoints
_PAUSE_PER_COST = 30  # so that checkpoints take about 3% of a run


class RunWriter:
    """The writer of a run's history, fields, checkpoints and pictures.

    A step's row and fields are written before its checkpoint, and resuming drops any later ones.
    Only a failure to write the history stops the run; `close` reports the other failures.
    """

    def __init__(
        self,
        protocol: Protocol,
        identity: Fingerprint,
        out: Path,
        fields: bool,
        plots: bool,
        animate: bool,
    ) -> None:
        self._protocol, self._out = protocol, out
        self._identity, self._plots, self._animate = identity, plots, animate
        self._comm = protocol.comm
        self._frames = FieldOutput(protocol, out, series=fields) if fields or plots else None
        self._onsets = OnsetOutput(protocol, out, fields or plots)
        self._history, self._checkpoint = out / "history.csv", out / "checkpoint.h5"
        self._unsaved: Accepted | None = None
        self._due, self._oscillations = 0.0, set[str]()
        self._failures: dict[str, str] = {}

    def open(self, accepted: Accepted, is_resumed: bool) -> None:
        """Prepare the folder for a run that starts, or resumes, at a state."""
        out, meshed = self._out, self._protocol.meshed
        described = {
            "identity": self._identity(),
            "kinds": {name: c.kind.label for name, c in meshed.columns.items() if c.kind},
            "scales": scales_of(self._protocol),
            "axisymmetric": meshed.geometry.is_axisymmetric,
        }
        if (tools := ToolSurfaces.of(meshed)).outlines:
            described["tools"] = tools.as_data()
        resolved = case_text(meshed.problem, folder.versions())

        def prepare() -> None:
            if not is_resumed:
                folder.clear(out, "run")
            # Also when resuming: an older release must not go on from what this one writes.
            folder.write_json(out / "run.json", described, folder.RESUME_FORMAT)
            folder.write_text(out / "resolved.toml", resolved)
            with folder.replacing(out / "regions.npz") as path:
                labels = labels_of(meshed.parts, len(meshed.geometry.cells))
                np.savez_compressed(path, *meshed.regions.values(), labels=labels)
            if is_resumed:
                self._rewind(accepted)

        on_root(self._comm, prepare)
        if not is_resumed:
            self.add(accepted)
            return
        self._add_onsets(accepted)
        if self._frames:
            self._frames.resume(accepted)
            if missing := on_root(self._comm, self._missing_frames):
                warn(self._comm, missing)

    def add(self, accepted: Accepted) -> None:
        if not accepted.restart and self._is_last(accepted):
            self._save()  # the previous step, before a script changes the inputs again
        own = self._protocol.models[accepted.stage].meshed.columns
        row = {name: value if name in own else None for name, value in accepted.measures.items()}
        on_root(self._comm, lambda: csv_tables.append_row(self._history, row))
        self._write_frames(FieldOutput.add, accepted)
        self._add_onsets(accepted)

    def add_oscillations(self, tables: Tables) -> None:
        for name in (name for name in tables if name not in self._oscillations):
            on_root(
                self._comm, partial(csv_tables.write_oscillation, self._out, name, tables[name])
            )
        self._oscillations.update(tables)

    def save_if_due(self, accepted: Accepted) -> None:
        # Only the latest state may be saved: a script may have changed the inputs since others.
        self._unsaved = accepted if accepted.restart else None
        if self._comm.bcast(time.monotonic() > self._due):
            self._save()

    def close(self, accepted: Accepted, name: str) -> list[str]:
        """Write the last arrays under this name, and the pictures. Return all failures."""
        arrays, t = State(self._protocol.models[accepted.stage], accepted).arrays(), accepted.t
        self._save()

        def write_arrays() -> None:
            with folder.replacing(self._out / name) as path:
                np.savez(path, **arrays, t=t, format=folder.FORMAT)  # type: ignore[arg-type]

        with self._tolerating_failure(name):
            on_root(self._comm, write_arrays)
        self._write_frames(FieldOutput.close, accepted)
        # The index may lack a frame that was written, or have several at one time.
        if "frames" in self._failures or self._protocol.problem.stages:
            with self._tolerating_failure("frames"):
                on_root(self._comm, lambda: paraview.index_stored_frames(self._out, self._times()))
        if "frames" in self._failures:
            self._failures["frames"] += f" {on_root(self._comm, self._missing_frames)}".rstrip()
        if (self._plots or self._animate) and name not in self._failures:
            with self._tolerating_failure("pictures"):
                on_root(self._comm, self._draw)
        return list(self._failures.values())

    @contextmanager
    def _tolerating_failure(self, part: str) -> Iterator[None]:
        """Record a failure to write this part of the output and warn of it, but do not raise."""
        try:
            yield
        except WriteError as error:
            if part not in self._failures:
                warn(self._comm, f"{error} The run goes on without it.")
            self._failures[part] = str(error)

    def _add_onsets(self, accepted: Accepted) -> None:
        with self._tolerating_failure("onsets"):
            self._onsets.add(accepted)

    def _write_frames(self, method: Callable[..., None], accepted: Accepted) -> None:
        if self._frames:
            with self._tolerating_failure("frames"):
                method(self._frames, accepted)

    def _missing_frames(self) -> str:
        return self._frames.missing_frames(self._times()) if self._frames else ""

    def _times(self) -> list[float]:
        return csv_tables.read_history(self._history)["t"]

    def _save(self) -> None:
        accepted, self._unsaved = self._unsaved, None
        if not (accepted and accepted.restart):
            return
        start = time.monotonic()
        self._write_frames(FieldOutput.keep_peak, accepted)
        with self._tolerating_failure("checkpoint"):
            on_root(self._comm, lambda: folder.sync(self._history))
            step, restart = accepted.number, accepted.restart
            model = self._protocol.models[accepted.stage]
            save_checkpoint(self._checkpoint, model, step, restart, self._identity())
            self._failures.pop("checkpoint", None)
        now = time.monotonic()
        self._due = now + max(_SHORTEST_PAUSE, _PAUSE_PER_COST * (now - start))

    def _rewind(self, resumed: Accepted) -> None:
        """Delete the output of later steps than `resumed`, and the files of the old end time."""
        out, rows = self._out, resumed.number + 1
        stale = [out / "last_good.npz"]
        if not self._is_last(resumed):
            stale += [out / name for name in ("final.npz", *folder.PICTURES_OF_A_RUN)]
        later = list(self._protocol.problem.stages)[resumed.stage + 1 :]
        stale += [out / f"oscillation.{name}.csv" for name in later]
        for kind in ("fields", "moments", "tools"):
            stale += [p for step, p in paraview.stored_steps(out, kind).items() if step >= rows]
        for path in stale:
            path.unlink(missing_ok=True)
        csv_tables.keep_rows(self._history, rows, list(resumed.measures))
        paraview.index_stored_frames(out, self._times())

    def _is_last(self, accepted: Accepted) -> bool:
        stage = self._protocol.models[accepted.stage].problem.stage
        return accepted.ends_its_stage and stage.is_last

    def _draw(self) -> None:
        from .plotting import run_figures
        from .plotting.stored_run import StoredRun

        run = StoredRun(self._out)
        if self._plots:
            run_figures.draw_run(run, self._out)
        if self._animate and run.series:
            run_figures.animate(run, self._out)
