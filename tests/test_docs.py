"""The examples in the manual run, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.cli import main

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


def public(owner):
    """Each public function, class, method and property under a module or a class."""
    for name in getattr(owner, "__all__", dir(owner)):
        member = getattr(owner, name)
        if name[0] == "_" or (inspect.isclass(owner) and issubclass(owner, Exception)):
            continue
        if inspect.ismodule(member) or inspect.isclass(member):
            yield from ((f"{name}.{inner}", found) for inner, found in public(member))
        if callable(member) or isinstance(member, property):
            yield name, member


PUBLIC = {"coconut_lsm": coconut_lsm, **dict(public(coconut_lsm))}
# Handles share methods, and one run of each docstring is enough.
EXAMPLES = {m.__doc__: name for name, m in reversed(PUBLIC.items()) if ">>>" in (m.__doc__ or "")}


def test_every_public_function_and_method_has_an_example():
    assert {"open", "Index.search", "Snapshot.length", "summary.paa", "Hits.plot"} <= set(PUBLIC)
    lacking = [name for name, member in PUBLIC.items() if member.__doc__ not in EXAMPLES]
    assert [name for name in lacking if not inspect.isclass(PUBLIC[name])] == []


@pytest.mark.parametrize("name", sorted(EXAMPLES.values()))
def test_the_example_of_a_docstring_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"coconut_lsm": coconut_lsm, "np": np}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
