import contextlib
import os
import re
import shlex
import subprocess
import sys

import pytest

import coconut_lsm
from coconut_lsm.server import limits
from tests.examples import (
    SERVICE_PAGES,
    current_page,
    doctest_of_0_2,
    fenced_blocks,
    page_of_0_2,
    run_doctest,
)
from tests.server.service import ROOT, Service

ROUTES_PAGE = "docs/reference/routes.md"
PAGES = [
    *((current_page, page) for page in (ROUTES_PAGE, *SERVICE_PAGES)),
    *((page_of_0_2, page) for page in SERVICE_PAGES),
]
SECRET = "made-up-for-this-test"


def assert_shown(printed, shown):
    """In the manual, ... stands for what varies."""
    assert re.fullmatch(".+".join(map(re.escape, shown.split("..."))), printed), (printed, shown)


@pytest.mark.parametrize(("read_page", "page"), PAGES)
def test_the_examples_print_what_the_manual_shows(read_page, page, tmp_path, monkeypatch, capsys):
    """An `sh` block starts a service, and the blocks after it call that."""
    text = read_page(page)
    search_path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    env = {"PATH": search_path, "PYTHONPATH": str(ROOT), "SECRET": SECRET, "CURL_HOME": "."}
    monkeypatch.chdir(tmp_path)
    called, names, before = 0, {}, None
    with contextlib.ExitStack() as running:
        for kind, block in fenced_blocks(text):
            if kind == "sh":
                running.close()
                words = shlex.split(block.partition("coconut-lsm ")[2])
                token = SECRET if block.startswith("COCONUT_TOKEN=$SECRET") else ""
                here = f"import os; os.chdir({str(tmp_path)!r})"
                service = Service(tmp_path / words[1], token=token, prelude=here, words=words)
                running.enter_context(service)
            block = block.replace("localhost:8000", f"127.0.0.1:{service.port}")
            if kind == "python":
                exec(block, names)
            elif kind == "text" and before == "python":
                assert_shown(capsys.readouterr().out, block)
            elif kind == "console":
                for run, shown in re.findall(r"^\$ (.*\n(?: .*\n)*)((?:[^$].*\n)*)", block, re.M):
                    assert_shown(
                        subprocess.check_output(run, shell=True, env=env, text=True), shown
                    )
                    called += "curl " in run
            before = kind
    assert called == text.count("curl -s") > 0


@pytest.mark.parametrize(
    "example",
    [coconut_lsm.connect.__doc__, doctest_of_0_2("coconut_lsm.connect(")],
    ids=["current", "0.2"],
)
def test_the_example_of_connect_holds(example, path):
    with Service(path, 4) as service:
        text = example.replace("http://localhost:8000", service.url)
        text = text.replace("# doctest: +SKIP", "")
        assert tuple(run_doctest(text, "connect")) == (0, 1)


def test_the_manual_states_every_limit():
    routes = current_page(ROUTES_PAGE)
    service = current_page("docs/operations/service.md")
    stated = routes.partition("## Errors and limits")[2] + service.partition("## Stopping")[2]
    for name, value in vars(limits).items():
        if name.isupper() and name != "MIB":
            text = f"{value // limits.MIB} MiB" if name.endswith("BYTES") else f"{value:,}"
            assert re.search(rf" {text}\b", stated.replace("\n", " ")), name
