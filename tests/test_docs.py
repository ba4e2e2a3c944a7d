"""Every Python block of the README and the docs runs, in one namespace per page."""

import re
from pathlib import Path

import jax
import pytest

import jaxcut as jc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, before = {"__name__": "__docs__"}, jax.enable_x64.value
    try:
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for file, name in re.findall(r"`(test_\w+\.py)::(\w+)`", text):
        assert f"def {name}(" in (ROOT / "tests" / file).read_text("utf-8"), name


@pytest.mark.quick
@pytest.mark.parametrize("name", jc.__all__)
def test_every_public_name_has_an_example(name):
    """The examples run as doctests."""
    found = getattr(jc, name)
    members = [getattr(found, member) for member in getattr(found, "__all__", [])] or [found]
    assert all(">>>" in (member.__doc__ or "") for member in members)
