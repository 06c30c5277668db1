"""Runs the manual's snippets. MkDocs checks its links, but not the README's."""

import re

import pytest
from helpers import ROOT
from manual import PAGES, SLOW, blocks_of, run_blocks

from mvpe_fd.case.case_file import bundled_cases

# test_examples.py runs the API's page, and the tutorials run the gallery's commands.
WITH_SNIPPETS = [page for page in PAGES if page.stem not in ("api", "gallery")]


@pytest.mark.parametrize("page", WITH_SNIPPETS, ids=lambda page: page.stem)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    run_blocks(blocks_of(page.read_text()), only_check=page.stem in SLOW)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if p.stem in SLOW], ids=lambda page: page.stem)
def test_slow_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(blocks_of(page.read_text()))


def test_the_gallery_has_each_bundled_case():
    text = (ROOT / "docs/gallery.md").read_text()
    assert sorted(re.findall(r"mvpe (?:run|fit) (\w+)", text)) == sorted(bundled_cases())


def test_the_links_of_the_readme():
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[0].read_text()):
        assert (ROOT / target).exists(), target
        assert (
            not anchor or f"# {anchor.replace('-', ' ')}\n" in (ROOT / target).read_text().lower()
        )


def test_the_tests_that_the_manual_names_exist():
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    names = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", page.read_text())}
    assert names and all(f"def {name}(" in sources for name in names)
