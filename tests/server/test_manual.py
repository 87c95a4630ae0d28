import contextlib
import doctest
import os
import re
import shlex
import subprocess
import sys

import pytest

import coconut_lsm
from coconut_lsm.server import limits
from tests.server.service import ROOT, Service

PAGES = "reference/routes.md", "operations/service.md", "guide/monitoring.md"
SECRET = "made-up-for-this-test"


def assert_shown(printed, shown):
    """In the manual, ... stands for what varies."""
    assert re.fullmatch(".+".join(map(re.escape, shown.split("..."))), printed), (printed, shown)


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_print_what_the_manual_shows(page, tmp_path, monkeypatch, capsys):
    """An `sh` block starts a service, and the blocks after it call that."""
    text = (ROOT / "docs" / page).read_text()
    search_path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    env = {"PATH": search_path, "PYTHONPATH": str(ROOT), "SECRET": SECRET, "CURL_HOME": "."}
    monkeypatch.chdir(tmp_path)
    called, names, before = 0, {}, None
    with contextlib.ExitStack() as running:
        for kind, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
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


def test_the_example_of_connect_holds(path):
    with Service(path, 4) as service:
        text = coconut_lsm.connect.__doc__.replace("http://localhost:8000", service.url)
        text, names = text.replace("# doctest: +SKIP", ""), {"coconut_lsm": coconut_lsm}
        example = doctest.DocTestParser().get_doctest(text, names, "connect", None, 0)
        assert tuple(doctest.DocTestRunner(verbose=False).run(example)) == (0, 1)


def test_the_manual_states_every_limit():
    routes, service = ((ROOT / "docs" / page).read_text() for page in PAGES[:2])
    stated = routes.partition("## Errors and limits")[2] + service.partition("## Stopping")[2]
    for name, value in vars(limits).items():
        if name.isupper() and name != "MIB":
            text = f"{value // limits.MIB} MiB" if name.endswith("BYTES") else f"{value:,}"
            assert re.search(rf" {text}\b", stated.replace("\n", " ")), name
