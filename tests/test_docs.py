"""The code in the README and the manual runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
from manual import run_page

import odebound as ob

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_the_code_runs(page, tmp_path, monkeypatch):
    run_page(page, ROOT / "cases", tmp_path, monkeypatch)


@each_page
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in ob.__all__ if f"`{name}`" not in reference] == []
