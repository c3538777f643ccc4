"""The manual's examples run, and its links lead somewhere."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

import knt_dask as knt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("deploy/**/*.md"))]
EXAMPLE = re.compile(r"^(<!-- not run: [^\n]*-->\n)?```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
MODULES = [path for path in sorted(ROOT.glob("knt_dask/**/*.py")) if ">>> " in path.read_text(encoding="utf-8")]


def name_of(path):
    return str(path.relative_to(ROOT))


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(text_of(page))], ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for not_run, source in EXAMPLE.findall(text_of(page)):
        code = compile(source, name_of(page), "exec")
        if not not_run:
            exec(code, namespace)


@pytest.mark.parametrize("path", MODULES, ids=name_of)
def test_docstring_examples_hold(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"))
    assert doctest.testmod(module).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in text_of(PAGES[0])] == []


def test_the_reference_has_every_public_name():
    reference = text_of(ROOT / "docs/api.md")
    assert [name for name in knt.__all__ if f"knt.{name}" not in reference] == []
