import contextlib
import os
import re
import shlex
import subprocess
import sys

from coconut_lsm.server import limits
from tests.server.service import ROOT, Service

PAGES = "reference/routes.md", "operations/service.md"
MANUAL = "".join((ROOT / "docs" / page).read_text() for page in PAGES)
SECRET = "made-up-for-this-test"


def test_the_examples_print_what_the_manual_shows(tmp_path):
    """An `sh` block ends by starting a service, and the `console` blocks after it call that."""
    search_path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    env = {"PATH": search_path, "PYTHONPATH": str(ROOT), "SECRET": SECRET, "CURL_HOME": "."}

    def shell(command):
        return subprocess.check_output(command, shell=True, cwd=tmp_path, env=env, text=True)

    called = 0
    with contextlib.ExitStack() as running:
        for kind, block in re.findall(r"```(sh|console)\n(.*?)```", MANUAL, re.S):
            if kind == "sh":
                running.close()
                *before, start = block.splitlines()
                shell("\n".join(before))
                verb, name, *flags = shlex.split(start.partition("coconut-lsm ")[2])
                token = SECRET if start.startswith("COCONUT_TOKEN=$SECRET") else ""
                words = [verb, str(tmp_path / name), *flags]
                service = running.enter_context(Service(tmp_path / name, token=token, words=words))
                continue
            for command, shown in re.findall(r"^\$ (.*\n(?: .*\n)*)((?:[^$].*\n)*)", block, re.M):
                assert (
                    shell(command.replace("localhost:8000", f"127.0.0.1:{service.port}")) == shown
                )
                called += "curl " in command
    assert called == MANUAL.count("curl -s") > 0


def test_the_manual_states_every_limit():
    stated = MANUAL.partition("## Errors and limits")[2]
    for name, value in vars(limits).items():
        if name.isupper() and name != "MIB":
            text = f"{value // limits.MIB} MiB" if name.endswith("BYTES") else f"{value:,}"
            assert re.search(rf" {text}\b", stated.replace("\n", " ")), name
