"""Hunts for silent faults in random problems, and prints each as a minimal case file.

Each round draws a layout, whose forms are then compiled, and tries every property on it.
"""

import argparse
import random
import textwrap
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import hypothesis
from hypothesis import strategies
from verification import properties
from verification.random_problems import Draft, Layout

from mvpe_fd.case.case_file import case_text
from mvpe_fd.compiling import collect_garbage_rarely

SHAPES = ["bar"] * 6 + ["plane", "plane", "ring", "ring", "block"]  # a bar compiles soonest


def search(
    holds: properties.Property, layout: Layout, seed: int, seconds: float, counts: Counter
) -> str:
    """Try a property for about so long. Return the report of its plainest failure, if any."""
    deadline, reports = time.monotonic() + seconds, {}

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=40,
        deadline=None,
        database=None,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
        phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
    )
    @hypothesis.given(strategies.data())
    def test(data: strategies.DataObject) -> None:
        def choose(options: Sequence[Any]) -> Any:
            return data.draw(strategies.sampled_from(options))

        draft = Draft.drawn(layout, choose)
        if not reports and draft == Draft.drawn(layout, lambda options: options[0]):
            return  # Hypothesis starts with the plainest, which the tests cover
        if time.monotonic() > deadline + (2 * seconds if reports else 0):
            raise _TimeIsUp
        try:
            counts["passed" if properties.check(holds, draft, choose) else "refused"] += 1
        except Exception as error:
            why = error if isinstance(error, AssertionError) else traceback.format_exc()
            heading = textwrap.indent(f"{holds.__name__}: {why}\n{draft}\n", "# ")
            reports["last"] = heading + _case(draft)
            raise

    try:
        test()
    except (_TimeIsUp, Exception):
        if not reports and time.monotonic() <= deadline:
            raise
    return reports.get("last", "")


class _TimeIsUp(BaseException):
    """Hypothesis lets this pass, where it would take an Exception for a failure."""


def _case(draft: Draft) -> str:
    problem = draft.problem()
    used = problem.definitions.parse("course").tables
    return case_text(
        problem.replace({f"tables.{n}": None for n in problem.curves.keys() - used}), {}
    )


def main(minutes: float, seed: int, shapes: Sequence[str], only: Sequence[str] | None) -> Counter:
    counts: Counter = Counter()
    end, choose = time.monotonic() + 60 * minutes, random.Random(seed).choice
    while time.monotonic() < end:
        layout = Layout.drawn(choose, shapes)
        print(f"# {layout}", flush=True)
        counts["layouts"] += 1
        costly = [choose(properties.OTHERS), choose(properties.OTHERS)]
        costly += [properties.two_ranks_change_nothing] * (choose(range(5)) == 0)
        chosen = [getattr(properties, name) for name in only or []]
        for holds in chosen or dict.fromkeys([*properties.QUICK, *costly]):
            seconds = min(10.0, end - time.monotonic())
            if report := search(holds, layout, choose(range(2**32)), seconds, counts):
                counts["failed"] += 1
                print(report, flush=True)
    print(
        "# "
        + ", ".join(f"{counts[name]} {name}" for name in ("layouts", "passed", "refused", "failed"))
    )
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shapes", nargs="+", choices=sorted(set(SHAPES)), default=SHAPES)
    names = [holds.__name__ for holds in properties.QUICK + properties.OTHERS]
    parser.add_argument("--only", nargs="+", choices=names, metavar="PROPERTY")
    collect_garbage_rarely()
    warnings.filterwarnings("ignore", "The recursion limit")  # Firedrake raises it as it compiles
    raise SystemExit(main(**vars(parser.parse_args()))["failed"] > 0)
