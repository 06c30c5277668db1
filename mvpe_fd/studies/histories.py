"""Collects the columns of a run, with their derivatives and their integrals over time."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..adjoint.tangent_linear import Tangents
from ..case.summaries import Summary
from ..model.workspace import TimeLevel
from ..stepping.coarse_run import Row
from ..stepping.driver import Accepted, Driver
from ..stepping.plans import share_of_the_start

Sample = dict[str, np.ndarray]  # each column's value, followed by its derivatives


class Histories:
    """Give it each state of a run. It keeps what the `summaries` need.

    Each value has `key_count` derivatives. Those are NaN, unless the `tangents` give them. They
    are taken at the times of the rows, which may move with a switch.
    """

    def __init__(
        self,
        driver: Driver,
        summaries: Sequence[Summary],
        key_count: int,
        tangents: Tangents | None,
    ) -> None:
        self._measure: Callable[[TimeLevel], Row] = driver.measure
        self._is_adaptive, self._tangents = bool(driver.model.problem.time.tolerance), tangents
        self._columns = list(dict.fromkeys(str(own.quantity) for own in summaries))
        self._unknown = [math.nan] * key_count
        integrated = [str(own.quantity) for own in summaries if own.when == "integral"]
        self._integrals = {column: np.zeros(1 + key_count) for column in integrated}
        self.times: list[float] = []
        self._shifts: list[np.ndarray] = []  # the derivatives of each row's time
        self._rows: list[tuple[Sample, Sample]] = []  # of the columns, and of their integrals

    def add(self, accepted: Accepted) -> None:
        shift = stretch = np.zeros(len(self._unknown))
        for index, (step, level) in enumerate(accepted.steps, 1):
            is_last = index == len(accepted.steps)
            if self._tangents:
                self._tangents.follow(step, level)
            if not (is_last or (self._integrals and step and not step.is_trial)):
                continue
            sample = self._sample(accepted.measures if is_last else self._measure(level))
            if step and self._tangents:
                shift, stretch = self._tangents.of_times(step)
            if step:
                self._integrate(
                    sample, step.length, stretch, share_of_the_start(step, self._is_adaptive)
                )
            self._latest = sample
        self.times.append(accepted.level.t)
        self._shifts.append(shift)
        self._rows.append((self._latest, self._integrals))

    def of(self, summary: Summary) -> np.ndarray:
        """Return a summary's column, or its integral so far, or its start, in each row."""
        rows = np.array(
            [row[summary.when == "integral"][str(summary.quantity)] for row in self._rows]
        )
        return np.broadcast_to(rows[0], rows.shape) if summary.when == "start" else rows

    def at_fixed_times(
        self, rows: np.ndarray, switches: Callable[[], Sequence[float]]
    ) -> np.ndarray:
        """Take out of the derivatives what comes from the motion of the rows' times."""
        if not (shifts := np.array(self._shifts)).any():
            return rows
        times, values, rates = np.array(self.times), rows[:, 0], np.zeros(len(rows))
        ends = times.searchsorted(np.multiply(switches(), 1 + 1e-10))
        # A column is smooth only between switches, and the row of a switch belongs before it.
        for part in np.split(np.arange(1, len(times)), ends - 1):
            if len(part) == 1:
                rates[part] = (values[part] - values[part - 1]) / (times[part] - times[part - 1])
            elif len(part):
                rates[part] = np.gradient(
                    values[part], times[part], edge_order=2 if len(part) > 2 else 1
                )
        return rows - np.pad(rates[:, None] * shifts, ((0, 0), (1, 0)))

    def _sample(self, row: Row) -> Sample:
        slopes: Mapping = self._tangents.of_quantities() if self._tangents else {}
        return {n: np.array([row[n], *slopes.get(n, self._unknown)]) for n in self._columns}

    def _integrate(self, sample: Sample, length: float, stretch: np.ndarray, share: float) -> None:
        """Add a step. `stretch` has the derivatives of its length, and `share` weighs its start."""
        means = {
            name: sample[name] + (share * (self._latest[name] - sample[name]) if share else 0)
            for name in self._integrals
        }
        self._integrals = {
            name: self._integrals[name] + length * mean + mean[0] * np.append(0, stretch)
            for name, mean in means.items()
        }
