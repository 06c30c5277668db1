"""The commands and their flags."""

import argparse
import re
from pathlib import Path
from typing import Any

from .. import __version__
from ..results import RESUMABLE, SUFFIXES
from .console import notice

_RESULTS = "history columns at the end, their peak., integral. or ratio., or formulas of these"


class _Once(argparse.Action):
    """A flag that takes one value. If it is repeated the last counts, and the user is told."""

    def __call__(self, _parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        seen = vars(options).setdefault("seen", {})
        if seen.setdefault(self.dest, value) != value:
            notice(f"{flag} is given more than once; only the last, {value}, counts.")
        setattr(options, self.dest, value)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mvpe",
        description="Simulate tissue that is elastic, viscous, fluid-filled and growing.",
        epilog="Start with: mvpe run paper. Exit status: 0 done, 1 failed simulation, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"mvpe_fd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.register("action", None, _Once)
        sub.set_defaults(resume=False)
        # argparse would take -1e-3 for a flag.
        sub._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
        sub.add_argument(
            "case",
            metavar="CASE",
            help="a case file, or a bundled case such as paper; mvpe new lists them",
        )
        sub.add_argument("--out", type=Path, metavar="DIR", help="default: results/<case>")
        sub.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE",
            help="change a dotted key, as in material.kappa=1e-4; repeatable",
        )  # fmt: skip
        sub.add_argument(
            "--extension", action="append", default=[], type=Path, metavar="FILE",
            help="a Python file with laws or boundary conditions of your own; repeatable",
        )  # fmt: skip
        sub.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
        if name != "check":
            sub.add_argument(
                "--no-plots", dest="plots", action="store_false", help="draw no pictures"
            )
        if name in RESUMABLE:
            sub.add_argument("--resume", action="store_true", help="go on with the work in DIR")
        return sub

    run = command("run", "simulate a case")
    run.add_argument(
        "--no-fields", dest="fields", action="store_false", help="write no ParaView series"
    )
    run.add_argument("--animate", action="store_true", help="also write animation.gif")

    sweep = command("sweep", "final results and their slopes, over the values of some keys")
    sweep.add_argument(
        "--over",
        nargs="+",
        action="append",
        required=True,
        metavar=("KEY", "VALUE"),
        help="a key and its values; repeat it for a grid",
    )

    sweep.add_argument(
        "--of",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"{_RESULTS}; default: tv",
    )

    keys = {"nargs": "+", "action": "extend", "default": [], "metavar": "KEY"}
    gradient = command("sensitivity", "the gradient of a result, from one adjoint run")
    gradient.add_argument(
        "--of",
        nargs="+",
        required=True,
        metavar="NAME",
        help=f"one of the {_RESULTS}; several with --over-time",
    )
    gradient.add_argument(
        "--over-time", action="store_true", help="give the derivatives as curves in time"
    )
    gradient.add_argument("--wrt", help="the keys to differentiate by", **keys)  # type: ignore[arg-type]
    gradient.add_argument("--map", help="coefficients to map cell by cell, such as kappa", **keys)  # type: ignore[arg-type]
    gradient.add_argument("--verify", action="store_true", help="run a Taylor test for each key")
    gradient.add_argument("--snapshots", type=int, metavar="N", help="store at most N states")

    fit = command("fit", "the values of some keys that fit measurements best")
    fit.add_argument(
        "--data",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="t and history columns, in place of the case's [data]; repeatable",
    )
    optimise = command("optimise", "the values of some keys that make a result least or largest")
    goal = optimise.add_mutually_exclusive_group(required=True)
    goal.add_argument("--minimise", "--minimize", metavar="NAME", help=f"one of the {_RESULTS}")
    goal.add_argument("--maximise", "--maximize", metavar="NAME", help="likewise")
    optimise.add_argument(
        "--subject-to", nargs="+", action="extend", default=[], metavar="TEXT",
        help='a constraint, as in "peak.volume <= 2"; repeatable',
    )  # fmt: skip
    for search in (fit, optimise):
        search.add_argument("--for", dest="keys", required=True, help="the keys to vary", **keys)  # type: ignore[arg-type]
        search.add_argument(
            "--bounds", nargs=3, action="append", default=[], metavar=("KEY", "LOW", "HIGH"),
            help="keep a key within bounds; repeatable",
        )  # fmt: skip
        search.add_argument("--max-runs", type=int, default=200, metavar="N", help="default: 200")

    results: dict[str, Any] = {
        "nargs": "+",
        "action": "extend",
        "required": True,
        "metavar": "NAME",
    }
    results["help"] = _RESULTS
    converge = command("converge", "the errors of the mesh and of the steps, from finer runs")
    converge.add_argument("--of", **results)

    spread = command("uncertainty", "how results vary with the keys under [uncertain]")
    spread.add_argument("--of", **results)
    spread.add_argument("--runs", type=int, default=64, metavar="N", help="default: 64")
    spread.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    spread.add_argument(
        "--from-fit", type=Path, metavar="DIR", help="take the values and covariance of this fit"
    )

    check = command("check", "find errors in a case, and list its groups")
    check.add_argument(
        "--plot", action="store_true", help="draw the mesh and the material's curves into DIR"
    )

    summary = "copy a bundled case with its files, or list the cases"
    new = commands.add_parser("new", help=summary, description=summary, allow_abbrev=False)
    new.register("action", None, _Once)
    new.add_argument("name", nargs="?", metavar="NAME", help="of the new case file")
    new.add_argument("--from", dest="source", metavar="CASE", help="the bundled case to copy")

    summary = "draw the results of a run again"
    plot = commands.add_parser("plot", help=summary, description=summary, allow_abbrev=False)
    plot.register("action", None, _Once)
    plot.add_argument("folder", type=Path, metavar="DIR", help="the folder of a run")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    plot.add_argument(
        "--fields", metavar="NAME", help="such as p, stress_xy, or NAME=LABEL", **several
    )
    plot.add_argument("--columns", metavar="NAME", help="of history.csv; or NAME=LABEL", **several)
    plot.add_argument("--x", metavar="COLUMN", default="t", help="draw the history against this")
    plot.add_argument(
        "--limits",
        nargs=3,
        action="append",
        default=[],
        metavar=("FIELD", "LOW", "HIGH"),
        help="the range of a field's scale; may be repeated",
    )
    plot.add_argument(
        "--window", metavar="END", type=float, help="XMIN XMAX [YMIN YMAX [ZMIN ZMAX]]", **several
    )
    plot.add_argument("--region", metavar="NAME", help="draw only this region")
    plot.add_argument(
        "--no-smooth", dest="smooth", action="store_false", help="draw each cell's own stress"
    )
    plot.add_argument("--times", metavar="T", type=float, help="the moments to show", **several)
    plot.add_argument("--format", choices=SUFFIXES, default="png")
    plot.add_argument("--out", type=Path, metavar="DIR", help="default: the run's folder")
    plot.add_argument("--overwrite", action="store_true", help="replace other pictures in DIR")
    return parser
