"""`mvpe new`: start a case of one's own from a bundled one."""

import re
import shlex
import shutil
from argparse import Namespace
from pathlib import Path

from ..case.case_file import BUNDLED, bundled_cases
from ..data.text import read_text
from ..errors import InputError, unknown_name
from .console import is_first_rank, say


def main(options: Namespace) -> None:
    if options.name is None:
        for case in bundled_cases():
            say(f"{case:<17}{_description(case)}")
        say("\nCopy one with: mvpe new NAME --from CASE")
        return
    source = options.source
    if source is None:
        raise InputError(f"--from: name the case to copy: {', '.join(bundled_cases())}.")
    if source not in bundled_cases():
        raise unknown_name("--from", "bundled case", source, bundled_cases())
    target = Path(options.name.removesuffix(".toml") + ".toml")
    if not re.fullmatch(r'[^"\\]+', target.stem) or not target.stem.isprintable():
        raise InputError(f"{options.name!r}: a name must be printable, without quotes.")
    text = read_text(BUNDLED / f"{source}.toml")
    files = [path for path in BUNDLED.iterdir() if _belongs(path, source, text)]
    copies = {path: target.with_suffix(path.suffix) for path in sorted(files)}
    if not is_first_rank():
        return
    if taken := [str(copy) for copy in copies.values() if copy.exists()]:
        raise InputError(f"{', '.join(taken)}: already there. Choose another name.")

    target.parent.mkdir(parents=True, exist_ok=True)
    for original, copy in copies.items():
        shutil.copyfile(original, copy)
        text = text.replace(original.name, copy.name)
    target.write_text(text, encoding="utf-8")
    say(f"Wrote {', '.join(map(str, copies.values()))}")
    say(f"Run it with: mvpe run {shlex.quote(str(target))}")


def _belongs(path: Path, case: str, text: str) -> bool:
    """Whether a bundled file is the case's own, or one that its text names."""
    return path.stem == case or (path.suffix != ".toml" and path.name in text)


def _description(case: str) -> str:
    """Return the first sentence of the comment at the top of a bundled case."""
    comment = " ".join(re.findall(r"^# (.*)", read_text(BUNDLED / f"{case}.toml"), re.MULTILINE))
    return re.split(r"(?<=\.) |: ", comment)[0].rstrip(".")
