"""Collects the columns of a run, with their derivatives and their integrals over time."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..adjoint.tangent_linear import Tangents
from ..case.summaries import Summary
from ..stepping.coarse_run import Row
from ..stepping.driver import Accepted
from ..stepping.plans import share_of_the_start
from ..stepping.protocol_driver import ProtocolDriver

Sample = dict[str, np.ndarray]  # each column's value, followed by its derivatives


class Histories:
    """Give it each state of a run. It keeps what the `summaries` need.

    Each value has `key_count` derivatives. Those are NaN, unless the `tangents` give them. They
    are taken at the times of the rows, which may move with a switch.
    """

    def __init__(
        self,
        driver: ProtocolDriver,
        summaries: Sequence[Summary],
        key_count: int,
        tangents: Tangents | None,
    ) -> None:
        self._driver, self._tangents = driver, tangents
        self._columns = list(dict.fromkeys(str(own.quantity) for own in summaries))
        self._unknown = [math.nan] * key_count
        integrated = [str(own.quantity) for own in summaries if own.when == "integral"]
        self._integrals = {column: np.zeros(1 + key_count) for column in integrated}
        self.times: list[float] = []
        self.stages: list[int] = []
        self._origin = np.zeros(key_count)  # the derivatives of the time at which the stage starts
        self._shifts: list[
            tuple[np.ndarray, np.ndarray]
        ] = []  # of that, and of each row's own time
        self._rows: list[tuple[Sample, Sample]] = []  # of the columns, and of their integrals

    def add(self, accepted: Accepted) -> None:
        shift = stretch = np.zeros(len(self._unknown))
        problem = self._driver.protocol.models[accepted.stage].problem
        if accepted.entry:
            self._origin = np.add(*self._shifts[-1])
            if self._tangents:
                self._tangents.enter(accepted.stage, *accepted.entry)
        for index, (step, level) in enumerate(accepted.steps, 1):
            is_last = index == len(accepted.steps)
            if self._tangents:
                self._tangents.follow(step, level)
            if not (is_last or (self._integrals and step and not step.is_trial)):
                continue
            sample = self._sample(
                accepted.measures if is_last else self._driver.measure(accepted.stage, level)
            )
            if step and self._tangents:
                shift, stretch = self._tangents.of_times(step)
            if step and problem.stage.takes_time:
                share = share_of_the_start(step, bool(problem.time.tolerance))
                self._integrate(sample, step.length, stretch, share)
            self._latest = sample
        self.times.append(accepted.t)
        self.stages.append(accepted.stage)
        self._shifts.append((self._origin, shift))
        self._rows.append((self._latest, self._integrals))

    def of(self, summary: Summary) -> np.ndarray:
        """Return a summary's column, or its integral so far, or its start, in each row."""
        rows = np.array(
            [row[summary.when == "integral"][str(summary.quantity)] for row in self._rows]
        )
        return np.broadcast_to(rows[0], rows.shape) if summary.when == "start" else rows

    def at_fixed_times(
        self, rows: np.ndarray, breaks: Callable[[], Sequence[float]], of_its_stage: bool
    ) -> np.ndarray:
        """Take out of the derivatives what comes from the motion of the rows' times.

        Those are the run's, unless a row's time counts from the start `of_its_stage`.
        """
        if not (shifts := np.array(self._shifts)[:, int(of_its_stage) :].sum(axis=1)).any():
            return rows
        times, values, rates = np.array(self.times), rows[:, 0], np.zeros(len(rows))
        ends = times.searchsorted(np.multiply(breaks(), 1 + 1e-10))
        # A column is smooth only between switches, and the row of a switch belongs before it.
        for part in np.split(np.arange(1, len(times)), ends - 1):
            part = part[times[part] > times[part - 1]]  # not those of a stage that takes no time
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
        # A stage that lacks a column adds nothing to its integral.
        means = {n: np.zeros_like(own) if np.isnan(own[0]) else own for n, own in means.items()}
        self._integrals = {
            name: self._integrals[name] + length * mean + mean[0] * np.append(0, stretch)
            for name, mean in means.items()
        }
