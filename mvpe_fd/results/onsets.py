"""The files that tell of a run's instabilities: buckling.json, and the mode of each."""

import itertools
from pathlib import Path

from ..model.protocol import Protocol
from ..model.stability import Onset, Perturbation
from ..model.workspace import TimeLevel
from ..parallel import Rows, largest, on_root
from ..stepping.driver import Accepted
from . import folder
from .paraview import mode_path
from .vtu_writer import Grid


class OnsetOutput:
    """Keeps those files up to date. The modes are written only if the run `has_fields`."""

    def __init__(self, protocol: Protocol, out: Path, has_fields: bool) -> None:
        self._protocol, self._out, self._has_fields = protocol, out, has_fields
        self._listed: tuple[Onset, ...] | None = None
        self._latest: TimeLevel | None = None

    def add(self, accepted: Accepted) -> None:
        if self._protocol.problem.method.buckling == "ignore":
            return
        first = accepted.entry[1] if accepted.entry else self._latest
        levels = [first or accepted.level, *(level for _, level in accepted.steps)]
        self._latest = accepted.level
        for before, level in itertools.pairwise(levels if self._has_fields else ()):
            if level.stability.is_onset and (mode := level.stability.mode):
                path = mode_path(self._out, len(level.stability.onsets))
                self._write_mode(path, accepted.stage, before, mode)
        if (onsets := accepted.level.stability.onsets) != self._listed:
            on_root(self._protocol.comm, lambda: self._write_list(onsets))
            self._listed = onsets

    def _write_list(self, onsets: tuple[Onset, ...]) -> None:
        """It also deletes the modes of later onsets, which a resumed run may find there."""
        stages, entries = list(self._protocol.problem.stages), []
        for onset in onsets:
            stage = {"stage": stages[onset.stage]} if stages else {}
            sizes = {"margin": round(onset.margin, 3), "cells_per_wave": round(onset.cells, 1)}
            entries.append({"t": onset.t, **stage, **sizes})
        kept = {mode_path(self._out, number) for number in range(1, len(onsets) + 1)}
        for path in set(self._out.glob("modes/onset_*.vtu")) - kept:
            path.unlink()
        folder.write_json(self._out / "buckling.json", {"onsets": entries})

    def _write_mode(self, path: Path, stage: int, level: TimeLevel, mode: Perturbation) -> None:
        model = self._protocol.models[stage]
        ids, shape = model.spaces.plain_rows("u", mode.change)
        arrays = {"mode": Rows(ids, shape / (largest(model.comm, abs(shape)) or 1))}
        arrays["u"] = model.spaces.plain_rows("u", level.state)
        one_label = 0 * model.geometry.cells[:, 0]
        grid = Grid(model.geometry, model.comm, model.problem.output, one_label)
        grid.write(path, arrays, {})
