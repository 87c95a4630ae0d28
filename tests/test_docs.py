"""The examples in the manual run, its links lead somewhere, and it agrees with the code."""

import dataclasses
import inspect
import json
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.cli import main
from coconut_lsm.cluster.catalog import Catalog
from coconut_lsm.lsm.compaction import levels
from coconut_lsm.storage import log, manifest, run
from coconut_lsm.storage.settings import Settings
from tests.examples import (
    CLUSTER_PAGE,
    ROOT,
    SERVICE_PAGES,
    blocks_in,
    current_page,
    run_doctest,
    run_python_blocks,
)

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

PAGES = sorted(
    str(file.relative_to(ROOT))
    for file in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md")]
)
JOBS = {"README.md": 5, "docs/guide/earthquakes.md": 5, "docs/guide/heartbeats.md": 54}  # the hits
RUN_APART = (*JOBS, *SERVICE_PAGES, CLUSTER_PAGE)  # below, in tests/server and in tests/cluster


def blocks(page, language):
    return blocks_in(current_page(page), language)


def run_python(page):
    return run_python_blocks(current_page(page), page)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") and p not in RUN_APART])
def test_the_python_examples_of_a_page_run_in_order(page):
    run_python(page)


@pytest.mark.parametrize("page", JOBS)
def test_a_job_leads_from_a_file_to_its_hits_and_a_picture(page, capsys):
    run_python(page)
    lines = "".join(blocks(page, "sh")).splitlines()
    add, search = (shlex.split(line)[1:] for line in lines if line.startswith("coconut-lsm "))
    assert main(add) == 0
    capsys.readouterr()
    assert main([*search, "--format", "json"]) == 0
    assert len(json.loads(capsys.readouterr().out)) == JOBS[page]
    assert Path(search[search.index("--plot") + 1]).read_bytes().startswith(b"\x89PNG")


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
def test_the_example_of_a_docstring_holds(name):
    assert not run_doctest(PUBLIC[name].__doc__, name).failed


def test_the_python_reference_is_made_from_the_docstrings_as_they_are():
    script = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    current = script["PAGE"].read_text() == script["page"]()
    assert current, "run `python docs/make_reference.py`"


def prose(file):
    return re.sub(r"^```.*?^```", "", file.read_text(), flags=re.M | re.S)


def links(page):
    """The file and the heading that each link names, apart from those to other sites."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(ROOT / page))
    here = ROOT / page
    return [((here.parent / name).resolve() if name else here, mark) for name, mark in found]


def anchors(file):
    headings = re.findall(r"^#+ (.*)", prose(file), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    broken = [
        (f, mark) for f, mark in links(page) if not f.exists() or (mark and mark not in anchors(f))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    linked = {file for file, _ in links("README.md")}
    assert [page for page in PAGES if (ROOT / page).resolve() not in linked] == ["README.md"]


def test_the_pages_that_comments_name_exist():
    files = [f for f in ROOT.glob("coconut_lsm/**/*") if f.suffix in (".py", ".cpp", ".hpp")]
    named = {page for f in files for page in re.findall(r"docs/[\w/]+\.md", f.read_text())}
    assert named and named <= set(PAGES)


def test_each_noun_of_the_design_is_a_class_in_the_file_that_is_given():
    nouns = re.findall(
        r"^\|[^|]+\| \[`(.+?)`\]\S+ \| `(\w+)`", current_page("docs/design/README.md"), re.M
    )
    assert nouns
    for file, name in nouns:
        assert re.search(rf"^class {name}\b", current_page(f"coconut_lsm/{file}"), re.M), name


def test_the_design_computes_the_key_as_an_index_does():
    names, summarizer = run_python("docs/design/keys.md"), Settings("series", 256).summarizer(1)
    keys = summarizer.key.of(summarizer.of_series(names["walks"])["codes"])
    assert keys.astype(">u8").tobytes() == names["keys"].tobytes()


def test_the_design_states_the_constants_of_compaction():
    rows = re.findall(
        r"^\| `(\w+)` \| ([\d.]+) ?(\w*) \|", current_page("docs/design/compaction.md"), re.M
    )
    units = {"": 1, "MB": 2**20, "GB": 2**30}
    constants = {name: value for name, value in vars(levels).items() if re.match("[A-Z]{2}", name)}
    assert {name: float(value) * units[unit] for name, value, unit in rows} == constants


def test_the_formats_name_every_stored_key_and_column():
    entries = (manifest.Manifest, manifest.RunEntry, manifest.CatalogEntry, log.LogEntry)
    kinds = (*entries, log.Contents, run.Description, Settings, Catalog)
    keys = {field.name for kind in kinds for field in dataclasses.fields(kind)} - {"head"}
    with coconut_lsm.open("full", length=4, layout="full", normalize=False) as index:
        index.add(np.eye(4), labels="a")
    described = run.read_description(np.fromfile(next(Path("full").glob("*.run")), "u1"), "")
    named = set(re.findall(r"`(\w+)`", current_page("docs/design/formats.md")))
    assert {*keys, *described.columns, *run.DERIVED} - named == set()


def test_the_manual_explains_every_statistic():
    with coconut_lsm.open(None, length=4) as index:
        index.add(np.eye(4))
        index.flush()
        stats = index.stats()
    explained = set(re.findall(r"`(\w+)`", current_page("docs/operations/tuning.md")))
    assert {*stats, *stats["runs"][0], *stats["level_sizes"][0]} <= explained


@pytest.mark.parametrize("length", [4, "any"])
def test_the_manual_explains_every_statistic_of_recordings_and_their_hits(length):
    with coconut_lsm.open_recordings(None, length) as index:
        index.append("a", [1, 2, 4, 8, 3])
        stats, work = index.stats(), index.search([1, 2, 3, 4]).stats
    explained = set(re.findall(r"`(\w+)`", current_page("docs/operations/tuning.md")))
    assert set(stats) <= explained
    for text in (current_page("docs/guide/searching.md"), coconut_lsm.Hits.__doc__):
        assert set(work) <= set(re.findall(r"`(\w+)`", text))
