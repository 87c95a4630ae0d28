"""The examples in the manual run, and its links lead somewhere."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

from coconut_lsm.cli import main
from coconut_lsm.summary import _sax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def run_python(page):
    examples = blocks(page, "python")
    assert examples
    exec(compile("\n".join(examples), page, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", ["guide", "recipes", "files", "durability"])
def test_the_python_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python(f"docs/{page}.md")


def test_the_readme_leads_from_a_file_to_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python("README.md")
    for line in "".join(blocks("README.md", "sh")).splitlines():
        if line.startswith("coconut-lsm "):
            assert main(shlex.split(line)[1:]) == 0
    assert (tmp_path / "hits.png").read_bytes().startswith(b"\x89PNG")


def test_the_examples_in_docstrings_hold():
    result = doctest.testmod(_sax)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
