"""Where the experiments put their figures, and how the figures look."""

import argparse
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from mvpe_fd.cli import console
from mvpe_fd.cli.console import is_first_rank

matplotlib.rcParams.update(
    {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 11, "grid.alpha": 0.3}
)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def say(text: str = "") -> None:
    console.say(text)


def save(figure: Figure, out: Path, name: str) -> None:
    """As PNG to look at and as PDF to print."""
    if is_first_rank():
        out.mkdir(parents=True, exist_ok=True)
        for suffix in ("png", "pdf"):
            figure.savefig(out / f"{name}.{suffix}", dpi=150 if suffix == "png" else 300)
        say(f"Drew {out / name}.png and .pdf")


def launch(main: Callable[[Path], Any], summary: str | None) -> None:
    """Run an experiment's `main(out)` from the command line."""
    parser = argparse.ArgumentParser(description=summary)
    default = Path("results/experiments") / Path(sys.argv[0]).stem
    parser.add_argument("--out", type=Path, default=default, help=f"default: {default}")
    out = parser.parse_args().out
    from firedrake import PETSc

    PETSc.Options()["options_left"] = False  # PETSc takes --out for an option of its own
    # Several experiments let the pressure oscillate on purpose.
    logging.getLogger("mvpe_fd").addFilter(lambda record: "oscillat" not in record.getMessage())
    main(out)


def row(*cells: object) -> None:
    say("| " + " | ".join(map(str, cells)) + " |")


def table(*headings: str) -> None:
    """Start a Markdown table."""
    say()
    row(*headings)
    row(*["---"] * len(headings))
