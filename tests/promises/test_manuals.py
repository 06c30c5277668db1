"""The examples of each released manual still run, once their upgrade steps are applied."""

import re

import pytest
from helpers import STORED
from manual import PAGES, SLOW, blocks_of, run_blocks

# The steps of docs/how-to/upgrading.md, for each page that needs any: the old text and the new.
UPGRADES = {
    "api": [
        (
            "[1e-4, 1e-3])\n>>> strong.tv < weak.tv",
            '[1e-4, 1e-3])["tv"].tolist()\n>>> strong < weak',
        ),
        ("mv.Time(step=0.1, end=0.25).steps", "math.ceil(0.25 / 0.1)"),
        (">>> math.ceil", ">>> import math\n>>> math.ceil"),
    ],
}
MERGED = ("embedded", "indentation", "spheroid", "tumour")  # slow pages that had these names


def released_examples():
    """Each page, and each of the API's examples, that today's manual does not have as it was."""
    today = {block for page in PAGES for block in blocks_of(page.read_text())}
    for path in sorted(STORED.glob("manual_*.md")):
        for page, text in re.findall(
            r"^<!-- (\S+) -->\n(.*?)(?=^<!--|\Z)", path.read_text(), re.M | re.S
        ):
            for old, new in UPGRADES.get(page, []):
                assert old in text
                text = text.replace(old, new)
            blocks = blocks_of(text)
            for example in [[block] for block in blocks] if page == "api" else [blocks]:
                if not today.issuperset(example):
                    yield pytest.param(example, page in (*SLOW, *MERGED), id=f"{path.stem}-{page}")


@pytest.mark.parametrize(("blocks", "only_check"), list(released_examples()))
def test_a_released_example(blocks, only_check, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    run_blocks(blocks, only_check)
